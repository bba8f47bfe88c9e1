"""Funnels, skew and several modes: where a plain Laplace approximation fails quietly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_posterior, check, run
from models import X, Y, correlated_funnel_model, funnel_model, linear_evidence, normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._moves.small_index import kind


@pytest.mark.parametrize(
    ("n_groups", "centred", "spread"), [(8, True, 0.3), (50, True, 0.3), (50, False, 4.0)]
)
@pytest.mark.long
def test_funnels(n_groups, centred, spread):
    model, evidence = funnel_model(n_groups, centred, spread)
    check(model, normalise(evidence), draws=2000, min_ess=600)


@pytest.mark.long
def test_nuts_refresh_in_a_funnel():
    model, evidence = funnel_model(14, centred=False)
    check(model, normalise(evidence), cc.CarlinChibStep, draws=600, min_ess=200, refresh="nuts")


def test_a_small_centred_funnel_is_not_fitted_from_its_neck():
    quality = cc.FrozenCCStep(["m"], model=funnel_model(8, True)[0]).pseudo_priors.quality()
    assert (quality["family"] == "nested Laplace").all() and quality["effective_share"].min() > 0.7


def test_a_funnel_of_correlated_coefficients():
    model, evidence = correlated_funnel_model()
    check(model, normalise(evidence), draws=2000, min_ess=600)


def test_a_curved_ridge():
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 2), pm.Normal("b", 0, 2)
        pm.Normal("y", pt.switch(pm.Bernoulli("m", 0.5), a * b, a), 0.1, observed=1.0)
    grid = np.linspace(-12, 12, 24_001)
    product = stats.norm.pdf(grid, 0, 2) @ stats.norm.pdf(1, 0, np.hypot(0.1, 2 * grid)) * 1e-3
    check(model, normalise(np.log([stats.norm.pdf(1, 0, np.hypot(0.1, 2)), product])))


@pytest.mark.parametrize(
    ("shape", "noise", "n_effects"), [("product", 0.03, 0), ("growth", 0.1, 0), ("product", 0.1, 4)]
)
@pytest.mark.long
def test_no_fit_leaves_out_the_ends_of_a_ridge(shape, noise, n_effects):
    """One fit can be lucky, so try several. The effects make the nested fit a contender."""
    slope = {"product": lambda b, _: b, "growth": lambda b, xp: xp.exp(0.75 * b)}[shape]
    with pm.Model() as model:
        m, a, b = pm.Bernoulli("m", 0.5), pm.Normal("a", 0, 2), pm.Normal("b", 0, 2)
        pm.Normal("y", pt.switch(m, a * slope(b, pt), a), noise, observed=1.0)
        if n_effects:
            effects = pm.Normal("effects", shape=n_effects)
            pm.Normal("z", m * effects, 1, observed=np.zeros(n_effects))
    grid = np.linspace(-12, 12, 24_001)
    given_b = stats.norm.pdf(1, 0, np.hypot(noise, 2 * slope(grid, np)))
    ridge = stats.norm.pdf(grid, 0, 2) @ given_b * 1e-3 * 0.5 ** (n_effects / 2)
    exact = normalise(np.log([stats.norm.pdf(1, 0, np.hypot(noise, 2)), ridge]))
    for seed in range(4):
        check(model, exact, rng=seed)


@pytest.mark.parametrize("shape", ["sign", "uneven", "periodic"])
def test_only_one_model_has_several_modes(shape):
    curve = {
        "sign": lambda z, _: z**2,
        "uneven": lambda z, _: (z - 1) ** 2,
        "periodic": lambda z, xp: 5 * xp.sin(2 * z),
    }[shape]
    with pm.Model() as model:
        z = pm.Normal("z", 0, 3)
        pm.Normal("y", pt.switch(pm.Bernoulli("m", 0.5), curve(z, pt), z), 0.05, observed=4.0)
    grid = np.linspace(-20, 20, 400_001)
    evidence = [
        stats.norm.pdf(grid, 0, 3) @ stats.norm.pdf(4, mean, 0.05)
        for mean in (grid, curve(grid, np))
    ]
    check(model, normalise(np.log(evidence)))


@pytest.mark.long
def test_label_switching_among_24_modes():
    """The clusters are so far apart that each labelling is a separate conjugate problem."""
    y = np.repeat([-15.0, -5.0, 5.0, 15.0], 3) + np.tile([-0.2, 0.1, 0.3], 4)
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(4)), pm.Normal("mu", 0, 10, shape=4)
        mixture = pm.logp(pm.NormalMixture.dist(w, mu, 0.3), y).sum()
        evidence = np.log(24) + special.gammaln(4) * 5 - special.gammaln(16)
        evidence += sum(linear_evidence(part, [np.ones(3)], 10, 0.3) for part in y.reshape(4, 3))
        pm.Potential("y", pt.switch(pm.Bernoulli("m", 0.5), mixture, evidence))
    step = cc.FrozenCCStep([model["m"]], model=model)
    assert step.pseudo_priors.quality().loc[1, "modes"] == 24
    assert_posterior(run(step, model, 2000), {0: 0.5, 1: 0.5}, min_ess=600)


@pytest.mark.long
def test_a_large_shared_block_that_costs_too_much_is_left_to_nuts(monkeypatch):
    monkeypatch.setattr(kind, "_WORTH_TAKING", 0)
    rng = np.random.default_rng(2)
    x = rng.normal(size=500)
    y = rng.normal(0.17 * x, 1.25**0.5)
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        effects = pm.Normal("effects", 0, 0.5, shape=500)
        pm.Normal("y", effects + m * pm.Normal("b", 0, 2) * x, 1, observed=y)
        step = cc.FrozenCCStep([m])
        assert ([v.name for v in step.vars], step.strategy) == (["m", "b"], "all")
        result = run([step, pm.NUTS([effects])], model, draws=1500)
    exact = normalise([linear_evidence(y, [k * x], 2, 1.25**0.5) for k in (0, 1)])
    assert_posterior(result, exact, min_ess=300)


@pytest.mark.long
def test_a_fit_that_stays_poor_is_named():
    with pm.Model() as model:
        z = pm.Normal("z", 0, 3, shape=6)
        rugged = pt.sum(12 * pt.cos(9 * z))
        pm.Potential(
            "y", pt.switch(pm.Bernoulli("m", 0.5), rugged, pm.logp(pm.Normal.dist(X), Y).sum())
        )
        with pytest.warns(cc.PseudoPriorWarning, match="m = 1 is poor.*Try"):
            cc.FrozenCCStep([model["m"]])


def test_data_that_allow_only_a_sliver_of_the_prior():
    y = 431 + np.array([-0.4, 0.1, 0.45, 0.3])
    with pm.Model() as model:
        centre = pm.Normal("centre", 0, 1000)
        inside = pm.logp(pm.Uniform.dist(centre - 0.5, centre + 0.5), y).sum()
        pm.Potential("y", pm.math.switch(pm.Bernoulli("m", 0.5), inside, -10.0))
    check(model, normalise([-10, np.log(0.15) + stats.norm.logpdf(431, 0, 1000)]))
