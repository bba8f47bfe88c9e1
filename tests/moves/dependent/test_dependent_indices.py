"""Indices that depend on each other, tested on their joint distribution."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_distribution, assert_mean, run, values
from models import linear_evidence, normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._model import GroupedTarget
from pymc_cc._moves.dependent import move, pseudo_priors, sweep, trajectories

RNG = np.random.default_rng(3)
DESIGN = RNG.normal(size=(5, 30))
DESIGN[1] = DESIGN[0] + 0.1 * DESIGN[1]
RESPONSE = 2 * DESIGN[0] + 0.5 * DESIGN[2] + RNG.normal(size=30)
MASKS = np.array(list(product((0, 1), repeat=5)))
LINEAR = np.array([linear_evidence(RESPONSE, DESIGN * mask[:, None]) for mask in MASKS])


@pytest.fixture
def no_tables(monkeypatch):
    """Models that can be enumerated have small tables. Here they stand for those that do not."""
    monkeypatch.setattr(move, "find_factors", lambda *_: None)


def codes(m, base=2):
    return m @ base ** np.arange(m.shape[-1])[::-1]


def regression(effects, prior=0.5):
    with pm.Model() as model:
        m = pm.Bernoulli("m", prior() if callable(prior) else prior, shape=5)
        pm.Normal("y", effects(m) @ DESIGN, 1, observed=RESPONSE)
    return model


def masked(m):
    return m * pm.Normal("beta", 0, 2, shape=5)


def assert_joint(
    model, log_joint, kind=cc.FrozenCCStep, others=(), draws=2500, min_ess=200, **options
):
    """Regressions have exact answers, so here they stand for models that no other kind takes."""
    step = kind([model["m"]], model=model, strategy="dependent", **options)
    result = run([step, *others], model, draws)
    assert step.strategy == "dependent"
    assert_distribution(codes(values(result, "m")), normalise(log_joint), min_ess)
    return result


@pytest.mark.long
def test_correlated_predictors_trade_places():
    result = assert_joint(regression(masked), LINEAR)
    exact = special.softmax(LINEAR) @ MASKS
    table = cc.inclusion_probabilities(result, "m")
    assert (np.abs(table["probability"] - exact) <= 4.5 * table["mcse"]).all()
    assert_mean(values(result, "beta")[..., 4][values(result, "m")[..., 4] == 0] ** 2, 4.0)


def flip_two(m):
    return [m ^ (np.arange(5) == i) ^ (np.arange(5) == j) for i in range(5) for j in (-1, 1)]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cc.CarlinChibStep, {}),
        (cc.CarlinChibStep, {"refresh": "pseudo_prior"}),
        (cc.FrozenCCStep, {"pseudo_priors": "prior", "candidates": 8}),
        (cc.FrozenCCStep, {"candidates": 2}),
        (cc.FrozenCCStep, {"neighbourhood": flip_two}),
    ],
)
@pytest.mark.long
def test_options(kind, options):
    assert_joint(regression(masked), LINEAR, kind, min_ess=50, **options)


@pytest.mark.long
def test_weights_without_the_pseudo_priors_density_fail(monkeypatch):
    monkeypatch.setattr(pseudo_priors, "student_log_density", lambda distance, *_: 0 * distance + 2)
    with pytest.raises(Biased):
        assert_joint(regression(masked), LINEAR, draws=1000)


@pytest.mark.long
def test_a_continuous_spike():
    model = regression(lambda m: pm.Normal("beta", 0, pt.switch(m, 2, 0.01)))
    spiked = [
        linear_evidence(RESPONSE, DESIGN * np.where(mask, 1, 0.005)[:, None]) for mask in MASKS
    ]
    assert_joint(model, spiked)


@pytest.mark.long
def test_a_hyperprior_on_inclusion():
    model = regression(masked, lambda: pm.Beta("w", 1, 2))
    log_prior = special.betaln(1 + MASKS.sum(1), 7 - MASKS.sum(1))
    assert_joint(model, LINEAR + log_prior, others=[pm.Slice([model["w"]], model=model)])


@pytest.mark.long
def test_a_limit_on_the_models_size():
    with regression(masked, 0.4) as model:
        pm.Potential("limit", pt.switch(model["m"].sum() <= 2, 0, -np.inf))
    assert_joint(model, np.where(MASKS.sum(1) <= 2, LINEAR + MASKS.sum(1) * np.log(2 / 3), -np.inf))


@pytest.mark.parametrize("count", [2, 5])
def test_several_scalar_indices(count):
    with pm.Model() as model:
        m = [pm.Bernoulli(f"m{i}", 0.5) for i in range(count)]
        pm.Normal(
            "y",
            sum(m[i] * pm.Normal(f"b{i}", 0, 2) * DESIGN[i] for i in range(count)),
            1,
            observed=RESPONSE,
        )
        result = run(cc.FrozenCCStep(m), model, 2000)
    exact = normalise(LINEAR[~MASKS[:, count:].any(1)])
    assert_distribution(codes(np.stack([values(result, x.name) for x in m], -1)), exact)
    assert cc.inclusion_probabilities(result, m).index.tolist() == [x.name for x in m]


@pytest.mark.parametrize("family", ["logistic", "positive slab"])
@pytest.mark.long
def test_beyond_the_normal_model(family):
    """Each predictor marks its own rows, so given the intercept each integral has one dimension."""
    design, y = (
        np.repeat(np.eye(5), 4, 1),
        np.array([0, 0, 0, 1, 1, 1, 1, 1, 0, 1, 0, 1, 0, 0, 0, 0, 1, 1, 0, 1]),
    )
    slab, reference = (
        (pm.Normal, stats.norm) if family == "logistic" else (pm.HalfNormal, stats.halfnorm)
    )
    with pm.Model() as model:
        effects = pm.Bernoulli("m", 0.5, shape=5) * slab("beta", sigma=2, shape=5)
        pm.Bernoulli("y", logit_p=pm.Normal("a") + effects @ design, observed=y)
    a, beta = np.linspace(-5, 5, 201), reference.ppf((np.arange(2000) + 0.5) / 2000, scale=2)
    eta, totals = a[:, None, None] + np.append(0, beta), y.reshape(5, 4).sum(1)[:, None]
    likelihood = np.exp(totals * eta - 4 * np.logaddexp(0, eta))
    off, on = likelihood[..., 0], likelihood[..., 1:].mean(-1)
    assert_joint(
        model,
        np.log([stats.norm.pdf(a) @ np.where(mask, on, off).prod(1) for mask in MASKS]),
        min_ess=100,
    )


def test_fair_indicators_do_not_flip_in_lockstep():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=2)
        pm.Normal("y", pt.sum(m * pm.Normal("beta", shape=2)), 1e4, observed=0.0)
    assert_joint(model, np.zeros(4))


@pytest.mark.parametrize(("kind", "sd"), [(cc.FrozenCCStep, 0.3), (cc.IndexGibbsStep, 1.0)])
@pytest.mark.long
def test_a_chain_of_states_with_three_values(kind, sd):
    y = np.array([0.2, 1.7, 1.1])
    with pm.Model() as model:
        m = pm.Categorical("m", [0.2, 0.3, 0.5], shape=3)
        pm.Potential("sticky", 1.2 * pt.eq(m[1:], m[:-1]))
        pm.Normal("y", pm.Normal("z", m, sd), 0.8, observed=y)
        step = kind([m, model["z"]])
        result = run(step, model, 3000)
    states = np.array(list(product(range(3), repeat=3)))
    log_joint = (
        np.log([0.2, 0.3, 0.5])[states] + stats.norm.logpdf(y, states, np.hypot(sd, 0.8))
    ).sum(1)
    exact = normalise(log_joint + 1.2 * (np.diff(states) == 0).sum(1))
    assert step.strategy == "dependent"
    assert_distribution(codes(values(result, "m"), 3), exact, min_ess=20)


@pytest.mark.long
def test_a_hundred_predictors():
    """An orthogonal design makes the inclusion probabilities exact at any size."""
    rng = np.random.default_rng(4)
    design = np.linalg.qr(rng.normal(size=(150, 100)))[0].T * 10
    y = design[:12].T @ np.linspace(0.1, 0.6, 12) + rng.normal(size=150)
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.2, shape=100)
        pm.Normal("y", (m * pm.Normal("beta", shape=100)) @ design, 1, observed=y)
        step = cc.FrozenCCStep([m], strategy="dependent")
    draws = values(run(step, model, 700), "m")
    estimates = design @ y / 100
    exact = special.expit(
        np.log(0.25)
        + stats.norm.logpdf(estimates, 0, 1.01**0.5)
        - stats.norm.logpdf(estimates, 0, 0.1)
    )
    for i in np.flatnonzero((exact > 0.05) & (exact < 0.95)):
        assert_mean(draws[..., i], exact[i])
    assert_mean(draws.sum(-1), exact.sum())


RING = np.array(list(product((0, 1), repeat=12)))
FIELD = np.linspace(-1, 1, 12)


def ring_energy(m):
    """Each element is tied to the next, and each three in a row to each other."""
    after, later = m[..., np.roll(np.arange(12), 1)], m[..., np.roll(np.arange(12), 2)]
    return 1.5 * m * after - 2.5 * m * after * later + m * FIELD


def assert_ring():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=12)
        pm.Potential("ring", ring_energy(m).sum())
        step = cc.FrozenCCStep([m])
    assert "independent sets" in step._plan.move.description
    draws, exact = values(run(step, model, 1500), "m"), special.softmax(ring_energy(RING).sum(1))
    assert_mean(ring_energy(draws).sum(-1), exact @ ring_energy(RING).sum(1))
    for i in range(12):
        assert_mean(draws[..., i], exact @ RING[:, i])


def test_elements_that_share_no_term_move_at_once(no_tables):
    assert_ring()


def test_neighbours_that_move_at_once_fail(monkeypatch, no_tables):
    def all_from_the_old_state(self, m, z):
        old[:] = m[0] if 0 in self.elements else old
        moving = np.isin(np.arange(12), self.elements)
        return log_density(self, np.where(moving, m, old), z)

    old, log_density = np.zeros(12, int), GroupedTarget.log_density
    monkeypatch.setattr(GroupedTarget, "log_density", all_from_the_old_state)
    monkeypatch.setattr(GroupedTarget, "adds_up", lambda *_: True)
    with pytest.raises(Biased):
        assert_ring()


def assert_communities(n_shared):
    """A block model. Beyond a few parameters, another step gets them."""
    first, second = np.triu_indices(7, 1)
    links = np.random.default_rng(2).binomial(1, np.where(first % 2 == second % 2, 0.8, 0.2))
    with pm.Model() as model:
        m, p = pm.Bernoulli("m", 0.5, shape=7), pm.Beta("p", 1, 1, shape=n_shared)
        pm.Bernoulli("y", pt.switch(pt.eq(m[first], m[second]), p[0], p[1]), observed=links)
        step = cc.FrozenCCStep([m])
        result = run([step] if n_shared == 2 else [step, pm.Slice([p])], model, 1200)
    assert len(step.vars) == (2 if n_shared == 2 else 1)
    every = np.array(list(product((0, 1), repeat=7)))
    same = every[:, first] == every[:, second]
    logs = sum(special.betaln(1 + part @ links, 1 + part @ (1 - links)) for part in (same, ~same))
    draws, exact = values(result, "m"), special.softmax(logs)
    assert_mean((draws[..., first] == draws[..., second]).sum(-1), exact @ same.sum(1), 100)
    assert_mean(draws[..., 0] == draws[..., 1], exact @ same[:, 0], 100)
    within = special.expit(values(result, "p_logodds__")[..., 0])
    ones, total = 1 + same @ links, 2 + same.sum(1)
    assert_mean(within, exact @ (ones / total), 100)
    assert_mean(within**2, exact @ (ones * (ones + 1) / total / (total + 1)), 100)


@pytest.mark.parametrize(
    ("n_shared", "longest_block"), [(2, 8), pytest.param(13, 1, marks=pytest.mark.long)]
)
def test_a_block_model(n_shared, longest_block, monkeypatch, no_tables):
    monkeypatch.setattr(sweep, "_LONGEST_BLOCK", longest_block)
    assert_communities(n_shared)


@pytest.mark.long
def test_trajectories_that_forget_their_momentum_fail(monkeypatch):
    leapfrog = trajectories.leapfrog
    monkeypatch.setattr(trajectories, "leapfrog", lambda *x: (leapfrog(*x)[0], x[1], None))
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=3)
        pm.Potential("tie", pt.cos(m.sum()))
        pm.Normal("z", m.sum() / 10)
        z = values(run(cc.FrozenCCStep(["m", "z"], strategy="dependent"), model, 1000), "z")
    sums = np.arange(4)
    exact = special.softmax(stats.binom.logpmf(sums, 3, 0.5) + np.cos(sums))
    with pytest.raises(Biased):
        assert_mean(z**2, 1 + exact @ (sums / 10) ** 2)


@pytest.mark.long
def test_a_batch_that_outlives_a_change_fails(monkeypatch):
    def stale(self, state, elements, *others):
        start, new = state.m, state.m.copy()
        for element in elements:
            state.move_to(start, state.z)
            until_a_change(self, state, element[None], *others)
            new[element] = state.m[element]
        state.move_to(new, state.z)
        return len(elements)

    until_a_change = sweep.Sweep._until_a_change
    monkeypatch.setattr(sweep.Sweep, "_until_a_change", stale)
    monkeypatch.setattr(sweep, "_LONGEST_BLOCK", 1)
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=4)
        pm.Potential("tie", -((m.sum() - 2.0) ** 2))
        sums = values(run(cc.FrozenCCStep([m], strategy="dependent"), model, 1000), "m").sum(-1)
    k = np.arange(5)
    with pytest.raises(Biased):
        assert_distribution(sums, normalise(stats.binom.logpmf(k, 4, 0.5) - (k - 2) ** 2))


@pytest.mark.long
def test_windows_learn_the_spread_of_large_counts():
    with pm.Model() as model:
        m = pm.NegativeBinomial("m", mu=1e6, alpha=1e4, shape=3)
        pm.Normal("y", m.sum(), 3e4, observed=3.02e6)
        total = values(run(cc.FrozenCCStep([m]), model, 1500), "m").sum(-1)
    prior = 3 * (1e6 + 1e8)  # variance; the total is all but normal
    assert_mean(total, 3e6 + 2e4 * prior / (prior + 9e8))


@pytest.mark.long
def test_a_multivariate_prior_that_an_element_changes_is_drawn_whole():
    covariance, y = np.array([[1, 0.9], [0.9, 1]]), np.array([[0, 1.0], [1, 0], [1, 1]])
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=3)
        pm.Potential("tie", pt.cos(m.sum()))
        pm.Normal("y", pm.MvNormal("z", m[:, None] * np.array([0, 1]), covariance), 1, observed=y)
    masks = np.array(list(product((0, 1), repeat=3)))
    residuals = y - masks[..., None] * [0, 1]
    log_joint = stats.multivariate_normal.logpdf(residuals, cov=covariance + np.eye(2)).sum(1)
    assert_joint(model, log_joint + np.cos(masks.sum(1)), draws=1500, min_ess=100)
