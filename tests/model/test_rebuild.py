"""Another prior must give the model that the user would have written with it."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.distributions import transforms
from scipy import integrate, stats

import pymc_cc as cc
from pymc_cc._model import as_sampled, read_model, rebuilt
from pymc_cc._model.reading.variables import links

IN_ORDER = {"transform": transforms.ordered, "initval": [1, 2]}
CHANGES = {
    "loses its bound": (pm.HalfNormal, IN_ORDER, lambda: pm.Normal.dist(shape=2), ["ordered"]),
    "gains a bound": (
        pm.Normal,
        IN_ORDER | {"initval": [-2, 1]},
        lambda: pm.Beta.dist(2, 2, shape=2),
        ["logodds", "ordered"],
    ),
    "another map was no constraint": (
        pm.HalfNormal,
        {"default_transform": transforms.log_exp_m1},
        lambda: pm.Normal.dist(shape=2),
        [],
    ),
    "the user's bounds stay": (
        pm.Normal,
        {"transform": transforms.Interval(-1, 3)},
        lambda: pm.Cauchy.dist(0, 1, shape=2),
        ["interval"],
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_new_prior_has_its_own_transform_and_a_valid_start(name):
    family, options, new, expected = CHANGES[name]
    with pm.Model() as model:
        x = family("x", shape=2, **options)
    copy = rebuilt(model, {}, {x: new()})
    assert [link.name for link in links(copy.rvs_to_transforms[copy["x"]])] == expected
    assert all(np.isfinite(value).all() for value in copy.initial_point().values())


@pytest.mark.long
def test_a_wider_prior_that_makes_a_child_invalid():
    with pm.Model() as model:
        chance = pm.Normal("chance", 0.5, 0.04)
        pm.Normal("y", [chance, pm.Bernoulli("k", chance)], [0.02, 1], observed=[0.5, 0.5])
    with pm.Model() as null:
        pm.Normal("y", 0.5, 1, observed=[0.5, 0.5])
    options = {"random_seed": 1, "progressbar": False}
    comparison = cc.compare({1: model, 0: null}, precision=0.02, **options)
    priors = {"wide": {"chance": pm.Normal.dist(0.5, 0.6)}}
    row = cc.prior_sensitivity(comparison, 1, 0, priors, **options).iloc[0]
    inside = integrate.quad(stats.norm(0.5, 0.6).pdf, 0, 1)[0]
    exact = -np.log(np.hypot(0.6, 0.02) * inside) - 1 / 8
    assert row["log_bayes_factor"] == pytest.approx(exact, abs=4.5 * row["mcse"])


@pytest.mark.long
@pytest.mark.parametrize("name", ["level", "unread", "by_state"])
def test_other_priors_when_states_are_summed_out(name):
    def build(wide):
        width = {x: 1.2 if x == wide else 1.0 for x in ("level", "unread", "by_state")}
        with pm.Model() as model:
            state = pm.Bernoulli("state", 0.5, shape=8)
            pm.Normal("unread", 0, width["unread"])
            shift = pm.Normal("by_state", 0 if wide == "by_state" else state[0], width["by_state"])
            mean = state * pm.Normal("level", 0, width["level"]) + shift
            pm.Normal("y", mean, observed=np.linspace(-1, 2, 8))
        return model

    options = {"random_seed": 1, "progressbar": False}
    with pm.Model() as null:
        pm.Normal("y", observed=np.linspace(-1, 2, 8))
    comparison = cc.compare(
        {"old": build(None), "new": build(name), "null": null}, precision=0.02, **options
    )
    priors = {"wide": {name: pm.Normal.dist(0, 1.2)}}
    row = cc.prior_sensitivity(comparison, "old", "null", priors, **options).iloc[0]
    written = comparison.bayes_factor("new", "null")
    error = np.hypot(row["mcse"], written.log_mcse)
    assert row["log_bayes_factor"] == pytest.approx(written.log, abs=4.5 * error)
    assert row["refitted"] == (name == "by_state")


@pytest.fixture
def model_and_record():
    with pm.Model(coords={"gene": list("abc")}) as model:
        pm.Bernoulli("m", pm.Data("p", [0.1, 0.2, 0.3], dims="gene"), dims="gene")
    return model, xr.Dataset({"p": ("gene", [0.1, 0.2, 0.3])}, {"gene": list("abc")})


@pytest.mark.parametrize("labels", ["cab", "ca"])
def test_a_sorted_or_subset_result_leaves_the_model_alone(model_and_record, labels):
    model, record = model_and_record
    assert as_sampled(model, {"constant_data": record.sel(gene=list(labels))}) is model


def test_a_variable_that_predictions_have_listed_twice_counts_once():
    with pm.Model() as model:
        model.observed_RVs.append(pm.Normal("y", pm.Normal("mu"), observed=1.0))
    assert len(rebuilt(model, {}).observed_RVs) == 1
    assert not read_model(model).has_grown


def test_predictions_do_not_set_the_length_of_a_dim(model_and_record):
    model, record = model_and_record
    pm.set_data({"p": [0.5]}, model, coords={"gene": ["z"]})
    later = xr.Dataset({"p": ("gene", [0.5])})
    copy = as_sampled(model, {"constant_data": record, "predictions_constant_data": later})
    assert copy.initial_point()["m"].shape == (3,)
    assert copy["p"].get_value().tolist() == [0.1, 0.2, 0.3]
