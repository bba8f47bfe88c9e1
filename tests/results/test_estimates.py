"""Probabilities, Bayes factors, diagnostics and plots."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from harness import assert_mean, run, sample, values
from models import SLOPE_EVIDENCE, X, Y, linear_evidence, scale_model, slope_model
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._numerics.weights import pareto_shape

LOG_FACTOR = SLOPE_EVIDENCE[1] - SLOPE_EVIDENCE[0]


@pytest.fixture(scope="module")
def fitted():
    with slope_model(0.3) as model:
        step = cc.FrozenCCStep(["m"])
        return model, step, sample(step, 2000)


def assert_close(factor, exact, largest_error):
    assert 0 < factor.log_mcse < largest_error and not factor.problems
    assert abs(factor.log - exact) <= 4.5 * factor.log_mcse


def posterior_only(m):
    chains = {"chain": np.arange(len(m)), "draw": np.arange(m.shape[1])}
    return xr.DataTree.from_dict({"posterior": xr.Dataset({"m": (["chain", "draw"], m)}, chains)})


@pytest.mark.parametrize("part", [{}, {"draw": slice(None, None, 5)}, {"chain": [1]}, {"chain": 0}])
def test_estimates_survive_thinning_and_selection(fitted, part):
    model, _, idata = fitted
    idata = idata.sel(**part)
    table, exact = (
        cc.model_probabilities(idata, "m"),
        special.expit(LOG_FACTOR + special.logit(0.3)),
    )
    assert table.attrs["method"] == "Rao-Blackwellised"
    assert table.columns.tolist() == ["probability", "mcse", "frequency", "ess", "r_hat"]
    assert abs(table.loc[1, "probability"] - exact) <= 4.5 * table.loc[1, "mcse"]
    assert table.loc[1, "mcse"] < 0.3 * np.sqrt(exact * (1 - exact) / table.loc[1, "ess"])
    factor = cc.bayes_factor(idata, model["m"], 1, 0, model=model)
    assert_close(factor, LOG_FACTOR, 0.01)
    assert factor.value == pytest.approx(np.exp(factor.log))
    assert "m = 1 against m = 0" in repr(factor)
    assert cc.diagnose(idata, "m").status == "ok"


def test_statistics_saved_by_the_first_release_still_open():
    with xr.open_datatree(
        Path(__file__).parents[1] / "data" / "result_v1.nc", engine="h5netcdf"
    ) as saved:
        assert_close(cc.bayes_factor(saved, "m", 1, 0, prior_odds=1), LOG_FACTOR, 0.02)
        assert cc.model_probabilities(saved, "m").attrs["method"] == "Rao-Blackwellised"


def test_another_samplers_result_gets_visit_counts():
    result = posterior_only(np.random.default_rng(1).binomial(1, 0.3, (2, 2000)))
    with pytest.warns(UserWarning, match="visit counts"):
        table = cc.model_probabilities(result, "m")
    assert "visit counts" in repr(table)
    assert table.loc[1, "mcse"] == pytest.approx(np.sqrt(0.21 / 4000), rel=0.15)
    assert_close(cc.bayes_factor(result, "m", 1, 0, prior_odds=1), special.logit(0.3), 0.05)


@pytest.mark.parametrize("chains", [[0, 0], [0, 1]])
def test_an_index_that_never_moves_gets_no_error_bar(chains):
    result = posterior_only(np.repeat(np.array(chains)[:, None], 500, 1))
    with pytest.warns(cc.UnreliableEstimateWarning, match="stuck"):
        assert cc.model_probabilities(result, "m")["mcse"].isna().all()
    with pytest.warns(cc.UnreliableEstimateWarning, match="cannot support"):
        assert "not measured" in repr(cc.bayes_factor(result, "m", 1, 0, prior_odds=1))
    assert not cc.diagnose(result, "m").ok


def test_prior_odds_under_a_hyperprior():
    with pm.Model() as model:
        m = pm.Bernoulli("m", pm.Beta("w", 1, 4))
        pm.Normal("y", pm.Normal("a", 0, 2) + m * pm.Normal("b", 0, 2) * X, 1, observed=Y)
        assert_close(cc.bayes_factor(run(cc.FrozenCCStep([m]), model), "m", 1, 0), LOG_FACTOR, 0.01)


def decisive_model():
    y = np.random.default_rng(4).normal(1.5, 1, 400)
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Bernoulli("m", 0.5) * pm.Normal("mu", 0, 2), pm.HalfNormal("sd", 2), observed=y
        )
    sds = np.linspace(0.7, 2.5, 2000)
    spread = -399 * np.log(sds) - 200 * y.var() / sds**2 - sds**2 / 8
    evidence = [
        special.logsumexp(spread + stats.norm.logpdf(y.mean(), 0, np.hypot(k, sds / 20)))
        for k in (0, 2)
    ]
    return model, evidence[1] - evidence[0]


def test_a_huge_bayes_factor_needs_no_visit():
    model, exact = decisive_model()
    result = run(cc.FrozenCCStep(["m"], model=model), model, 1000)
    assert exact > 200 and values(result, "m").all()
    assert_close(cc.bayes_factor(result, "m", 1, 0, model=model), exact, 0.02)
    diagnosis = cc.diagnose(result, "m")
    assert diagnosis.status == "dominated" and "m = 1 truly dominates" in repr(diagnosis)


@pytest.mark.long
def test_a_shared_variable_left_to_another_step_hides_a_huge_factor():
    with decisive_model()[0] as model:
        result = run([cc.FrozenCCStep(["m", "mu"]), pm.Slice([model["sd"]])], model, 600)
        with pytest.warns(cc.UnreliableEstimateWarning, match="cannot support"):
            assert cc.bayes_factor(result, "m", 1, 0).log_mcse == np.inf


@pytest.mark.long
def test_a_bayes_factor_beside_another_step():
    model, exact, _ = scale_model()
    with model:
        result = run(
            [cc.FrozenCCStep(["m", "flat", "tilt"]), pm.Slice([model["scale"]])], model, 1000
        )
        assert_close(cc.bayes_factor(result, "m", 1, 0), np.log(exact[1] / exact[0]), 0.03)


@pytest.mark.parametrize(
    "bad", [stats.norm(0, 0.25), stats.norm(3.5, 1)], ids=["narrow", "shifted"]
)
def test_bad_pseudo_priors_are_reported(bad):
    with pm.Model() as model:
        pm.Normal("z", 5 * pm.Bernoulli("m", 0.5))
        result = run(cc.FrozenCCStep(["m"], pseudo_priors=[bad, stats.norm(5, 1.2)]), model)
        with pytest.warns(cc.UnreliableEstimateWarning, match="m = 0 fits badly"):
            assert cc.bayes_factor(result, "m", 1, 0).problems
    assert cc.diagnose(result, "m").weights.loc[0, "effective_share"] < 0.3


def test_parameters_that_stand_still_are_reported():
    with pm.Model() as model:
        pm.Normal("z", pm.Bernoulli("m", 1e-9))
        diagnosis = cc.diagnose(run(cc.FrozenCCStep(["m"], pseudo_priors="prior"), model, 300), "m")
    assert diagnosis.still == ["z"] and "Raise candidates" in diagnosis.verdict


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.8])
def test_pareto_shape(shape):
    """The estimate from 948 tail draws has a standard error of (1 + k) / sqrt(948)."""
    weights = stats.genpareto(shape).rvs(100_000, random_state=1)
    assert abs(pareto_shape(np.log(weights)) - shape) < 4.5 * (1 + shape) / 948**0.5


def test_diagnosis_counts(fitted):
    idata = fitted[2]
    diagnosis, m = cc.diagnose(idata, "m"), values(idata, "m")
    assert diagnosis.transitions.to_numpy().sum() == m.size
    assert (np.abs(diagnosis.switches - np.count_nonzero(np.diff(m), 1)) <= 1).all()
    assert diagnosis.chains.shape == (2, 2) and diagnosis.r_hat < 1.01
    assert repr(diagnosis).endswith("the estimates can be used.")


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz", "ignore::DeprecationWarning:arviz")
def test_draws_given_a_value(fitted):
    idata = fitted[2]
    before, given = values(idata, "b").copy(), cc.draws_given(idata, "m", 1)
    design = np.column_stack([X**0, X])
    assert type(given) is type(idata) and np.array_equal(before, values(idata, "b"))
    assert 0 <= values(idata, "m").sum() - values(given, "m").size < 2
    assert_mean(
        values(given, "b"), np.linalg.solve(design.T @ design + np.eye(2) / 4, design.T @ Y)[1]
    )
    assert float(az.summary(given, var_names=["b"]).loc["b", "sd"]) < 0.6
    assert az.plot_forest(given, var_names=["b"]) is not None
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda idata: cc.model_probabilities(idata, "n"), "'n' is not in the posterior"),
        (lambda idata: cc.model_probabilities(idata, "a"), "'a' is not discrete"),
        # Our steps record a fixed prior, and other samplers do not.
        (lambda idata: cc.bayes_factor(posterior_only(values(idata, "m")), "m", 1, 0), "model="),
        (lambda idata: cc.bayes_factor(idata, "m", 2, 0, prior_odds=1), "not 2"),
        (lambda idata: cc.draws_given(idata, "m", 2), "never visited m = 2"),
    ],
)
def test_mistakes(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted[2])


@pytest.fixture(scope="module")
def selection():
    with pm.Model(coords={"term": list("abcdef")}) as model:
        m = pm.Bernoulli("m", 0.5, dims="term")
        pm.Normal("y", m * pm.Normal("effect", 0, 2, dims="term"), 1, observed=1.5 * Y)
        exact = special.expit([linear_evidence([y], [1]) - stats.norm.logpdf(y) for y in 1.5 * Y])
        return model, sample(cc.FrozenCCStep([m])), exact


def test_vector_estimates_carry_the_coords(selection):
    model, idata, exact = selection
    table, shares = cc.inclusion_probabilities(idata, "m"), cc.allocation_probabilities(idata, "m")
    assert table.index.name == "term" and table.index.tolist() == list("abcdef")
    assert (np.abs(table["probability"] - exact) <= 4.5 * table["mcse"]).all()
    assert shares["probability"].sel(term="c", value=1) == table.loc["c", "probability"]
    best = cc.most_probable_models(idata, "m", 3).loc[1]
    chance = np.where(np.isin(list("abcdef"), best["included"]), exact, 1 - exact).prod()
    assert abs(best["probability"] - chance) <= 4.5 * best["mcse"] and {"d", "f"} <= set(
        best["included"]
    )
    factor = cc.bayes_factor(idata, "m", [0, 0, 0, 1, 1, 1], [0, 0, 0, 1, 0, 1], model=model)
    assert_close(factor, special.logit(exact[4]), 0.2)
    assert cc.diagnose(idata, "m").ok
    with pytest.raises(ValueError, match="inclusion_probabilities"):
        cc.model_probabilities(idata, "m")


def test_plots_show_the_estimates(fitted, selection):
    _, step, idata = fitted
    table = cc.model_probabilities(idata, "m")
    assert [bar.get_height() for bar in cc.plot_probabilities(idata, "m").patches] == table[
        "probability"
    ].tolist()
    ends = [line.get_ydata()[-1] for line in cc.plot_running_estimates(idata, "m").lines]
    assert np.mean(ends[2:]) == pytest.approx(table.loc[1, "probability"])
    assert np.allclose(cc.plot_transitions(idata, "m").images[0].get_array().sum(1), 1)
    assert [
        ax.get_xlabel() for ax in cc.plot_pseudo_priors(idata, step).flat if ax.get_visible()
    ] == ["a", "a", "b"]
    assert [
        x.get_text() for x in cc.plot_probabilities(selection[1], "m").get_xticklabels()
    ] == list("abcdef")
    assert len(cc.plot_running_estimates(selection[1], "m").lines) == 12
    with pm.Model() as model:
        pm.Normal("y", pt.arange(3)[pm.Categorical("m", np.ones(3) / 3, shape=6)], observed=Y)
        assert (
            len(cc.plot_probabilities(run(cc.FrozenCCStep(["m"]), model, 300), "m").collections)
            == 3
        )
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
