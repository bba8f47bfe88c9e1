"""Beside another step, a pseudo-prior follows that step's variables and the chain stays exact."""

import numpy as np
import pymc as pm
import pytest
from harness import Biased, OtherStep, assert_mean, run, values
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._moves.shifted_fit import ShiftedFit

Y = 1.5


class ExactLevel(OtherStep):
    """A neighbouring step that compiles nothing. Sometimes it leaves its variable alone."""

    def __init__(self, link):
        self.grid = np.linspace(-5, 5, 401)
        self.linked = link(self.grid)

    def step(self, point):
        if self.rng.random() < 0.5:
            return point, [{}]
        log_weights = -(self.grid**2) / 2 - (point["effect"] - self.linked) ** 2 / 2
        chosen = (log_weights + self.rng.gumbel(size=len(self.grid))).argmax()
        return point | {"level": np.array(self.grid[chosen])}, [{}]


def check(link):
    with pm.Model() as model:
        m, effect = pm.Bernoulli("m", 0.5), pm.Normal("effect", link(pm.Normal("level")))
        pm.Normal("y", m * effect, 1, observed=Y)
        step, other = cc.FrozenCCStep([m, effect]), ExactLevel(link)
    result = run([step, other], model, 5000, tune=900)
    log_joint = stats.norm.logpdf(other.grid) + np.array(
        [stats.norm.logpdf(Y, 0 * other.grid), stats.norm.logpdf(Y, other.linked, 2**0.5)]
    )
    joint = special.softmax(log_joint)
    assert_mean(values(result, "m"), joint[1].sum())
    assert_mean(values(result, "level"), joint.sum(0) @ other.grid)
    means = np.array([other.linked, (other.linked + Y) / 2])
    assert_mean(values(result, "effect"), np.sum(joint * means))


@pytest.mark.parametrize("link", [lambda level: level, lambda level: 2 * np.sin(4 * level)])
def test_the_fit_follows_the_mean_of_the_prior(link):
    check(link)


def test_a_state_weighed_wrongly_is_noticed(monkeypatch):
    right = ShiftedFit.log_density
    monkeypatch.setattr(ShiftedFit, "log_density", lambda self, x: right(self, x) - 4)
    with pytest.raises(Biased):
        check(lambda level: level)
