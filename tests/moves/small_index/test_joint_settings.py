"""Several scalar indices, whose joint settings are weighed."""

import numpy as np
import pymc as pm
import pytest
from harness import assert_posterior, run
from scipy import special, stats

import pymc_cc as cc

X = np.linspace(-1, 1, 8)
Y = np.array([3.1, 3.9, 3.2, 4.4, 3.6, 4.1, 4.9, 4.2])
PRIOR = np.outer([0.7, 0.3], [0.5, 0.3, 0.2])


def log_joint():
    def evidence(level, degree):
        columns = X[:, None] ** np.arange(1, degree + 1)
        covariance = np.eye(8) + 9 * level + columns @ columns.T
        return stats.multivariate_normal.logpdf(Y, cov=covariance)

    return np.log(PRIOR) + [[evidence(level, degree) for degree in range(3)] for level in range(2)]


def level_and_trend():
    with pm.Model() as model:
        level, degree = pm.Bernoulli("level", 0.3), pm.Categorical("degree", [0.5, 0.3, 0.2])
        slopes = pm.Normal("slopes", shape=2) * (np.arange(2) < degree)
        mean = level * pm.Normal("a", 0, 3) + slopes[0] * X + slopes[1] * X**2
        pm.Normal("y", mean, 1, observed=Y)
    return model


@pytest.mark.parametrize("kind", [cc.FrozenCCStep, cc.CarlinChibStep])
def test_each_variable_gets_its_bayes_factor_from_the_weights(kind):
    model = level_and_trend()
    result = run(kind(["level", "degree"], model=model), model, 2000)
    assert result["posterior"]["level"].values.all()
    for name, other_axis in (("level", 1), ("degree", 0)):
        evidence = special.logsumexp(log_joint(), other_axis) - np.log(PRIOR.sum(other_axis))
        factor = cc.bayes_factor(result, name, 1, 0, model=model)
        assert factor.log == pytest.approx(cc.bayes_factor(result, name, 1, 0).log)
        assert factor.method == "importance weights"
        assert abs(factor.log - evidence[1] + evidence[0]) < 4.5 * factor.log_mcse < 0.05
    assert_posterior(result, dict(enumerate(special.softmax(log_joint()).sum(0))), "degree", 500)
    assert cc.inclusion_probabilities(result, "level")["probability"].item() > 0.99
    assert cc.diagnose(result, "level").status == "dominated"
    assert cc.diagnose(result, "degree").status == "ok"


@pytest.mark.parametrize("by_hand", [False, True])
def test_draws_given_one_variable_give_the_other_its_conditional_probability(by_hand):
    with pm.Model() as model:
        a, b = pm.Bernoulli("a", 0.5), pm.Bernoulli("b", 0.5)
        pm.Normal("y", a + b, 0.5, observed=1.0)
    result = run(cc.FrozenCCStep([a, b], model=model), model, 2000)
    given = cc.draws_given(result, "a", 1)
    if by_hand:
        given = result.isel(draw=result["posterior"]["a"].values[0] == 1)
    found, error = cc.model_probabilities(given, "b").loc[1, ["probability", "mcse"]]
    assert abs(found - special.expit(-2)) < 4.5 * error
