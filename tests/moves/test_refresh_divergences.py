"""No statistic records the divergences of refresh="nuts", so a warning must."""

import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_cc as cc


def test_frequent_divergences_are_warned_of():
    with pm.Model():
        m, x = pm.Bernoulli("m", 0.5), pm.Normal("x")
        pm.Potential("cliff", pt.switch(x > 0.5, -1e4, 0.0))
        pm.Normal("y", x + m, observed=1.0)
        step = cc.CarlinChibStep([m], refresh="nuts")
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        with pytest.warns(cc.UnreliableEstimateWarning, match="after tuning diverged"):
            pm.sample(100, tune=30, chains=1, step=step, random_seed=1, **quiet)
