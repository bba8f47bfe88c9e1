"""Values and gradients of hierarchical terms on whole batches, and without their dead branches."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor import ifelse
from pytensor.compile.ops import wrap_py
from pytensor.graph.traversal import graph_inputs
from pytensor.scan.utils import until
from scipy import sparse

from pymc_cc._graph import rows
from pymc_cc._graph.branches import specialised
from pymc_cc._graph.function import BatchFunction
from pymc_cc._graph.gradient import gradients
from pymc_cc._graph.reference import ReferenceFunction
from pymc_cc._graph.rewriting import flatten_graph
from pymc_cc._graph.simplifying import simplify

N = 30
RNG = np.random.default_rng(0)
GROUP, Y = RNG.integers(N, size=300), RNG.integers(2, size=300)
DISTANCE = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
CHAIN = (DISTANCE == 1).astype(int)
DESIGN = sparse.csr_matrix(RNG.normal(size=(300, N)) * (RNG.random((300, N)) < 0.1))
s, u, m = pt.dscalar("s"), pt.tensor("u", shape=(N,)), pt.lscalar("m")
sd = pt.exp(s)
KERNEL = pt.exp(-DISTANCE / sd)
SMALL = (u[:27].reshape((3, 3, 3)) @ u[:27].reshape((3, 3, 3)).mT) + sd * np.eye(3)


def loop(step, sequences, start, **options):
    return pytensor.scan(step, sequences, start, return_updates=False, **options)


TERMS = {
    "logistic": lambda: pm.logp(pm.Bernoulli.dist(logit_p=sd * u[GROUP]), Y),
    "normal": lambda: pm.logp(pm.Normal.dist(u.reshape((15, 2))[GROUP // 2, Y], sd), Y),
    "counts": lambda: pm.logp(pm.NegativeBinomial.dist(mu=pt.exp(u[GROUP]), alpha=sd), Y),
    "Student": lambda: pm.logp(pm.StudentT.dist(sd, mu=u.cumsum()[GROUP]), Y),
    "sparse design": lambda: pytensor.sparse.dot(DESIGN, u * s) ** 2,
    "process": lambda: pm.logp(pm.MvNormal.dist(np.zeros(N), KERNEL), u),
    "solve": lambda: u @ pt.linalg.solve(KERNEL + np.eye(N, k=2) / 5, u),
    "positive solve": lambda: u @ pt.linalg.solve(KERNEL, u, assume_a="pos"),
    "symmetric solve": lambda: u @ pt.linalg.solve(KERNEL, u, assume_a="sym"),
    "cho_solve": lambda: pt.linalg.cho_solve(
        (pt.linalg.cholesky(KERNEL), True), pt.outer(u, u[:2])
    ),
    "small stacks": lambda: pt.linalg.solve(SMALL, u[:6].reshape((2, 1, 3)), b_ndim=1) ** 2,
    "correlated effects": lambda: pm.logp(pm.MvNormal.dist(0, SMALL[0]), u.reshape((10, 3))),
    "log determinant": lambda: pt.linalg.slogdet(KERNEL + pt.outer(u, u))[1],
    "autoregression": lambda: pm.logp(
        pm.AR.dist(pt.stack([s, 0.1]), sd, init_dist=pm.Normal.dist(shape=2), steps=N - 2), u
    ),
    "random walk": lambda: pm.logp(
        pm.GaussianRandomWalk.dist(0, sd, init_dist=pm.Normal.dist(), steps=N - 1), u
    ),
    "CAR": lambda: pm.logp(pm.CAR.dist(np.zeros(N), CHAIN, 0.5, sd), u),
    "sparse CAR": lambda: pm.logp(pm.CAR.dist(np.zeros(N), sparse.csr_matrix(CHAIN), 0.5, sd), u),
    "ICAR": lambda: pm.logp(pm.ICAR.dist(CHAIN, sd, zero_sum_stdev=1), u),
    "zero sum": lambda: s * pm.distributions.transforms.ZeroSumTransform([-1]).backward(u) ** 3,
    "recurrence": lambda: loop(lambda e, h: pt.tanh(s * h) + e, u, pt.zeros(())) ** 2,
    "two lags": lambda: (
        loop(lambda e, a, b: s * a - b / 2 + e, u, {"initial": u[:2], "taps": [-2, -1]}) ** 2
    ),
    "map": lambda: loop(lambda e: pt.sin(e * s), u, None),
}


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("name", TERMS)
def test_values_and_gradients_on_whole_batches(name, monkeypatch):
    total, rng = TERMS[name]().sum(), np.random.default_rng(1)
    reference = ReferenceFunction([total])
    (total,) = simplify(flatten_graph([total]))
    function = BatchFunction([s, u], [total, *gradients(total, [s, u])])
    function(np.zeros(1), np.ones((1, N)))
    monkeypatch.setattr(rows.RowByRow, "__call__", lambda *_: pytest.fail("ran row by row"))
    for n_scales, n_rows in [(1, 3), (15, 15)]:
        scales, effects = rng.normal(0, 0.3, n_scales), rng.normal(0, 0.5, (n_rows, N))
        value, by_scale, by_effects = function(scales, effects)
        assert value[-1] == pytest.approx(reference({s: scales[-1], u: effects[-1]})[0])
        nudge = 1e-6 * rng.normal(size=N)
        up, down = (function(scales + k * 1e-6, effects + k * nudge)[0] for k in (1, -1))
        np.testing.assert_allclose((up - down) / 2, 1e-6 * by_scale + by_effects @ nudge, 1e-4)


DEAD = pt.sqrt(u - 100)
BRANCHES = {
    "switch": lambda: pt.switch(m, DEAD, u**2),
    "broadcast switch": lambda: pt.switch(m, DEAD, 0.0) + u**2,
    "ifelse": lambda: ifelse(m, DEAD, u**2),
    "stack": lambda: pt.stack([u**2, DEAD])[m],
    "last axis": lambda: pt.stack([u**2, DEAD], -1)[:, m],
    "scalars": lambda: pt.stack([(u**2).sum(), DEAD.sum()])[m],
    "product": lambda: m * DEAD + u**2,
    "passed on": lambda: -(m * u)[::-1] * DEAD / DEAD + u**2,
    "some elements": lambda: pt.eq(m, np.arange(N) % 2) * pt.sqrt(u - 100 * (np.arange(N) % 2)),
    "switch of some": lambda: pt.switch(
        pt.eq(m, np.arange(N) % 2), pt.sqrt(u - 100 * (np.arange(N) % 2)), 0
    ),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_a_dead_branch_gives_no_nan(name):
    (total,) = specialised([BRANCHES[name]().sum()], {m: np.array([0])}, [m])
    x = np.random.default_rng(0).uniform(1, 2, (2, N))
    value, slope = BatchFunction([u], [total, *gradients(total, [u])])(x)
    live = np.arange(N) % 2 == 0
    right = (live * x**0.5, live * x**-0.5 / 2) if "some" in name else (x**2, 2 * x)
    np.testing.assert_allclose(value, right[0].sum(1))
    np.testing.assert_allclose(slope, right[1])


def test_a_dead_branch_is_not_read():
    (total,) = specialised([(m * pt.exp(s * u) + u).sum()], {m: np.array([0])}, [m])
    assert s not in graph_inputs([total])


def test_a_black_box_has_no_gradient():
    opaque = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(np.sin)
    assert gradients(opaque(s), [s]) is None


def test_the_number_of_steps_may_differ_by_row():
    last = loop(lambda h: 2 * h, None, s, n_steps=m)[-1]
    (found,) = BatchFunction([m, s], [last], [m])(np.array([1, 3, 3, 2]), np.array([1.0, 1, 2, 1]))
    assert found.tolist() == [2, 8, 16, 4]


def test_a_loop_may_stop_at_a_step_that_differs_by_row():
    doubled = loop(lambda h: (2 * h, until(h > 10)), None, s, n_steps=20)
    (found,) = BatchFunction([s], [doubled.sum()])(np.array([3.0, 11, 4]))
    assert found.tolist() == [6 + 12 + 24, 22, 8 + 16 + 32]


def test_draws_from_an_autoregression(monkeypatch):
    series = pm.AR.dist(pt.stack([s]), 1.0, init_dist=pm.Normal.dist(0, 1), steps=3)
    function, rng = BatchFunction([s], flatten_graph([series])), np.random.default_rng(0)
    monkeypatch.setattr(rows.RowByRow, "__call__", lambda *_: pytest.fail("ran row by row"))
    (draws,) = function(np.array([0.5]), rows.generator_rows(rng, 40_000))
    root = np.tril(0.5 ** DISTANCE[:4, :4])
    np.testing.assert_allclose(np.cov(draws.T), root @ root.T, atol=0.045)  # 4.5 errors
