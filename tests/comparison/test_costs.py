"""Posteriors hold nothing for each row, and predictions compile nothing."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats
from tables import BAMBIS_WARNINGS, TABLE, compared

import pymc_cc as cc

pytestmark = BAMBIS_WARNINGS


def test_values_for_each_row_are_computed_only_when_asked_for():
    found = compared("y ~ 1", "y ~ x")
    means = cc.summary(found, var_names="mu")["mean"]
    assert all("__obs__" not in x.posterior.dims for x in found.posteriors.values())
    level, slope = cc.summary(found)["averaged_mean"]
    assert np.allclose(means, level + slope * TABLE["x"])


def test_predictions_are_not_compiled_and_keep_to_their_bounds(monkeypatch):
    models = {}
    for rate in 1.0, 1.5:
        with pm.Model() as models[str(rate)]:
            y = pm.Truncated("y", pm.Poisson.dist(rate), 1, 3, observed=np.tile([1, 2, 1, 3], 5))
            pm.Deterministic("total", y.sum())
    found = compared(**models)
    monkeypatch.setattr(type(pytensor.function([], [], mode="FAST_COMPILE")), "__init__", None)
    predicted = found.posterior_predictive(1)
    assert (predicted["total"] == predicted["y"].sum("y_dim_0")).all()
    for name in models:
        draws = predicted["y"].values[predicted["model"].values == name].ravel()
        chances = stats.poisson.pmf([1, 2, 3], float(name))
        shares = np.bincount(draws)[1:] / len(draws)
        assert shares == pytest.approx(chances / chances.sum(), abs=4.5 * 0.5 / len(draws) ** 0.5)
