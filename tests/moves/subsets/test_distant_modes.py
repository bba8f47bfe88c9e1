"""Two short outbreaks in a long series, and a model with room for one. Both must be found."""

import numpy as np
import pymc as pm
import pytest
from harness import assert_mean, run, values
from scipy import special

import pymc_cc as cc


def outbreaks(n_days, length):
    rng = np.random.default_rng(0)
    y, cases = rng.poisson(5, n_days), rng.poisson(30, length)
    for half in np.split(y, 2):
        half[rng.integers(n_days // 10, n_days // 3) :][:length] = cases
    return y


def ordered(n_days, length):
    start = pm.DiscreteUniform("first", 0, n_days)
    return start, pm.DiscreteUniform("last", start, n_days)


def parts_of_a_total(n_days, length):
    lengths = pm.DirichletMultinomial("lengths", n_days, np.ones(3))
    return lengths[0], lengths[0] + lengths[1]


def of_known_length(n_days, length):
    start = pm.DiscreteUniform("first", 0, n_days - length)
    return start, start + length


def log_likelihoods(y):
    """By the outbreak's start and end, with the three rates integrated out."""
    days, totals = np.arange(len(y) + 1), np.append(0, y.cumsum())
    n_days, n_cases = days - days[:, None], (totals - totals[:, None]).clip(0)
    spell = special.gammaln(1 + n_cases) - (1 + n_cases) * np.log(0.1 + n_days.clip(0))
    spell[n_days < 0] = -np.inf
    return spell[0][:, None] + spell + spell[:, -1]


@pytest.mark.parametrize(
    ("written", "n_days", "length"),
    [
        (ordered, 600, 8),
        pytest.param(parts_of_a_total, 1000, 10, marks=pytest.mark.long),
        pytest.param(parts_of_a_total, 1500, 3, marks=pytest.mark.long),
        (of_known_length, 1000, 10),
        (of_known_length, 1500, 3),
    ],
)
def test_both_outbreaks_get_their_share(written, n_days, length):
    y, day = outbreaks(n_days, length), np.arange(n_days)
    with pm.Model() as model:
        start, end = written(n_days, length)
        rate = pm.Exponential("rate", 0.1, shape=3)
        pm.Poisson("y", rate[(day >= start) * 1 + (day >= end)], observed=y)
        result = run(cc.FrozenCCStep(model.discrete_value_vars), model, 600)
    log_joint = log_likelihoods(y)
    starts, ends = np.indices(log_joint.shape)
    if written is ordered:
        log_joint -= np.log(n_days + 1 - starts)
    if written is of_known_length:
        log_joint[ends - starts != length] = -np.inf
    exact = special.softmax(log_joint)[: n_days // 2].sum()
    assert 0.1 < exact < 0.9
    drawn = values(result, "first") if "first" in model else values(result, "lengths")[..., 0]
    assert_mean(drawn < n_days // 2, exact, min_ess=50)
