"""An index that counts components, moved by births, deaths, splits and merges."""

from functools import cache
from itertools import product

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_distribution, assert_mean, run, values
from models import normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._model import Conditional, Index, ModelGraph, Target
from pymc_cc._moves import Request, Source, Unsuitable
from pymc_cc._moves.local_jumps import components, move, newton, tuner, walk
from pymc_cc._moves.local_jumps.kind import LocalJumps

Y = np.array([-2.4, -2.0, 0.1, 0.6, 2.7])


def log_normal(y, cov):
    """The log density under each covariance matrix, less a constant."""
    return -0.5 * (np.linalg.slogdet(cov)[1] + np.linalg.solve(cov, y[:, None])[..., 0] @ y)


@cache
def by_allocation(k):
    """List the allocations and their log densities, with the weights and means integrated out."""
    labels = np.array(list(product(range(k), repeat=len(Y))))
    log_joint = log_normal(Y, 4.0 * (labels[:, :, None] == labels[:, None]) + 0.25 * np.eye(len(Y)))
    log_joint += special.gammaln(1 + (labels[..., None] == np.arange(k)).sum(1)).sum(1)
    return labels, log_joint + special.gammaln(k) - special.gammaln(k + len(Y))


def log_evidence(k):
    return special.logsumexp(by_allocation(k)[1])


def mixture(spelling, is_allocated=False):
    with pm.Model() as model:
        m = pm.Geometric("m", 0.3) if spelling == "unbounded" else pm.DiscreteUniform("m", 1, 6)
        if spelling == "undrawable":
            mu = pm.CustomDist("mu", logp=lambda value: -(value**2) / 8, shape=6)
        else:
            mu = pm.Normal("mu", 0, 2, shape=6)
        w = pm.Dirichlet("w", np.ones(6)) if spelling == "simplex" else pm.Gamma("w", 1, 1, shape=6)
        w, mu = (w[:m], mu[:m]) if spelling == "slice" else (w * (pt.arange(6) < m), mu)
        if is_allocated:
            pm.Normal("y", mu[pm.Categorical("own", w / w.sum(), shape=len(Y))], 0.5, observed=Y)
        else:
            pm.NormalMixture("y", w / w.sum(), mu, sigma=0.5, observed=Y)
    k = np.arange(1, 80 if spelling == "unbounded" else 7)
    log_joint = np.array([log_evidence(x) for x in range(1, 7)])[np.minimum(k, 6) - 1]
    return model, normalise(log_joint + (k * np.log(0.7) if spelling == "unbounded" else 0), k)


def assert_counts(model, exact, draws, min_ess, kind=cc.FrozenCCStep, **options):
    step = kind([x for x in model.free_RVs if "int" in x.dtype], model=model, **options)
    return assert_run(model, exact, step, draws, min_ess)


def assert_run(model, exact, step, draws, min_ess):
    result = run(step, model, draws, tune=100)
    assert step.strategy == "local_jumps"
    assert_distribution(values(result, "m"), exact, min_ess)
    assert_mean(values(result, "m"), sum(k * p for k, p in exact.items()), min_ess / 2)
    return result


@pytest.mark.parametrize(
    "spelling",
    [
        "mask",
        *(
            pytest.param(x, marks=pytest.mark.long)
            for x in ("slice", "simplex", "unbounded", "undrawable")
        ),
    ],
)
def test_a_mixture_of_unknown_size(spelling):
    assert_counts(*mixture(spelling), 1500, 800)


@pytest.fixture(scope="module")
def allocated():
    model, exact = mixture("slice", is_allocated=True)
    return model, exact, cc.FrozenCCStep(["m", "own"], model=model)


def assert_allocations(allocated, draws, min_ess):
    result = assert_run(*allocated, draws, min_ess)
    labels, log_joint = map(np.concatenate, zip(*map(by_allocation, range(1, 7))))
    own = values(result, "own")
    exact = special.softmax(log_joint) @ (labels[:, 2] == labels[:, 3])
    assert_mean(own[..., 2] == own[..., 3], exact, min_ess)


@pytest.mark.long
def test_a_mixture_of_unknown_size_with_slices_and_allocations(allocated):
    assert_allocations(allocated, 1000, 500)


@pytest.mark.long
def test_allocations_whose_chances_are_forgotten_fail(allocated, monkeypatch):
    weighed = move.LocalJumpMove._weighed
    monkeypatch.setattr(
        move.LocalJumpMove, "_weighed", lambda self, m, z, _, own: weighed(self, m, z, 0.0, own)
    )
    with pytest.raises(Biased):
        assert_allocations(allocated, 1000, 50)


TIMES = np.array([0.03, 0.06, 0.1, 0.12, 0.17, 0.2, 0.24, 0.55, 0.83, 0.9, 0.93, 0.97])


