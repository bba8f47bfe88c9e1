"""Indices that depend on each other, tested on their joint distribution."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_distribution, assert_mean, run, values
from models import linear_evidence, normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._moves.dependent import surrogate as _surrogate

RNG = np.random.default_rng(3)
DESIGN = RNG.normal(size=(5, 30))
DESIGN[1] = DESIGN[0] + 0.1 * DESIGN[1]
RESPONSE = 2 * DESIGN[0] + 0.5 * DESIGN[2] + RNG.normal(size=30)
MASKS = np.array(list(product((0, 1), repeat=5)))
LINEAR = np.array([linear_evidence(RESPONSE, DESIGN * mask[:, None]) for mask in MASKS])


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
    step = kind([model["m"]], model=model, **options)
    result = run([step, *others], model, draws)
    assert step.strategy == "dependent"
    assert_distribution(codes(values(result, "m")), normalise(log_joint), min_ess)
    return result


def test_correlated_predictors_trade_places():
    result = assert_joint(regression(masked), LINEAR, min_ess=600)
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
        (cc.CarlinChibStep, {"refresh": "pseudo_prior", "neighbourhood": 5}),
        (cc.FrozenCCStep, {"candidates": 2}),
        (cc.FrozenCCStep, {"neighbourhood": 2}),
        (cc.FrozenCCStep, {"neighbourhood": flip_two}),
    ],
)
@pytest.mark.long
def test_options(kind, options):
    assert_joint(regression(masked), LINEAR, kind, min_ess=50, **options)


@pytest.mark.long
def test_weights_without_the_surrogates_marginal_fail(monkeypatch):
    propose = _surrogate.propose_block

    def forgetful(*args):
        rows, drawn, marginal, conditional = propose(*args)
        return rows, drawn, 0 * marginal, conditional

    monkeypatch.setattr(_surrogate, "propose_block", forgetful)
    with pytest.raises(AssertionError, match="exact"):
        assert_joint(regression(masked), LINEAR, min_ess=10, neighbourhood=5)


def test_a_continuous_spike():
    model = regression(lambda m: pm.Normal("beta", 0, pt.switch(m, 2, 0.01)))
    spiked = [
        linear_evidence(RESPONSE, DESIGN * np.where(mask, 1, 0.005)[:, None]) for mask in MASKS
    ]
    assert_joint(model, spiked, min_ess=600)


@pytest.mark.long
def test_a_hyperprior_on_inclusion():
    model = regression(masked, lambda: pm.Beta("w", 1, 2))
    log_prior = special.betaln(1 + MASKS.sum(1), 7 - MASKS.sum(1))
    assert_joint(model, LINEAR + log_prior, others=[pm.Slice([model["w"]], model=model)])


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


@pytest.mark.parametrize("family", ["logistic", "poisson", "positive slab", "heavy slab"])
@pytest.mark.long
def test_beyond_the_normal_model(family):
    """Each predictor marks its own rows, so given the intercept each integral has one dimension."""
    design, y = (
        np.repeat(np.eye(5), 4, 1),
        np.array([0, 0, 0, 1, 1, 1, 1, 1, 0, 1, 0, 1, 0, 0, 0, 0, 1, 1, 0, 1]),
    )
    slab, reference = {
        "positive slab": (lambda: pm.HalfNormal("beta", 2, shape=5), stats.halfnorm(0, 2)),
        "heavy slab": (lambda: pm.Laplace("beta", 0, 1, shape=5), stats.laplace()),
    }.get(family, (lambda: pm.Normal("beta", 0, 2, shape=5), stats.norm(0, 2)))
    with pm.Model() as model:
        eta = pm.Normal("a") + (pm.Bernoulli("m", 0.5, shape=5) * slab()) @ design
        pm.Poisson("y", pt.exp(eta), observed=y) if family == "poisson" else pm.Bernoulli(
            "y", logit_p=eta, observed=y
        )
    a, beta = np.linspace(-5, 5, 201), reference.ppf((np.arange(2000) + 0.5) / 2000)
    eta, totals = a[:, None, None] + np.append(0, beta), y.reshape(5, 4).sum(1)[:, None]
    likelihood = np.exp(
        totals * eta - 4 * (np.exp(eta) if family == "poisson" else np.logaddexp(0, eta))
    )
    off, on = likelihood[..., 0], likelihood[..., 1:].mean(-1)
    assert_joint(
        model,
        np.log([stats.norm.pdf(a) @ np.where(mask, on, off).prod(1) for mask in MASKS]),
        min_ess=100,
        strategy="dependent",
    )


def test_fair_indicators_do_not_flip_in_lockstep():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=2)
        pm.Normal("y", pt.sum(m * pm.Normal("beta", shape=2)), 1e4, observed=0.0)
    assert_joint(model, np.zeros(4), strategy="dependent")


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
@pytest.mark.parametrize("options", [{}, {"neighbourhood": 50}])
def test_a_hundred_predictors(options):
    """An orthogonal design makes the inclusion probabilities exact at any size."""
    rng = np.random.default_rng(4)
    design = np.linalg.qr(rng.normal(size=(150, 100)))[0].T * 10
    y = design[:12].T @ np.linspace(0.1, 0.6, 12) + rng.normal(size=150)
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.2, shape=100)
        pm.Normal("y", (m * pm.Normal("beta", shape=100)) @ design, 1, observed=y)
        step = cc.FrozenCCStep([m], **options)
    draws = values(run(step, model, 1000), "m")
    estimates = design @ y / 100
    exact = special.expit(
        np.log(0.25)
        + stats.norm.logpdf(estimates, 0, 1.01**0.5)
        - stats.norm.logpdf(estimates, 0, 0.1)
    )
    for i in np.flatnonzero((exact > 0.05) & (exact < 0.95)):
        assert_mean(draws[..., i], exact[i])
    assert_mean(draws.sum(-1), exact.sum())
