"""Fits cover the parameters that made the data, in models drawn at random."""

import numpy as np
import pymc as pm
import pytest
from simulated_models import coverage, random_model

from pymc_cc._fitting import fitter, policy


@pytest.mark.long
@pytest.mark.parametrize("seed", [*range(24), 508])  # the last crosses a mixture with a funnel
def test_the_true_parameters_are_covered(seed):
    model, truth, words = random_model(seed)
    assert coverage(model, truth, seed, measures=False).verdict == "covered", words


def test_a_fit_that_misses_the_slabs_is_caught(monkeypatch):
    """A Gaussian in the spike has even weights, so nothing else shows what it leaves out."""
    (nested, *_) = (x for x in policy.FITTERS if x.run.__name__ == "fit_nested")
    monkeypatch.setattr(fitter, "FITTERS", [nested._replace(applies=lambda _: True)])
    monkeypatch.setattr("pymc_cc._fitting.nested.gaussians.Laplace.is_log_concave", lambda _: True)
    monkeypatch.setattr("pymc_cc._fitting.nested.fitter.family", lambda _: "Normal")
    truth = {"effect": np.r_[2.0, np.zeros(19)]}
    with pm.Model() as model:
        effect = pm.NormalMixture("effect", [0.9, 0.1], [0, 0], [0.01, 3], shape=20)
        pm.Normal("y", effect, 1, observed=truth["effect"])
    assert coverage(model, truth, 0).verdict == "MISSED"
