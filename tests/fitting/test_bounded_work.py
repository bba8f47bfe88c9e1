"""There is always an estimate: when work runs out, a fitter fails or the density is rounding."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from multilevel import assert_close
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._evidence import estimator, integral
from pymc_cc._fitting import fitter, mixtures
from pymc_cc._fitting.mode_search import ModeSearch

GRID = np.linspace(-8, 8, 3201)


def evidence(model, **options):
    return cc.evidence(model, random_seed=1, progressbar=False, **options)


def product(noise=0.3):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") * (0.3 + pm.Normal("b")), noise, observed=1.5)
    given_a = stats.norm.pdf(1.5, 0.3 * GRID, np.hypot(noise, GRID))
    return model, np.log(0.005 * stats.norm.pdf(GRID) @ given_a)


def test_a_fitter_that_fails_is_dropped_and_logged(monkeypatch, pymc_log, dropped_errors):
    def singular(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(ModeSearch, "begin", singular)
    model, exact = product()
    assert_close(evidence(model), exact)
    assert "the first search for modes failed and was dropped" in pymc_log.text
    assert isinstance(dropped_errors.pop(), np.linalg.LinAlgError)


def test_fitters_that_run_out_of_work_are_named(monkeypatch):
    monkeypatch.setattr(estimator, "FIT_WORK", 1e8)
    monkeypatch.setattr(fitter, "_ALWAYS_ALLOWED", 1)
    monkeypatch.setattr(fitter, "_FIRST_ESTIMATE", 100)
    monkeypatch.setattr(fitter, "_FITTERS_SHARE", 0)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 3) ** 2 + model["x"], 0.5, observed=4.0)
    with pytest.warns(cc.UnreliableEstimateWarning, match="search for its modes was cut short"):
        found = evidence(model)
    exact = 0.005 * stats.norm.pdf(GRID, 0, 3) @ stats.norm.pdf(4, GRID**2 + GRID, 0.5)
    assert abs(found.log - np.log(exact)) < 4.5 * found.log_mcse
    assert "the search for modes" in found.notes[0] and "had to stop early" in found.notes[0]


def test_draws_stop_at_the_budget_unless_a_precision_is_asked_for(monkeypatch):
    monkeypatch.setattr(estimator, "USUAL_WORK", 1.0)
    monkeypatch.setattr(integral, "_ENOUGH", 0.006)
    model, exact = product(1.0)
    with pytest.warns(cc.UnreliableEstimateWarning, match="stopped at an error of.*precision="):
        evidence(model)
    assert_close(evidence(model, precision=0.003), exact, 0.003)


def test_an_interrupted_search_leaves_its_first_estimate(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(mixtures, "search_grid", interrupt)
    model, exact = product()
    with pytest.warns(cc.UnreliableEstimateWarning, match="interrupted before the search"):
        assert abs(evidence(model).log - exact) < 0.3


@pytest.mark.long
def test_a_density_that_is_rounding_error_far_out():
    """At a huge concentration PyMC's beta-binomial is too high by hundreds, and smoothly so."""
    y, logs = np.tile([9, 10, 11, 10, 8, 12], 8), np.linspace(-8, 25, 3301)
    with pm.Model() as model:
        half = pm.HalfCauchy("half", 1)
        pm.BetaBinomial("y", n=20, alpha=half, beta=half, observed=y)
    rising = np.log(np.exp(logs)[:, None] + np.arange(20)).cumsum(1)
    both = np.log(2 * np.exp(logs)[:, None] + np.arange(20)).sum(1, keepdims=True)
    given = (rising[:, y - 1] + rising[:, 19 - y] - both + np.log(special.comb(20, y))).sum(1)
    exact = special.logsumexp(given + stats.halfcauchy.logpdf(np.exp(logs)) + logs) + np.log(0.01)
    assert_close(evidence(model), exact)


@pytest.mark.long
def test_a_bridge_to_our_own_chains(monkeypatch):
    monkeypatch.setattr(integral.Integral, "_wants_a_bridge", lambda *_: True)
    model, exact = product()
    found = evidence(model, precision=0.01)
    assert_close(found, exact, 0.01)
    assert found.method == "bridge sampling"


@pytest.mark.parametrize("bend", [0.0, pytest.param(1.0, marks=pytest.mark.long)])
def test_a_black_box_is_called_sparingly(bend):
    calls = []

    @wrap_py([pt.dvector], [pt.dscalar])
    def log_likelihood(p):
        calls.append(1)
        misfit = np.append(p[1] - bend * p[0] ** 2, p[2:]) / 0.2
        return np.array(-misfit @ misfit / 2 - 4 * np.log(0.2 * (2 * np.pi) ** 0.5))

    with pm.Model() as model:
        pm.Potential("y", log_likelihood(pm.Normal("p", shape=5)))
    bent = 0.005 * stats.norm.pdf(GRID) @ stats.norm.pdf(bend * GRID**2, 0, 1.04**0.5)
    assert_close(
        evidence(model, precision=0.02), np.log(bent * stats.norm.pdf(0, 0, 1.04**0.5) ** 3)
    )
    assert len(calls) < 35_000
