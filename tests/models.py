"""Small models with exact answers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

X = np.array([-1.2, -0.7, -0.1, 0.3, 0.8, 1.5])
Y = np.array([0.1, 0.9, 0.4, 1.9, 1.2, 2.3])
CENTRES, SPREAD = np.array([-1.0, 1.0]), 0.2**0.5


def normalise(log_weights, values=None):
    return dict(
        zip(range(len(log_weights)) if values is None else values, special.softmax(log_weights))
    )


def linear_evidence(y, columns, prior_sd=2.0, noise=1.0):
    """Log marginal likelihood of a regression with normal coefficients and known noise."""
    design = np.reshape(columns, (-1, len(y))).T * prior_sd
    return stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) * noise**2 + design @ design.T)


SLOPE_EVIDENCE = [linear_evidence(Y, [X**0]), linear_evidence(Y, [X**0, X])]
SLOPE = normalise(SLOPE_EVIDENCE)


def slope_model(prior=0.5):
    with pm.Model() as model:
        m = pm.Bernoulli("m", prior() if callable(prior) else prior)
        a, b = pm.Normal("a", 0, 2), pm.Normal("b", 0, 2)
        pm.Normal("y", a + m * b * pm.Data("x", X), 1, observed=Y)
    return model


def strata_model():
    """The paper's first example."""
    with pm.Model() as model:
        m = pm.Categorical("m", [0.5, 0.5])
        pm.Normal("z", pt.as_tensor(CENTRES)[m], SPREAD)
    return model


STRATA_PSEUDO_PRIORS = [stats.norm(-0.5, 0.15**0.5), stats.norm(0.5, 0.25**0.5)]


def squared_model():
    """The paper's second example."""
    with pm.Model() as model:
        m = pm.Categorical("m", [0.25, 0.75])
        z = pm.Normal("z", pt.as_tensor(CENTRES)[m], SPREAD)
        pm.Normal("x", z**2, 0.1**0.5, observed=0.4)
    return model


GRID = np.linspace(-3, 3, 6001)
SQUARED_JOINT = (
    np.array([[0.25], [0.75]])
    * stats.norm.pdf(GRID, CENTRES[:, None], SPREAD)
    * stats.norm.pdf(0.4, GRID**2, 0.1**0.5)
)
SQUARED_JOINT /= SQUARED_JOINT.sum()
SQUARED_MEAN = SQUARED_JOINT.sum(0) @ GRID


def draw_squared(rng, n):
    m, place = np.divmod(rng.choice(SQUARED_JOINT.size, n, p=SQUARED_JOINT.ravel()), len(GRID))
    return m, GRID[place]


def scale_model():
    """A scale that is the parent of a used and an unused effect, with the exact answers."""
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        scale = pm.HalfNormal("scale", 2)
        effects = pt.stack(
            [pm.Normal("flat", 0, scale) * X**0, pm.Normal("tilt", 0, scale) * (1 + X)]
        )
        pm.Normal("y", effects[m], 1, observed=Y)
    grid = np.linspace(0.005, 12, 1200)
    joint = np.exp([[linear_evidence(Y, [column], s) for s in grid] for column in (X**0, 1 + X)])
    joint *= stats.halfnorm.pdf(grid, scale=2)
    joint /= joint.sum()
    return model, dict(enumerate(joint.sum(1))), joint.sum(0) @ grid


def funnel_model(n_groups, centred, spread=0.3):
    """Is the mean of weakly informed group effects zero? Returns each value's log evidence too."""
    rng = np.random.default_rng(1)
    noise = rng.uniform(0.7, 1.5, n_groups)
    y = rng.normal(0.3, np.hypot(spread, noise))
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        mean, tau = m * pm.Normal("mu", 0, 1), pm.HalfCauchy("tau", 2)
        if centred:
            theta = pm.Normal("theta", mean, tau, shape=n_groups)
        else:
            theta = mean + tau * pm.Normal("offset", shape=n_groups)
        pm.Normal("y", theta, noise, observed=y)
    taus = np.exp(np.linspace(-14, 5, 400))
    log_prior = stats.halfcauchy.logpdf(taus, scale=2) + np.log(taus * 19 / 399)
    return model, [
        special.logsumexp(
            log_prior + [linear_evidence(y, [y**0], sd, np.hypot(noise, t)) for t in taus]
        )
        for sd in (0, 1)
    ]


def correlated_funnel_model():
    """A funnel of eight coefficients that the data tie together, with each value's log evidence."""
    rng = np.random.default_rng(1)
    design = rng.normal(size=(8, 30)) + rng.normal(size=30)
    y = rng.normal(0.3, 1, 30)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, pm.HalfNormal("tau"), shape=8)
        pm.Normal("y", pm.Bernoulli("m", 0.5) * pm.Normal("a") + beta @ design, 1, observed=y)
    taus = (np.arange(1500) + 0.5) / 500
    evidence = [
        [linear_evidence(y, [k * y**0, *(t * design)], 1) - t**2 / 2 for t in taus] for k in (0, 1)
    ]
    return model, special.logsumexp(evidence, 1)
