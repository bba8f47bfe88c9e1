"""Multilevel models whose evidence is known: by algebra or quadrature given the scale."""

import numpy as np
import pymc as pm
from scipy import special, stats

SCALES = np.linspace(0.005, 2.5, 500)
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def over_scale(log_likelihoods):
    """Integrate over a half-normal scale, given the log likelihood on `SCALES`."""
    log_prior = stats.halfnorm.logpdf(SCALES) + np.log(SCALES[1] - SCALES[0])
    return special.logsumexp(log_likelihoods + log_prior)


def normal_evidence(y, effects_covariance, other_covariance):
    """Return the evidence of y ~ N(0, scale**2 * effects + other), with a half-normal scale."""
    root = np.linalg.cholesky(other_covariance)
    whitened = np.linalg.solve(root, np.linalg.solve(root, effects_covariance).T)
    values, vectors = np.linalg.eigh(whitened)
    variances = 1 + SCALES[:, None] ** 2 * values
    given_scale = stats.norm.logpdf(vectors.T @ np.linalg.solve(root, y), 0, np.sqrt(variances))
    return over_scale(given_scale.sum(1)) - np.log(np.diag(root)).sum()


def counts(n_groups, seed=0):
    """Return a predictor for each group, and a count with a group effect."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_groups)
    return x, rng.poisson(np.exp(1 + 0.13 * x + rng.normal(0, 0.7, n_groups)))


def poisson_model(x, y, m=None, centred=False):
    """Is the slope 0 or 0.25? Given no value, ``m`` is an index."""
    with pm.Model() as model:
        slope = 0.25 * (pm.Bernoulli("m", 0.5) if m is None else m)
        scale = pm.HalfNormal("scale")
        u = (
            pm.Normal("u", 0, scale, shape=len(y))
            if centred
            else scale * pm.Normal("u", shape=len(y))
        )
        pm.Poisson("y", pm.math.exp(1 + slope * x + u), observed=y)
    return model


def poisson_evidence(x, y, m):
    # The nodes sit around each group's own mode, since a large count fixes its effect tightly.
    offset, scale = (1 + 0.25 * m * x)[:, None], SCALES[:, None, None]
    precision = y[:, None] + 1 + scale**-2
    centre = (y[:, None] + 1) * (np.log(y[:, None] + 0.5) - offset) / precision
    u = centre + 1.3 * _NODES / np.sqrt(precision)
    terms = stats.poisson.logpmf(y[:, None], np.exp(offset + u)) + stats.norm.logpdf(u, 0, scale)
    terms += _NODES**2 / 2 + np.log(1.3 * _NODE_WEIGHTS / np.sqrt(precision))
    return over_scale(special.logsumexp(terms, -1).sum(1))


def assert_close(found, exact, largest_error=0.05):
    """An `Evidence` or a `BayesFactor` must be precise, and within 4.5 errors of the truth."""
    assert found.log_mcse <= largest_error
    assert abs(found.log - exact) <= 4.5 * found.log_mcse + 1e-6, f"{found}, exact {exact:.4f}"
