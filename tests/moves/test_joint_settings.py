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


def log_joint(other_variance=0.0):
    def evidence(level, degree):
        columns = X[:, None] ** np.arange(1, degree + 1)
        covariance = np.eye(8) + 9 * level + columns @ columns.T + other_variance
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
