"""Large counts that move along a ridge, together with a rate."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_mean, run, values
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._moves.dependent import counts

SEEN = np.array([410, 380, 0, 395])
TRIALS = np.array([1, 1, 0.002, 1])


def assert_thinned_counts(draws=700):
    """Given the counts, the rate is known to 2%; without them, to 20%. One count is tiny."""
    with pm.Model() as model:
        rate, share = pm.LogNormal("rate", 7, 0.3), pm.Beta("share", 12, 18)
        m = pm.Poisson("m", rate * TRIALS)
        pm.Binomial("y", m, share, observed=SEEN)
        result = run(cc.FrozenCCStep([m, rate, share], strategy="dependent"), model, draws)
    log_rate, p = np.linspace(5.5, 8.5, 601)[:, None], np.linspace(0.05, 0.9, 600)
    logs = stats.norm.logpdf(log_rate, 7, 0.3) + stats.beta.logpdf(p, 12, 18)
    logs += stats.poisson.logpmf(SEEN, (np.exp(log_rate) * p)[..., None] * TRIALS).sum(-1)
    exact = special.softmax(logs)
    missed, mean = (exact * np.exp(log_rate) * (1 - p)).sum(), (exact * log_rate).sum()
    found = values(result, "rate_log__")
    assert_mean(found, mean, 100)
    assert_mean((found - mean) ** 2, (exact * (log_rate - mean) ** 2).sum(), 100)
    for element in (0, 2):
        assert_mean(
            values(result, "m")[..., element], SEEN[element] + missed * TRIALS[element], 100
        )


def test_counts_move_with_their_rate():
    assert_thinned_counts()


@pytest.mark.long
def test_large_counts_that_cannot_be_summed_out_are_not_left_to_pin_their_rates():
    """Only the product of the risk and the reported share is identified by the data."""
    people = np.array([40_000, 90_000, 150_000, 60_000])
    seen = np.random.default_rng(0).binomial(people, 0.002)
    with pm.Model() as model:
        reported, risk = pm.Beta("reported", 60, 40), pm.Beta("risk", 1, 9, shape=4)
        cases = pm.Binomial("cases", pm.Binomial("exposed", people, 0.3), risk)
        pm.Binomial("y", cases, reported, observed=seen)
        result = run(cc.FrozenCCStep(["exposed", "cases"]), model, 600, tune=300)
    share, risks = np.linspace(0.35, 0.85, 201), np.linspace(0.003, 0.03, 1000)
    towns = stats.binom.pmf(seen, people, 0.3 * np.outer(share, risks)[..., None])
    exact = stats.beta.pdf(share, 60, 40) * (stats.beta.pdf(risks, 1, 9) @ towns).prod(1)
    found = special.expit(values(result, "reported_logodds__"))
    assert_mean(found, exact @ share / exact.sum(), 100)


@pytest.fixture
def tilted_between_the_integers(monkeypatch):
    """Make the stand-in for the density favour a high rate."""
    height = counts._Relaxed.unchecked_log_density

    def tilted(self, x, *_):
        return height(self, x) + 3 * self.embed(x)[:, 0]

    monkeypatch.setattr(counts._Relaxed, "unchecked_log_density", tilted)


@pytest.mark.long
def test_a_wrong_stand_in_costs_only_speed(tilted_between_the_integers):
    assert_thinned_counts(1500)


@pytest.mark.long
def test_a_wrong_stand_in_that_is_trusted_fails(tilted_between_the_integers, monkeypatch):
    monkeypatch.setattr(counts, "change_of_error", lambda *_: 0.0)
    with pytest.raises(Biased):
        assert_thinned_counts(3000)


def test_counts_that_pick_from_an_array_move_one_at_a_time():
    heights = np.cos(np.arange(60) / 9)
    with pm.Model() as model:
        m = pm.DiscreteUniform("m", 0, 29, shape=2)
        pm.Potential("sum", pt.as_tensor(heights)[m.sum()])
        result = run(cc.FrozenCCStep([m], strategy="dependent"), model, 1000)
    sums = np.add.outer(np.arange(30), np.arange(30)).ravel()
    assert_mean(values(result, "m").sum(-1), special.softmax(heights[sums]) @ sums)
