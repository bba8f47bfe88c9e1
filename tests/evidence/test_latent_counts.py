"""Latent counts whose mass lies far apart, far out or in a long tail, against exact sums."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from coarse_strata import use_coarse_strata
from harness import assert_mean, run, values
from multilevel import assert_close
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._evidence.integral import Integral

UNIT = (np.arange(2000) + 0.5) / 2000
SEEN = np.array([0, 2, 0, 1, 0, 0, 4, 1])


def evidence(model, **options):
    return cc.evidence(model, random_seed=1, progressbar=False, precision=0.02, **options)


def zero_inflated(rate):
    """Return a model, its log evidence, and the mean number of empty sites."""
    rate = np.float64(rate)  # PyMC 5 would take the log of a round number in single precision
    with pm.Model() as model:
        n = pm.ZeroInflatedPoisson("n", pm.Uniform("share"), rate, shape=len(SEEN))
        pm.Binomial("y", n, 1.5 / rate, observed=SEEN)
    empty = (1 - UNIT[:, None]) * (SEEN == 0)
    either = empty + UNIT[:, None] * stats.poisson.pmf(SEEN, 1.5)
    likelihood = either.prod(1)
    n_empty = np.average((empty / either).sum(1), weights=likelihood)
    return model, np.log(likelihood.mean()), n_empty


@pytest.mark.long
def test_both_parts_of_zero_inflated_counts_are_summed_and_drawn_back():
    (near, _, _), (far, _, n_empty) = zero_inflated(60), zero_inflated(1e6)
    found = cc.compare(
        {"near": near, "far": far}, random_seed=1, progressbar=False, precision=0.03, draws=400
    )
    assert_close(found.bayes_factor("far", "near"), 0.0)
    n = values(found.posteriors["far"], "n")
    assert_mean((n == 0).sum(-1), n_empty)
    assert_mean((n[..., 1] - 1e6) ** 2, 1e6)


def test_the_step_visits_both_parts_of_zero_inflated_counts():
    model, _, n_empty = zero_inflated(5000)
    result = run(cc.FrozenCCStep(["n"], model=model), model, 1000)
    assert_mean((values(result, "n") == 0).sum(-1), n_empty, 400)


def a_long_tail():
    pm.DiscreteUniform("y", 1, pm.DiscreteUniform("n", 1, 10**9), observed=[75, 20])
    return np.log(special.zeta(2, 75) / 1e9)


def a_needle_in_a_huge_support():
    pm.Binomial("y", pm.DiscreteUniform("n", 0, 10**12), np.float64(0.5), observed=3_000_000)
    return np.log(2 / 1e12)


def a_rare_component_that_the_data_favour():
    weights, rates, y = np.array([1 - 1e-6, 1e-6]), np.array([40, 3e5]), np.array([0, 1, 290])
    pm.Binomial("y", pm.Mixture("n", weights, pm.Poisson.dist(rates), shape=3), 1e-3, observed=y)
    return np.log(stats.poisson.pmf(y[:, None], rates * 1e-3) @ weights).sum()


def a_rate_far_from_its_start():
    y, logs = np.array([190, 215, 204]), np.linspace(10, 13, 3001)
    n = pm.Poisson("n", pt.exp(pm.Normal("log_rate", 4, 3)), shape=3)
    pm.Binomial("y", n, 0.002, observed=y)
    likelihood = stats.poisson.pmf(y, 0.002 * np.exp(logs)[:, None]).prod(1)
    return np.log(likelihood @ stats.norm.pdf(logs, 4, 3) * 1e-3)


def large_tied_counts():
    y = np.array([140, 161, 152])
    pm.Binomial("y", pm.Binomial("m", pm.Poisson("n", 1000, shape=3), 0.5), 0.3, observed=y)
    return stats.poisson.logpmf(y, 150).sum()


@pytest.mark.parametrize(
    "spelling",
    [
        a_long_tail,
        a_needle_in_a_huge_support,
        a_rare_component_that_the_data_favour,
        pytest.param(a_rate_far_from_its_start, marks=pytest.mark.long),
        pytest.param(large_tied_counts, marks=pytest.mark.long),
    ],
)
def test_the_evidence_covers_the_whole_support(spelling):
    with pm.Model() as model:
        exact = spelling()
    assert_close(evidence(model), exact)


@pytest.mark.long
@pytest.mark.parametrize("method", ["importance weights", "bridge sampling"])
def test_poor_strata_leave_the_evidence_unbiased(monkeypatch, method):
    use_coarse_strata(monkeypatch, 4)
    if method == "bridge sampling":
        monkeypatch.setattr("pymc_cc._evidence.fitted._GOOD_SHARE", 2.0)
        monkeypatch.setattr(Integral, "_wants_a_bridge", lambda *args: True)
    y = np.array([3, 9])
    with pm.Model() as model:
        pm.Binomial("y", pm.Geometric("n", 0.03, shape=2), pm.Beta("p", 2, 4), observed=y)
    n = np.arange(1, 800)[:, None, None]
    each = (stats.geom.pmf(n, 0.03) * stats.binom.pmf(y, n, UNIT[::4, None])).sum(0)
    found = evidence(model)
    assert found.method == method
    assert_close(found, np.log(np.mean(each.prod(1) * stats.beta.pdf(UNIT[::4], 2, 4))))


@pytest.mark.long
@pytest.mark.parametrize(("size", "is_total_seen"), [(1, False), (2, False), (3, True)])
def test_every_kind_of_move_crosses_between_the_parts_of_a_mixture(size, is_total_seen):
    rates, y = np.array([3.0, 2e5]), 0.8
    with pm.Model() as model:
        n = pm.Mixture("n", [0.6, 0.4], pm.Poisson.dist(rates), shape=size)
        seen = n.sum() if is_total_seen else n
        pm.Normal("y", seen / 2e5, 1, observed=y if is_total_seen else [y] * size)
    n_added = size if is_total_seen else 1
    n_large = np.arange(n_added + 1)
    weights = stats.binom.pmf(n_large, n_added, 0.4) * stats.norm.pdf(y, n_large)
    result = run(cc.FrozenCCStep([n], model=model), model, 1000)
    share = np.average(n_large, weights=weights) / n_added
    assert_mean((values(result, "n") > 1000).mean(-1), share, 200)
