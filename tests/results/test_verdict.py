"""The verdict is true of chains whose faults are known, and passes those that have none."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from harness import run
from models import slope_model
from scipy import special
from synthetic import held, indicators, result

import pymc_cc as cc

SPREAD = special.expit(np.linspace(-6, 6, 30))


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def assert_flagged(idata, words):
    diagnosis = cc.diagnose(idata, "m")
    assert not diagnosis.ok and words in diagnosis.verdict, diagnosis.verdict
    with pytest.warns(cc.UnreliableEstimateWarning, match="m"):
        assert words in cc.allocation_probabilities(idata, "m").attrs["problems"]


@pytest.mark.filterwarnings("ignore::pymc_cc.UnreliableEstimateWarning")
@pytest.mark.parametrize(("time", "chains"), [(1, 1), (4, 2)])
def test_good_runs_pass_and_their_errors_cover(rng, time, chains):
    runs = [result(indicators(SPREAD, rng, time, chains)) for _ in range(40)]
    tables = [cc.inclusion_probabilities(idata, "m") for idata in runs]
    assert sum(bool(table.attrs["problems"]) for table in tables) <= 2
    errors = np.array([(table["probability"] - SPREAD) / table["mcse"] for table in tables])
    assert (np.abs(errors) < 1.96).mean() > 0.93
    assert errors[:, 10:20].std() > 0.8, "the errors are needlessly wide"


def test_one_slow_element_among_quick_ones(rng):
    times = np.where(np.arange(30) == 17, 40, 1)
    idata = result(indicators(np.full(30, 0.5), rng, times, draws=4000))
    assert_flagged(idata, "m[17]")
    assert cc.diagnose(idata, "m").slowest["time"].iloc[0] == pytest.approx(40, rel=0.5)


def test_a_slow_run_passes_once_it_is_long_enough(rng):
    assert cc.diagnose(result(indicators(np.full(3, 0.5), rng, 40, draws=20_000)), "m").ok


@pytest.mark.parametrize(("signs", "name"), [([1, 1], "the sum of m"), ([1, -1], "a combination")])
def test_a_slow_change_that_no_element_shows(rng, signs, name):
    side = 2 * indicators([0.5], rng, 100, draws=2000) - 1
    m = rng.random((2, 2000, 150)) < 0.5 + 0.04 * side * np.tile(signs, 75)
    diagnosis = cc.diagnose(result(m), "m")
    assert not diagnosis.ok and any(name in x for x in diagnosis.slowest.index[:2])


def test_one_long_stay_in_a_rare_mode(rng):
    m = indicators(np.full(10, 0.2), rng, draws=20_000)
    m[..., 0] = 0
    m[0, 500:700, 0] = 1
    assert_flagged(result(m), "m[0]")


def test_a_large_index_that_creeps(rng):
    walk = rng.integers(-3, 4, (2, 1000)).cumsum(1) % 200
    assert not cc.diagnose(result(walk), "m").ok
    assert cc.diagnose(result(rng.integers(200, size=(2, 1000))), "m").ok


def test_elements_that_never_change(rng):
    probability = [0.3, 0.5, 1, 1]
    two = result(indicators(probability, rng))
    assert_flagged(two, "2 chains cannot tell")
    with pytest.warns(cc.UnreliableEstimateWarning):
        assert cc.inclusion_probabilities(two, "m")["mcse"].iloc[2] > 0.2
    # Our steps start their chains apart, and other samplers do not.
    four = indicators(probability, rng, chains=4)
    assert cc.diagnose(result(four), "m").ok
    assert_flagged(result(four, ours=False), "visit counts cannot tell")


@pytest.mark.parametrize(("chance", "ok"), [(0.9999, True), (0.6, False)])
def test_conditionals_say_whether_an_element_should_have_changed(rng, chance, ok):
    m = indicators([0.3, 0.5, 1], rng)
    chances = np.broadcast_to(np.float32([0.3, 0.5, chance]), m.shape)
    diagnosis = cc.diagnose(result(m, statistics={"chance_1": chances}), "m")
    assert diagnosis.ok == ok and "m[2] never changed" in diagnosis.verdict


def test_a_rare_elements_error_grows_with_the_runs_slowness(rng):
    def error(time):
        m = indicators([0.5, 0.5, 0], rng, time, chains=4)
        return cc.inclusion_probabilities(result(m), "m")["mcse"].iloc[2]

    assert 5 * error(1) < error(10) < 0.01


def test_a_slow_parameter(rng):
    m = indicators(0.5, rng, draws=2000)
    theta = held(rng.normal(size=(2, 2000, 3)), [1, 150, 1], rng)
    assert_flagged(result(m, theta=theta), "theta[1]")


def test_unused_parameters_with_wild_priors(rng):
    m = indicators(0.5, rng)
    with np.errstate(over="ignore", divide="ignore"):
        wild = {"a": np.exp(200 * rng.standard_cauchy(m.shape)), "b": rng.gamma(1e-4, size=m.shape)}
    assert cc.diagnose(result(m, **wild, fixed=np.ones(m.shape)), "m").ok


def test_parameters_whose_labels_differ_between_chains(rng):
    centres = rng.normal([[[-5, 0, 5]], [[5, -5, 0]]], 1, (2, 1000, 3))
    diagnosis = cc.diagnose(result(indicators(0.5, rng), centres=centres), "m")
    assert diagnosis.ok and "centres mix well only once they are sorted" in diagnosis.verdict
    centres[1] += 2
    assert_flagged(result(indicators(0.5, rng), centres=centres), "chains disagree")


@pytest.fixture(scope="module")
def weighed():
    with slope_model() as model:
        return run(cc.FrozenCCStep(["m"]), model, 1000)


def adding(idata, path, draws):
    idata = idata.copy()
    idata[path] = xr.DataArray(draws, dims=["chain", "draw"])
    return idata


def test_exact_weights_do_not_depend_on_a_slow_parameter(weighed, rng):
    idata = adding(weighed, "posterior/slow", rng.normal(size=(1, 1000)).cumsum(1))
    diagnosis = cc.diagnose(idata, "m")
    assert diagnosis.ok and "do not depend on slow" in diagnosis.verdict
    assert cc.bayes_factor(idata, "m", 1, 0, prior_odds=1).method == "importance weights"


def test_a_poor_fit_reaches_every_estimate(weighed, rng):
    idata = adding(weighed, "sample_stats/cc_m_poor_fit", np.ones((1, 1000)))
    counted = result(indicators(0.5, rng), statistics={"poor_fit": np.ones((2, 1000))})
    for poor in (idata, counted):
        assert_flagged(poor, "fits poorly")
        with pytest.warns(cc.UnreliableEstimateWarning, match="fits poorly"):
            assert cc.bayes_factor(poor, "m", 1, 0, prior_odds=1).problems
    assert cc.diagnose(adding(weighed, "sample_stats/cc_m_poor_fit", np.zeros((1, 1000))), "m").ok


@pytest.mark.long
def test_indicators_that_gibbs_cannot_turn_on():
    """The data want both effects, but a draw from so wide a slab is never good enough to enter."""
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=4)
        effect = pm.Normal("effect", 0, [1, 1, 1e4, 1e4])
        pm.Normal("y", m * effect, 1, observed=[0.5, -1, 6, 6])
        steps = [pm.BinaryGibbsMetropolis([m]), pm.Metropolis([effect])]
        idata = run(steps, model, 300, start={"m": np.zeros(4, int)})
    assert_flagged(idata, "m[2], m[3] never changed")


@pytest.mark.parametrize("shape", [(1, 99), (30, 5), (2, 1)])
def test_runs_too_short_to_judge(rng, shape):
    assert_flagged(result(indicators([0.5] * 3, rng, chains=shape[0], draws=shape[1])), "too few")


@pytest.mark.parametrize(("chance", "is_ok"), [(0.002, False), (0.2, True)])
@pytest.mark.parametrize("is_recorded", [False, True])
def test_a_scalar_that_seldom_changes_is_not_hidden_by_its_step(rng, chance, is_ok, is_recorded):
    count, m = 1 + indicators(chance, rng), indicators([0.3, 0.5, 0.6], rng)
    statistics = {"changed_count": count != np.roll(count, 1, 1)} if is_recorded else {}
    idata = result(m, statistics=statistics, label="count,m", count=count)
    for name in ("count", "m"):
        diagnosis = cc.diagnose(idata, name)
        assert diagnosis.ok == is_ok == ("'count' switched" not in diagnosis.verdict)


@pytest.mark.parametrize(("share", "is_ok"), [(0.001, True), (0.02, False)])
def test_divergences_are_reported(rng, share, is_ok):
    idata = result(indicators([0.4] * 3, rng), statistics={"divergent": indicators(share, rng)})
    diagnosis = cc.diagnose(idata, "m")
    assert diagnosis.ok == is_ok == ("target_accept" not in diagnosis.verdict)


def test_a_few_switches_without_weights_prove_no_dominance(rng):
    assert cc.diagnose(result(indicators(0.002, rng)), "m").status == "stuck"
