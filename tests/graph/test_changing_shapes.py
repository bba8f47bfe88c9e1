"""Dependence stays a proof when shapes change with the values, and is not lost when they cannot."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from pymc_cc._graph.dependence import NO_LABEL, Dependence
from pymc_cc._graph.function import BatchFunction, evaluate_all
from pymc_cc._graph.rewriting import flatten_graph
from pymc_cc._graph.simplifying import simplify

x, steer = pt.tensor("x", shape=(4,)), pt.tensor("steer", shape=(4,))
chosen = steer > 0
count = chosen.sum()
# With `steer` at zero, each of these selects nothing, or less than it might.
SELECTIONS = {
    "mask": lambda: x[chosen].sum(),
    "masked product": lambda: pt.as_tensor(np.ones((2, 4)))[:, chosen] @ x[chosen],
    "nonzero": lambda: pt.exp(x[chosen.nonzero()]).sum(),
    "slice": lambda: x[:count].sum(),
    "arange": lambda: x[pt.arange(count)].sum(),
    "repeat": lambda: pt.repeat(x, chosen.astype(int)).sum(),
    "unique": lambda: pt.unique(x * chosen).sum(),
    "length": lambda: x.sum() * x[chosen].size,
    "ones": lambda: x.sum() * pt.ones_like(x[chosen]).sum(),
    "alloc": lambda: pt.alloc(x, count, 4).sum(0),
    "shifted": lambda: pt.concatenate([x[chosen], pt.zeros(4)])[:4].sum(),
    "written": lambda: pt.zeros(4)[chosen].set(x[chosen]),
    "ragged result": lambda: x[chosen],
}


@pytest.mark.parametrize("name", SELECTIONS)
def test_what_a_shape_hides_is_still_needed(name):
    (graph,) = simplify(flatten_graph([SELECTIONS[name]()]))
    values, zeros = (
        evaluate_all([graph], {x: np.zeros(4), steer: np.zeros(4)}),
        np.zeros((1, 4), int),
    )
    # The shape is steered by a labelled input, or by one that another step moves.
    for sources, prune in [({x: zeros, steer: zeros}, True), ({x: zeros}, False)]:
        dependence = Dependence([graph], values, sources, prune)
        assert dependence.labels[graph].min(initial=1) == 0
        needed = dependence.needed_by({graph: np.array(True)})
        assert all(needed[source].all() for source in sources)


@pytest.mark.parametrize("name", [name for name in SELECTIONS if name != "ragged result"])
def test_rows_of_different_shapes(name):
    rng, graph = np.random.default_rng(0), SELECTIONS[name]()
    xs, steers = rng.normal(size=(2, 6, 4))
    steers[0] = -1
    (found,) = BatchFunction([x, steer], simplify(flatten_graph([graph])))(xs, steers)
    expected = [evaluate_all([graph], {x: a, steer: b})[graph][0] for a, b in zip(xs, steers)]
    np.testing.assert_allclose(found, expected)


def needed_elements(graph, steering):
    values = evaluate_all([graph], {x: np.ones(4), steer: np.array(steering, float)})
    dependence = Dependence([graph], values, {x: np.zeros((1, 4), int)}, prune=True)
    return dependence.needed_by({graph: np.array(True)}).get(x, np.zeros((1, 4)))[0].tolist()


def test_a_fixed_mask_still_proves_elements_unused():
    assert needed_elements(x[chosen].sum(), [1, 0, 1, 0]) == [1, 0, 1, 0]
    assert needed_elements(x[chosen].sum(), [0, 0, 0, 0]) == [0, 0, 0, 0]


def test_a_black_box_that_meets_the_data_has_their_shape():
    opaque = wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])(np.cumsum)(x)
    assert needed_elements(((steer[0] * opaque - np.ones(4)) ** 2).sum(), [0] * 4) == [0] * 4
    assert needed_elements(pt.exp(steer[0] * opaque).sum(), [0] * 4) == [1] * 4


def test_a_nan_behind_a_zero_proves_nothing():
    graph = pt.switch(steer[0] * pt.log(x[0] - 1) < 1, x[1], -np.inf)
    values = evaluate_all([graph], {x: np.zeros(4), steer: np.zeros(4)})
    dependence = Dependence([graph], values, {x: np.zeros((1, 4), int)}, prune=True)
    assert not dependence.minus_infinite(graph).any()
    assert dependence.labels[graph] != NO_LABEL
