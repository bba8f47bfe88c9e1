"""Each mistake gets a message that names the cause."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_posterior, run
from models import X, Y, normalise, slope_model
from scipy import stats

import pymc_cc as cc

N = stats.norm(0, 1)
GOOD = {0: {"a": N}, 1: {"a": N, "b": N}}


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        (["a"], {}, r"no discrete variable, only \['a'\]"),
        (["m", "y"], {}, "'y' in vars is observed"),
        (["m", "x"], {}, "'x' in vars is not a free random variable"),
        (["n"], {}, "'n' in vars is not a variable of this model"),
        (["m"], {"pseudo_priors": {0: {"a": N}}}, r"missing m = \[1\]"),
        (["m"], {"pseudo_priors": GOOD | {2: {}}}, r"entries for \[2\]"),
        (["m"], {"pseudo_priors": [GOOD[0]]}, "has 1 entries"),
        (["m"], {"pseudo_priors": GOOD | {0: {"c": N}}}, "'c' in pseudo_priors is not a variable"),
        (["m"], {"pseudo_priors": GOOD | {0: {"b": N}}}, r"m = 0 is missing \['a'\]"),
        (["m", "a"], {"pseudo_priors": GOOD}, r"names \['b'\]"),
        (["m"], {"pseudo_priors": [N, N]}, "m = 1 is one distribution"),
        (
            ["m"],
            {"pseudo_priors": GOOD | {0: {"a": stats.norm([0, 0])}}},
            r"'a' for m = 0 has shape \(2,\)",
        ),
        (
            ["m"],
            {"pseudo_priors": GOOD | {0: {"a": pm.Normal.dist(shape=3)}}},
            r"'a' for m = 0 has shape \(3,\)",
        ),
        (
            ["m"],
            {"pseudo_priors": GOOD | {0: {"a": stats.uniform(-5, 10)}}},
            "'a' for m = 0 does not cover",
        ),
        (
            ["m"],
            {"pseudo_priors": GOOD | {0: {"a": pm.Gamma.dist(2, 2)}}},
            "'a' for m = 0 does not cover",
        ),
        (["m"], {"pseudo_priors": GOOD | {0: {"a": stats.norm}}}, "'a' for m = 0 is .*frozen"),
        (["m"], {"pseudo_priors": "priors"}, "Did you mean 'prior'"),
        (["m"], {"refresh": "randomwalk"}, "Did you mean 'random_walk'"),
        (["m"], {"refresh": lambda point, rng: point}, "wrapped in Proposal or ExactConditional"),
        (["m"], {"strategy": "neighborhood"}, "Did you mean 'neighbourhood'"),
        (["m"], {"candidates": 0}, "candidates is 0"),
        (["m"], {"candidate": 2}, "candidate"),
        (["m"], {"neighbourhood": 1}, "neighbourhood is 1"),
        (["m", "a"], {"blocked": False}, "blocked=False"),
    ],
)
def test_bad_arguments(variables, options, message):
    with slope_model(), pytest.raises((ValueError, TypeError), match=message):
        cc.CarlinChibStep(variables, **options)


def test_an_observed_index_and_a_variable_from_another_model():
    stranger = slope_model()["m"]
    with slope_model():
        with pytest.raises(ValueError, match="'m' in vars belongs to another model"):
            cc.FrozenCCStep([stranger])
        with pytest.raises(ValueError, match="'seen' in vars is observed"):
            cc.FrozenCCStep([pm.Bernoulli("seen", 0.5, observed=1)])


@pytest.mark.parametrize(
    ("start", "culprit"), [({"a": np.array(np.nan)}, "a"), ({"m": np.array(2)}, "m")]
)
def test_a_start_with_no_density(start, culprit):
    with (
        slope_model() as model,
        pytest.raises(ValueError, match=f"no finite log density.*'{culprit}'.*initvals"),
    ):
        run(cc.FrozenCCStep(["m"]), model, start=start)


@pytest.mark.parametrize("vector", [False, True])
def test_nan_in_the_data_of_one_model(vector):
    with pm.Model(), pytest.raises(ValueError, match="'y' uses contain NaN"):
        m, x = pm.Bernoulli("m", 0.5, shape=6 if vector else ()), np.where(X > 1, np.nan, X)
        pm.Normal("y", pt.switch(m, pm.Normal("b") * x, 0), observed=Y)
        cc.FrozenCCStep([m])


@pytest.mark.parametrize("highest", [3, 300])
def test_data_that_no_value_can_produce(highest):
    with (
        pm.Model(),
        pytest.raises(ValueError, match=r"impossible under every value of 'm'.*\['y'\]"),
    ):
        pm.Binomial("y", pm.DiscreteUniform("m", 1, highest), pm.Beta("p", 1, 1), observed=500)
        cc.FrozenCCStep(["m"])


def test_a_pseudo_prior_that_spills_warns_and_stays_exact():
    with pm.Model() as model:
        pm.HalfNormal("scale", 1 + pm.Bernoulli("m", 0.3))
        with pytest.warns(cc.PseudoPriorWarning, match="'scale' for m = 0 .* outside the support"):
            step = cc.FrozenCCStep(
                ["m"], pseudo_priors=[stats.norm(0.5, 1.2), stats.halfnorm(0, 2)]
            )
        assert_posterior(run(step, model), normalise(np.log([0.7, 0.3])))
        with pytest.raises(ValueError, match="100.0% of its draws outside"):
            cc.FrozenCCStep(["m"], pseudo_priors=[stats.norm(-9, 1)] * 2)


def test_an_index_that_nothing_depends_on():
    with (
        slope_model(),
        pytest.warns(UserWarning, match="Nothing in the model depends on the index 'idle'"),
    ):
        cc.FrozenCCStep([pm.Bernoulli("idle", 0.5)])


@pytest.mark.parametrize("shape", [(), (6,)])
@pytest.mark.parametrize("prior", [pm.Flat, pm.HalfFlat])
def test_an_improper_prior_that_only_some_values_use(prior, shape):
    with pm.Model(), pytest.raises(ValueError, match="'b' has an improper prior"):
        pm.Normal("y", pm.Bernoulli("m", 0.5, shape=shape) * prior("b", shape=shape), observed=Y)
        cc.FrozenCCStep(["m"])


@pytest.mark.parametrize(
    ("index", "options", "message"),
    [
        (lambda: pm.Poisson("m", 3), {"strategy": "all"}, "'m' has more than 1024 values"),
        (
            lambda: pm.Bernoulli("m", 0.5, shape=9),
            {"pseudo_priors": [N, N]},
            "not supported for 'm'",
        ),
    ],
)
def test_what_is_unsupported_is_refused_by_name(index, options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pm.Normal("y", index().sum(), observed=Y)
        cc.FrozenCCStep(["m"], **options)


def test_too_many_parameters_that_all_depend_on_each_other(monkeypatch):
    monkeypatch.setattr("pymc_cc._fitting.nested.hessian._MAX_ENTRIES", 1000)
    with pm.Model(), pytest.raises(ValueError, match=r"'big'.*would jump.*limit of 1e\+03 numbers"):
        effects = pm.Bernoulli("m", 0.5) * pm.Normal("big", shape=1500)
        pm.Normal("y", effects.sum(), observed=Y)
        cc.FrozenCCStep(["m"])


@pytest.mark.parametrize(
    ("drawn", "message"), [({"c": 1.0}, "some of"), ({"a": [1.0, 2.0]}, r"shape \(2,\) for 'a'")]
)
def test_a_users_sampler_that_returns_the_wrong_thing(drawn, message):
    with slope_model() as model, pytest.raises(ValueError, match=message):
        run(cc.CarlinChibStep(["m"], refresh=cc.ExactConditional(lambda *_: drawn)), model)
