"""Batched evaluation agrees with PyTensor, and dependence proofs agree with perturbation."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from pymc_cc._graph.dependence import NO_LABEL, Dependence
from pymc_cc._graph.function import BatchFunction, evaluate_all
from pymc_cc._graph.rewriting import flatten_graph
from pymc_cc._graph.simplifying import simplify

x, i, v = (
    pt.tensor("x", shape=(3, 4, 3)),
    pt.lscalar("i"),
    pt.tensor("v", shape=(2,), dtype="int64"),
)
SQUARE = x[:, 0] @ x[:, 1].T @ x[:, 1] @ x[:, 0].T + pt.eye(3)
GRAPHS = {
    "scalar index": x[i],
    "inner index": x[:, i, 1:],
    "vector index": x[v],
    "adjacent indices": x[:, v, v],
    "separated indices": x[v, :, i],
    "constant indices": x[[2, 0], None, :, [1, 1]],
    "mask": x[np.array([True, False, True])],
    "ragged": x[: i + 1].sum(0),
    "value mask": x[x > 0].sum(),
    "set": x[i, :2].set(x[0, 2:]),
    "increment": x[v, :, v].inc(x[1, :, 0]),
    "join and split": pt.concatenate(pt.split(x, [1, 3], n_splits=2, axis=1)[::-1], -2),
    "stack": pt.stack([x[0, 0, 0], 2.0, i * x[1, 1, 1]]),
    "reshape": x.T.reshape((-1, 2)),
    "reductions": x.max(1) + x.prod(1) + x.mean((0, 1)) + (x > 0).sum(1),
    "softmax": pt.special.softmax(x, axis=1) + pt.logsumexp(x, axis=-1, keepdims=True),
    "cumulative": pt.cumsum(x, 1) + pt.cumsum(x)[5],
    "products": x[0] @ x[1, 0] + (x[2, :, 0] @ x[1]) @ x[1].T + (x @ x[0].T)[2, 1],
    "switched off": pt.switch(pt.eq(i, 1), x[0], x[1]) * pt.as_tensor(np.eye(3))[i],
    "small integers": pt.log(pt.as_tensor(np.arange(1, 4, dtype="int8")) + pt.cast(i, "int8")) * x,
    "special functions": pt.softplus(30 * x)
    + pt.gammaln(x**2)
    + pt.log1mexp(-abs(x))
    + pt.erfcx(x)
    + pt.polygamma(1, x**2),
    "cholesky": pm.logp(pm.MvNormal.dist(x[2, 2], SQUARE), x[0]),
    "no rule": pt.sort(x, 1) + pt.linalg.eigh(SQUARE)[0],
    "gradient": pt.grad(pt.sum(pt.special.softmax(x[v], axis=-1)[:, 1:] ** 2 @ x[i].T), x),
    "scan": pytensor.scan(
        lambda u, a, b: u * a - b / 2,
        x[0],
        {"initial": x[1, :2], "taps": [-2, -1]},
        return_updates=False,
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")  # else ops compile their inner graphs
def test_against_pytensor(name):
    rng = np.random.default_rng(1)
    reference = pytensor.function(
        [x, i, v], GRAPHS[name], mode=Mode("py", "fast_compile"), on_unused_input="ignore"
    )
    (graph,) = simplify(flatten_graph([GRAPHS[name]]))
    function = BatchFunction([x, i, v], [graph], gates=[i, v])
    for rows in [(5, 5, 5), (1, 5, 5), (5, 1, 1), (5, 5, 1)]:
        inputs = (
            rng.normal(size=(rows[0], 3, 4, 3)),
            rng.integers(3, size=rows[1]),
            rng.integers(3, size=(rows[2], 2)),
        )
        expected = np.array([reference(*(a[row % len(a)] for a in inputs)) for row in range(5)])
        np.testing.assert_allclose(
            np.broadcast_to(function(*inputs)[0], expected.shape), expected, 1e-6, 1e-9
        )

    point = {x: rng.normal(size=(3, 4, 3)), i: np.array(1), v: np.array([2, 0])}
    labels = np.arange(36).reshape(1, 3, 4, 3)
    nudged = function(
        point[x] + np.eye(37, 36).reshape(37, 3, 4, 3), point[i][None], point[v][None]
    )[0]
    reacts = np.abs(nudged[:-1] - nudged[-1]).reshape(36, -1) > 1e-9
    for prune in (True, False):
        dependence = Dependence([graph], evaluate_all([graph], point), {x: labels}, prune)
        largest = np.where(reacts, labels.reshape(-1, 1), NO_LABEL).max(0)
        assert (dependence.labels[graph].ravel() >= largest).all()
        for element in range(0, reacts.shape[1], 5):
            root = (np.arange(reacts.shape[1]) == element).reshape(nudged[:1].shape)
            needed = dependence.needed_by({graph: root}).get(x, np.array(False))
            assert (needed.ravel() >= reacts[:, element]).all()


def test_a_bad_row_does_not_spoil_the_batch():
    matrix = pt.matrix()
    (found,) = BatchFunction([matrix], [pt.linalg.cholesky(matrix)])(
        np.array([4 * np.eye(2), -np.eye(2)])
    )
    assert np.array_equal(found[0], 2 * np.eye(2)) and np.isnan(found[1]).all()


def test_zeros_are_skipped_in_a_wide_product_but_hide_no_nan():
    design, beta = np.random.default_rng(0).normal(size=(40, 4000)), pt.dvector()
    rows = np.eye(3, 4000) + np.eye(3, 4000, 7)
    for part in (rows, rows[:1]):
        (found,) = BatchFunction([beta], [pt.dot(design, beta)])(part)
        np.testing.assert_allclose(found, part @ design.T)
    design[0, 99] = np.nan
    assert np.isnan(BatchFunction([beta], [pt.dot(design, beta)])(rows)[0][:, 0]).all()


def test_a_settled_switch_whose_dead_branch_gives_the_shape():
    free = pt.dvector()
    graph = pt.switch(i, free, 2.0)
    (found,) = BatchFunction([free], [graph], bound={i: np.array([0])})(np.ones((2, 3)))
    assert found.tolist() == [[2, 2, 2]]
