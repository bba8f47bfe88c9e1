"""A model index beside latent states, which are summed out to weigh the models."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from coarse_strata import use_coarse_strata
from harness import Biased, assert_mean, assert_posterior, run, values
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._moves.summed_out import models_move
from pymc_cc._moves.summed_out.shared import Place

GRID = np.linspace(-6, 6, 601)
MASS = special.softmax(-(GRID**2) / 2)


def flags():
    """Is a flag more likely further along? Returns each model's evidence, and a mean under it."""
    x, y = np.linspace(-2, 2, 8), np.array([0.1, -0.6, 1.1, 0.3, 2.2, 0.9, 1.8, 2.5])
    m = pm.Bernoulli("m", 0.3)
    state = pm.Bernoulli("state", logit_p=m * pm.Normal("b") * x)
    pm.Normal("y", 2 * state, 1, observed=y)
    chance = special.expit(np.multiply.outer([0 * GRID, GRID], x))
    on, off = chance * stats.norm.pdf(y, 2), (1 - chance) * stats.norm.pdf(y)
    likelihood = (on + off).prod(-1)
    return likelihood @ MASS, likelihood * (on / (on + off)).sum(-1) @ MASS


def chain():
    """Do the hidden states shift the mean?"""
    y = np.array([0.2, -0.4, 0.1, 1.6, 1.9, 0.8, -0.3])
    m, state = pm.Bernoulli("m", 0.3), pm.Bernoulli("state", 0.5, shape=7)
    pm.Potential("stay", pt.log(pt.switch(pt.eq(state[1:], state[:-1]), 1.6, 0.4)))
    pm.Normal("y", m * pm.Normal("b") * state, 1, observed=y)
    paths = np.indices([2] * 7).reshape(7, -1).T
    prior = np.where(np.diff(paths) == 0, 1.6, 0.4).prod(1) / 2**7
    means = np.multiply.outer([0 * GRID, GRID], paths)
    joint = MASS @ stats.norm.pdf(y, means).prod(-1) * prior
    return joint.sum(1), joint @ paths.sum(1)


def counts():
    """Has the rate changed, given that the last two counts are missing?"""
    y = np.array([7, 4, 8])
    m = pm.Bernoulli("m", 0.3)
    rate = 4 * pt.exp(m * pm.Normal("b") / 4)
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Poisson("y", rate, observed=np.ma.masked_less([*y, -1, -1], 0))
    rates = 4 * np.exp(np.array([0 * GRID, GRID]) / 4)
    likelihood = stats.poisson.pmf(y, rates[..., None]).prod(-1)
    return likelihood @ MASS, 2 * likelihood * rates @ MASS


def change_point():
    """Is there a change at all?"""
    y = np.sin(np.arange(40) ** 2) + 0.8 * (np.arange(40) >= 25)
    m, state = pm.Bernoulli("m", 0.3), pm.DiscreteUniform("state", 0, 39)
    pm.Normal("y", m * pm.Normal("b") * (np.arange(40) >= state), 1, observed=y)
    means = np.multiply.outer([0 * GRID, GRID], np.tri(40).T)
    joint = MASS @ stats.norm.pdf(y, means).prod(-1) / 40
    return joint.sum(1), joint @ np.arange(40)


def check(spelling, kind=cc.FrozenCCStep, draws=1500, min_ess=500, **options):
    with pm.Model() as model:
        evidence, weighted_sum = spelling()
        state = "y_unobserved" if spelling is counts else "state"
        step = kind([state, "m"], **options)
    result, joint = run(step, model, draws), evidence * [0.7, 0.3]
    total = values(result, state).reshape(1, draws, -1).sum(-1)
    assert_mean(total, weighted_sum @ [0.7, 0.3] / joint.sum(), min_ess)
    assert_mean(values(result, "m"), joint[1] / joint.sum(), min_ess)
    assert min_ess < 500 or cc.diagnose(result, state).ok
    return result, evidence, joint / joint.sum()


@pytest.mark.parametrize(
    ("spelling", "kind", "options"),
    [
        (flags, cc.FrozenCCStep, {}),
        (flags, cc.CarlinChibStep, {"refresh": "random_walk"}),
        (chain, cc.FrozenCCStep, {}),
        (counts, cc.CarlinChibStep, {}),
        (change_point, cc.FrozenCCStep, {}),
    ],
)
def test_the_weights_give_the_bayes_factor_and_the_states_are_drawn_back(spelling, kind, options):
    result, evidence, probabilities = check(spelling, kind, **options)
    factor = cc.bayes_factor(result, "m", 1, 0, prior_odds=3 / 7)
    assert factor.method == "importance weights"
    assert abs(factor.log - np.log(evidence[1] / evidence[0])) < 4.5 * factor.log_mcse < 0.05
    assert_posterior(result, dict(enumerate(probabilities)), min_ess=500)


def test_states_drawn_under_the_wrong_parameters_fail(monkeypatch):
    right = models_move.ModelsMove._with_states_drawn

    def at_zero(move, position, place, rng):
        return right(move, position, Place(0 * place.z), rng)

    monkeypatch.setattr(models_move.ModelsMove, "_with_states_drawn", at_zero)
    with pytest.raises(Biased):
        check(counts)


def test_coarse_strata_bias_neither_the_chain_nor_the_bayes_factor(monkeypatch):
    use_coarse_strata(monkeypatch, 3)
    result, evidence, _ = check(counts, min_ess=300)
    factor = cc.bayes_factor(result, "m", 1, 0, prior_odds=3 / 7)
    assert abs(factor.log - np.log(evidence[1] / evidence[0])) < 4.5 * factor.log_mcse < 0.1
