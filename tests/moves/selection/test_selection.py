"""Variable selection in regressions, against the enumeration of all subsets."""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, OtherStep, assert_distribution, assert_mean, run, values
from models import normalise
from scipy import optimize, special, stats

import pymc_cc as cc
from pymc_cc._moves.selection import expansion, surrogate, transitions
from pymc_cc._moves.selection.move import SelectionMove

RNG = np.random.default_rng(7)
X = RNG.normal(size=(36, 5))
X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
GROUP = np.arange(36) % 4
SIGNAL = 0.9 * X[:, 0] + 0.35 * X[:, 2]
Y = 1 + SIGNAL + 0.5 * (GROUP - 1.5) + RNG.normal(size=36)
SUCCESSES = RNG.binomial(1, special.expit(2 * SIGNAL))
COUNTS = RNG.poisson(np.exp(0.5 + 0.6 * SIGNAL))
MASKS = np.array(list(product((0, 1), repeat=5)))
SIZES = MASKS.sum(1)
SPIKED = np.where(MASKS, 1, 0.15**2)  # variances
GRID = np.exp(np.linspace(-5, 3, 65))  # of a scale; even in its logarithm


def normal_evidence(covariances, y=Y):
    solved = np.linalg.solve(covariances, y[:, None])[..., 0]
    return -0.5 * (np.linalg.slogdet(covariances)[1] + solved @ y)


def over_a_scale(covariance, log_prior=lambda s: -(s**2) / 2, design=X, masks=MASKS):
    """Integrate ``covariance(gram, scale)`` over the scale, which is half-normal by default."""
    scales = GRID[:, None, None]
    heights = [normal_evidence(covariance(design * m @ design.T, scales)) for m in masks]
    return special.logsumexp(heights + log_prior(GRID) + np.log(GRID), 1)


def known_noise(design=X, masks=MASKS):
    return np.array([normal_evidence(design * m @ design.T + 4 + np.eye(36)) for m in masks])


def by_importance_sampling(log_likelihood, slab=stats.norm, n_scalars=0):
    """``log_likelihood(eta, scalars)`` includes the prior of the scalars."""
    rng, found = np.random.default_rng(0), []
    for mask in MASKS:
        design = np.column_stack([np.ones(36), X[:, mask == 1]])
        size = design.shape[1]

        def log_joint(z, design=design, size=size):
            prior = -(z[..., 0] ** 2) / 8 + slab.logpdf(z[..., 1:size]).sum(-1)
            return prior + log_likelihood(z[..., :size] @ design.T, z[..., size:])

        mode = optimize.minimize(lambda z: -log_joint(z), np.full(size + n_scalars, 0.1), tol=1e-2)
        curvature = design.T @ design / 8 + np.eye(size)
        shape = np.eye(size + n_scalars)
        shape[:size, :size] = np.linalg.inv(curvature)
        centre = mode.x
        for n_draws in (3000, 3000, 20000):
            proposal = stats.multivariate_t(centre, shape, 6, seed=rng)
            z = proposal.rvs(n_draws).reshape(n_draws, -1)
            log_weights = log_joint(z) - proposal.logpdf(z)
            weights = special.softmax(log_weights)
            centre, shape = weights @ z, np.atleast_2d(np.cov(z.T, aweights=weights))
        assert 1 / (weights @ weights) > 5000
        found.append(special.logsumexp(log_weights))
    return np.array(found)


def indicators(chance=0.5):
    return pm.Bernoulli("m", chance, shape=5)


def slabs(scale=1.0):
    return pm.Normal("beta", 0, scale, shape=5)


def predictor(effects, design=X):
    return pm.Normal("a", 0, 2) + design @ effects


def observe(mean, noise=1.0):
    pm.Normal("y", mean, noise, observed=Y)


class Problem(NamedTuple):
    build: Callable
    log_joint: Callable
    n_hypers: int = 0


def noise_scaled():
    sigma = pm.HalfNormal("sigma")
    observe(pm.Normal("a", 0, 2) + X @ (indicators() * slabs(sigma)), sigma)


def random_effects():
    effects = pm.HalfNormal("spread") * pm.Normal("u", shape=4)
    covariate = pm.Normal("c") * np.linspace(-1, 1, 36)
    observe(predictor(indicators() * slabs()) + effects[GROUP] + covariate)


def random_effects_covariance(gram, scale):
    trend = np.linspace(-1, 1, 36)
    return gram + 4 + np.outer(trend, trend) + scale**2 * (GROUP[:, None] == GROUP) + np.eye(36)


