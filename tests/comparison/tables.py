"""One table of data, and short ways to model it."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import pymc_cc as cc

# Bambi's own code draws these from pandas and PyMC.
BAMBIS_WARNINGS = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:The intercept is omitted"
)
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


def table_of(n_rows):
    rng, rows = np.random.default_rng(2), np.arange(n_rows)
    table = pd.DataFrame({"x": rng.normal(3, 0.5, n_rows), "z": rng.normal(size=n_rows)})
    table["a"], table["b"] = np.array(list("pqr"))[rows % 3], np.array(list("uv"))[rows % 2]
    table["g"] = rows * 4 // n_rows
    table["y"] = 5 + 0.4 * table["x"] + 0.5 * (table["a"] == "q") + rng.normal(size=n_rows)
    table["grade"] = pd.qcut(table["y"], 3, ["low", "mid", "high"])
    table["yes"] = np.where(table["y"] > table["y"].quantile(0.3), "yes", "no")
    return table


TABLE = table_of(36)


def normal(sigma, mu=0):
    return bmb.Prior("Normal", mu=mu, sigma=sigma)


def half(sigma):
    return bmb.Prior("HalfNormal", sigma=sigma)


def linear(formula, table=TABLE, priors=None, **options):
    """Return a model with known noise, whose posterior is normal if it has no groups."""
    usual = {"common": normal(2), "sigma": 1}
    if "~ 0" not in formula:
        usual["Intercept"] = normal(10)
    if "|" in formula:
        usual["group_specific"] = normal(half(0.5))
    return bmb.Model(formula, table, priors=usual | (priors or {}), **options)


def compared(*models, precision=0.1, **named):
    """Compare some models, of which formulas are their own names."""
    models = {formula: linear(formula) for formula in models} | named
    return cc.compare(models, draws=100, precision=precision, **QUIET)
