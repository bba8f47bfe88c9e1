"""Models with hundreds of parameters, against algebra and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_mean, assert_posterior, run, values
from models import normalise
from multilevel import assert_close, counts, normal_evidence, poisson_evidence, poisson_model
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._fitting.nested import approximation, hessian

N = 300
STEPS = np.arange(N)
LAGS = abs(STEPS[:, None] - STEPS)
SECOND_FACTOR = np.random.default_rng(0).integers(40, size=N)
NEIGHBOURS = (LAGS == 1) * 1.0


def same(labels):
    return (labels[:, None] == labels) * 1.0


def standard(size=N):
    return pm.Normal("u", shape=size)


# By name: the effects for a scale, and their covariance for a scale of one.
STRUCTURES = {
    "centred": (lambda s: pm.Normal("u", 0, s, shape=150)[STEPS // 2], same(STEPS // 2)),
    "nested, mixed": (
        lambda s: s * standard() + pm.Normal("v", 0, s, shape=30)[STEPS // 10],
        np.eye(N) + same(STEPS // 10),
    ),
    "crossed": (
        lambda s: s * (standard(150)[STEPS // 2] + pm.Normal("v", shape=40)[SECOND_FACTOR]),
        same(STEPS // 2) + same(SECOND_FACTOR),
    ),
    "zero-sum": (lambda s: pm.ZeroSumNormal("u", s, shape=N), np.eye(N) - 1 / N),
    "cumsum": (
        lambda s: 0.2 * s * standard().cumsum(),
        0.04 * (1 + np.minimum.outer(STEPS, STEPS)),
    ),
    "autoregression": (
        lambda s: pm.AR("u", [0.6], 0.8 * s, init_dist=pm.Normal.dist(0, s), steps=N - 1),
        0.6**LAGS,
    ),
    "CAR": (
        lambda s: s * pm.CAR("u", np.zeros(N), NEIGHBOURS, 0.9, 1.0),
        np.linalg.inv(np.diag(NEIGHBOURS.sum(1)) - 0.9 * NEIGHBOURS),
    ),
    "dense": (
        lambda s: s * (np.linalg.cholesky(np.exp(-LAGS / 30)) @ standard()),
        np.exp(-LAGS / 30),
    ),
}


def normal_model(name):
    effects, covariance = STRUCTURES[name]
    y = np.random.default_rng(1).multivariate_normal(np.ones(N), 0.5 * covariance + np.eye(N))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level", 0, 2) + effects(pm.HalfNormal("scale")), observed=y)
    return model, normal_evidence(y, covariance, np.eye(N) + 4)


def evidence(model, **options):
    return cc.evidence(model, random_seed=1, progressbar=False, **{"precision": 0.02} | options)


def fit_of(model):
    with model:
        step = cc.FrozenCCStep(["m"])
    return step._plan.move.fits[-1].nested


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.long
def test_the_evidence_of_normal_models(name):
    model, exact = normal_model(name)
    assert_close(evidence(model), exact)


@pytest.mark.parametrize("name", ["centred", "cumsum", "zero-sum", "crossed"])
@pytest.mark.long
def test_a_hessian_is_sparse_and_takes_few_evaluations(name):
    with normal_model(name)[0] as model:
        pm.Potential("tilt", pm.Bernoulli("m", 0.5) * 0.01 * model["level"])
    laplace = fit_of(model).laplace
    assert laplace.is_exact and laplace.partition.is_hyper.sum() == 1
    assert laplace.hessian.equations.elimination.n_entries < 10 * N
    assert laplace.hessian.design_cost <= 8 * laplace.hessian.predictors.cost


def check_poisson(step=cc.FrozenCCStep, centred=False, **options):
    x, y = counts(120)
    exact = [poisson_evidence(x, y, m) for m in (0, 1)]
    model = poisson_model(x, y, centred=centred)
    step = step(["m"], model=model, **options)
    result = run(step, model, 1500, tune=50)
    assert len(step.vars) == 3
    assert_posterior(result, normalise(exact), min_ess=300)
    assert_close(cc.bayes_factor(result, "m", 1, 0), exact[1] - exact[0])
    return step


@pytest.mark.parametrize(("step", "centred"), [(cc.FrozenCCStep, False), (cc.CarlinChibStep, True)])
@pytest.mark.long
def test_the_step_takes_a_large_shared_block(step, centred):
    check_poisson(step, centred)


@pytest.mark.long
def test_a_nested_fit_is_saved_and_loaded(tmp_path):
    x, y = counts(120)
    fitted = cc.FrozenCCStep(["m"], model=poisson_model(x, y)).pseudo_priors
    fitted.save(tmp_path / "fit.json")
    loaded = cc.PseudoPriors.load(tmp_path / "fit.json")
    assert loaded.summary().equals(fitted.summary()) and loaded.quality().equals(fitted.quality())
    step = check_poisson(pseudo_priors=loaded)
    assert step.pseudo_priors.quality()["effective_share"].min() > 0.6


def log_gamma_chain():
    """Run on 31 skew effects of known mean, with a plain Laplace approximation as the fit."""
    with pm.Model() as model:
        m, u = pm.Bernoulli("m", 0.5), pm.Flat("u", shape=31)
        pm.Potential("y", pt.sum((8 + m) * u - pt.exp(u)) - 31 * m * np.log(8))
        step = cc.FrozenCCStep([m], candidates=2)
    move = step._plan.move
    changes = {"skew": None, "n_inner": 6}
    replace = approximation.replace
    move._use([replace(fit, nested=replace(fit.nested, **changes)) for fit in move.fits])
    result = run(step, model, 2500, tune=20)
    assert_mean((values(result, "u").mean(-1) - special.digamma(8 + values(result, "m"))), 0)
    assert_mean(values(result, "m"), 0.5)


@pytest.mark.long
@pytest.mark.usefixtures("weighed_afresh")
def test_a_state_is_weighed_as_a_candidate_would_be():
    log_gamma_chain()


@pytest.mark.long
@pytest.mark.usefixtures("weighed_afresh")
def test_a_state_weighed_without_inner_draws_fails(monkeypatch):
    def plain(self, x, rng):
        return self.posterior.log_density(x) - self.log_density(x)

    monkeypatch.setattr(approximation.Nested, "log_weights", plain)
    with pytest.raises(Biased):
        log_gamma_chain()


@pytest.mark.parametrize("centred", [False, True])
def test_correlated_effects(centred):
    """PyMC 5 leaves the LKJ density unnormalised, and its Cholesky factor is a funnel."""
    rng = np.random.default_rng(2)
    y = rng.normal(size=(25, 2)) * [1.6, 1.0]
    with pm.Model() as model:
        sd_dist = pm.HalfNormal.dist(shape=2)
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=sd_dist)
        u = (
            pm.MvNormal("u", np.zeros(2), chol=root, shape=y.shape)
            if centred
            else standard(y.shape) @ root.T
        )
        pm.Normal("y", u, observed=y)
    grid, rho = (np.arange(80) + 0.5) / 20, (np.arange(40) - 19.5) / 20
    first, second, rho = np.meshgrid(grid, grid, rho)
    a, b, c = first**2 + 1, second**2 + 1, rho * first * second
    (s, t), (_, v) = y.T @ y
    log_joint = -(b * s + a * v - 2 * c * t) / (a * b - c**2) / 2 - 12.5 * np.log(a * b - c**2)
    log_joint += stats.halfnorm.logpdf([first, second]).sum(0) + np.log(0.75 * (1 - rho**2))
    assert_close(
        evidence(model), special.logsumexp(log_joint) - 25 * np.log(2 * np.pi) - 3 * np.log(20)
    )


@pytest.mark.long
def test_dozens_of_horseshoe_effects():
    y = np.random.default_rng(3).normal(size=30) + np.pad([6.0, -4.0, 3.0], (0, 27))
    with pm.Model() as model:
        scale = pm.HalfCauchy("tau", 0.3) * pm.HalfCauchy("local", 1, shape=30)
        pm.Normal("y", pm.Normal("b", 0, scale), observed=y)
    grid = np.tan((np.arange(600) + 0.5) / 600 * np.pi / 2)
    spread = np.hypot(1, 0.3 * np.outer(grid, grid))
    given_tau = sum(np.log(stats.norm.pdf(x, 0, spread).mean(1)) for x in y)
    assert_close(evidence(model, precision=None), special.logsumexp(given_tau) - np.log(600))


def ridges(n_bent, size):
    """The first ``n_bent`` pairs are seen through a parabola, and the rest as they are."""
    y = np.linspace(-0.5, 1, size)
    with pm.Model() as model:
        a, b = pm.Normal("a", shape=size), pm.Normal("b", shape=size)
        pm.Normal("y", b - a**2 * (np.arange(size) < n_bent), 0.4, observed=y)
    a = np.linspace(-8, 8, 3201)[:, None]
    given_a = stats.norm.pdf(y, -(a**2) * (np.arange(size) < n_bent), np.hypot(1, 0.4))
    return model, np.log(0.005 * stats.norm.pdf(a[:, 0]) @ given_a).sum()


@pytest.mark.long
@pytest.mark.parametrize("n_bent", [1, 16])
def test_bent_ridges_in_many_dimensions(n_bent):
    model, exact = ridges(n_bent, 16)
    assert_close(evidence(model, precision=None), exact)


@pytest.mark.long
def test_effects_with_a_mirror_mode_are_not_passed_over():
    y = np.random.default_rng(0).normal(3, 0.3, 250)
    with pm.Model() as model:
        u = pm.GaussianRandomWalk("u", 0, 2, init_dist=pm.Normal.dist(0, 2), steps=249)
        pm.Normal("y", u**2, 0.3, observed=y)
    with pytest.warns(cc.UnreliableEstimateWarning):
        assert evidence(model, precision=0.3, max_draws=300).problems


def test_what_is_too_costly_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(hessian, "_MAX_ENTRIES", 20_000)
    with pytest.raises(ValueError, match=r"'u'.*are each tied to most others.*limit"):
        evidence(normal_model("dense")[0])
