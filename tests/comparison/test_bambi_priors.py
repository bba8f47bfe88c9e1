"""prior_sensitivity() gives the factor of the models that Bambi makes with the new priors."""

import bambi as bmb
import numpy as np
import pytest
from tables import BAMBIS_WARNINGS, QUIET, TABLE, compared, half, linear, normal

import pymc_cc as cc

pytestmark = BAMBIS_WARNINGS
LONG = pytest.mark.long


def assert_row_is(found, pair, row, written):
    ours = cc.prior_sensitivity(found, *pair, {"new": row}, **QUIET).iloc[0]
    right = written.bayes_factor(*pair)
    error = np.hypot(ours["mcse"], right.log_mcse)
    assert abs(ours["log_bayes_factor"] - right.log) <= 4.5 * error + 1e-6
    assert abs(found.bayes_factor(*pair).log - right.log) > 9 * error


def two_formulas(main=None, of_sigma=None):
    priors = {"Intercept": normal(10), "common": normal(1)} | (main or {})
    priors["sigma"] = {"Intercept": normal(1), "common": normal(0.5)} | (of_sigma or {})
    full = bmb.Model(bmb.Formula("y ~ b", "sigma ~ b"), TABLE, priors=priors)
    full.set_alias({"sigma": {"b": "spread"}})
    models = cc.submodels(full)
    return compared(full=models["b + spread"], null=models["null"], precision=0.02)


@pytest.fixture(scope="module")
def distributional():
    return two_formulas()


@pytest.mark.parametrize(
    ("row", "main", "of_sigma"),
    [
        ({"common": normal(2)}, {"common": normal(2)}, {}),
        ({"sigma": {"b": normal(1)}}, {}, {"b": normal(1)}),
        pytest.param({"sigma": {"common": normal(1)}}, {}, {"common": normal(1)}, marks=LONG),
        pytest.param({"mu": {"b": normal(2)}, "b": normal(9)}, {"b": normal(2)}, {}, marks=LONG),
        pytest.param({"spread": normal(1)}, {}, {"b": normal(1)}, marks=LONG),
    ],
)
def test_each_formula_has_its_own_names(distributional, row, main, of_sigma):
    assert_row_is(distributional, ("full", "null"), row, two_formulas(main, of_sigma))


def test_an_intercept_that_had_the_common_prior_gets_the_new_one():
    def models(sigma):
        priors = {"common": normal(sigma), "sigma": 1}
        full = bmb.Model("y ~ x", TABLE, priors=priors, center_predictors=False)
        return compared(**cc.submodels(full), precision=0.02)

    assert_row_is(models(3), ("x", "null"), {"common": normal(1.5)}, models(1.5))


def test_a_number_fixes_a_parameter_of_the_family():
    def models(sigma):
        return compared(**cc.submodels(linear("y ~ x", priors={"sigma": sigma})), precision=0.02)

    assert_row_is(models(half(2)), ("x", "null"), {"sigma": 0.4}, models(0.4))


@LONG
def test_the_prior_of_a_gaussian_process():
    smooth = "hsgp(x, m=4, c=1.5)"

    def models(sigma):
        priors = {smooth: {"sigma": half(sigma), "ell": 1.0}}
        return compared(**cc.submodels(linear(f"y ~ {smooth}", priors=priors)), precision=0.02)

    assert_row_is(models(1), (smooth, "null"), {smooth: {"sigma": half(0.3)}}, models(0.3))


def test_a_prior_stays_with_its_units():
    def models(sigma):
        plain = linear("y ~ x", priors={"x": normal(sigma)})
        return compared(plain=plain, scaled=linear("y ~ scale(x)"), precision=0.02)

    with pytest.warns(UserWarning, match=r"'scale\(x\)' has other units.*under its own name"):
        assert_row_is(found := models(2), ("plain", "scaled"), {"x": normal(1)}, models(1))
    for row, error, message in [
        ({"I(x)": normal(1)}, ValueError, "could be for any of"),
        ({"center(x)": normal(1)}, ValueError, "no free variable or term"),
        ({"x": 0.5}, TypeError, "'x' cannot be fixed at 0.5"),
    ]:
        with pytest.raises(error, match=message):
            cc.prior_sensitivity(found, "plain", "scaled", {1: row})
