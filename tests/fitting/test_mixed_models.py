"""Correlated and crossed effects, noise curves and maps: the partition, and the evidence."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from multilevel import assert_close
from scipy import special, stats

import pymc_cc as cc

PERSON, ITEM = np.divmod(np.arange(60), 6)
X = np.column_stack([np.ones(60), (PERSON + ITEM) % 2 - 0.5, (PERSON + ITEM) % 3 - 1.0])
SCALES = np.array([0.8, 0.3, 0.2])


def evidence(model):
    return cc.evidence(model, random_seed=1, progressbar=False, precision=0.03)


def varying(name, level, is_centred):
    shape, scales = (level.max() + 1, 3), pm.HalfNormal.dist(SCALES, shape=3)
    root, _, _ = pm.LKJCholeskyCov(f"{name}_root", n=3, eta=2, sd_dist=scales)
    if is_centred:
        return (X * pm.MvNormal(name, np.zeros(3), chol=root, shape=shape)[level]).sum(1)
    return (X * (pm.Normal(name, shape=shape) @ root.T)[level]).sum(1)


def prior_covariances(level, n, rng):
    """Draw the covariance that one factor adds to the rows. LKJ(2) is a scaled Wishart on 6."""
    wishart = stats.wishart.rvs(6, np.eye(3), n, rng)
    scales = np.abs(rng.normal(0, SCALES, (n, 3))) / np.sqrt(np.diagonal(wishart, 0, 1, 2))
    return X @ (wishart * scales[:, None] * scales[..., None]) @ X.T * (level[:, None] == level)


@pytest.fixture(scope="module")
def crossed_data():
    """Return data, and their log evidence and its error: the mean likelihood under the prior."""
    rng = np.random.default_rng(0)
    y, log_likelihoods = rng.normal(size=10)[PERSON] * 0.6 + rng.normal(size=60), []
    for _ in range(32):
        random = sum(prior_covariances(level, 500, rng) for level in (PERSON, ITEM))
        roots = np.linalg.cholesky(random + X @ X.T + np.eye(60))
        misfit = (np.linalg.solve(roots, y) ** 2).sum(1) / 2
        log_likelihoods.append(-misfit - np.log(np.diagonal(roots, 0, 1, 2)).sum(1))
    weights = special.softmax(log_likelihoods).ravel()
    exact = special.logsumexp(log_likelihoods) - np.log(len(weights)) - 30 * np.log(2 * np.pi)
    return y, exact, weights.std() * len(weights) ** 0.5


@pytest.mark.long
@pytest.mark.parametrize("is_centred", [False, True])
def test_crossed_correlated_slopes(crossed_data, is_centred):
    y, exact, error = crossed_data
    with pm.Model() as model:
        mean = X @ pm.Normal("b", shape=3) + varying("person", PERSON, is_centred)
        pm.LogNormal("y", mean + varying("item", ITEM, is_centred), observed=np.exp(y))
    found = evidence(model)
    assert found.log_mcse < 0.05 and error < 0.02
    assert abs(found.log + y.sum() - exact) < 4.5 * np.hypot(found.log_mcse, error)


def means_and_spreads():
    """Each group's mean is linear given its log variance, and a grid over that gives the rest."""
    rng, grid = np.random.default_rng(1), np.linspace(-5, 5, 401)
    y = rng.normal(rng.normal(size=(20, 1)), rng.lognormal(0, 0.4, (20, 1)), (20, 8))
    with pm.Model() as model:
        spread = pt.exp(0.4 * pm.Normal("spread", shape=(20, 1)))
        pm.Normal("y", pm.Normal("mean", shape=(20, 1)), spread, observed=y)
    given = [stats.multivariate_normal.logpdf(y, cov=1 + np.exp(0.8 * x) * np.eye(8)) for x in grid]
    by_group = special.logsumexp(given + stats.norm.logpdf(grid)[:, None], 0) + np.log(0.025)
    return model, by_group.sum()


def test_effects_on_the_noise(monkeypatch):
    """With no groups to fall back on, as in a noise curve."""
    monkeypatch.setattr("pymc_cc._fitting.fitter.find_small_groups", lambda _: None)
    monkeypatch.setattr("pymc_cc._fitting.policy._VERY_MANY", 30)
    model, exact = means_and_spreads()
    assert_close(evidence(model), exact)


@pytest.mark.long
def test_a_map():
    side, steps = 16, np.eye(16, k=1) + np.eye(16, k=-1)
    neighbours = (np.kron(steps, np.eye(side)) + np.kron(np.eye(side), steps)).astype(int)
    precision = np.diag(neighbours.sum(1)) - 0.95 * neighbours
    covariance = np.linalg.inv(precision) + 1 + 0.25 * np.eye(side**2)
    y = np.random.default_rng(2).multivariate_normal(np.zeros(side**2), covariance)
    with pm.Model() as model:
        field = pm.CAR("field", np.zeros(side**2), neighbours, 0.95, 1.0)
        pm.Normal("y", pm.Normal("level") + field, 0.5, observed=y)
    assert_close(evidence(model), stats.multivariate_normal.logpdf(y, cov=covariance))
