"""Searches for a period: thousands of narrow modes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from multilevel import assert_close
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._fitting import grid_search


def period_search(amplitude):
    rng = np.random.default_rng(7)
    t = np.sort(rng.uniform(0, 1500, 40))
    y = amplitude * np.cos(2 * np.pi * t / 1.7) + rng.normal(size=40)
    with pm.Model() as model:
        angle = 2 * np.pi * t * pt.exp(pm.Uniform("log_frequency", -7, -0.3))
        pm.Normal("y", pm.Normal("a") * pt.sin(angle) + pm.Normal("b") * pt.cos(angle), observed=y)
    grid = np.union1d(
        np.linspace(np.exp(-7), np.exp(-0.3), 40_000), np.exp(np.linspace(-7, -4, 999))
    )
    angle = 2 * np.pi * grid[:, None] * t
    design = np.stack([np.sin(angle), np.cos(angle)], 1)
    precision, pull = design @ design.swapaxes(1, 2) + np.eye(2), design @ y
    gain = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(1)
    given = (gain - np.linalg.slogdet(precision)[1]) / 2 + stats.norm.logpdf(y).sum()
    return model, special.logsumexp(given, b=np.gradient(np.log(grid)) / 6.7)


@pytest.mark.long
@pytest.mark.parametrize("amplitude", [0.0, 1.7])
def test_the_evidence_with_and_without_a_signal(amplitude):
    model, exact = period_search(amplitude)
    assert_close(cc.evidence(model, random_seed=1, progressbar=False, precision=0.02), exact)


@pytest.mark.long
def test_a_grid_that_cannot_be_afforded_draws_a_warning(monkeypatch):
    monkeypatch.setattr(grid_search, "_WORK", 1e6)
    with pytest.warns(cc.UnreliableEstimateWarning, match="'log_frequency'.* narrow modes"):
        cc.evidence(period_search(1.7)[0], random_seed=1, progressbar=False, precision=0.1)
