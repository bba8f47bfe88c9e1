"""Posteriors whose modes no small change of the index connects."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_distribution, assert_mean, run, run_chains, values
from models import linear_evidence, normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._moves.dependent import move as dependent_move
from pymc_cc._moves.selection import move as selection_move
from pymc_cc._moves.subsets import anchors as _anchors
from pymc_cc._moves.subsets.table import TableProposer

MASKS = np.array(list(product((0, 1), repeat=8)))


def selection(design, y, slab_sd, chance):
    with pm.Model() as model:
        effects = pm.Bernoulli("m", chance, shape=8) * pm.Normal("beta", 0, slab_sd, shape=8)
        pm.Normal("y", effects @ design, 1, observed=y)
    evidence = [linear_evidence(y, design * mask[:, None], slab_sd) for mask in MASKS]
    return model, special.softmax(evidence + MASKS.sum(1) * special.logit(chance))


def rival_groups():
    """The first three predictors add up to almost the same as the next three."""
    rng = np.random.default_rng(4)
    design = rng.normal(size=(8, 60))
    design[5] = design[:3].sum(0) - design[3:5].sum(0) + 0.01 * design[5]
    return selection(design, 2 * design[:3].sum(0) + rng.normal(size=60), 30, 0.1)


@pytest.fixture(params=["selection", "dependent"])
def strategy(request):
    return request.param


@pytest.mark.long
def test_rival_groups_of_predictors(strategy):
    model, exact = rival_groups()
    step = cc.FrozenCCStep(["m"], strategy=strategy, model=model)
    m = values(run(step, model, 2000), "m")
    assert step.strategy == strategy
    assert_distribution(m @ 2 ** np.arange(8)[::-1], dict(enumerate(exact)))


def test_chains_that_cannot_jump_disagree(monkeypatch, strategy):
    monkeypatch.setattr(selection_move, "between_modes", lambda _: [])
    monkeypatch.setattr(dependent_move, "_JUMP_PROBABILITY", 0.0)
    model, _ = rival_groups()
    step = cc.FrozenCCStep(["m"], strategy=strategy, model=model)
    assert step.strategy == strategy
    result = run_chains(step, model, 8, 100, tune=10)
    assert "chains disagree" in cc.diagnose(result, "m").verdict


def test_predictors_that_only_work_together():
    rng = np.random.default_rng(4)
    design = rng.normal(size=(8, 60))
    design[2] = design[0] + design[1] + 0.05 * design[2]
    y = 30 * (design[2] - design[0] - design[1]) + 0.4 * design[7] + rng.normal(size=60)
    model, exact = selection(design, y, 30, 0.1)
    m = values(run(cc.FrozenCCStep(["m"], model=model), model, 2000), "m")
    assert exact @ MASKS[:, :3].all(1) > 1 - 1e-6 and m[..., :3].all()
    assert_mean(m.sum(-1), exact @ MASKS.sum(1))


def two_change_points(ordered):
    """The data have three, so the model must choose which to leave out."""
    time, y = np.arange(48), np.repeat([1, 7, 1, 7], 12)
    with pm.Model() as model:
        m = pm.DiscreteUniform("m", 0, 47, shape=2, initval=np.array([20, 30]))
        rates = pm.Exponential("rates", 0.3, shape=3)
        if ordered:
            pm.Potential("order", pt.switch(m[0] < m[1], 0, -np.inf))
            rate = pt.switch(time > m[1], rates[2], pt.switch(time > m[0], rates[1], rates[0]))
        else:
            rate = rates[(time[:, None] > m).sum(1)]
        pm.Poisson("y", rate, observed=y)
    ends = np.array([(-1, *sorted(pair), 47) for pair in product(time, time)]) + 1
    events, lengths = np.diff(np.append(0, y.cumsum())[ends]), np.diff(ends)
    log_joint = (special.gammaln(events + 1) - (events + 1) * np.log(lengths + 0.3)).sum(1)
    allowed = np.less.outer(time, time).ravel() | (not ordered)
    return model, normalise(np.where(allowed, log_joint, -np.inf))


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.long
def test_several_change_points(ordered):
    model, exact = two_change_points(ordered)
    m = values(run(cc.FrozenCCStep(["m"], model=model), model, 2000), "m")
    assert_distribution(m @ [48, 1], exact, min_ess=100)


def test_mode_jumps_with_wrong_weights_fail(monkeypatch):
    def flattering(self, m, n, z, rng):
        rows, log_weights = propose(self, m, n, z, rng)
        return rows, log_weights + 2 * (m[:, 0] < 20)

    propose = TableProposer.propose
    monkeypatch.setattr(TableProposer, "propose", flattering)
    model, exact = two_change_points(ordered=True)
    m = values(run(cc.FrozenCCStep(["m"], model=model), model, 2000), "m")
    with pytest.raises(Biased):
        assert_distribution(m @ [48, 1], exact, min_ess=10)


def aligned_spins(size):
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=size)
        pm.Potential("coupling", (1.5 * (2 * m - 1).sum() ** 2 - 0.5 * m.sum()) / size)
    k = np.arange(size + 1)
    coupling = (1.5 * (2 * k - size) ** 2 - 0.5 * k) / size
    return model, normalise(stats.binom.logpmf(k, size, 0.5) + coupling)


def test_indicators_that_all_turn_together():
    model, exact = aligned_spins(12)
    m = values(run(cc.FrozenCCStep(["m"], model=model), model, 1500), "m")
    assert_distribution(m.sum(-1), exact)


def test_chains_start_apart_when_the_index_is_too_long_to_search():
    model, _ = aligned_spins(40)
    result = run_chains(cc.FrozenCCStep(["m"], model=model), model, 8, 30, tune=5)
    assert "chains disagree" in cc.diagnose(result, "m").verdict


def test_the_users_own_start_is_kept():
    model, _ = rival_groups()
    step = cc.FrozenCCStep(["m"], neighbourhood=lambda m: [], model=model)
    start = np.array([0, 0, 0, 1, 1, 1, 1, 1])
    assert (values(run(step, model, 5, tune=5, start={"m": start}), "m") == start).all()


def single_effect():
    """Which one of thousands of unordered predictors has an effect?"""
    rng = np.random.default_rng(4)
    design = rng.normal(size=(6000, 200))
    y = 0.33 * design[1234] + rng.normal(size=200)
    with pm.Model() as model:
        chosen = pt.as_tensor(design)[pm.DiscreteUniform("m", 0, 5999)]
        pm.Normal("y", pm.Normal("effect") * chosen, observed=y)
    precision = (design**2).sum(1) + 1
    return model, normalise(((design @ y) ** 2 / precision - np.log(precision)) / 2)


def test_thousands_of_unordered_values():
    model, exact = single_effect()
    assert_distribution(values(run(cc.FrozenCCStep(["m"], model=model), model), "m"), exact, 1000)


def test_too_many_unordered_values_draw_a_warning(monkeypatch):
    monkeypatch.setattr(_anchors, "_FILL_WORK", 1e6)
    with single_effect()[0], pytest.warns(cc.PseudoPriorWarning, match="'m' have unrelated"):
        cc.FrozenCCStep(["m"])


def test_one_value_that_stands_out_from_a_smooth_posterior():
    prior = np.where(np.arange(5000) == 1235, 5000, 1) / 9999
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("z", pm.Categorical("m", prior) / 5000), observed=0.4)
        m = values(run(cc.FrozenCCStep(["m"]), model, 2000), "m")
    likelihood = stats.norm.logpdf(0.4, np.arange(5000) / 5000, 2**0.5)
    assert_distribution(m, normalise(np.log(prior) + likelihood), 1000)


def test_independent_pairs_with_two_narrow_modes_each():
    y, grid = np.array([3.5, 4.0, 4.5, 6.0]), np.linspace(-6, 8, 28001)
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=4)
        z = pm.Normal("z", 1.5 * m - 0.5, 1.5 + 0.5 * m)
        pm.Normal("y", (z - 1) ** 2, 0.1, observed=y)
        result = run(cc.FrozenCCStep([m], strategy="independent"), model)
    priors = stats.norm.pdf(grid, [[-0.5], [1]], [[1.5], [2]])
    for i, observed in enumerate(y):
        joint = priors * stats.norm.pdf(observed, (grid - 1) ** 2, 0.1)
        assert_mean(values(result, "m")[..., i], joint[1].sum() / joint.sum(), 500)
        assert_mean(values(result, "z")[..., i], joint.sum(0) @ grid / joint.sum(), 500)
