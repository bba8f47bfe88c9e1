"""The evidence of models with discrete latent variables, and those variables drawn back."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_mean, values
from multilevel import assert_close
from scipy import special, stats

import pymc_cc as cc

UNIT = (np.arange(400) + 0.5) / 400
SEEN = np.tile([0, 0, 2, 0, 1, 3, 0, 1], 5)


def evidence(model, **options):
    return cc.evidence(model, random_seed=1, progressbar=False, precision=0.02, **options)


def mean_over_grid(log_likelihoods):
    return special.logsumexp(log_likelihoods) - np.log(np.size(log_likelihoods))


def occupancy(chance=None):
    with pm.Model() as model:
        here = pm.Bernoulli("here", chance or pm.Uniform("psi"), shape=len(SEEN))
        pm.Binomial("y", 4, here * pm.Uniform("p"), observed=SEEN)
    psi = np.array([chance] if chance else UNIT)[:, None, None]
    present = psi * stats.binom.pmf(SEEN, 4, UNIT[:, None])
    either = present + (1 - psi) * (SEEN == 0)
    return model, np.log(either).sum(-1), (present / either)[..., 0]


def test_occupancy_is_compared_and_drawn_back():
    cases = {"free": occupancy(), "half": occupancy(0.5)}
    models = {name: case[0] for name, case in cases.items()}
    found = cc.compare(models, random_seed=1, progressbar=False, draws=600, precision=0.02)
    exact = mean_over_grid(cases["free"][1]) - mean_over_grid(cases["half"][1])
    assert_close(found.bayes_factor("free", "half"), exact)
    _, logs, first_site = cases["free"]
    here = values(found.posteriors["free"], "here")
    assert_mean(here[..., 0], (special.softmax(logs) * first_site).sum())
    assert here[..., SEEN > 0].all()


@pytest.mark.long
def test_unbounded_counts():
    """Thinned Poisson counts are Poisson, so only the product of the two parameters is seen."""
    y = np.random.default_rng(0).poisson(30, 12)
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("n", 100, shape=12), pm.Uniform("p"), observed=y)
    exact = mean_over_grid(stats.poisson.logpmf(y, 100 * UNIT[:, None]).sum(1))
    assert_close(evidence(model), exact)


@pytest.mark.long
def test_a_hidden_chain():
    y = np.random.default_rng(1).normal(np.arange(40) // 10 % 2 * 2.0)
    with pm.Model() as model:
        state, stay = pm.Bernoulli("state", 0.5, shape=40), pm.Uniform("stay")
        chances = pt.switch(pt.eq(state[1:], state[:-1]), stay, 1 - stay)
        pm.Potential("chain", pt.log(2 * chances).sum())
        pm.Normal("y", 2.0 * state, observed=y)
    forward, stay = np.full((400, 2), 0.5), UNIT[:, None]
    for seen in stats.norm.pdf(y[:, None], [0, 2]):
        forward = (stay * forward + (1 - stay) * forward[:, ::-1]) * seen
    assert_close(evidence(model, potentials={"chain": "prior"}), np.log(forward.sum(1).mean()))


@pytest.mark.long
def test_flags_with_effects_of_their_own():
    y = np.random.default_rng(2).standard_t(2, 30)
    with pm.Model() as model:
        flag = pm.Bernoulli("flag", pm.Uniform("share"), shape=30)
        pm.Normal("y", flag * pm.Normal("shift", 0, 3, shape=30), observed=y)
    each = (1 - UNIT[:, None]) * stats.norm.pdf(y) + UNIT[:, None] * stats.norm.pdf(y, 0, 10**0.5)
    assert_close(evidence(model), mean_over_grid(np.log(each).sum(1)))


def gamma_poisson(y):
    total, n = np.nansum(y), np.isfinite(y).sum()
    return (
        special.gammaln(1 + total) - (1 + total) * np.log(1 + n) - np.nansum(special.gammaln(y + 1))
    )


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value")
def test_a_change_point_with_missing_counts():
    y = np.random.default_rng(3).poisson(np.repeat([3, 1], 15)).astype(float)
    y[[4, 22]] = np.nan

    def change_point(last):
        with pm.Model() as model:
            is_late = np.arange(30) > pm.DiscreteUniform("last", 0, last)
            pm.Poisson("y", pm.Exponential("rate", 1, shape=2)[1 * is_late], observed=y)
        return model

    models = {"any": change_point(29), "early": change_point(5)}
    found = cc.compare(models, random_seed=1, progressbar=False, draws=600, precision=0.02)
    logs = np.array([gamma_poisson(y[:k]) + gamma_poisson(y[k:]) for k in range(1, 31)])
    exact = mean_over_grid(logs) - mean_over_grid(logs[:6])
    assert_close(found.bayes_factor("any", "early"), exact)
    parts = [y[:k] if k > 4 else y[k:] for k in range(1, 31)]
    rates = [(1 + np.nansum(x)) / (1 + np.isfinite(x).sum()) for x in parts]
    imputed = values(found.posteriors["any"], "y_unobserved")
    assert_mean(imputed[..., 0], special.softmax(logs) @ rates)


@pytest.mark.long
def test_a_model_index_beside_latent_states():
    with pm.Model() as model:
        psi = pt.switch(pm.Bernoulli("m", 0.3), 0.8, 0.5)
        here = pm.Bernoulli("here", psi, shape=len(SEEN))
        pm.Binomial("y", 4, here * pm.Uniform("p"), observed=SEEN)
    each = [mean_over_grid(occupancy(chance)[1]) for chance in (0.5, 0.8)]
    assert_close(evidence(model), special.logsumexp(each, b=[0.7, 0.3]))


def test_discrete_variables_in_loops_are_refused_by_name():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("flags", 0.5, shape=15).sum(), observed=4.0)
    with pytest.raises(ValueError, match=r"\['flags'\].*tied in loops.*index"):
        evidence(model)