OWNERS = np.array([0, 0, 1, 2, 2, 2, 3, 4])
GROUPED = np.column_stack([X[:, 0], X[:, 0] ** 2, X[:, 1], X[:, 2], X[:, 2:4] ** 2, X[:, 3:]])
GROUPED = GROUPED * [1, 0.2, 1, 1, 0.2, 0.2, 1, 1]
# The last two predictors are taken for the interactions of the first with the second and third.
CHILDREN, FIRST, SECOND = [3, 4], [0, 0], [1, 2]
PARENTS_ON = MASKS[:, FIRST] * MASKS[:, SECOND]
OBEYS = (MASKS[:, CHILDREN] <= PARENTS_ON).all(1)


def heredity_by_product():
    m = indicators()
    observe(predictor(pt.concatenate([m[:3], m[3:] * m[FIRST] * m[SECOND]]) * slabs(0.3)))


def heredity_by_potential():
    m = indicators()
    pm.Potential("heredity", pt.switch(pt.all(m[3:] <= m[FIRST] * m[SECOND]), 0, -np.inf))
    observe(predictor(m * slabs(0.3)))


def limited_size():
    m = indicators(0.7)
    pm.Potential("limit", pt.switch(m.sum() <= 2, 0, -np.inf))
    observe(predictor(m * slabs()))


def unknown_to_the_tables():
    m = indicators()
    pm.Potential("dense", 2 * pt.cos(m @ np.arange(1, 6)))
    observe(predictor(m * slabs()))


def slabs_with_a_mean():
    observe(predictor(indicators() * pm.Normal("beta", pm.Normal("mu"), 0.5, shape=5)))


def slabs_with_a_pseudo_prior():
    m = indicators()
    observe(predictor(m * pm.Normal("beta", 1 - m, pt.switch(m, 1, 0.2))))


def negative_binomial(eta, scalars):
    """Up to a constant. SciPy's would take three log gamma functions for each observation."""
    shape, (counts, repeats) = np.exp(scalars), np.unique(COUNTS, return_counts=True)
    gammas = (special.gammaln(counts + shape) - special.gammaln(shape)) @ repeats
    terms = shape * scalars + COUNTS * eta - (COUNTS + shape) * np.log(shape + np.exp(eta))
    return gammas + terms.sum(-1) + stats.norm.logpdf(scalars[..., 0], 1, 0.5)


