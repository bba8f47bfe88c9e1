"""Names for index values, the notebook view, and plots of comparisons and sensitivity."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from harness import sample, values
from models import slope_model
from synthetic import result

import pymc_cc as cc
from pymc_cc._display import with_errors
from pymc_cc._results import IndexRun, posterior_odds

NAMES = ["flat", "<b>slope</b>"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def idata():
    with slope_model():
        return sample(cc.FrozenCCStep(["m"]), 300)


def ticks(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


def test_names_leave_the_result_alone_and_share_its_draws(idata):
    named = cc.with_names(idata, "m", NAMES)
    assert type(named) is type(idata) and list(named["observed_data"]) == ["y"]
    assert np.shares_memory(values(named, "b"), values(idata, "b"))
    assert np.shares_memory(values(named, "m"), values(idata, "m"))
    table, plain = cc.model_probabilities(named, "m"), cc.model_probabilities(idata, "m")
    assert table.index.tolist() == NAMES and plain.index.tolist() == [0, 1]
    assert np.array_equal(table, plain)


def test_names_survive_saving_and_selection(idata, tmp_path):
    cc.with_names(idata, "m", {1: "pente é"}).to_netcdf(tmp_path / "named.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "named.nc", engine="h5netcdf") as saved:
        assert cc.model_probabilities(saved.sel(chain=0), "m").index.tolist() == [0, "pente é"]


def test_names_stand_for_values(idata):
    named = cc.with_names(idata, "m", NAMES)
    run = IndexRun.read(named, "m")
    assert run.value_of("flat") == 0 and run.value_of(1) == 1 and run.describe(0) == "flat"
    assert IndexRun.read(idata, "m").describe(0) == "m = 0"
    assert posterior_odds(run, NAMES) == posterior_odds(run, (0, 1))
    given = cc.draws_given(named, "m", "flat")
    assert not values(given, "m").any() and IndexRun.read(given, "m").names == run.names
    assert cc.diagnose(named, "m").weights.index.tolist() == NAMES
    assert ticks(cc.plot_probabilities(named, "m")) == NAMES
    assert ticks(cc.plot_transitions(named, "m")) == NAMES
    legend = cc.plot_running_estimates(named, "m").get_legend()
    assert [text.get_text() for text in legend.get_texts()] == NAMES
    with pytest.raises(ValueError, match="Its names are"):
        cc.draws_given(named, "m", "steep")
    with pytest.raises(ValueError, match="with_names"):
        cc.draws_given(idata, "m", "flat")


def test_names_of_a_vectors_values():
    m = np.random.default_rng(1).integers(1, 4, (2, 500, 2))
    named = cc.with_names(result(m), "m", ["low", "mid", "high"])
    shares = cc.allocation_probabilities(named, "m")["probability"]
    assert np.allclose(shares.sel(value="high"), (m == 3).mean((0, 1)))
    assert (values(cc.draws_given(named, "m", ["high", 1]), "m") == [3, 1]).all()
    assert IndexRun.read(named, "m").describe([3, 1]) == "m = [high, low]"
    partly = cc.allocation_probabilities(cc.with_names(named, "m", {3: "high"}), "m")
    assert partly["probability"].sel(value=1).equals(shares.sel(value="low").assign_coords(value=1))


@pytest.mark.parametrize(
    ("names", "error", "message"),
    [
        (["a", "b", "c"], ValueError, "3 names, but this run shows 2 values"),
        (["a", "a"], ValueError, "names two values"),
        ({2: "a"}, ValueError, "not 2"),
        ({"a": 0}, TypeError, "integer values"),
        ("ab", TypeError, "must be a list"),
    ],
)
def test_bad_names(idata, names, error, message):
    with pytest.raises(error, match=message):
        cc.with_names(idata, "m", names)


def test_the_notebook_view_is_escaped(idata):
    html = cc.diagnose(cc.with_names(idata, "m", NAMES), "m")._repr_html_()
    assert "mixes well" in html and "&lt;b&gt;slope" in html and "<b>" not in html


def test_a_comparison_needs_no_index(idata):
    table = pd.DataFrame({"probability": [0.8, 0.2], "mcse": 0.01}, ["wide", "narrow"])
    ax = cc.plot_probabilities(SimpleNamespace(table=table))
    assert ticks(ax) == ["wide", "narrow"] and [x.get_height() for x in ax.patches] == [0.8, 0.2]
    with pytest.raises(TypeError, match="Name the index"):
        cc.plot_probabilities(idata)


@pytest.mark.parametrize(
    ("keys", "scale", "heights"),
    [
        ([10, 0.01, 1], "log", [2, -1, 1]),
        ([3, 1, 2], "linear", [2, -1, 1]),
        ([100, 0, 1], "linear", [2, -1, 1]),
        (["wide", "narrow", ("a", 2)], "linear", [1, 2, -1]),
    ],
)
def test_sensitivity(keys, scale, heights):
    table = pd.DataFrame({"log_bayes_factor": [1, 2, -1], "mcse": 0.1}, keys)
    table.attrs.update(numerator="effect", denominator="none")
    ax = cc.plot_sensitivity(table)
    line, _, (intervals,) = ax.containers[0]
    assert (ax.get_xscale(), ax.get_yscale()) == (scale, "log")
    assert np.allclose(np.log(line.get_ydata().astype(float)), heights)
    ends = np.log(np.array(intervals.get_segments())[..., 1])
    assert np.allclose(np.ptp(ends, axis=1), 2 * 0.196)
    assert "effect\nagainst none" in ax.get_ylabel() and list(ax.lines[-1].get_ydata()) == [1, 1]


def test_sensitivity_names_what_was_varied_and_marks_the_prior_that_was_used():
    table = pd.DataFrame({"log_bayes_factor": [1, 2], "mcse": 0.1}, [1, 3])
    table.attrs.update(varied="prior of b", key_used=2, log_bayes_factor_used=np.log(5))
    ax = cc.plot_sensitivity(table)
    (used,) = [line for line in ax.lines if line.get_label() == "prior that was used"]
    assert ax.get_xlabel() == "prior of b" and np.allclose(used.get_xydata(), [[2, 5]])
    table["log_bayes_factor"] *= 1000
    assert cc.plot_sensitivity(table).get_ylabel() == "log Bayes factor"


def test_many_models_lie_down_and_the_rest_are_counted():
    probability = np.append(np.full(20, 0.045), np.full(10, 0.01))
    table = pd.DataFrame({"probability": probability, "mcse": 0.001, "prior": 1 / 30})
    ax = cc.plot_probabilities(SimpleNamespace(table=table))
    assert [bar.get_width() for bar in ax.patches] == [0.045] * 20
    assert "the other 10 have 0.1" in ax.get_xlabel()
    (prior,) = [x for x in ax.collections if x.get_label() == "prior"]
    assert np.allclose(np.array(prior.get_segments())[..., 0], 1 / 30)


def test_tables_print_aligned_to_the_digits_of_their_errors():
    columns = {"log": [-81.64712, 5.4321, np.nan], "mcse": [0.00334, 0.26, np.inf]}
    table = with_errors(pd.DataFrame(columns), log="mcse")
    rows = repr(table).splitlines()[1:3]
    assert [row.split()[1:] for row in rows] == [["-81.6471", "0.0033"], ["5.43", "0.26"]]
    assert rows[0].index(".") == rows[1].index(".") and "-81.6471<" in table._repr_html_()
    assert table["log"][0] == -81.64712 and type(table * 2) is pd.DataFrame
    assert "5.43 " in repr(table[["mcse", "log"]].sort_values("log").head(2)) + " "
    assert "-81.64712" in repr(table[["log"]])


def test_sensitivity_marks_what_was_not_measured():
    table = pd.DataFrame({"log_bayes_factor": [1, 2, 3], "mcse": [0.1, np.inf, 0.1]})
    assert "not measured" in cc.plot_sensitivity(table).get_legend_handles_labels()[1]
    with pytest.raises(TypeError, match="log_bayes_factor and mcse"):
        cc.plot_sensitivity(table[["mcse"]])
