"""Conditional probabilities, wide traces, and allocations whose labels switch."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pytest
from synthetic import indicators, result

import pymc_cc as cc
from pymc_cc._results.statistics import chance_statistics


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def allocations(exact, rng, draws=1000):
    """Draw conditional probabilities whose means are exact, and allocations from them."""
    exact = np.asarray(exact)
    noise = rng.uniform(-0.5, 0.5, (2, draws, len(exact))) * exact[:, :2].min(1)
    chances = exact + noise[..., None] * (np.eye(exact.shape[1])[0] - np.eye(exact.shape[1])[1])
    positions = (rng.random((*noise.shape, 1)) > chances.cumsum(-1)).sum(-1)
    return positions, chances.astype(np.float32)


def test_tiny_probabilities_are_measured(rng):
    exact = np.array([0.001, 0.3, 0.6, 0.999])
    m, chances = allocations(np.column_stack([1 - exact, exact]), rng)
    idata = result(m, statistics={"chance_1": chances[..., 1]})
    table = cc.inclusion_probabilities(idata, "m")
    assert table.attrs["method"] == "Rao-Blackwellised"
    assert (np.abs(table["probability"] - exact) < 4.5 * table["mcse"]).all()
    assert (table["mcse"].iloc[[0, -1]] < 0.0001).all()
    assert np.allclose(cc.diagnose(idata, "m").chains.mean(), table["probability"])
    ends = [line.get_ydata()[-1] for line in cc.plot_running_estimates(idata, "m").lines]
    assert np.allclose(np.reshape(ends, (4, 2)).mean(1), table["probability"])
    plt.close("all")
    thinned = cc.inclusion_probabilities(idata.sel(draw=slice(None, None, 2), chain=1), "m")
    assert np.allclose(thinned["probability"], chances[1, ::2, :, 1].mean(0))


def test_unbiased_estimates_may_stray_outside_the_unit_interval(rng):
    m = indicators([0.5, 0.5, 0], rng)
    chances = np.float32([0.5, 0.5, -1e-4]) + rng.normal(0, 1e-3, m.shape).astype(np.float32)
    shares = cc.allocation_probabilities(result(m, statistics={"chance_1": chances}), "m")
    assert shares["probability"][2].values.tolist() == [1, 0]


@pytest.mark.parametrize("lowest", [0.2, 1e-6])
def test_the_lowest_value_gets_what_is_left(rng, lowest):
    exact = np.array([[lowest, 0.5 - lowest, 0.5], [lowest, 0.9 - lowest - 0.2, 0.3]])
    positions, chances = allocations(exact, rng)
    names = chance_statistics([1, -1, 0])
    assert names == ("chance_0", "chance_1")
    statistics = dict(zip(names, np.moveaxis(chances[..., 1:], -1, 0)))
    shares = cc.allocation_probabilities(result(positions - 1, statistics=statistics), "m")
    assert shares["value"].values.tolist() == [-1, 0, 1]
    assert (np.abs(shares["probability"] - exact) < 4.5 * shares["mcse"]).all()


@pytest.mark.parametrize("layout", ["one element", "scalars", "one array"])
def test_a_scalar_index_with_conditionals(rng, layout):
    exact = np.r_[np.full(19, 0.999 / 19), 0.001]
    m, chances = allocations([exact], rng)
    chances = chances if layout == "one element" else chances[:, :, 0]
    statistics = dict(zip(chance_statistics(range(20)), np.moveaxis(chances[..., 1:], -1, 0)))
    if layout == "one array":
        statistics = {"chance_from_-2": np.pad(chances, [(0, 0), (0, 0), (2, 1)])}
    idata = result(m[..., 0], statistics=statistics)
    table = cc.model_probabilities(idata, "m")
    assert (np.abs(table["probability"] - exact) < 4.5 * table["mcse"]).all()
    assert table.index.tolist() == list(range(20))
    assert table["mcse"].max() < 0.001 and table.loc[3, "frequency"] == (m == 3).mean()
    factor = cc.bayes_factor(idata, "m", 1, 0, prior_odds=1)
    assert abs(factor.log) < 4.5 * factor.log_mcse < 0.1


@pytest.mark.parametrize("recorded", [("a", "b"), ("a",), ("b",), ()])
def test_several_indices_share_one_statistic(rng, recorded):
    exact = np.linspace(0.1, 0.9, 7)
    draws = indicators(exact, rng)
    others = {"a": draws[..., 0], "b": draws[..., 5:]}
    idata = result(
        draws[..., 1:5].reshape(2, 1000, 2, 2),
        statistics={"chance_1": np.broadcast_to(exact.astype(np.float32), draws.shape)},
        label="a,m,b",
        **{name: others[name] for name in recorded},
    )
    table = cc.inclusion_probabilities(idata, "m")
    assert table.attrs["method"] == ("Rao-Blackwellised" if recorded else "visit counts")
    assert np.allclose(table["probability"], exact[1:5], atol=1e-6 if recorded else 0.05)


def test_selected_elements_keep_their_own_probabilities(rng):
    exact = np.linspace(0.1, 0.9, 5)
    m = indicators(exact, rng)
    idata = result(m, statistics={"chance_1": np.broadcast_to(exact.astype(np.float32), m.shape)})
    table = cc.inclusion_probabilities(idata.isel(m_dim_0=[4, 1]), "m")
    assert (np.abs(table["probability"] - exact[[4, 1]]) < 4.5 * table["mcse"]).all()


@pytest.mark.long
def test_fifty_thousand_indicators_need_no_copy_of_the_trace(rng):
    exact = np.full(50_000, 1e-4, np.float32)
    exact[[7, 20_000, 49_999]] = 0.6, 0.95, 0.3
    chances = exact * (0.98 + 0.04 * rng.random((2, 150, len(exact)), np.float32))
    m = (rng.random(chances.shape, np.float32) < chances).view(np.int8)
    idata = result(m, statistics={"chance_1": chances})
    tracemalloc.start()
    table, diagnosis = cc.inclusion_probabilities(idata, "m"), cc.diagnose(idata, "m")
    best = cc.most_probable_models(idata, "m", 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * m.size
    assert (np.abs(table["probability"] - exact) < 4.5 * table["mcse"]).all()
    assert diagnosis.ok and "49999" in repr(diagnosis) and 20_000 in best.loc[1, "included"]
    labels = [x.get_text() for x in cc.plot_probabilities(idata, "m").get_yticklabels()]
    assert labels[:3] == ["20000", "7", "49999"]
    plt.close("all")


@pytest.mark.parametrize("switching", ["never", "often", "between chains"])
def test_sharing_a_component_ignores_the_labels(rng, switching):
    exact = np.repeat([[0.9, 0.05, 0.05], [0.05, 0.9, 0.05], [0.1, 0.1, 0.8]], 10, 0)
    m = allocations(exact, rng)[0]
    shift = {"never": 0, "often": rng.integers(3, size=(2, 1000, 1))}.get(switching, [[[0]], [[1]]])
    idata = result((m + np.array(shift)) % 3)
    shared = cc.coallocation_probabilities(idata, "m")
    assert shared["probability"].dims == ("m_dim_0", "other_m_dim_0")
    assert (np.diag(shared["probability"]) == 1).all()
    pairs = np.triu_indices(30, 1)
    errors = (shared["probability"].values - exact @ exact.T)[pairs] / shared["mcse"].values[pairs]
    assert np.abs(errors).max() < 4.5 and 0.7 < errors.std() < 1.2
    if switching == "never":
        assert cc.allocation_probabilities(idata, "m")["probability"][0, 0] > 0.85
    else:
        with pytest.warns(UserWarning, match="coallocation_probabilities"):
            cc.allocation_probabilities(idata, "m")


def test_pairs_that_mix_badly_are_reported(rng):
    idata = result(indicators(np.full(6, 0.5), rng, 100))
    with pytest.warns(cc.UnreliableEstimateWarning, match=r"m\[\d with \d\]|sum of m"):
        cc.coallocation_probabilities(idata, "m")
    with pytest.raises(ValueError, match="no pairs"):
        cc.coallocation_probabilities(result(indicators(0.5, rng)), "m")
    with pytest.raises(ValueError, match=r"isel\(m_dim_0"):
        cc.coallocation_probabilities(result(np.zeros((1, 2, 3001), int)), "m")