PROBLEMS = {
    "unknown noise": Problem(
        lambda: observe(predictor(indicators() * slabs()), pm.HalfNormal("sigma")),
        lambda: over_a_scale(lambda gram, s: gram + 4 + s**2 * np.eye(36)),
        n_hypers=1,
    ),
    "noise-scaled slab": Problem(
        noise_scaled, lambda: over_a_scale(lambda gram, s: 4 + s**2 * (gram + np.eye(36))), 1
    ),
    "hierarchical slab": Problem(
        lambda: observe(predictor(indicators() * slabs(pm.HalfNormal("tau")))),
        lambda: over_a_scale(lambda gram, s: s**2 * gram + 4 + np.eye(36)),
        n_hypers=1,
    ),
    "non-centred slab": Problem(
        lambda: observe(predictor(indicators() * slabs() * pm.HalfNormal("tau"))),
        lambda: over_a_scale(lambda gram, s: s**2 * gram + 4 + np.eye(36)),
        n_hypers=1,
    ),
    "slabs with a mean": Problem(
        slabs_with_a_mean,
        lambda: [
            normal_evidence(0.25 * X * m @ X.T + np.outer(X @ m, X @ m) + 4 + np.eye(36))
            for m in MASKS
        ],
    ),
    "heavy-tailed slab": Problem(
        lambda: observe(predictor(indicators() * pm.Cauchy("beta", 0, 0.3, shape=5))),
        lambda: by_importance_sampling(
            lambda eta, _: -0.5 * ((Y - eta) ** 2).sum(-1), stats.cauchy(0, 0.3)
        ),
    ),
    "continuous spike": Problem(
        lambda: observe(predictor(slabs(pt.switch(indicators(), 1, 0.15))), pm.HalfNormal("sigma")),
        lambda: over_a_scale(lambda gram, s: gram + 4 + s**2 * np.eye(36), masks=SPIKED),
        n_hypers=1,
    ),
    "non-centred spike": Problem(
        lambda: observe(predictor(slabs() * pt.switch(indicators(), 1, 0.15))),
        lambda: known_noise(masks=SPIKED),
    ),
    "a pseudo-prior in the model": Problem(slabs_with_a_pseudo_prior, known_noise),
    "beta rate": Problem(
        lambda: observe(predictor(indicators(pm.Beta("w", 1, 2)) * slabs())),
        lambda: known_noise() + special.betaln(1 + SIZES, 7 - SIZES),
        n_hypers=1,
    ),
    "random effects": Problem(random_effects, lambda: over_a_scale(random_effects_covariance), 1),
    "groups": Problem(
        lambda: observe(predictor(indicators()[OWNERS] * pm.Normal("beta", shape=8), GROUPED)),
        lambda: known_noise(GROUPED, MASKS[:, OWNERS]),
    ),
    "zero means in": Problem(
        lambda: observe(predictor((1 - indicators()) * slabs())),
        lambda: known_noise(masks=1 - MASKS),
    ),
    "heredity by product": Problem(
        heredity_by_product,
        lambda: known_noise(0.3 * X, np.hstack([MASKS[:, :3], MASKS[:, 3:] * PARENTS_ON])),
    ),
    "heredity by potential": Problem(
        heredity_by_potential, lambda: np.where(OBEYS, known_noise(0.3 * X), -np.inf)
    ),
    "limited size": Problem(
        limited_size, lambda: np.where(SIZES <= 2, known_noise() + SIZES * np.log(7 / 3), -np.inf)
    ),
    "a prior unknown to the tables": Problem(
        unknown_to_the_tables, lambda: known_noise() + 2 * np.cos(MASKS @ np.arange(1, 6))
    ),
    "logistic": Problem(
        lambda: pm.Bernoulli("y", logit_p=predictor(indicators() * slabs(3)), observed=SUCCESSES),
        lambda: by_importance_sampling(
            lambda eta, _: (SUCCESSES * eta - np.logaddexp(0, eta)).sum(-1), stats.norm(0, 3)
        ),
    ),
    "poisson": Problem(
        lambda: pm.Poisson("y", pt.exp(predictor(indicators() * slabs())), observed=COUNTS),
        lambda: by_importance_sampling(lambda eta, _: (COUNTS * eta - np.exp(eta)).sum(-1)),
    ),
    "negative binomial": Problem(
        lambda: pm.NegativeBinomial(
            "y",
            mu=pt.exp(predictor(indicators() * slabs())),
            alpha=pm.LogNormal("alpha", 1, 0.5),
            observed=COUNTS,
        ),
        lambda: by_importance_sampling(negative_binomial, n_scalars=1),
    ),
}


@cache
def exact_answer(name):
    return np.asarray(PROBLEMS[name].log_joint())


def selection_step(model, names=("m",), kind=cc.FrozenCCStep, **options):
    step = kind(list(names), model=model, **options)
    assert isinstance(step._plan.move, SelectionMove)
    return step


def assert_chances(result, exact):
    """The mean is held to its own error, which is far smaller than that of the visits."""
    chances = result["sample_stats"]["cc_m_chance_1"].values
    for series, probability in zip(np.moveaxis(chances, -1, 0), exact):
        if 0.02 < probability < 0.98:
            assert_mean(series, probability, min_ess=50)


def sample_problem(name, draws=1200, **options):
    with pm.Model() as model:
        PROBLEMS[name].build()
    step = selection_step(model, **options)
    return step, run(step, model, draws, tune=110)


def assert_problem(name, min_ess=100, **options):
    step, result = sample_problem(name, **options)
    codes = values(result, "m") @ 2 ** np.arange(5)[::-1]
    assert_distribution(codes, normalise(exact_answer(name)), min_ess)
    assert_chances(result, special.softmax(exact_answer(name)) @ MASKS)
    return step, result


@pytest.mark.parametrize("name", PROBLEMS)
def test_against_enumeration(name):
    step, result = assert_problem(name)
    assert len(step._chain.move.surrogate.hypers.places) == PROBLEMS[name].n_hypers
    if name == "hierarchical slab":
        assert_the_scale_and_the_left_out_coefficients(result)


def test_the_chances_of_a_linear_model_are_its_conditional_probabilities():
    _, result = sample_problem("beta rate", draws=20)
    chances, rates = (
        result["sample_stats"]["cc_m_chance_1"].values[0],
        values(result, "w_logodds__"),
    )
    evidence, places = known_noise(), 2 ** np.arange(5)[::-1]
    codes = (values(result, "m")[0] @ places)[:, None]
    log_odds = evidence[codes | places] - evidence[codes & ~places] + rates[0, :, None]
    np.testing.assert_allclose(chances, special.expit(log_odds), atol=1e-5)


