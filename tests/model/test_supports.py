"""Indices whose supports are tied together, mixed or custom."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_distribution, assert_mean, run, values
from models import normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._model import UNBOUNDED, Index, ModelGraph
from pymc_cc._moves.subsets import listing, proposals


def stated(value):
    return pt.switch((value >= 2) & (value < 7), -np.log(5), -np.inf)


def ruled_out(value):
    return pt.switch((value < -3) | (value > 1), -np.inf, -np.log(5))


def first_few():
    pm.modelcontext(None).add_coord("component", range(6))
    weights = pm.Exponential("w", 1, dims="component")[: pm.DiscreteUniform("k", 1, 6)]
    return weights / weights.sum()


SUPPORTS = {
    "after another": (
        lambda: pm.DiscreteUniform("m", pm.DiscreteUniform("k", 2, 5) + 1, 9),
        (3, 9),
    ),
    "what is left": (lambda: pm.Binomial("m", 10 - pm.Binomial("k", 4, 0.5), 0.5), (0, 10)),
    "thinned": (lambda: pm.Binomial("m", pm.Poisson("k", 3), 0.5), (0, UNBOUNDED)),
    "among the first few": (lambda: pm.Categorical("m", first_few()), (0, 5)),
    "inflated": (lambda: pm.ZeroInflatedBinomial("m", 0.5, 6, 0.5), (0, 6)),
    "hurdle": (lambda: pm.HurdlePoisson("m", 0.5, 3), (0, UNBOUNDED)),
    "one distribution mixed": (
        lambda: pm.Mixture("m", [0.5, 0.5], pm.Binomial.dist([3, 8], 0.5)),
        (0, 8),
    ),
    "shifted": (
        lambda: pm.CustomDist("m", 2, dist=lambda k, size: k + pm.Binomial.dist(3, 0.5, size=size)),
        (2, 5),
    ),
    "stated": (lambda: pm.CustomDist("m", logp=stated, dtype="int64", initval=3), (2, 6)),
    "ruled out": (lambda: pm.CustomDist("m", logp=ruled_out, dtype="int64"), (-3, 1)),
    "truncated": (lambda: pm.Truncated("m", pm.BetaBinomial.dist(1, 1, n=8), lower=2), (2, 8)),
}


@pytest.mark.parametrize("name", SUPPORTS)
def test_bounds(name):
    build, bounds = SUPPORTS[name]
    with pm.Model() as model:
        build()
    graph = ModelGraph(model)
    index = Index(graph, [graph.parameters["m"]])
    assert (index.lower.item(), index.upper.item()) == bounds


def test_a_custom_index_without_bounds_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="'m' cannot be read.*state the bounds"):
        pm.Normal("z", pm.CustomDist("m", logp=lambda value: -(value**2), dtype="int64"))
        cc.FrozenCCStep(["m"])


def only_at(possible, *arguments):
    """Return zero, from a black box that fails the test if it sees an impossible value."""

    class Watch(pt.Op):
        itypes, otypes = [x.type for x in arguments], [pt.dscalar]

        def perform(self, node, inputs, outputs):
            assert possible(*inputs), inputs
            outputs[0][0] = np.array(0.0)

    return Watch()(*arguments)


def test_a_mixture_with_a_gap():
    with pm.Model() as model:
        parts = [pm.DiscreteUniform.dist(0, 1), pm.DiscreteUniform.dist(4, 5)]
        m = pm.Mixture("m", pm.Dirichlet("w", np.array([1.0, 3])), parts, initval=1)
        pm.Potential("watch", only_at(lambda m: m in (0, 1, 4, 5), m))
        result = run(cc.FrozenCCStep([m]), model, 2000)
    assert_distribution(values(result, "m"), {0: 1 / 8, 1: 1 / 8, 4: 3 / 8, 5: 3 / 8})


COUNTS = np.array([1, 0, 2, 1, 6, 4, 7, 5, 2, 1, 3, 1])


def log_evidence(cuts):
    parts = np.split(COUNTS, cuts)
    return sum(special.gammaln(1 + x.sum()) - (1 + x.sum()) * np.log(0.5 + len(x)) for x in parts)


def assert_ordered_breaks(kind=cc.FrozenCCStep, min_ess=800, draws=3000, **options):
    with pm.Model() as model:
        first = pm.DiscreteUniform("first", 0, 12)
        second = pm.DiscreteUniform("second", first, 12)
        piece = (np.arange(12) >= first) * 1 + (np.arange(12) >= second)
        pm.Poisson("y", pm.Exponential("rate", 0.5, shape=3)[piece], observed=COUNTS)
        step = kind([first, second], **options)
        result = run(step, model, draws)
    pairs = np.array([(a, b) for a in range(13) for b in range(a, 13)])
    exact = normalise(
        [log_evidence(pair) - np.log(13 - pair[0]) for pair in pairs], pairs @ [13, 1]
    )
    assert step.strategy == "listed"
    assert_distribution(13 * values(result, "first") + values(result, "second"), exact, min_ess)
    return result, exact


@pytest.mark.parametrize("kind", [cc.FrozenCCStep, cc.CarlinChibStep])
def test_ordered_change_points(kind):
    result, by_pair = assert_ordered_breaks(kind)
    table = cc.model_probabilities(result, "second")
    exact = np.bincount(np.array(list(by_pair)) % 13, list(by_pair.values()))[table.index]
    assert table.attrs["method"] == "Rao-Blackwellised"
    assert (abs(table["probability"] - exact) <= 4.5 * table["mcse"]).all()


@pytest.mark.long
def test_a_short_list_costs_only_speed(monkeypatch):
    monkeypatch.setattr(listing, "_MAX_SETTINGS", 45)
    monkeypatch.setattr(listing, "_MAX_GAIN", 1.0)
    # An unlisted value is seldom reached, and its standard error needs dozens of visits.
    assert_ordered_breaks(min_ess=300, draws=20_000)


def test_a_list_that_forgets_its_chances_fails(monkeypatch):
    monkeypatch.setattr(proposals.ListProposal, "log_density", lambda _, m: np.zeros(len(m)))
    with pytest.raises(Biased):
        assert_ordered_breaks()


@pytest.mark.parametrize(("kind", "min_ess"), [(cc.FrozenCCStep, 800), (cc.IndexGibbsStep, 30)])
@pytest.mark.long
def test_lengths_that_share_a_total(kind, min_ess):
    """With a wrong total, `repeat` would give the rates a wrong shape."""
    with pm.Model() as model:
        m = pm.Multinomial("m", 12, [0.5, 0.2, 0.3])
        rate = pm.Exponential("rate", 0.5, shape=3)
        pm.Poisson("y", rate[pt.repeat(pt.arange(3), m)], observed=COUNTS)
        result = run(kind([m] if kind is cc.FrozenCCStep else [m, rate]), model, 2000)
    every = np.array([x for x in product(range(13), repeat=3) if sum(x) == 12])
    log_joint = stats.multinomial.logpmf(every, 12, [0.5, 0.2, 0.3])
    log_joint += [log_evidence(row.cumsum()[:2]) for row in every]
    exact = normalise(log_joint, every @ [13, 1, 0])
    assert_distribution(values(result, "m") @ [13, 1, 0], exact, min_ess)


@pytest.mark.parametrize(("kind", "min_ess"), [(cc.FrozenCCStep, 500), (cc.IndexGibbsStep, 200)])
@pytest.mark.long
def test_a_multinomial_with_an_unknown_total(kind, min_ess):
    with pm.Model() as model:
        total = pm.Poisson("total", 12)
        m = pm.Multinomial("m", total, [0.25, 0.75])
        pm.Binomial("y", m, 0.5, observed=[1, 3])
        pm.Potential("watch", only_at(lambda m, total: m.sum() == total, m, total))
        with pytest.raises(ValueError, match="total of the index 'm' is unknown.*in vars too"):
            kind([m])
        result = run(kind([total, m]), model, 1500)
    # The unseen are Poisson variables with half the prior means.
    assert_mean(values(result, "m")[..., 0], 1 + 1.5, min_ess)
    assert_mean(values(result, "total"), 4 + 6, min_ess)


@pytest.mark.parametrize("apart", [False, True])
def test_a_binomial_of_a_poisson_is_never_evaluated_beyond_its_trials(apart):
    with pm.Model() as model:
        n = pm.Poisson("n", 6)
        m = pm.Binomial("m", n, 0.5)
        pm.Normal("y", m, 1, observed=5.0)
        pm.Potential("watch", only_at(lambda m, n: 0 <= m <= n, m, n))
        steps = [cc.FrozenCCStep(x) for x in ([[n], [m]] if apart else [[n, m]])]
        result = run(steps, model, 1000)
    m = np.arange(30)
    exact = special.softmax(stats.poisson.logpmf(m, 3) + stats.norm.logpdf(5, m))
    assert_mean(values(result, "m"), exact @ m, 100)
    assert_mean(values(result, "n"), exact @ m + 3, 100)
