"""Effective sizes and R-hat, against theory and against ArviZ."""

import arviz as az
import numpy as np
import pytest
from synthetic import held

from pymc_cc._numerics import Summary, mean_error, monte_carlo

TIMES = np.array([1, 3, 10, 30])


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(1)
    return held(rng.normal(size=(4, 10_001, 4)), TIMES, rng)


@pytest.mark.parametrize("block", [1, 7, 30])
def test_autocorrelation_times(series, block):
    """A time estimated from 1,300 effective draws has a relative error of about 0.1."""
    assert np.allclose(Summary.of(series, block).time, TIMES, rtol=0.3)


def test_arviz_agrees(series):
    summary = Summary.of(series[:, :1000])
    for i, x in enumerate(np.moveaxis(series[:, :1000], -1, 0)):
        ess = np.asarray(az.ess(x, method="mean")).item()
        assert summary.ess[i] == pytest.approx(min(ess, x.size), rel=0.05)
        r_hat = np.asarray(az.rhat(x, method="split")).item()
        assert summary.r_hat[i] == pytest.approx(r_hat, abs=1e-6)


def test_chunks_change_nothing(series, monkeypatch):
    whole = Summary.of(series)
    monkeypatch.setattr(monte_carlo, "_CHUNK", 1)
    assert np.allclose(Summary.of(series).ess, whole.ess)


def test_constant_stuck_and_tiny_series(series):
    columns = [np.ones((4, 10_001)), np.arange(4.0)[:, None] + np.zeros(10_001), series[..., 1]]
    summary = Summary.of(np.stack([*columns, 1e-250 * columns[-1]], -1))
    assert np.isnan(summary.ess[0]) and summary.sd[0] == 0
    assert summary.ess[1] < 8 and summary.r_hat[1] == np.inf
    assert summary.ess[3] == pytest.approx(summary.ess[2])
    assert 1e250 * mean_error(1e-250 * columns[-1]) == pytest.approx(np.sqrt(3 / 40_004), rel=0.1)
    assert np.isnan(mean_error(columns[-1][:, :5]))


def test_blocks_reveal_a_weak_slow_component():
    rng = np.random.default_rng(2)
    shape = (2, 4000, 200)
    series = rng.normal(size=shape) + 0.1 * held(rng.normal(size=shape), 100, rng)
    exact = (1 + 0.01 * 100) / 1.01
    assert np.median(Summary.of(series).time) < 0.75 * exact
    assert np.median(Summary.of(series, 100).time) == pytest.approx(exact, rel=0.15)
