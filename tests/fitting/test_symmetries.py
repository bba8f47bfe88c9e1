"""Labels, signs and rotations, against closed forms and quadrature."""

from itertools import permutations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from harness import Biased, assert_mean, assert_posterior, run, values
from models import linear_evidence
from multilevel import assert_close
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.symmetry.relabelling import Symmetry
from pymc_cc._fitting.symmetry.search import SymmetrySearch

OFFSETS = np.array([-0.2, 0.1, 0.3, -0.1])


def evidence(*arguments, **options):
    return cc.evidence(*arguments, random_seed=1, progressbar=False, precision=0.02, **options)


def far_clusters(k):
    """Return centred data by cluster, and the evidence of one labelling with flat weights."""
    y = 8.0 * np.arange(k)[:, None] + OFFSETS
    y -= y.mean()
    partition = special.gammaln(k) + k * special.gammaln(5) - special.gammaln(5 * k)
    return y, partition + sum(linear_evidence(part, [np.ones(4)], 20, 0.3) for part in y)


def mixture(y, mu):
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(len(y))), mu, 0.3, observed=y.ravel())


@pytest.mark.parametrize("k", [3, pytest.param(8, marks=pytest.mark.long)])
def test_any_number_of_labels(k):
    y, one = far_clusters(k)
    with pm.Model() as model:
        mixture(y, pm.Normal("mu", 0, 20, shape=k))
    assert_close(evidence(model), one + special.gammaln(k + 1))


@pytest.mark.long
def test_components_in_separate_variables_with_one_weight():
    y, one = far_clusters(2)
    with pm.Model() as model:
        w, mu = pm.Uniform("w"), [pm.Normal(name, 0, 20) for name in ("left", "right")]
        pm.NormalMixture("y", [w, 1 - w], mu, 0.3, observed=y.ravel())
        pm.Normal("z", pm.Normal("bystander", 0, 20), observed=1.0)
    assert_close(evidence(model), one + np.log(2) + stats.norm.logpdf(1, 0, 401**0.5))


@pytest.mark.long
@pytest.mark.parametrize("gap", [1.0, 25.0])
def test_priors_that_tell_the_labels_apart_a_little_or_much(gap):
    (y, one), centres = far_clusters(4), gap * np.arange(4)
    with pm.Model() as model:
        mixture(y, pm.Normal("mu", centres, 20, shape=4))

    def fits(centres):
        return sum(linear_evidence(part - c, [np.ones(4)], 20, 0.3) for part, c in zip(y, centres))

    every = special.logsumexp([fits(order) for order in permutations(centres)])
    assert_close(evidence(model), one - fits(np.zeros(4)) + every)


@pytest.mark.long
def test_modes_that_overlap():
    y, grid = np.array([-1.4, -1.0, -0.9, -0.3, 0.5, 0.9, 1.3, 1.8]), np.linspace(-7, 7, 281)
    with pm.Model() as model:
        pm.NormalMixture("y", np.full(2, 0.5), pm.Normal("mu", 0, 2, shape=2), 0.8, observed=y)
    each, prior = stats.norm.pdf(y, grid[:, None], 0.8), 0.05 * stats.norm.pdf(grid, 0, 2)
    assert_close(evidence(model), np.log(prior @ ((each[:, None] + each) / 2).prod(-1) @ prior))


@pytest.mark.long
def test_labels_inside_one_vector_of_a_black_box():
    y, one = far_clusters(3)

    @wrap_py([pt.dvector], [pt.dscalar])
    def log_likelihood(p):
        each = -(((y.reshape(-1, 1) - p[1:]) / 0.3) ** 2) / 2 - np.log(0.9 * (2 * np.pi) ** 0.5)
        return np.array(np.logaddexp.reduce(each, 1).sum() - (p[0] - 1) ** 2 / 2)

    with pm.Model() as model:
        pm.Potential("y", log_likelihood(pm.Normal("p", 0, 20, shape=4)))
    partition = special.gammaln(3) + 3 * special.gammaln(5) - special.gammaln(15)
    other = stats.norm.logpdf(1, 0, 401**0.5) + np.log(2 * np.pi) / 2
    assert_close(evidence(model), one - partition - 12 * np.log(3) + np.log(6) + other)


def sums_of_squares(shape, axis):
    """Each sum of squares along an axis, or the only one, is seen; its prior is chi-squared."""
    with pm.Model() as model:
        sums = (pm.Normal("w", shape=shape) ** 2).sum(axis)
        pm.Normal("y", sums, 0.5, observed=np.full(sums.type.shape, 6.0))
    n_sums, grid = np.prod(sums.type.shape, dtype=int), np.linspace(2, 10, 801)
    prior = 0.01 * stats.chi2.pdf(grid, np.prod(shape) // n_sums)
    return model, n_sums * np.log(prior @ stats.norm.pdf(6, grid, 0.5))


def test_signs():
    model, exact = sums_of_squares((10, 1), 1)
    assert_close(evidence(model), exact)


@pytest.mark.long
def test_rotations_of_factors():
    """The loadings' cross products are Wishart, so their prior draws give the answer."""
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), np.eye(3) + 0.8, 12)
    with pm.Model() as model:
        loadings = pm.Normal("loadings", shape=(2, 3))
        pm.Normal("y", pm.Normal("scores", shape=(12, 2)) @ loadings, observed=y)
    w = np.random.default_rng(1).normal(size=(400_000, 3, 2))
    covariance = w @ w.swapaxes(1, 2) + np.eye(3)
    misfit = np.trace(np.linalg.solve(covariance, y.T @ y), axis1=1, axis2=2)
    logs = -misfit / 2 - 6 * np.linalg.slogdet(2 * np.pi * covariance)[1]
    assert_close(evidence(model), special.logsumexp(logs) - np.log(len(logs)))


