"""From one formula to inclusion factors and estimates, against the conjugate normal model."""

import pickle

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from models import linear_evidence
from scipy import special, stats

import pymc_cc as cc

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

RNG = np.random.default_rng(4)
X, A = RNG.normal(3, 1, 40), np.tile([0, 1], 20)
Y = 0.5 * X + 0.6 * A + RNG.normal(size=40)
DATA = pd.DataFrame({"y": Y, "x": X, "a": np.where(A, "q", "p"), "g": np.arange(40) % 5})
DATA["c"], DATA["z"] = RNG.choice(list("uvw"), 40), RNG.normal(size=40)
COLUMNS = {"x": X, "a": A, "x:a": X * A}
TERMS = {"null": [], "x": ["x"], "a": ["a"], "x + a": ["x", "a"], "x*a": ["x", "a", "x:a"]}
QUIET = {"random_seed": 1, "progressbar": False}


def normal(sigma):
    return bmb.Prior("Normal", mu=0, sigma=sigma)


def linear(formula, data=DATA, **options):
    priors = {"common": normal(2), "sigma": 1}  # which Bambi gives to the intercept too
    return bmb.Model(formula, data, priors=priors, **options)


def design(terms, width=2):
    return np.array([Y**0, *((COLUMNS[x] - COLUMNS[x].mean()) * width / 2 for x in terms)])


def exact_factor(first, second, width=2):
    logs = [[linear_evidence(Y, design(TERMS[x], width)) for x in side] for side in (first, second)]
    return np.subtract(*(special.logsumexp(side, b=1 / len(side)) for side in logs))


def assert_factor(row, exact):
    assert row["mcse"] < 0.02 and abs(row["log_bayes_factor"] - exact) <= 4.5 * row["mcse"] + 1e-6


@pytest.fixture(scope="module")
def models():
    return cc.submodels(linear("y ~ x*a"))


@pytest.fixture(scope="module")
def comparison(models):
    return cc.compare(models, draws=500, cores=1, **QUIET)


def test_which_submodels_there_are(models):
    assert list(models) == list(TERMS)
    three_way = cc.submodels(linear("y ~ x*a*z"))
    assert len(three_way) == 19 and {"x*a + z", "x*a + x*z", "x*a*z"} <= set(three_way)
    assert list(cc.submodels(linear("y ~ x*a + z"), keep="a:x")) == ["null", "z"]
    assert list(cc.submodels(linear("y ~ a/x"))) == ["null", "a", "a + a:x"]
    assert list(cc.submodels(linear("y ~ 0 + x + z"))) == ["x", "z", "x + z"]
    both = cc.submodels(bmb.Model(bmb.Formula("y ~ x", "sigma ~ a"), DATA))
    assert list(both) == ["null", "x", "sigma_a", "x + sigma_a"]


def test_rows_priors_and_coding_are_those_of_the_full_model():
    data = DATA.assign(z=DATA["z"].mask(DATA.index < 3))
    full = bmb.Model("y ~ 0 + c + a + z + offset(x) + (1|g)", data, dropna=True)
    small = cc.submodels(full, keep="c")["a"]
    assert not full.built
    for model in (full, small):
        model.build()
    ours, theirs = small.backend.model, full.backend.model
    assert [x.name for x in ours.free_RVs] == ["sigma", "c", "a", "1|g_sigma", "1|g_offset"]
    assert len(ours.coords["__obs__"]) == 37 and ours.coords["a_dim"] == ("q",)
    for name in ("a", "1|g_sigma"):
        assert ours[name].owner.inputs[-1].eval() == theirs[name].owner.inputs[-1].eval()
    assert "offset(x)" in small.formula.main


def test_one_reading_serves_the_submodels_that_were_left_as_they_are():
    models = cc.submodels(linear("y ~ x*a"))
    models["x"].set_priors({"x": normal(1)})
    found = cc.compare(models, cores=1, **QUIET)
    graphs = {name: x.estimator.graph for name, x in found._findings.entries.items()}
    assert [name for name in models if graphs[name] is not graphs["x*a"]] == ["x"]
    for name, width in {"x": 1, "a": 2, "null": 2}.items():
        log, error = found.table.loc[name, ["log_evidence", "log_mcse"]]
        assert abs(log - linear_evidence(Y, design(TERMS[name], width))) <= 4.5 * error + 1e-6


@pytest.mark.long
def test_multilevel_submodels_give_the_same_numbers_each_time_and_on_two_cores():
    models = cc.submodels(bmb.Model("y ~ x + a + (1|g)", DATA))
    first, *others = (cc.compare(models, cores=x, precision=0.03, **QUIET) for x in (1, 1, 2))
    assert all(other.table.equals(first.table) for other in others)
    assert len({id(x.estimator.graph) for x in others[0]._findings.entries.values()}) == 1


