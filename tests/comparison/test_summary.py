"""Estimates given that a parameter is in use, against independent normal means."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import sample
from scipy import special, stats

import pymc_cc as cc

Y, CHANCES, NAMES = np.array([0.5, 2.0, -3.0]), np.array([0.7, 0.4, 0.2]), ["c", "b", "a"]
# Each is observed with unit noise, and has a prior of variance 4 if it is on.
LOG_FACTORS = stats.norm.logpdf(Y, 0, 5**0.5) - stats.norm.logpdf(Y)
PROBABILITY, MEAN, SD = special.expit(special.logit(CHANCES) + LOG_FACTORS), 0.8 * Y, 0.8**0.5


def assert_effects(table, probability=PROBABILITY, mean=MEAN):
    assert np.allclose(table["probability"], probability, atol=0.03)
    assert (abs(table["mean"] - mean) <= 4.5 * table["mcse"]).all() and table["mcse"].max() < 0.1
    assert np.allclose(table["sd"], SD, atol=0.12)
    assert np.allclose(table["hdi_high"] - table["hdi_low"], 2 * 1.96 * SD, atol=0.5)
    assert np.allclose(table["averaged_mean"], probability * mean, atol=0.1)


@pytest.fixture(scope="module")
def selection():
    with pm.Model(coords={"term": NAMES}) as model:
        m = pm.Bernoulli("m", CHANCES, dims="term")
        beta = pm.Deterministic("beta", 2 * pm.Normal("raw", dims="term"), dims="term")
        pm.Normal("y", pm.Deterministic("effect", m * beta, dims="term"), observed=Y)
        return model, sample(cc.FrozenCCStep([m]), 1500)


def test_indicators_and_deterministics(selection):
    model, idata = selection
    table = cc.summary(idata, model=model)
    assert table.index.tolist() == ["raw[c]", "raw[b]", "raw[a]"]
    assert np.allclose(table["probability"], cc.inclusion_probabilities(idata, "m")["probability"])
    assert_effects(cc.summary(idata, "m", "beta", model=model))
    assert_effects(cc.summary(idata, "m", ["effect"], model=model))


def test_a_sorted_result_keeps_each_elements_own_figures(selection):
    model, idata = selection
    ordered = idata.sel(term=sorted(NAMES))
    assert_effects(cc.summary(ordered, "m", "beta", model=model)[::-1])
    table = cc.inclusion_bayes_factors(ordered, "m", model=model)[::-1]
    assert np.allclose(table["prior"], CHANCES)
    assert (abs(table["log_bayes_factor"] - LOG_FACTORS) <= 4.5 * table["mcse"] + 1e-6).all()


@pytest.mark.long
def test_sensitivity_of_an_indicators_factor(selection):
    model, idata = selection
    priors = {0.5: {"raw": pm.Normal.dist(0, 0.5)}}
    options = {"index": "m", "model": model, "random_seed": 1, "progressbar": False}
    row = cc.prior_sensitivity(idata, "b", priors=priors, **options).iloc[0]
    exact = stats.norm.logpdf(2, 0, 2**0.5) - stats.norm.logpdf(2)
    assert abs(row["log_bayes_factor"] - exact) <= 4.5 * row["mcse"] < 0.1


@pytest.mark.long
def test_a_joint_prior_does_not_put_a_coefficient_in_use():
    with pm.Model():
        m = pm.Bernoulli("m", CHANCES)
        pm.Normal("y", m * pm.MvNormal("beta", np.zeros(3), 4 * np.eye(3)), observed=Y)
        assert_effects(cc.summary(sample(cc.FrozenCCStep([m]), 1500)))


def test_absence_that_is_not_zero_has_no_averaged_mean():
    with pm.Model():
        m = pm.Bernoulli("m", 0.5)
        pm.Normal("y", pt.switch(m, pm.Normal("mu", 0, 2), 1.0), observed=2.0)
        row = cc.summary(idata := sample(cc.FrozenCCStep([m]))).loc["mu"]
        with pytest.raises(ValueError, match="Choose var_names from"):
            cc.summary(idata, var_names="nu")
    exact = special.expit(stats.norm.logpdf(2, 0, 5**0.5) - stats.norm.logpdf(2, 1))
    assert row["probability"] == pytest.approx(exact, abs=0.01) and np.isnan(row["averaged_mean"])
    assert abs(row["mean"] - 1.6) <= 4.5 * row["mcse"]
    with pytest.raises(ValueError, match="Pass model="):
        cc.summary(idata)


@pytest.mark.parametrize("null", [0.0, pytest.param(1.0, marks=pytest.mark.long)])
def test_separate_models(null):
    with pm.Model() as without:
        pm.Normal("y", null, observed=2.0)
    with pm.Model() as having:
        pm.Normal("y", pm.Normal("mu", 0, 2), observed=2.0)
    found = cc.compare({"without": without, "having": having}, random_seed=1, progressbar=False)
    table = cc.summary(found)
    if null:
        assert table["averaged_mean"].isna().all()
    else:
        assert_effects(table, special.expit(LOG_FACTORS[1]), 1.6)