@pytest.mark.parametrize(
    "log_penalty",
    [
        lambda w, math: math.where(w[0, 0] > 0, 0, -np.inf),
        pytest.param(
            lambda w, math: -50 * math.minimum(w[1, 1] + 1, 0) ** 2, marks=pytest.mark.long
        ),
        pytest.param(lambda w, math: math.where(w[2, 0] < 2, 0, -np.inf), marks=pytest.mark.long),
    ],
)
def test_a_constraint_that_breaks_the_rotations_in_a_part_of_the_space(log_penalty):
    """Prior draws of the loadings give the answer. The constraint counts as likelihood."""
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), np.eye(3) + 3, 12)
    with pm.Model() as model:
        w = pm.Normal("w", 0, 1.5, shape=(3, 2), initval=np.full((3, 2), 0.5))
        pm.MvNormal("y", np.zeros(3), w @ w.T + np.eye(3), observed=y)
        pm.Potential("cut", log_penalty(w, pt))
    w = np.random.default_rng(1).normal(0, 1.5, size=(400_000, 3, 2))
    covariance = w @ w.swapaxes(1, 2) + np.eye(3)
    misfit = np.trace(np.linalg.solve(covariance, y.T @ y), axis1=1, axis2=2)
    logs = -misfit / 2 - 6 * np.linalg.slogdet(2 * np.pi * covariance)[1]
    logs += log_penalty(np.moveaxis(w, 0, -1), np)
    found = evidence(model, potentials={"cut": "likelihood"})
    assert_close(found, special.logsumexp(logs) - np.log(len(logs)))


def test_groups_with_the_same_data_are_left_alone():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=16), observed=np.arange(16) % 2)
        pm.Bernoulli("m", 0.5)
        pm.Potential("tie", 0.01 * model["m"] * model["rate"].sum())
    assert (cc.FrozenCCStep(["m"], model=model).pseudo_priors.quality()["modes"] == 1).all()


@pytest.mark.long
@pytest.mark.parametrize("switched", [False, True])
def test_the_users_draws_need_not_have_switched(switched):
    (y, one), rng = far_clusters(3), np.random.default_rng(0)
    with pm.Model() as model:
        mixture(y, pm.Normal("mu", 0, 20, shape=3))
    precision = 4 / 0.09 + 1 / 400
    mu = rng.normal(y.sum(1) / 0.09 / precision, precision**-0.5, (4, 400, 3))
    if switched:
        mu[1], mu[2, 200:] = mu[1, :, ::-1], np.roll(mu[2, 200:], 1, -1)
    draws = {"mu": mu, "w": rng.dirichlet([5, 5, 5], (4, 400))}
    posterior = xr.Dataset({name: (("chain", "draw", "label"), x) for name, x in draws.items()})
    found = evidence(model, xr.DataTree.from_dict({"posterior": posterior}))
    assert_close(found, one + np.log(6))
    assert found.method == "bridge sampling"


def three_labels_or_a_constant():
    y, one = far_clusters(3)
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", 0, 20, shape=3)
        likelihood = pm.logp(pm.NormalMixture.dist(w, mu, 0.3), y).sum()
        pm.Potential("y", pt.switch(pm.Bernoulli("m", 0.5), likelihood, one + np.log(6)))
    return model


def check_labels(model, **options):
    step = cc.FrozenCCStep(["m"], model=model, **options)
    result = run(step, model, 2000)
    assert_posterior(result, {0: 0.5, 1: 0.5}, min_ess=600)
    assert_mean(values(result, "mu")[values(result, "m") == 1].argmax(-1) == 0, 1 / 3)
    return step


@pytest.mark.long
def test_the_step_restores_every_labelling_and_saves_them(tmp_path):
    model = three_labels_or_a_constant()
    check_labels(model).pseudo_priors.save(tmp_path / "fit.json")
    check_labels(model, pseudo_priors=cc.PseudoPriors.load(tmp_path / "fit.json"))


@pytest.mark.long
def test_a_step_that_forgets_the_number_of_images_is_biased(monkeypatch):
    monkeypatch.setattr(Fit, "n_images", 1)
    with pytest.raises(Biased):
        check_labels(three_labels_or_a_constant())


def test_a_symmetry_that_is_not_one_leaves_the_answer_right(monkeypatch):
    from pymc_cc._fitting.symmetry.relabelling import Relabelling

    def learn_falsely(self, x):
        flip = Relabelling(np.tile(np.arange(2), (2, 1)), np.array([[1, 1], [-1, 1]]))
        self.symmetry = Symmetry(self.symmetry.lift, (flip,))
        return True

    monkeypatch.setattr(SymmetrySearch, "learn", learn_falsely)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=2), observed=[0.8, 0.3])
    assert_close(evidence(model), stats.norm.logpdf([0.8, 0.3], 0, 2**0.5).sum())