def test_refusals():
    wide = pd.DataFrame(RNG.normal(size=(60, 41)), columns=[f"x{i}" for i in range(41)])
    with pytest.raises(ValueError, match=r"(?s)more than 256.*FrozenCCStep"):
        cc.submodels(bmb.Model("x0 ~ " + " + ".join(wide.columns[1:]), wide))
    with pytest.raises(ValueError, match="'w' in keep is not a term"):
        cc.submodels(linear("y ~ x"), ["w"])
    with pytest.raises(TypeError, match="bambi.Model"):
        cc.submodels("y ~ x")


def test_inclusion_across_all_and_across_matched_models(comparison):
    table = cc.inclusion_bayes_factors(comparison)
    assert_factor(table.loc["a"], exact_factor(["a", "x + a", "x*a"], ["null", "x"]))
    assert_factor(table.loc["x:a"], exact_factor(["x*a"], ["null", "x", "a", "x + a"]))
    matched = cc.inclusion_bayes_factors(comparison, matched=True)
    assert_factor(matched.loc["a"], exact_factor(["a", "x + a"], ["null", "x"]))
    assert_factor(matched.loc["x:a"], exact_factor(["x*a"], ["x + a"]))
    assert matched["prior"].tolist() == pytest.approx([0.4, 0.4, 0.2])
    grouped = cc.inclusion_bayes_factors(comparison, groups={"it": "a : x"})
    assert grouped.loc["it"].equals(table.loc["x:a"])


def test_sensitivity_of_an_inclusion_factor(comparison):
    priors = {width: {"common": normal(width)} for width in (1, 4)}
    table = cc.prior_sensitivity(comparison, "x:a", priors=priors, matched=True, **QUIET)
    for width in priors:
        assert_factor(table.loc[width], exact_factor(["x*a"], ["x + a"], width))
    assert table.attrs["key_used"] == 2 and "Normal(0, s)" in table.attrs["varied"]
    with pytest.raises(ValueError, match="not among the terms"):
        cc.prior_sensitivity(comparison, "z", priors=priors)


@pytest.mark.long
def test_estimates_given_inclusion_and_averaged(comparison, models):
    table = cc.summary(pickle.loads(pickle.dumps(comparison)))
    assert table.index.tolist() == ["Intercept", "x", "a[q]", "x:a[q]"]
    weights = special.softmax([linear_evidence(Y, design(x)) for x in TERMS.values()])
    rows = []
    for weight, terms in zip(weights, TERMS.values()):
        covariance = np.linalg.inv(design(terms) @ design(terms).T + np.eye(len(terms) + 1) / 4)
        if "a" in terms:
            i = 1 + terms.index("a")
            rows.append((weight, (covariance @ design(terms) @ Y)[i], covariance[i, i] ** 0.5))
    weight, mean, sd = np.array(rows).T
    given, found = weight / weight.sum(), table.loc["a[q]"]
    assert found["probability"] == pytest.approx(weight.sum(), abs=0.005)
    assert abs(found["mean"] - given @ mean) <= 4.5 * found["mcse"] < 0.1
    assert abs(found["averaged_mean"] - weight @ mean) <= 4.5 * found["mcse"]
    assert found["sd"] == pytest.approx((given @ (sd**2 + (mean - given @ mean) ** 2)) ** 0.5, 0.1)
    inside = (
        given
        @ np.diff([stats.norm.cdf(found[x], mean, sd) for x in ("hdi_low", "hdi_high")], axis=0)[0]
    )
    assert inside == pytest.approx(0.95, abs=0.025)

    ax = cc.plot_effects(comparison, var_names="a:x")
    assert [x.get_text() for x in ax.get_yticklabels()] == ["x:a[q]"]
    plt.close("all")
    assert set(comparison.posteriors["x"]["posterior"]) == {"Intercept", "x"}
    new = pd.DataFrame({"x": [X.mean()]})
    predicted = models["x"].predict(comparison.posteriors["x"], data=new, inplace=False)
    assert float(predicted.posterior["mu"].mean()) == pytest.approx(Y.sum() / 40.25, abs=0.03)


@pytest.mark.long
def test_a_term_is_the_same_however_it_is_spelled():
    formulas = {"x": "y ~ x", "x + a": "y ~ C(a) + x", "x*a": "y ~ x*a", "a*x": "y ~ a*I(x)"}
    found = cc.compare(
        {name: linear(x) for name, x in formulas.items()}, draws=100, precision=0.015, **QUIET
    )
    table = cc.inclusion_bayes_factors(found)
    assert table.index.tolist() == ["C(a)", "x:a"]
    assert_factor(table.loc["x:a"], exact_factor(["x*a"], ["x", "x + a"]))
    assert len(cc.summary(found)) == 4
    # A number is not a factor, and a coefficient in other units is another parameter.
    others = ["y ~ g + x", "y ~ C(g) + scale(x)"]
    found = cc.compare({x: linear(x) for x in others}, draws=100, precision=0.015, **QUIET)
    assert cc.inclusion_bayes_factors(found).index.tolist() == ["g", "C(g)"]
    assert cc.summary(found).loc[["x", "scale(x)"], "averaged_mean"].isna().all()
