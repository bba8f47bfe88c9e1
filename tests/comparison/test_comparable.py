"""compare() refuses models that have no Bayes factor, and accepts the same data in any order."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from models import linear_evidence
from multilevel import assert_close
from pymc.distributions import transforms
from scipy import stats

import pymc_cc as cc

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

COUNTS = np.array([0, 2, 1, 5, 0, 3])
SIZES = np.array([0.4, 2.2, 1.3, 5.0, 0.7, 3.1])
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=20), "sick": np.repeat([0, 1], 10), "n": 3})
TABLE["y"], TABLE["old"] = TABLE["x"] + RNG.normal(size=20), np.tile([0, 1], 10)
TABLE["status"], TABLE["w"] = np.where(TABLE["y"] > 1, "right", "none"), 1.0 + TABLE["old"]
TABLE["u"], TABLE["v"] = TABLE["x"].mask(TABLE.index < 2), TABLE["x"].mask(TABLE.index.isin([5, 6]))
NORMAL = bmb.Prior("Normal", mu=0, sigma=2)


def compare(first, second):
    return cc.compare(
        {"a": first, "b": second}, random_seed=1, progressbar=False, draws=200, precision=0.02
    )


def observing(family, y, *parameters, jacobian=None, **options):
    with pm.Model() as model:
        family("y", *parameters, observed=y, **options)
        if jacobian is not None:
            pm.Potential("jacobian", pt.constant(jacobian))
    return model


def linear(formula, data=TABLE, **options):
    priors = {"Intercept": NORMAL} | ({} if formula.endswith("1") else {"common": NORMAL})
    return bmb.Model(formula, data, priors=priors | {"sigma": 1}, **options)


def logistic(formula, data=TABLE, family="bernoulli"):
    return bmb.Model(formula, data, family=family, dropna=True)


def of_people(people):
    with pm.Model(coords={"person": people}) as model:
        pm.Bernoulli("y", 0.5, observed=[0, 0, 1], dims="person")
    return model


def flat(transform=None, cut=None):
    with pm.Model() as model:
        x = pm.Flat("x", default_transform=transform, initval=0.5)
        if cut is not None:
            pm.Potential("cut", pt.switch(x > cut, 0, -np.inf))
        pm.Normal("y", x, 0.1, observed=0.5)
    return model


REFUSED = {
    "a probability, and model 'b' a density": [
        lambda: (observing(pm.Poisson, COUNTS, 2), observing(pm.Normal, COUNTS[::-1], 2, 1)),
        lambda: (logistic("sick ~ x"), linear("sick ~ x")),
        lambda: (
            observing(pm.HurdleGamma, COUNTS * 1.0, 0.5, 2, 1),
            observing(pm.Normal, COUNTS, 2, 1),
        ),
    ],
    "as censored, and model 'b' as exact": [
        lambda: (
            observing(pm.Censored, SIZES, pm.Normal.dist(2), None, 5),
            observing(pm.Normal, SIZES, 2),
        ),
        lambda: (
            observing(pm.Censored, COUNTS, pm.Poisson.dist(2), None, 5),
            observing(pm.Poisson, COUNTS, 2),
        ),
        lambda: (linear("censored(y, status) ~ x"), linear("y ~ x")),
    ],
    "different weights": [
        lambda: (observing(pm.Normal, SIZES, total_size=60), observing(pm.Normal, SIZES)),
        lambda: (linear("weighted(y, w) ~ x"), linear("y ~ x")),
    ],
    "keep different rows": [
        lambda: (logistic("sick ~ u"), logistic("sick ~ v")),
        lambda: (of_people(["Ann", "Bo", "Di"]), of_people(["Ann", "Cy", "Di"])),
        lambda: tuple(logistic(f"sick ~ {x}", TABLE[["sick", x]].dropna()) for x in "uv"),
    ],
    "with 18 and 20 rows": [lambda: (logistic("sick ~ u"), logistic("sick ~ x"))],
    "the same values, but in other rows": [lambda: (logistic("sick ~ x"), logistic("old ~ x"))],
    "numbers of trials": [
        lambda: tuple(logistic(f"p(sick, {n}) ~ x", family="binomial") for n in ("n", 4))
    ],
    "'b' has them on a log scale.*lognormal family.*Jacobian": [
        lambda: (observing(pm.Normal, SIZES), observing(pm.Normal, np.log(SIZES))),
        lambda: (observing(pm.Normal, SIZES), observing(pm.Normal, np.log10(SIZES), jacobian=1.0)),
    ],
    "in other units": [
        lambda: (observing(pm.Normal, SIZES), observing(pm.Normal, stats.zscore(SIZES)))
    ],
    "other bounds": [
        lambda: (flat(transforms.Interval(-1, 1)), flat(transforms.Interval(-10, 10))),
        lambda: (flat(cut=0.0), flat()),
        lambda: (flat(cut=0.0), flat(cut=0.2)),
    ],
}


@pytest.mark.parametrize(
    ("message", "pair"), [(message, x) for message, pairs in REFUSED.items() for x in pairs]
)
def test_refusals(message, pair):
    with pytest.raises(ValueError, match=message):
        compare(*pair())


def test_the_remedy_for_a_log_scale_gives_the_lognormal_model():
    with pm.Model() as logs:
        pm.Potential("jacobian", -pm.Normal("y", observed=np.log(SIZES)).sum())
    found = compare(observing(pm.LogNormal, SIZES), logs)
    assert abs(found.bayes_factor("a", "b").log) < 1e-6
    with pytest.raises(ValueError, match="another scale"):
        found.posterior_predictive()


def test_a_censored_zero_is_a_hurdles_zero():
    y = COUNTS * 1.0
    tobit = observing(pm.Censored, y, pm.Normal.dist(1, 2), 0, None)
    factor = compare(tobit, observing(pm.HurdleLogNormal, y, 0.5, 0, 1)).bayes_factor("a", "b")
    exact = 2 * stats.norm.logcdf(-0.5) + stats.norm.logpdf(y[y > 0], 1, 2).sum()
    exact -= 6 * np.log(0.5) + stats.lognorm.logpdf(y[y > 0], 1).sum()
    assert factor.log == pytest.approx(exact, abs=1e-5)


def test_flat_priors_with_the_same_bounds_cancel():
    found = compare(flat(transforms.Interval(-1, 1)), flat(transforms.Interval(-1, 1)))
    assert_close(found.bayes_factor("a", "b"), 0)


def test_values_in_another_order_get_a_note():
    found = compare(observing(pm.Normal, SIZES), observing(pm.Normal, SIZES[::-1]))
    factor = found.bayes_factor("a", "b")
    assert abs(factor.log) < 1e-9 and "another order" in factor.notes[0]


@pytest.mark.parametrize("reset", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_sorted_table_holds_the_same_data(reset):
    ordered = TABLE.sort_values("x", ignore_index=reset)
    found = compare(linear("y ~ 1"), linear("y ~ x", ordered))
    y, x = TABLE["y"].to_numpy(), (TABLE["x"] - TABLE["x"].mean()).to_numpy()
    factor = found.bayes_factor("b", "a")
    assert_close(factor, linear_evidence(y, [y**0, x]) - linear_evidence(y, [y**0]))
    assert not factor.notes
    if reset:
        predicted = found.posterior_predictive(1)["y"].mean(["chain", "draw"])
        assert np.corrcoef(predicted, x)[0, 1] > 0.95
