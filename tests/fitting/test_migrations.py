"""Saved pseudo-priors of kinds that have since changed still open whole and serve the step."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from harness import check

import pymc_cc as cc

DATA = Path(__file__).parents[1] / "data"


def either_sign():
    """Nothing tells the two values apart, so each has probability one half."""
    return (2 * pm.Bernoulli("m", 0.5) - 1) * pm.Normal("level")


def groups():
    rate = pm.Gamma("rate", 0.5, 0.5, shape=13)
    pm.Poisson("y", rate * pm.math.exp(either_sign()), observed=np.arange(13) % 4)


def covariance():
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), 0.7 + 0.3 * np.eye(3), 8)
    root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))
    effects = pm.MvNormal("effects", np.zeros(3), chol=root, shape=y.shape)
    pm.Normal("y", either_sign() + effects, 0.3, observed=y)


def annealed():
    pm.Poisson("y", pm.math.exp(either_sign() + pm.Normal("u", shape=4)), observed=[0, 1, 0, 4])


@pytest.mark.long
@pytest.mark.parametrize(
    ("version", "build"), [(3, groups), (3, covariance), (3, annealed), (4, covariance)]
)
def test_a_saved_fit_serves_the_step(version, build, tmp_path):
    path = DATA / f"pseudo_priors_v{version}_{build.__name__}.json"
    written, saved = json.loads(path.read_text()), cc.PseudoPriors.load(path)
    shares = [float(entry["quality"]["share"]) for entry in written["entries"]]
    assert written["version"] == version and saved.quality()["effective_share"].tolist() == shares
    assert len(saved.summary()) == sum(len(entry["quantiles"]) for entry in written["entries"])
    saved.save(tmp_path / "again.json")
    with pm.Model() as model:
        build()
    again = cc.PseudoPriors.load(tmp_path / "again.json")
    check(model, {0: 0.5, 1: 0.5}, draws=1000, min_ess=300, pseudo_priors=again)