def change_points(is_dirichlet=False):
    """Events in continuous time, so that the density jumps as a change point passes one."""
    with pm.Model() as model:
        m = pm.DiscreteUniform("m", 0, 4)
        gap = pm.Dirichlet("gap", np.full(5, 2)) if is_dirichlet else pm.Gamma("gap", 2, 1, shape=5)
        gap = gap * (pt.arange(5) <= m)
        length, rate = gap / gap.sum(), pm.Gamma("rate", 1, 0.1, shape=5)
        piece = pt.minimum((TIMES[:, None] > length.cumsum()).sum(1), m)
        pm.Potential("y", pt.log(rate)[piece].sum() - rate @ length)
    return model, exact_change_points()


@cache
def exact_change_points():
    log_joint = []
    for k in range(1, 6):
        lengths = np.random.default_rng(0).dirichlet(np.full(k, 2), 100_000)
        n = np.diff(np.searchsorted(TIMES, lengths.cumsum(1)), prepend=0)
        pieces = np.log(0.1) + special.gammaln(1 + n) - (1 + n) * np.log(0.1 + lengths)
        log_joint.append(special.logsumexp(pieces.sum(1)))
    return normalise(log_joint)


@pytest.fixture(scope="module")
def in_continuous_time():
    model, exact = change_points()
    return model, exact, cc.CarlinChibStep(["m"], model=model)


@pytest.mark.long
def test_change_points_in_continuous_time(in_continuous_time):
    assert_run(*in_continuous_time, 2000, 1000)


@pytest.mark.long
def test_dirichlet_lengths_are_split_as_gammas_are():
    result = assert_counts(*change_points(is_dirichlet=True), 2000, 1000)
    # The last length is unused unless m = 4, and then keeps its prior: each is a fifth.
    logits = values(result, "gap_simplex__")[values(result, "m") < 4]
    last = special.softmax(np.c_[logits, -logits.sum(1)], 1)[:, -1]
    assert_mean(last, 0.2, 500)


@pytest.mark.long
@pytest.mark.parametrize("fit", ["for_births", "for_splits"])
def test_a_jump_that_misreads_its_pseudo_prior_fails(fit, in_continuous_time, monkeypatch):
    honest = getattr(tuner, fit)

    def careless(*arguments):
        kernels = honest(*arguments)
        return kernels._replace(peaks=kernels.peaks + np.log(2))

    monkeypatch.setattr(tuner, fit, careless)
    with pytest.raises(Biased):
        assert_run(*in_continuous_time, 2000, 200)


def misleading():
    """The last component is unused under the values that are tried, but matters under m = 4."""
    with pm.Model() as model:
        m, b = pm.DiscreteUniform("m", 1, 5), pm.Normal("b", shape=5)
        pm.Normal("y", b[:m].sum() + 2 * pt.eq(m, 4) * b[4], 1, observed=5.0)
    variances = np.array([2, 3, 4, 9, 6])
    return model, normalise(stats.norm.logpdf(5, 0, variances**0.5), range(1, 6))


@pytest.fixture(scope="module")
def misled():
    """The step is shared, since each new one compiles its density."""
    model, exact = misleading()
    return model, exact, cc.FrozenCCStep(["m"], model=model, candidates=8)


@pytest.mark.long
def test_a_wrong_guess_of_what_is_unused_costs_only_speed(misled):
    assert_run(*misled, 15_000, 100)


@pytest.mark.long
def test_that_guess_without_its_correction_fails(misled, monkeypatch):
    monkeypatch.setattr(move, "accept", lambda *_: True)
    with pytest.raises(Biased):
        assert_run(*misled, 1000, 20)


def test_a_lone_weight_that_cancels_does_not_hide_the_weights():
    with pm.Model() as model:
        m = pm.Categorical("m", np.append(0, np.full(6, 1 / 6)))
        w = pm.Gamma("w", 1, 1, shape=6) * (pt.arange(6) < m)
        pm.NormalMixture("y", w / w.sum(), pm.Normal("mu", 0, 2, shape=6), sigma=0.5, observed=Y)
    graph = ModelGraph(model)
    target = Target(graph, Index(graph, [graph.parameters["m"]]), ["w", "mu"])
    found = components.find_components(target, np.random.default_rng(0))
    np.testing.assert_array_equal(found.columns, np.arange(12).reshape(2, 6).T)


def test_nested_regressions_keep_their_global_fits():
    design = np.random.default_rng(0).normal(size=(8, 20))
    with pm.Model():
        m, b = pm.DiscreteUniform("m", 1, 8), pm.Normal("b", 0, pm.HalfNormal("scale"), shape=8)
        pm.Normal("y", (b * (pt.arange(8) < m)) @ design, observed=design[0])
        graph = ModelGraph(pm.modelcontext(None))
    index, rng = Index(graph, [graph.parameters["m"]]), np.random.default_rng(0)
    request = Request([], Source.FITTED, {}, None, None, None, None, rng, None)
    with pytest.raises(Unsuitable, match="A fit for each value"):
        LocalJumps(graph, index, request).build(Target(graph, index, ["b", "scale"]))


LEVELS = np.array([-1.0, -0.6, -1.2, 1.5, 0.9, 1.3, 0.1, -0.2])


