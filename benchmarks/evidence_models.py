"""Simulated models of many kinds, for the benchmarks of `evidence`.

A builder that takes ``respelled`` writes the same model in two ways.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.random import Generator
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.special import expit

MODELS: dict[str, Callable] = {}


def model(build: Callable) -> Callable:
    MODELS[build.__name__] = build
    return build


def built(name: str, **options: Any) -> pm.Model:
    with pm.Model() as found:
        MODELS[name](np.random.default_rng(sum(map(ord, name))), **options)
    return found


def effects(name: str, scale: Any, shape: Any, centred: bool) -> pt.TensorVariable:
    if centred:
        return pm.Normal(name, 0, scale, shape=shape)
    return scale * pm.Normal(name, shape=shape)


# Small groups


@model
def two_parameter_items(rng: Generator, n: int = 150, items: int = 10) -> None:
    odds = rng.lognormal(0, 0.3, items) * rng.normal(size=(n, 1)) + rng.normal(size=items)
    odds_model = pm.LogNormal("slope", 0, 0.4, shape=items) * pm.Normal("person", shape=(n, 1))
    y = (rng.logistic(size=odds.shape) < odds).astype(int)
    pm.Bernoulli("y", logit_p=odds_model + pm.Normal("ease", 0, 1.5, shape=items), observed=y)


@model
def graded_items(rng: Generator) -> None:
    y = np.digitize(1.2 * rng.normal(size=(120, 1)) + rng.logistic(size=(120, 6)), [-1.5, 0, 1.5])
    first, gaps = pm.Normal("first", -1, 1, shape=(6, 1)), pm.Gamma("gaps", 3, 2, shape=(6, 2))
    cuts = pt.concatenate([first, gaps], 1).cumsum(1)
    eta = pm.LogNormal("slope", 0, 0.4, shape=6) * pm.Normal("person", shape=(120, 1))
    pm.OrderedLogistic("y", eta=eta, cutpoints=cuts, observed=y, compute_p=False)


@model
def means_and_scales(rng: Generator, respelled: bool = False, n: int = 60) -> None:
    y = rng.normal(rng.normal(1, 0.8, (n, 1)), rng.lognormal(0, 0.5, (n, 1)), (n, 5))
    mean = pm.Normal("level", 0, 3) + effects("mean", pm.HalfNormal("spread"), (n, 1), respelled)
    sd = pm.LogNormal("sd", pm.Normal("typical"), pm.HalfNormal("unevenness"), shape=(n, 1))
    pm.Normal("y", mean, sd, observed=y)


@model
def dirichlet_shares(rng: Generator, respelled: bool = False) -> None:
    y = np.array([rng.multinomial(30, p) for p in rng.dirichlet([4, 2, 0.5], 25)])
    alpha = pm.Gamma("alpha", 2, 1, shape=3)
    if respelled:
        pm.DirichletMultinomial("y", 30, alpha, observed=y)
    else:
        pm.Multinomial("y", 30, pm.Dirichlet("shares", alpha, shape=(25, 3)), observed=y)


@model
def vague_hazards(rng: Generator) -> None:
    exposure, x = rng.exponential(2, (40, 50)), rng.normal(size=(40, 1))
    y = rng.poisson(0.01 * exposure * np.exp(0.5 * x))
    hazard = pm.Gamma("hazard", 0.02, 0.02, shape=50)
    pm.Poisson("y", exposure * hazard * pt.exp(pm.Normal("b", 0, 3) * x), observed=y)


@model
def beta_rates(rng: Generator, respelled: bool = False, n: int = 80) -> None:
    y = rng.binomial(15, rng.beta(1.2, 7, n))
    a, b = pm.Gamma("a", 2, 1), pm.Gamma("b", 2, 0.2)
    if respelled:
        pm.BetaBinomial("y", n=15, alpha=a, beta=b, observed=y)
    else:
        pm.Binomial("y", 15, pm.Beta("rate", a, b, shape=n), observed=y)


@model
def factor_scores(rng: Generator, respelled: bool = False) -> None:
    y = rng.normal(size=(80, 2)) @ rng.normal(size=(2, 7)) + 0.5 * rng.normal(size=(80, 7))
    loadings, sigma = pm.Normal("loadings", shape=(7, 2)), pm.Gamma("sigma", 4, 6, shape=7)
    if respelled:
        pm.MvNormal("y", 0, cov=loadings @ loadings.T + pt.diag(sigma**2), observed=y)
    else:
        pm.Normal("y", pm.Normal("scores", shape=(80, 2)) @ loadings.T, sigma, observed=y)


@model
def one_factor(rng: Generator) -> None:
    y = rng.normal(size=(150, 1)) * rng.normal(1, 0.3, 6) + 0.7 * rng.normal(size=(150, 6))
    mean = pm.Normal("scores", shape=(150, 1)) * pm.Normal("loadings", shape=6)
    pm.Normal("y", mean, pm.HalfNormal("sigma", shape=6), observed=y)


# Discrete latent variables. The respelled form is the one that NUTS can sample.


@model
def occupied_sites(rng: Generator, respelled: bool = False, n: int = 120) -> None:
    x = rng.normal(size=n)
    y = rng.binomial(5, 0.35 * (rng.random(n) < expit(x)))
    psi, p = pm.math.sigmoid(pm.Normal("a") + pm.Normal("b") * x), pm.Beta("p", 2, 2)
    if respelled:
        pm.ZeroInflatedBinomial("y", psi, 5, p, observed=y)
    else:
        pm.Binomial("y", 5, pm.Bernoulli("occupied", psi) * p, observed=y)


@model
def uneven_capture(rng: Generator, respelled: bool = False) -> None:
    y = rng.binomial(6, expit(rng.normal(-1, 0.8, 150)) * (np.arange(150) < 90))
    p = pm.math.sigmoid(pm.Normal("a") + pm.HalfNormal("sd") * pm.Normal("animal", shape=150))
    share = pm.Uniform("share")
    if respelled:
        pm.ZeroInflatedBinomial("y", share, 6, p, observed=y)
    else:
        pm.Binomial("y", 6, pm.Bernoulli("real", share, shape=150) * p, observed=y)


@model
def repeated_counts(rng: Generator, respelled: bool = False) -> None:
    y = rng.binomial(rng.poisson(9, (30, 1)), 0.6, (30, 3))
    rate, p = pm.Gamma("rate", 5, 0.5), pm.Beta("p", 5, 4)
    if respelled:
        n = np.arange(80)[:, None, None]
        each = pm.logp(pm.Binomial.dist(n, p), y).sum(-1) + pm.logp(pm.Poisson.dist(rate), n[:, 0])
        pm.Potential("y", pt.logsumexp(pt.maximum(each, -1e4), 0))
    else:
        pm.Binomial("y", pm.Poisson("n", rate, shape=(30, 1)), p, observed=y)


@model
def flagged_shifts(rng: Generator, respelled: bool = False) -> None:
    y = rng.normal(size=70) + 4 * rng.normal(size=70) * (rng.random(70) < 0.12)
    level, share = pm.Normal("level", 0, 2), pm.Beta("share", 2, 10)
    if respelled:
        pm.NormalMixture("y", [1 - share, share], level, [1, 17**0.5], observed=y)
    else:
        shift = pm.Bernoulli("flag", share, shape=70) * pm.Normal("shift", 0, 4, shape=70)
        pm.Normal("y", level + shift, 1, observed=y)


@model
def allocations(rng: Generator, respelled: bool = False) -> None:
    y = rng.normal(rng.choice([-3, 0, 4], 150))
    w, mu = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", 0, 4, shape=3)
    sd = pm.Gamma("sd", 4, 4, shape=3)
    if respelled:
        pm.NormalMixture("y", w, mu, sd, observed=y)
    else:
        z = pm.Categorical("z", w, shape=150)
        pm.Normal("y", mu[z], sd[z], observed=y)


# Symmetries


@model
def named_components(rng: Generator, respelled: bool = False) -> None:
    y = rng.normal(rng.choice([20, 23], 200))
    if respelled:
        w = pm.Dirichlet("w", np.full(2, 2.0))
        mu, sd = pm.Normal("mu", 20, 5, shape=2), pm.Gamma("sd", 3, 3, shape=2)
    else:
        w = pm.Beta("w", 2, 2)
        w, mu = [w, 1 - w], [pm.Normal(name, 20, 5) for name in ("first", "second")]
        sd = [pm.Gamma(name, 3, 3) for name in ("first_sd", "second_sd")]
    pm.NormalMixture("y", w, mu, sd, observed=y)


@model
def spare_components(rng: Generator, respelled: bool = False) -> None:
    y = rng.normal(rng.choice([-2, 2], 120))
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": np.arange(4) - 1.5}
    mu = pm.Normal("mu", 0, 3, shape=4, **ordered if respelled else {})
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(4)), mu, pm.Gamma("sd", 5, 5), observed=y)


@model
def ten_rates(rng: Generator) -> None:
    y = rng.poisson(rng.choice(20 * np.arange(1, 11) ** 2, 300))
    rates = pt.exp(pm.Normal("log_rate", 6, 1.5, shape=10))
    pm.Mixture("y", pm.Dirichlet("w", np.full(10, 2.0)), pm.Poisson.dist(rates), observed=y)


@model
def nudged_components(rng: Generator, respelled: bool = False) -> None:
    y = rng.normal(rng.choice([-12, -6, 0, 6, 12], 200))
    centres = np.linspace(-2, 2, 5)
    mu = pm.Normal("mu", centres[::-1] if respelled else centres, 10, shape=5)
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(5)), mu, 1.0, observed=y)


@model
def answer_classes(rng: Generator, k: int = 3) -> None:
    profiles = rng.choice([0.15, 0.85], (2, 8))
    y = (rng.random((250, 8)) < profiles[rng.integers(2, size=250)]).astype(int)
    each = pm.logp(pm.Bernoulli.dist(pm.Beta("p", 2, 2, shape=(k, 8))), y[:, None]).sum(-1)
    pm.Potential("y", pt.logsumexp(each + pt.log(pm.Dirichlet("w", np.full(k, 2.0))), 1))


@model
def three_regimes(rng: Generator) -> None:
    y = rng.normal(2.5 * rng.integers(3, size=12).repeat(10))
    moves = pm.Dirichlet("moves", 1 + 4 * np.eye(3))
    likelihoods = pt.exp(pm.logp(pm.Normal.dist(pm.Normal("level", 2, 3, shape=3)), y[:, None]))

    def forward(seen: Any, before: Any, moves: Any) -> Any:
        after = before @ moves * seen
        return after / after.sum(), pt.log(after.sum())

    (_, gains), _ = pytensor.scan(
        forward, [likelihoods], [pt.full(3, np.float64(1 / 3)), None], non_sequences=[moves]
    )
    pm.Potential("y", gains.sum())


# Fields, splines and ridges


@model
def laplace_spline(rng: Generator) -> None:
    x = np.linspace(0, 1, 200)
    basis = BSpline.design_matrix(x, np.r_[[0] * 3, np.linspace(0, 1, 28), [1] * 3], 3).toarray()
    weights = pm.Laplace("steps", 0, pm.HalfNormal("roughness", 0.5), shape=30).cumsum()
    y = np.sin(7 * x) + (x > 0.6) + 0.3 * rng.normal(size=200)
    pm.Normal("y", basis @ weights, pm.HalfNormal("sigma"), observed=y)


@model
def local_trend(rng: Generator, respelled: bool = False) -> None:
    y = rng.normal(0, 0.3, 250).cumsum() + 0.6 * rng.normal(size=250)
    drift = pm.HalfNormal("drift", 0.5)
    if respelled:
        level = pm.GaussianRandomWalk(
            "level", 0, drift, init_dist=pm.Normal.dist(0, drift), steps=249
        )
    else:
        level = (drift * pm.Normal("steps", shape=250)).cumsum()
    pm.Normal("y", level, pm.HalfNormal("sigma"), observed=y)


@model
def counts_over_time(rng: Generator) -> None:
    y = rng.poisson(np.exp(1 + np.sin(np.arange(300) / 15) + 0.2 * rng.normal(size=300)))
    rho, start = pt.stack([pm.Beta("rho", 10, 2)]), pm.Normal.dist()
    state = pm.AR("state", rho, pm.HalfNormal("sd", 0.5), init_dist=start, steps=299)
    pm.Poisson("y", pt.exp(pm.Normal("level") + state), observed=y)


@model
def disease_map(rng: Generator, side: int = 45) -> None:
    path, eye = sparse.diags([1, 1], [-1, 1], shape=(side, side), dtype=int), sparse.eye(side)
    neighbours = (sparse.kron(path, eye) + sparse.kron(eye, path)).toarray().astype(int)
    wave = np.sin(np.arange(side) / 6)
    y = rng.poisson(6 * np.exp(0.5 * np.outer(wave, wave).ravel() + rng.normal(0, 0.15, side**2)))
    field = pm.HalfNormal("smooth", 0.5) * pm.ICAR("field", neighbours)
    noise = effects("noise", pm.HalfNormal("rough", 0.5), side**2, False)
    pm.Poisson("y", 6 * pt.exp(pm.Normal("level") + field + noise), observed=y)


@model
def collinear_levels(rng: Generator, respelled: bool = False) -> None:
    group, common = np.arange(400) % 40, rng.normal(size=40)
    x = common[group, None] + 0.03 * rng.normal(size=(400, 8))
    y = rng.random(400) < expit(0.8 * common + rng.normal(0, 0.7, 40))[group]
    eta = x @ effects("b", pm.HalfNormal("b_sd"), 8, respelled)
    pm.Bernoulli(
        "y", logit_p=eta + effects("u", pm.HalfNormal("sd"), 40, respelled)[group], observed=y
    )


@model
def bent_ridge(rng: Generator) -> None:
    turn = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    x = pm.Normal("x", shape=60) @ turn
    pm.Normal("y", x[1:] - 0.3 * x[0] ** 2 * rng.normal(size=59), 0.4, observed=rng.normal(size=59))


@model
def robust_levels(rng: Generator) -> None:
    y = rng.standard_t(3, (50, 1)) + 0.7 * rng.standard_t(3, (50, 3))
    u = pm.StudentT("u", 3, mu=pm.Normal("level"), sigma=pm.HalfNormal("spread", 2), shape=(50, 1))
    pm.StudentT("y", 3, mu=u, sigma=pm.HalfNormal("sigma"), observed=y)
