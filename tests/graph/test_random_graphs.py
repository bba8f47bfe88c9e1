"""Random models: our density is PyMC's, and what we prove unused changes nothing."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

from pymc_cc._graph.branches import specialised
from pymc_cc._graph.dependence import Dependence
from pymc_cc._graph.function import BatchFunction, evaluate_all
from pymc_cc._graph.gradient import gradients
from pymc_cc._graph.local_checks import with_local_checks
from pymc_cc._graph.rewriting import flatten_graph
from pymc_cc._graph.simplifying import simplify

TABLE = np.array([[1.0, 0, 0, -2], [0, 0.5, 0, 0], [0.3, 0, 0, 1], [0, 0, -1, 0]])
ONES = pt.ones(4)

# Each makes a vector of length 4 from two others, from four indicators `m` and from `k` in 0..3.
OPERATIONS = {
    "add": lambda a, b, m, k: a + b,
    "subtract": lambda a, b, m, k: a - 2 * b,
    "multiply": lambda a, b, m, k: a * b,
    "divide": lambda a, b, m, k: a / (1 + b**2),
    "squash": lambda a, b, m, k: pt.tanh(a) - pt.softplus(b),
    "gate": lambda a, b, m, k: m * a,
    "gate all": lambda a, b, m, k: m[0] * a + (1 - m[0]) * b,
    "switch": lambda a, b, m, k: pt.switch(m, a, b),
    "switch all": lambda a, b, m, k: pt.switch(k > 1, a, b[0]),
    "switch by value": lambda a, b, m, k: pt.switch(b > 0.1, a, 0.0),
    "switch by data": lambda a, b, m, k: pt.switch(TABLE[0] > 0, pt.sigmoid(a), pt.sigmoid(-a)),
    "stack": lambda a, b, m, k: pt.stack([a, b])[m[1]],
    "columns": lambda a, b, m, k: pt.stack([a, b], -1)[:, m[2]],
    "pick": lambda a, b, m, k: pt.stack([a, b])[m, np.arange(4)],
    "gather": lambda a, b, m, k: a[[1, 1, 3, 0]],
    "gather by index": lambda a, b, m, k: a[m + m[::-1]] + b[k],
    "set": lambda a, b, m, k: a[k].set(b[0]),
    "scatter": lambda a, b, m, k: a[[0, 0, 2]].inc(b[1:]),
    "sum": lambda a, b, m, k: a + b[:2].sum(),
    "outer": lambda a, b, m, k: (a[:, None] * b + 1).mean(0),
    "largest": lambda a, b, m, k: pt.stack([a, b + 0.1]).max(0),
    "cumulate": lambda a, b, m, k: a.cumsum(),
    "softmax": lambda a, b, m, k: pt.special.softmax(a.reshape((2, 2)), axis=1).ravel(),
    "design": lambda a, b, m, k: TABLE @ a,
    "mask": lambda a, b, m, k: a[m > 0].sum() * ONES,
    "masked design": lambda a, b, m, k: pt.as_tensor(TABLE)[:, m > 0] @ a[m > 0],
    "mask by value": lambda a, b, m, k: a[b > 0.1].sum() * ONES,
    "count by value": lambda a, b, m, k: a * (b > 0.1).nonzero()[0].size,
    "masked set": lambda a, b, m, k: a[m > 0].set(b[m > 0]),
    "slice": lambda a, b, m, k: pt.concatenate([a[:k], b[k:]]),
    "arange": lambda a, b, m, k: b + pt.exp(-(a[pt.arange(k)] ** 2)).sum(),
    "repeat": lambda a, b, m, k: pt.concatenate([pt.repeat(a, m), b])[:4],
    "unique": lambda a, b, m, k: a[pt.unique(m + k % 2)].sum() * ONES,
}
LEAVES = ["u", "v", "data"]
LIKELIHOODS = {
    "normal": lambda mean, s: pm.Normal("y", mean, s, observed=TABLE[2]),
    "logistic": lambda mean, s: pm.Bernoulli("y", logit_p=pt.tanh(mean) * s, observed=[1, 0, 0, 1]),
    "checked": lambda mean, s: pm.Normal("y", s, 1.5 + mean, observed=TABLE[2]),
}
expressions = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.tuples(st.sampled_from(sorted(OPERATIONS)), inner, inner),
    max_leaves=6,
)


def build(expression, leaves, m, k):
    if isinstance(expression, str):
        return leaves[expression]
    name, a, b = expression
    return OPERATIONS[name](build(a, leaves, m, k), build(b, leaves, m, k), m, k)


def random_rows(rng, n):
    """Values of m, k, u, v and log s."""
    continuous = [rng.normal(size=(n, 4)), rng.normal(size=(n, 4)), rng.normal(0, 0.3, n)]
    return [rng.integers(2, size=(n, 4)), rng.integers(4, size=n), *continuous]


@pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")  # else ops compile their inner graphs
def check_densities(model, total, rng):
    inputs = model.value_vars
    reference = model.compile_logp(mode=Mode("py", "fast_compile"))
    function, rows = BatchFunction(inputs, [total], inputs[:2]), random_rows(rng, 4)
    for shared in ([], [0, 1], [2, 4], [0, 1, 2]):
        arrays = [x[:1] if i in shared else x for i, x in enumerate(rows)]
        points = [{v.name: x[i % len(x)] for v, x in zip(inputs, arrays)} for i in range(4)]
        with np.errstate(all="ignore"):
            expected = np.array([reference(point) for point in points])
        np.testing.assert_allclose(np.broadcast_to(function(*arrays)[0], 4), expected, 1e-6)

    (fixed,) = specialised([total], {v: x[:1] for v, x in zip(inputs[:2], rows)}, inputs[:2])
    slopes = gradients(fixed, inputs[2:])
    value, *slopes = BatchFunction(inputs[2:], [fixed, *slopes])(*arrays[2:])
    np.testing.assert_allclose(value, expected, 1e-6)
    nudges = [1e-6 * x for x in random_rows(rng, 1)[2:]]
    up, down = (
        function(*arrays[:2], *(x + sign * nudge for x, nudge in zip(arrays[2:], nudges)))[0]
        for sign in (1, -1)
    )
    predicted = sum((x * nudge).reshape(len(x), -1).sum(1) for x, nudge in zip(slopes, nudges))
    finite = np.isfinite(expected)
    np.testing.assert_allclose(predicted[finite], (up[finite] - down[finite]) / 2, 1e-3, 1e-9)


def check_proofs(model, term, rng):
    """Trace at zero, where masks by value are empty; then perturb far from there."""
    inputs = m, k, u, v, log_s = model.value_vars
    function, numbers = BatchFunction(inputs, [term], [m, k]), np.arange(8).reshape(2, 1, 4)
    zeros = {x: np.zeros_like(row[0]) for x, row in zip(inputs, random_rows(rng, 1))}
    sources = {u: numbers[0], v: numbers[1]}
    always = Dependence([term], evaluate_all([term], zeros), sources, prune=False)
    for _ in range(3):
        rows = random_rows(rng, 1)
        values = evaluate_all([term], zeros | {m: rows[0][0], k: rows[1][0]})
        given_index = Dependence([term], values, sources | {log_s: np.zeros(1, int)}, prune=True)
        moved = np.hstack(rows[2:4]) + np.eye(9, 8) * rng.normal(0, 2, 8)
        (found,) = function(*rows[:2], moved[:, :4], moved[:, 4:], rows[4])
        found = np.broadcast_to(found, (9, 4))
        reacts = ~np.isclose(found[:-1], found[-1], 1e-12, 1e-12)
        for dependence in (always, given_index):
            labels = np.broadcast_to(dependence.labels[term][0], 4)
            assert (np.arange(8)[:, None] <= labels)[reacts].all()
            for element in range(4):
                needed = dependence.needed_by({term: np.eye(4, dtype=bool)[[element]]})
                used = np.hstack([needed.get(x, np.zeros((1, 4), bool))[0] for x in (u, v)])
                assert used[reacts[:, element]].all()
        assert (found[:, given_index.minus_infinite(term)[0]] == -np.inf).all()


@settings(
    max_examples=24,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(
    operation=st.sampled_from(sorted(OPERATIONS)),
    operands=st.tuples(expressions, expressions),
    likelihood=st.sampled_from(sorted(LIKELIHOODS)),
)
def test_densities_and_proofs(operation, operands, likelihood):
    with pm.Model() as model:
        m, k = pm.Bernoulli("m", 0.4, shape=4), pm.DiscreteUniform("k", 0, 3)
        u, v = pm.Normal("u", shape=4), pm.Normal("v", shape=4)
        mean = build((operation, *operands), {"u": u, "v": v, "data": pm.Data("x", TABLE[0])}, m, k)
        LIKELIHOODS[likelihood](mean, pm.HalfNormal("s"))
    rng, start = np.random.default_rng(0), model.initial_point()
    terms = flatten_graph(model.logp(sum=False))
    values = evaluate_all(terms, {x: start[x.name] for x in model.value_vars})
    terms = simplify([with_local_checks(term, values) for term in terms])
    check_densities(model, pt.add(*(term.sum() for term in terms)), rng)
    check_proofs(model, terms[-1], rng)