def steps(spelling, prior=(1, 1, 1, 1, 1)):
    """Up to four change points, each in one of the seven gaps between the observations."""
    time = np.arange(8)[:, None]
    with pm.Model() as model:
        m = pm.Categorical("m", np.divide(prior, sum(prior)))
        place = pm.DiscreteUniform if spelling == "discrete" else pm.Uniform
        is_after = (time > place("places", 0, 6 + (place is pm.Uniform), shape=4)) * (
            pt.arange(4) < m
        )
        level = pm.Normal("level", shape=5)
        mean = level[0] + is_after @ level[1:] if spelling == "rises" else level[is_after.sum(1)]
        pm.Normal("y", mean, 0.5, observed=LEVELS)
    log_joint = []
    for k in range(5):
        is_after = time > np.array(list(product(range(7), repeat=k))).reshape(7**k, 1, k)
        pieces = is_after.sum(2)
        cov = pieces[:, :, None] == pieces[:, None]
        if spelling == "rises":
            cov = 1 + np.minimum(pieces[:, :, None], pieces[:, None])
        log_joint.append(
            special.logsumexp(log_normal(LEVELS, cov + np.eye(8) / 4), b=prior[k] / 7**k)
        )
    return model, normalise(log_joint)


@pytest.mark.long
def test_change_points_at_discrete_places_in_any_order():
    assert_counts(*steps("discrete"), 2000, 1000)


@pytest.mark.long
def test_a_count_crosses_a_value_that_its_prior_rules_out():
    assert_counts(*steps("levels", (1, 1, 1, 0, 1)), 3000, 500)


@pytest.mark.long
def test_splits_alone_share_out_coefficients(monkeypatch):
    chances = np.isin(walk.PROPOSALS, [walk.SPLIT, walk.ONE, walk.SHIFT]).cumsum() / 3
    monkeypatch.setattr(tuner.Tuner, "_frequencies", lambda self: chances)
    model, exact = steps("rises", (0, 1, 1, 1, 1))
    assert_counts(model, exact, 2000, 800, strategy="local_jumps")


def newton_draws():
    """Squared deviations of a Poisson rate's log, which is skew, and their exact mean."""
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=2), observed=[8, 14])
    graph, rng = ModelGraph(model), np.random.default_rng(0)
    target, free = Target(graph, Index(graph, []), ["rate"]), np.ones(2, bool)
    means = special.digamma([10, 16]) - np.log(2)
    draws = [means]
    for _ in range(2000):
        posterior = Conditional(target, target.index.initial, free, ~free, draws[-1])
        new = newton.newton_move(posterior, np.full(2, 0.1), rng)
        draws.append(draws[-1] if new is None else new)
    return (np.array(draws) - means)[:, 0] ** 2, special.polygamma(1, 10)


def test_newton_moves_are_exact_where_their_expansion_is_not():
    assert_mean(*newton_draws(), 100)


def test_newton_moves_without_their_way_back_fail(monkeypatch):
    monkeypatch.setattr(newton._Gaussian, "log_density", lambda *_: 0.0)
    with pytest.raises(Biased):
        assert_mean(*newton_draws(), 100)


@pytest.mark.long
def test_an_unknown_number_of_factors():
    y = np.array([[2.1, 1.7], [-1.5, -0.4], [0.3, -1.9]])
    with pm.Model() as model:
        m = pm.DiscreteUniform("m", 1, 5)
        loadings = pm.Normal("loadings", shape=(2, 5)) * (pt.arange(5) < m)
        pm.MvNormal("y", np.zeros(2), loadings @ loadings.T + np.eye(2) / 2, observed=y)
    log_joint = []
    for k in range(1, 6):
        drawn = np.random.default_rng(k).normal(size=(100_000, 2, k))
        cov = drawn @ drawn.mT + np.eye(2) / 2
        log_joint.append(special.logsumexp(sum(log_normal(row, cov) for row in y)))
    assert_counts(model, normalise(log_joint, range(1, 6)), 1500, 800)


@pytest.mark.long
def test_local_jumps_beside_another_step_and_in_another_process():
    with pm.Model() as model:
        m, b = pm.DiscreteUniform("m", 1, 5), pm.Normal("b", shape=5)
        pm.Normal("y", b[:m].sum() + pm.Normal("shift", 0, 2), 0.5, observed=7.0)
        step = cc.FrozenCCStep([m, b], strategy="local_jumps")
        copied = cloudpickle.loads(cloudpickle.dumps(step))
        result = run([copied, pm.Slice([model["shift"]])], model, 1500)
    exact = normalise(stats.norm.logpdf(7, 0, np.sqrt(np.arange(1, 6) + 4.25)), range(1, 6))
    assert_distribution(values(result, "m"), exact, 200)


@pytest.mark.long
def test_pseudo_priors_by_value_can_still_be_had():
    with pm.Model():
        m, b = pm.DiscreteUniform("m", 1, 5), pm.Normal("b", shape=5)
        pm.Normal("y", b[:m].sum(), 0.5, observed=3.0)
        step = cc.FrozenCCStep([m])
        again = cc.FrozenCCStep([m], pseudo_priors=step.pseudo_priors)
    assert (step.strategy, again.strategy) == ("local_jumps", "all")
