"""A fault in one of our shortcuts costs speed, and not truth."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_mean, check, run, values
from models import SLOPE, SLOPE_EVIDENCE, Y, normalise, slope_model
from multilevel import assert_close
from scipy import stats

import pymc_cc as cc
from pymc_cc._graph.dependence import Dependence
from pymc_cc._model.reading import graph, logp_check


@pytest.fixture(params=["everywhere", "away from the start"])
def wrong_density(request, monkeypatch):
    """Spoil the likelihood, as a faulty rewrite would."""
    simplify = graph.simplify

    def spoilt(terms):
        *priors, likelihood = simplify(terms)
        threshold = -np.inf if request.param == "everywhere" else -8
        return [*priors, likelihood * pt.switch(likelihood.sum() > threshold, 0.5, 1)]

    monkeypatch.setattr(graph, "simplify", spoilt)


@pytest.fixture
def wrong_proof(monkeypatch):
    """Take every variable for unused."""
    monkeypatch.setattr(Dependence, "needed_by", lambda self, roots: {})


@pytest.mark.usefixtures("wrong_density")
def test_a_wrong_density_gives_way_to_pymcs(pymc_log):
    check(slope_model(), SLOPE, draws=1000, min_ess=300)
    assert "log density of 'y' differs" in pymc_log.text


@pytest.mark.usefixtures("wrong_proof")
def test_a_wrong_proof_is_dropped(pymc_log):
    check(slope_model(), SLOPE)
    assert "'a' matters where it seemed unused" in pymc_log.text
    found = cc.evidence(slope_model(), random_seed=1, progressbar=False)
    assert_close(found, np.logaddexp(*SLOPE_EVIDENCE) - np.log(2))


@pytest.mark.usefixtures("wrong_density")
def test_without_the_logp_check_the_answer_is_wrong(monkeypatch):
    monkeypatch.setattr(logp_check.LogpCheck, "check_density", lambda *_: True)
    with pytest.raises(AssertionError, match="exact"):
        check(slope_model(), SLOPE)


@pytest.mark.parametrize("unit", [1.0, 500.0])
def test_an_unused_prior_that_its_parents_can_make_invalid(unit):
    with pm.Model() as model:
        m, width = pm.Bernoulli("m", 0.5), pm.Normal("width", unit, unit)
        pm.Normal("y", m * pm.Normal("effect", 0, width) / unit, observed=2.0)
    grid = (np.arange(4000) + 0.5) / 500
    prior = stats.norm.pdf(grid, 1)
    result = check(
        model,
        normalise(np.log([prior @ stats.norm.pdf(2, 0, np.hypot(1, k * grid)) for k in (0, 1)])),
    )
    assert values(result, "width").min() > 0


def test_vague_hyperpriors_do_not_make_a_prior_invalid():
    with pm.Model() as model:
        scale = pt.exp(pm.Normal("log_scale", 0, 1000))
        pm.Normal("effect", 0, scale * pm.Gamma("other", 1e-3, 1e-3))
    assert logp_check.read_model(model).drawable == {"log_scale", "other", "effect"}


def test_a_density_that_is_nan_near_the_posterior_is_named():
    with pm.Model(), pytest.warns(cc.PseudoPriorWarning, match=r"\['y'\] is NaN"):
        mean = pt.switch(pm.Bernoulli("m", 0.5), pt.sqrt(pm.Normal("square", 1, 1)), 0)
        pm.Potential("y", pm.logp(pm.Normal.dist(mean, 3), Y).sum())
        cc.FrozenCCStep(["m"])


def test_your_own_pseudo_prior_for_an_angle():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        angle = pm.VonMises("angle", 3.0 * m, 1.0)
        with pytest.warns(cc.PseudoPriorWarning, match="outside the support"):
            step = cc.FrozenCCStep([m], pseudo_priors=[stats.norm(0, 3), stats.norm(3, 2)])
    result = run(step, model, 8000)
    assert_mean(values(result, "m"), 0.5)
    centred = values(result, model.rvs_to_values[angle].name) - 3.0 * values(result, "m")
    assert_mean(np.cos(centred), 0.44639)


@pytest.mark.long
def test_rounding_error_in_a_far_tail_is_not_taken_for_mass(monkeypatch):
    with pm.Model() as model:
        concentration = 1 + pm.HalfNormal("spread", 0.3) ** -2
        pm.Binomial("y", 1, pm.Beta("p", 0.3 * concentration, 0.7 * concentration), observed=1)

    def is_right():
        found = cc.evidence(model, random_seed=1, progressbar=False, precision=0.001)
        return abs(found.log - np.log(0.3)) < 4.5 * found.log_mcse < 0.005

    assert is_right()
    monkeypatch.setattr("pymc_cc._fitting.rounding.is_rounding_error", lambda *_: [False])
    monkeypatch.setattr("pymc_cc._graph.simplifying._LARGEST_SHAPE", np.inf)
    with pytest.warns(UserWarning, match="uneven"):
        assert not is_right()
