"""Where no density is found, the error names the true cause, and its remedy works."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from multilevel import assert_close
from scipy import stats

import pymc_cc as cc
from pymc_cc._model import Index, ModelGraph, impossible_error

SEEN = np.array([0.5, 0.2, 1.0])


def evidence(model):
    return cc.evidence(model, random_seed=1, progressbar=False, precision=0.03)


def truncated_evidence(lower, upper, y=SEEN):
    """Of standard normal means that are cut to some bounds, and seen with unit noise."""
    before, after = stats.norm(), stats.norm(y / 2, 0.5**0.5)
    kept = [x.cdf(upper) - x.cdf(lower) for x in (before, after)]
    return np.sum(stats.norm.logpdf(y, 0, 2**0.5) + np.log(kept[1] / kept[0]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_bambis_automatic_priors_for_a_truncated_response():
    table = pd.DataFrame({"y": SEEN, "x": [0.0, 1, 2]})
    own = {"Intercept": bmb.Prior("Normal", mu=0, sigma=1), "sigma": 1}
    for name, priors in ("sigma", None), ("x", own):
        with pytest.raises(ValueError, match=f"'{name}' has a parameter that is NaN.*priors="):
            evidence(bmb.Model("truncated(y, 0) ~ x", table, priors=priors))
    means = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    exact = np.log((stats.norm.pdf(SEEN, means) / stats.norm.cdf(means)).prod(1).mean())
    assert_close(evidence(bmb.Model("truncated(y, 0) ~ 1", table, priors=own)), exact)


@pytest.mark.parametrize(("side", "infinity"), [("lower", -np.inf), ("upper", np.inf)])
def test_a_one_sided_bound_that_is_infinite_for_some_elements(side, infinity):
    bound = {side: np.array([0, 0, infinity])}
    with pm.Model() as model:
        pm.Normal("y", pm.TruncatedNormal("x", 0, 1, **bound), observed=SEEN)
    with pytest.raises(ValueError, match="'x' is bounded on one side.*a variable of their own"):
        evidence(model)
    with pm.Model() as model:
        parts = pm.TruncatedNormal("x", 0, 1, shape=2, **{side: 0}), pm.Normal("free", shape=1)
        pm.Normal("y", pm.math.concatenate(parts), observed=SEEN)
    assert_close(evidence(model), truncated_evidence(**{"lower": -np.inf, "upper": np.inf} | bound))


@pytest.mark.parametrize("n_copies", [1, pytest.param(5, marks=pytest.mark.long)])
def test_two_sided_bounds_of_which_some_are_infinite(n_copies):
    rows = [[0, -np.inf, -1, -np.inf], [np.inf, 1, 2, np.inf], [0.5, 0.2, 1, -1]]
    lower, upper, y = np.tile(rows, n_copies)
    with pm.Model() as model:
        pm.Normal("y", pm.TruncatedNormal("x", 0, 1, lower=lower, upper=upper), observed=y)
    assert_close(evidence(model), truncated_evidence(lower, upper, y))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: pm.Poisson("y", pm.HalfNormal("x"), observed=-1), "data are impossible.*'y'"),
        (lambda: pm.Uniform("y", 0, pm.Uniform("x"), observed=0.9), "seem to be impossible.*'y'"),
        (lambda: pm.Normal("x", 0, pm.Normal("scale")), r"^No point.*prior of \['x'\]"),
        (lambda: pm.Normal("y", pm.Normal("x"), observed=0), "^The fit failed"),
    ],
)
def test_the_data_are_called_impossible_only_if_they_are(write, message):
    with pm.Model() as model:
        write()
    graph = ModelGraph(model)
    with pytest.raises(ValueError, match=message):
        raise impossible_error(graph, Index(graph, []))
