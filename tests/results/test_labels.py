"""A result that was sorted, cut down or renamed gives each element its own figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from harness import sample
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._sampler import recorded_elements

NAMES = ["e", "b", "f", "a", "d", "c"]
PRIOR = np.array([0.2, 0.3, 0.4, 0.5, 0.6, 0.7])
Y = np.array([1.3, -6.0, 1.0, 0.2, -5.0, 1.7])  # two are never on, and differ only in their chances
LOG_FACTORS = pd.Series(stats.norm.logpdf(Y, 2) - stats.norm.logpdf(Y), NAMES)
EXACT = special.expit(LOG_FACTORS + special.logit(PRIOR))


def sampled(n):
    with pm.Model(coords={"well": NAMES[:n]}) as model:
        m = pm.Bernoulli("m", PRIOR[:n], dims="well")
        pm.Normal("y", 2 * m, 1, observed=Y[:n])
        return model, sample(cc.FrozenCCStep([m]), 300, tune=10)


@pytest.fixture(scope="module")
def long():
    return sampled(6)[1]


@pytest.fixture(scope="module")
def short():
    return sampled(3)


def changed(result, change):
    """Change the posterior alone, as a user may."""
    posterior, statistics = (xr.Dataset(result[x].data_vars) for x in ("posterior", "sample_stats"))
    return xr.DataTree.from_dict({"posterior": change(posterior), "sample_stats": statistics})


CHANGES = {
    "sorted": (lambda x: x.sortby("well"), sorted(NAMES)),
    "cut and thinned": (
        lambda x: x.sel(well=["d", "e", "b"], draw=slice(5, None, 2)),
        ["d", "e", "b"],
    ),
    "one": (lambda x: x.sel(well="f"), ["f"]),
    "renamed": (lambda x: x.rename(well="site").assign_coords(site=range(6)), NAMES),
    "relabelled": (lambda x: x.sel(well=["c", "e"]).assign_coords(well=["e", "c"]), ["c", "e"]),
    "two that never change, exchanged": (lambda x: x.sel(well=list("edfabc")), list("edfabc")),
}


@pytest.mark.parametrize("change", CHANGES)
def test_each_element_keeps_its_chances(long, change):
    function, names = CHANGES[change]
    table = cc.inclusion_probabilities(changed(long, function), "m")
    np.testing.assert_allclose(table["probability"], EXACT[names], rtol=1e-5)


def test_short_tags_do_as_well(monkeypatch):
    monkeypatch.setattr(recorded_elements, "_LONG", 2)
    table = cc.inclusion_probabilities(sampled(6)[1].sel(well=sorted(NAMES)), "m")
    np.testing.assert_allclose(table["probability"], EXACT.sort_index(), rtol=1e-5)


def test_draws_that_were_rewritten_are_counted(long):
    flipped = changed(long, lambda x: 1 - x.sel(well=["e", "a"]))
    table = cc.inclusion_probabilities(flipped, "m")
    assert table.attrs["method"] == "visit counts"
    assert (abs(table["probability"] + EXACT[table.index] - 1) < 4.5 * table["mcse"]).all()


@pytest.mark.parametrize("labels", [["b", "f", "e"], [0, 1, 2]])
def test_weights_and_prior_odds_follow_the_elements(short, labels):
    model, result = short
    result = changed(result, lambda x: x.sel(well=["b", "f", "e"]).assign_coords(well=labels))
    for given in (model, None):
        factor = cc.bayes_factor(result, "m", [0, 0, 1], [0, 1, 0], model=given)
        assert factor.method == "importance weights"
        assert factor.log == pytest.approx(LOG_FACTORS["e"] - LOG_FACTORS["f"])


def test_some_elements_do_not_get_the_prior_odds_of_all(short):
    model, result = short
    for given, message in ((model, "only some elements"), (None, "prior odds")):
        with pytest.raises(ValueError, match=message):
            cc.bayes_factor(result.sel(well=["e", "f"]), "m", [0, 1], [0, 0], model=given)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [4, 3, 1, 0, 2], [0, 1, 3, 2, 4], [4, 1]])
def test_a_result_saved_without_tags(order):
    """Version 0.3 sampled ``Normal(wet * HalfNormal(2), 1)``, with ``wet ~ Bernoulli(0.5)``."""
    y, gap = np.array([2.9, -0.4, 1.1, 0.4, 1.9]), np.linspace(0.005, 9.995, 1000)[:, None]
    on, off = stats.norm.pdf(y, gap), stats.norm.pdf(y)
    exact = special.softmax(np.log(on + off).sum(1) - gap[:, 0] ** 2 / 8) @ (on / (on + off))
    path = Path(__file__).parents[1] / "data" / "result_v2.nc"
    with xr.open_datatree(path, engine="h5netcdf") as saved:
        table = cc.inclusion_probabilities(saved.isel(plot=order), "wet")
    assert (abs(table["probability"] - exact[order]) < 4.5 * table["mcse"]).all()
    assert (table.attrs["method"] == "Rao-Blackwellised") == (order == list(range(5)))