def assert_the_scale_and_the_left_out_coefficients(result):
    scales = GRID[:, None, None]
    joint = [normal_evidence(scales**2 * (X * m @ X.T) + 4 + np.eye(36)) for m in MASKS]
    tau = np.exp(values(result, "tau_log__"))
    assert_mean(tau, special.softmax(joint - GRID**2 / 2 + np.log(GRID)).sum(0) @ GRID)
    assert_mean((values(result, "beta")[..., 4] / tau)[values(result, "m")[..., 4] == 0] ** 2, 1.0)


def test_a_scale_that_another_step_moves():
    class ScaleByQuadrature(OtherStep):
        """Gibbs's update of the noise scale, on a fine grid."""

        def step(self, point):
            residuals = Y - point["a"] - X @ (point["m"] * point["beta"])
            grid = np.linspace(-1, 1.5, 500)
            heights = (
                -35 * grid - (residuals @ residuals * np.exp(-2 * grid) + np.exp(2 * grid)) / 2
            )
            drawn = self.rng.choice(grid, p=special.softmax(heights))
            return point | {"sigma_log__": np.array(drawn)}, [{}]

    with pm.Model() as model:
        noise_free = predictor(indicators() * slabs())
        observe(noise_free, pm.HalfNormal("sigma"))
    steps = [selection_step(model, ["m", "beta", "a"]), ScaleByQuadrature()]
    result = run(steps, model, 1000, tune=110)
    assert_chances(result, special.softmax(exact_answer("unknown noise")) @ MASKS)


@pytest.mark.parametrize("name", ["logistic", "unknown noise"])
def test_short_walks_that_keep_the_residuals(name, monkeypatch):
    """Tuning chooses these where the surrogate is rough; here they are forced."""
    monkeypatch.setattr(transitions.Adaptation, "renewal", 0.6)
    monkeypatch.setattr(transitions.Adaptation, "walk_length", 12)
    assert_problem(name, min_ess=50, draws=800, candidates=2)


@pytest.mark.long
def test_a_wrong_surrogate_changes_only_the_speed(monkeypatch):
    def distorted(self, values):
        found = honest(self, values)
        return found._replace(peak=found.peak + 0.7, response=1.1 * found.response)

    honest = expansion.ExpansionPoint.expansion
    monkeypatch.setattr(expansion.ExpansionPoint, "expansion", distorted)
    # The first indicator is then off in rare, long spells, which a short run cannot measure.
    assert_problem("groups", min_ess=50, draws=4000)


@pytest.mark.parametrize("name", ["beta rate", "groups", "heredity by potential", "poisson"])
def test_forgetting_the_walks_gain_fails(name, monkeypatch):
    def forgetful(*arguments):
        walk(*arguments)
        return 0.0

    walk = transitions.walk
    monkeypatch.setattr(transitions, "walk", forgetful)
    with pytest.raises(Biased):
        assert_problem(name, min_ess=5, draws=600)


@pytest.mark.parametrize("name", ["hierarchical slab", "random effects", "heavy-tailed slab"])
def test_forgetting_the_coefficients_density_fails(name, monkeypatch):
    def forgetful(*arguments):
        return 0.0, transform(*arguments)[1]

    transform = surrogate.transform
    monkeypatch.setattr(surrogate, "transform", forgetful)
    with pytest.raises(Biased):
        assert_problem(name, min_ess=5, draws=600)


def test_chances_that_the_true_density_has_not_checked_fail(monkeypatch):
    def unchecked(*arguments):
        found = flows(*arguments)
        return found._replace(checked=found.unchecked)

    flows = transitions.Position.flows
    monkeypatch.setattr(transitions.Position, "flows", unchecked)
    monkeypatch.setattr(transitions.Adaptation, "trust", 1.0)
    name = "a prior unknown to the tables"
    with pytest.raises(Biased):
        assert_chances(sample_problem(name, 600)[1], special.softmax(exact_answer(name)) @ MASKS)


def test_a_hopeless_surrogate_draws_a_warning(monkeypatch):
    def misplaced(self, values):
        found = honest(self, values)
        return found._replace(response=found.response + 1000 * X[:, 0])

    honest = expansion.ExpansionPoint.expansion
    monkeypatch.setattr(expansion.ExpansionPoint, "expansion", misplaced)
    monkeypatch.setattr(transitions.Adaptation, "renewal", 1.0)
    with pytest.warns(cc.PseudoPriorWarning, match="'m' selects is far from normal"):
        _, result = sample_problem("groups", draws=5)
    assert result["sample_stats"]["cc_m_poor_fit"].values.all()
