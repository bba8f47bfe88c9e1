"""Bambi models, built or not, with or without their fits."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from models import linear_evidence
from multilevel import assert_close, normal_evidence

import pymc_cc as cc

# Bambi's own code draws these from pandas and PyMC.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(5, 1, 60), "g": np.arange(60) // 6, "c": list("abc") * 20})
DATA["y"] = 0.3 * DATA["x"] + RNG.normal(0, 0.6, 10)[DATA["g"]] + RNG.normal(size=60)
Y, CENTRED = DATA["y"].to_numpy(), (DATA["x"] - DATA["x"].mean()).to_numpy()
NORMAL = bmb.Prior("Normal", mu=0, sigma=2)
PRIORS = {
    "Intercept": NORMAL,
    "common": NORMAL,
    "group_specific": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1)),
    "sigma": 1.0,
}


def fit(model):
    options = {"tune": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return model.fit(500, inference_method="pymc", target_accept=0.95, **options)


def test_unbuilt_models_are_compared_and_left_unbuilt(pymc_log):
    models = {formula: bmb.Model(formula, DATA, priors=PRIORS) for formula in ("y ~ 1", "y ~ x")}
    found = cc.compare(models, random_seed=1, progressbar=False, draws=100, precision=0.02)
    level = linear_evidence(Y, [Y**0])
    assert_close(found.bayes_factor("y ~ x", "y ~ 1"), linear_evidence(Y, [Y**0, CENTRED]) - level)
    assert not any(model.built for model in models.values())
    assert "automatic priors" not in pymc_log.text
    assert "Intercept" in found.posteriors["y ~ 1"]["posterior"]
    assert cc.inclusion_bayes_factors(found).index.tolist() == ["x"]
    priors = {"narrow": {"x": pm.Normal.dist(0, 0.5)}}
    row = cc.prior_sensitivity(found, "y ~ x", "y ~ 1", priors, random_seed=1).iloc[0]
    exact = linear_evidence(Y, [Y**0, CENTRED / 4]) - level
    assert abs(row["log_bayes_factor"] - exact) <= 4.5 * row["mcse"]


@pytest.mark.long
def test_a_mixed_model_with_its_fit():
    """Its draws have the intercept uncentred, and the offsets dropped."""
    model = bmb.Model("y ~ x + c + (1|g)", DATA, priors=PRIORS)
    found = cc.evidence(model, fit(model), random_seed=1, progressbar=False, precision=0.01)
    design = np.column_stack([Y**0, CENTRED, *((DATA["c"] == x) - 1 / 3 for x in "bc")])
    same_group = np.equal.outer(*[DATA["g"].to_numpy()] * 2) * 1.0
    assert_close(found, normal_evidence(Y, same_group, np.eye(60) + 4 * design @ design.T))
    assert found.method == "bridge sampling"


@pytest.mark.long
def test_a_categorical_model_with_automatic_priors(pymc_log):
    model = bmb.Model("c ~ x + y", DATA, family="categorical")
    models = {"fitted": (model, fit(model)), "alone": model}
    comparison = cc.compare(models, random_seed=1, progressbar=False, precision=0.01)
    found = comparison.bayes_factor("fitted", "alone")
    assert_close(found, 0)
    assert found.method == "bridge sampling" and pymc_log.text.count("automatic priors") == 1


@pytest.mark.long
def test_another_formulas_fit_is_refused():
    small, large = (bmb.Model(formula, DATA, priors=PRIORS) for formula in ("y ~ 1", "y ~ x"))
    with pytest.raises(ValueError, match="another model"):
        cc.evidence(small, fit(large))


@pytest.mark.long
@pytest.mark.parametrize("noncentered", [True, False])
def test_other_priors_as_bambi_writes_them(noncentered):
    models = cc.submodels(bmb.Model("y ~ x + (1|g)", DATA, priors=PRIORS, noncentered=noncentered))
    found = cc.compare(models, random_seed=1, progressbar=False, precision=0.02)
    spread = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=0.5))
    priors = {"narrow": {"I(x)": bmb.Prior("Normal", mu=0, sigma=0.5), "(1 | g)": spread}}
    row = cc.prior_sensitivity(found, "x", "null", priors, random_seed=1, progressbar=False).iloc[0]
    same_group = np.equal.outer(*[DATA["g"].to_numpy()] * 2) / 4
    rest = np.eye(60) + 4
    exact = normal_evidence(Y, same_group, rest + np.outer(CENTRED, CENTRED) / 4)
    exact -= normal_evidence(Y, same_group, rest)
    assert abs(row["log_bayes_factor"] - exact) <= 4.5 * row["mcse"] < 0.2


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "family", "parameter"),
    [("y ~ x + (c|g)", "gaussian", "mu"), ("c ~ x + y", "categorical", "p")],
)
def test_bambi_predicts_from_the_posteriors(formula, family, parameter):
    models = cc.submodels(bmb.Model(formula, DATA.assign(g=DATA["g"] // 4), family=family))
    models = {name: models[name] for name in ("null", "x")}
    found = cc.compare(models, random_seed=1, progressbar=False, draws=20, precision=0.1)
    means = [
        models[name].predict(found.posteriors[name], inplace=False).posterior[parameter].values
        for name in found.table.index
    ]
    averaged = np.tensordot(found.table["probability"], np.mean(means, (1, 2)), 1)
    assert np.allclose(cc.summary(found, var_names=parameter)["mean"], averaged.ravel())
    assert cc.summary(found, var_names="x")["probability"].lt(1).all()
    assert found.posterior_predictive(1).sizes["__obs__"] == 60
