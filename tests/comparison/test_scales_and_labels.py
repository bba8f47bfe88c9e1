"""Flat priors must be on one scale, and observed categories are known by their labels."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from multilevel import assert_close
from tables import BAMBIS_WARNINGS, TABLE, compared, half, normal

pytestmark = BAMBIS_WARNINGS
Y, LONG = TABLE["y"].to_numpy(), pytest.mark.long


def flat(family, link=None, response="y", name="Intercept"):
    priors = {
        "Intercept": normal(1, 2),
        "alpha" if family in ("gamma", "weibull") else "sigma": half(5),
    }
    priors = {"Intercept": normal(1)} if family == "bernoulli" else priors
    priors[name] = bmb.Prior("Flat" if name == "Intercept" else "HalfFlat", initval=2.0)
    return bmb.Model(f"{response} ~ 1", TABLE, family, priors, link)


def by_hand(family=pm.Normal, link=lambda x: x, y=Y, log_jacobian=None):
    with pm.Model() as model:
        family("y", link(pm.Flat("Intercept", initval=2)), pm.HalfNormal("sigma", 5), observed=y)
        if log_jacobian is not None:
            pm.Potential("jacobian", pt.constant(log_jacobian))
    return model


def in_logs():
    return by_hand(y=np.log(Y), log_jacobian=-np.log(Y).sum())


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (flat("gamma", "log"), flat("gamma", "identity")),
        lambda: (flat("gamma", "inverse"), flat("gaussian")),
        lambda: (flat("bernoulli", "logit", "yes"), flat("bernoulli", "probit", "yes")),
        lambda: (flat("gamma", "log", name="alpha"), flat("weibull", name="alpha")),
        lambda: (flat("gaussian"), by_hand(pm.LogNormal)),
        lambda: (by_hand(), by_hand(link=pt.exp)),
        lambda: (by_hand(), in_logs()),
        lambda: (by_hand(), by_hand(y=Y / 10, log_jacobian=-len(Y) * np.log(10))),
    ],
)
def test_a_flat_prior_on_two_scales_is_refused(pair):
    first, second = pair()
    with pytest.raises(ValueError, match="flat prior of .* another scale"):
        compared(first=first, second=second)


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (flat("gaussian", "log"), by_hand(link=pt.exp)),
        pytest.param(lambda: (by_hand(pm.LogNormal), in_logs()), marks=LONG),
    ],
)
def test_a_flat_prior_on_one_scale_cancels(pair):
    first, second = pair()
    assert_close(compared(first=first, second=second).bayes_factor("first", "second"), 0)


def categorical(table, formula="grade ~ 1", family="categorical"):
    return bmb.Model(formula, table, family, {"common": normal(1)})


def test_predictions_of_categories_are_mixed_by_their_labels():
    table = TABLE[(TABLE["grade"] != "high") | (TABLE.index % 4 == 0)]
    found = compared(ordered=categorical(table), sorted=categorical(table.astype({"grade": str})))
    predicted = found.posterior_predictive(1)
    for name, column in {"ordered": table["grade"], "sorted": table["grade"].astype(str)}.items():
        model = categorical(table.assign(grade=column))
        chances = model.predict(found.posteriors[name], inplace=False).posterior["p"]
        chances = chances.mean(["chain", "draw", "__obs__"]).sel(grade_dim=["low", "mid", "high"])
        draws = predicted["grade"].values[predicted["model"].values == name]
        shares = np.array([(draws == code).mean(1) for code in range(3)])
        assert (abs(shares.mean(1) - chances) < 4.5 * shares.std(1) / len(draws) ** 0.5).all()


@LONG
def test_success_and_failure_may_change_places():
    models = {x: categorical(TABLE, f"yes['{x}'] ~ x", "bernoulli") for x in ("yes", "no")}
    found = compared(**models, both=categorical(TABLE, "yes ~ x"))
    assert_close(found.bayes_factor("yes", "no"), 0)
    assert_close(found.bayes_factor("yes", "both"), 0)
    assert found.posterior_predictive(1).to_dataarray().mean() > 0.6


@LONG
def test_the_columns_of_a_multinomial_may_be_in_any_order():
    table = pd.DataFrame({"i": [1, 2, 0, 1], "j": [3, 2, 4, 4], "k": [9, 8, 9, 7]})
    models = {x: categorical(table, f"c({x}) ~ 1", "multinomial") for x in ("i, j, k", "i, k, j")}
    found = compared(**dict(reversed(models.items())))
    assert_close(found.bayes_factor(*models), 0)
    (predicted,) = found.posterior_predictive(1).values()
    means = predicted.mean(predicted.dims[:3]).to_series()
    assert means["i"] < means["j"] < means["k"] and means["k"] > 7


def test_equal_codes_for_other_labels_are_other_data():
    swapped = TABLE["grade"].cat.rename_categories(["high", "mid", "low"])
    with pytest.raises(ValueError, match="different observed data"):
        compared(first=categorical(TABLE), second=categorical(TABLE.assign(grade=swapped)))
