"""Ordinary ways of working that must not end in a wrong number without a word."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_posterior, join, run, sample
from models import SLOPE_EVIDENCE, X, Y, linear_evidence, normalise, slope_model
from scipy import special, stats

import pymc_cc as cc

LOG_BAYES_FACTOR = SLOPE_EVIDENCE[1] - SLOPE_EVIDENCE[0]


def test_data_that_are_added_after_the_step_was_built():
    with slope_model() as model:
        step = cc.FrozenCCStep(["m"])
        pm.Normal("more", model["m"], 1, observed=-1.0)
        idata = sample(step)
    assert_posterior(idata, normalise(SLOPE_EVIDENCE + stats.norm.logpdf(-1, [0, 1])))


def test_a_prior_that_was_changed_after_the_run():
    with slope_model(lambda: pm.Data("chance", 0.5)):
        idata = sample(cc.FrozenCCStep(["m"]))
        pm.set_data({"chance": 0.1})
        found = cc.bayes_factor(idata, "m", 1, 0)
    assert abs(found.log - LOG_BAYES_FACTOR) < 4.5 * found.log_mcse


def test_chains_that_were_run_with_one_seed_and_joined():
    with slope_model() as model:
        twice = join([run(cc.FrozenCCStep(["m"]), model, 500)] * 2)
    assert "random_seed" in cc.diagnose(twice, "m").verdict
    with pytest.warns(cc.UnreliableEstimateWarning, match="copies of each other"):
        cc.bayes_factor(twice, "m", 1, 0, prior_odds=1)


@pytest.mark.parametrize(("gap", "status"), [(20, "stuck"), (0.5, "ok")])
@pytest.mark.long
def test_an_index_that_depends_on_another_that_sticks(gap, status):
    with pm.Model():
        m, other = pm.Bernoulli("m", 0.5), pm.Bernoulli("other", 0.5)
        pm.Normal("z", gap * other, 0.5)
        pm.Normal("y", m * pm.Normal("b") + other, observed=[1.0, 1.0])
        diagnosis = cc.diagnose(sample(cc.FrozenCCStep([m]), 300), "m")
    assert diagnosis.status == status
    assert ("depends on 'other'" in diagnosis.verdict) == (status == "stuck")


@pytest.mark.parametrize("predictor", [np.nan, np.where(X > 0, X, -np.inf)])
def test_a_value_for_which_no_possible_point_is_found(predictor):
    with pm.Model(), pytest.warns(cc.PseudoPriorWarning, match=r"\['y'\].* m = 1") as caught:
        mean = pt.switch(pm.Bernoulli("m", 0.5), pm.Normal("b") * predictor, 0)
        pm.Normal("y", mean, observed=Y)
        cc.FrozenCCStep(["m"])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("summed", [False, True])
def test_a_value_that_is_provably_impossible_draws_no_warning(summed):
    y, sizes = np.array([1, 2]), np.arange(2, 5)
    with pm.Model() as model:
        m, p = pm.DiscreteUniform("m", 1, 4), pm.Beta("p", 1, 1)
        if summed:
            terms = [pm.logp(pm.Binomial.dist(n, p), y).sum() for n in range(1, 5)]
            pm.Potential("y", pt.stack(terms)[m - 1])
        else:
            pm.Binomial("y", m, p, observed=y)
        result = run(cc.FrozenCCStep([m]), model)
    evidence = special.betaln(4, 2 * sizes - 2) + np.log(special.comb(sizes, y[:, None])).sum(0)
    assert_posterior(result, normalise(evidence, sizes))


def test_a_comma_in_the_name_of_the_index():
    with pm.Model() as model:
        m = pm.Bernoulli("m[1,2]", 0.5)
        pm.Normal("y", m * pm.Normal("a", 0, 2), observed=Y)
        result = run(cc.FrozenCCStep([m]), model)
    exact = normalise([linear_evidence(Y, [k * X**0]) for k in (0, 1)])
    assert_posterior(result, exact, m.name, min_ess=500)
