"""An index that counts components, moved by births, deaths, splits and merges."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_distribution, assert_mean, run, values
from models import normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._model import Index, ModelGraph, Target
from pymc_cc._moves import Request, Source, Unsuitable
from pymc_cc._moves.local_jumps import move, proposals
from pymc_cc._moves.local_jumps.kind import LocalJumps

Y = np.array([-2.4, -2.0, 0.1, 0.6, 2.7])


def log_evidence(k):
    """Sum over the allocations, with the weights and the means integrated out."""
    labels = np.array(list(product(range(k), repeat=len(Y))))
    cov = 4.0 * (labels[:, :, None] == labels[:, None]) + 0.25 * np.eye(len(Y))
    log_joint = -0.5 * (np.linalg.slogdet(cov)[1] + np.linalg.solve(cov, Y[:, None])[..., 0] @ Y)
    log_joint += special.gammaln(1 + (labels[..., None] == np.arange(k)).sum(1)).sum(1)
    return special.logsumexp(log_joint) + special.gammaln(k) - special.gammaln(k + len(Y))


def mixture(spelling):
    with pm.Model() as model:
        m = pm.Geometric("m", 0.3) if spelling == "unbounded" else pm.DiscreteUniform("m", 1, 6)
        mu = pm.Normal("mu", 0, 2, shape=6)
        w = pm.Dirichlet("w", np.ones(6)) if spelling == "simplex" else pm.Gamma("w", 1, 1, shape=6)
        w, mu = (w[:m], mu[:m]) if spelling == "slice" else (w * (pt.arange(6) < m), mu)
        pm.NormalMixture("y", w / w.sum(), mu, sigma=0.5, observed=Y)
    k = np.arange(1, 80 if spelling == "unbounded" else 7)
    log_joint = np.array([log_evidence(x) for x in range(1, 7)])[np.minimum(k, 6) - 1]
    return model, normalise(log_joint + (k * np.log(0.7) if spelling == "unbounded" else 0), k)


def assert_counts(model, exact, draws, min_ess, kind=cc.FrozenCCStep, **options):
    step = kind(["m"], model=model, **options)
    result = run(step, model, draws, tune=100)
    assert step.strategy == "local_jumps"
    assert_distribution(values(result, "m"), exact, min_ess)
    assert_mean(values(result, "m"), sum(k * p for k, p in exact.items()), min_ess / 2)
    return result


@pytest.mark.parametrize(
    "spelling",
    ["mask", *(pytest.param(x, marks=pytest.mark.long) for x in ("slice", "simplex", "unbounded"))],
)
def test_a_mixture_of_unknown_size(spelling):
    assert_counts(*mixture(spelling), 400, 60)


TIMES = np.array([0.03, 0.06, 0.1, 0.12, 0.17, 0.2, 0.24, 0.55, 0.83, 0.9, 0.93, 0.97])


def change_points():
    """Events in continuous time, so that the density jumps as a change point passes one."""
    with pm.Model() as model:
        m = pm.DiscreteUniform("m", 0, 4)
        gap = pm.Gamma("gap", 2, 1, shape=5) * (pt.arange(5) <= m)
        length, rate = gap / gap.sum(), pm.Gamma("rate", 1, 0.1, shape=5)
        piece = pt.minimum((TIMES[:, None] > length.cumsum()).sum(1), m)
        pm.Potential("y", pt.log(rate)[piece].sum() - rate @ length)
    log_joint = []
    for k in range(1, 6):
        lengths = np.random.default_rng(0).dirichlet(np.full(k, 2), 100_000)
        n = np.diff(np.searchsorted(TIMES, lengths.cumsum(1)), prepend=0)
        pieces = np.log(0.1) + special.gammaln(1 + n) - (1 + n) * np.log(0.1 + lengths)
        log_joint.append(special.logsumexp(pieces.sum(1)))
    return model, normalise(log_joint)


def test_change_points_in_continuous_time():
    assert_counts(*change_points(), 1000, 150, cc.CarlinChibStep)


@pytest.mark.long
@pytest.mark.parametrize("jump", ["birth_or_death", "split_or_merge"])
def test_a_jump_that_ignores_its_pseudo_prior_fails(jump, monkeypatch):
    honest = getattr(proposals.Proposals, jump)

    def careless(*arguments):
        return (offer := honest(*arguments)) and offer._replace(log_ratio=0.0)

    monkeypatch.setattr(proposals.Proposals, jump, careless)
    with pytest.raises(AssertionError, match="exact"):
        assert_counts(*change_points(), 400, 20)


def misleading():
    """The last component is spare under the values that are tried, but matters under m = 4."""
    with pm.Model() as model:
        m, b = pm.DiscreteUniform("m", 1, 5), pm.Normal("b", shape=5)
        pm.Normal("y", b[:m].sum() + 2 * pt.eq(m, 4) * b[4], 1, observed=5.0)
    variances = np.array([2, 3, 4, 9, 6])
    return model, normalise(stats.norm.logpdf(5, 0, variances**0.5), range(1, 6))


@pytest.mark.long
def test_a_wrong_guess_of_what_is_spare_costs_only_speed():
    assert_counts(*misleading(), 3000, 100, candidates=8)


@pytest.mark.long
def test_that_guess_without_its_correction_fails(monkeypatch):
    monkeypatch.setattr(move.LocalJumpMove, "_log_weight", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="exact"):
        assert_counts(*misleading(), 1000, 20, candidates=8)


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


@pytest.mark.long
def test_change_points_given_by_their_places_in_any_order():
    x, y = np.linspace(0, 1, 8), np.array([-1.0, -0.6, -1.2, 1.5, 0.9, 1.3, 0.1, -0.2])
    with pm.Model() as model:
        m, places = pm.DiscreteUniform("m", 0, 4), pm.Uniform("places", shape=4)
        piece = ((x[:, None] > places) * (pt.arange(4) < m)).sum(1)
        pm.Normal("y", pm.Normal("level", shape=5)[piece], 0.5, observed=y)
    log_joint = []
    for k in range(5):
        # Each place falls into one of the seven gaps between the observations.
        gaps = np.array(list(product(range(7), repeat=k))).reshape(7**k, 1, k)
        pieces = (np.arange(8)[:, None] > gaps).sum(2)
        cov = (pieces[:, :, None] == pieces[:, None]) + 0.25 * np.eye(8)
        squares = np.linalg.solve(cov, y[:, None])[..., 0] @ y
        log_joint.append(special.logsumexp(-(np.linalg.slogdet(cov)[1] + squares) / 2, b=7.0**-k))
    assert_counts(model, normalise(log_joint), 600, 100, strategy="local_jumps")
