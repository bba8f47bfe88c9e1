"""Maps from normal scores to a distribution's quantiles."""

import numpy as np
import pytest
from scipy import stats

from pymc_cc._numerics import Margins, StudentMixture

SCORES = np.linspace(-3, 3, 25)[:, None]
DISTRIBUTIONS = [stats.norm(2500, 1e-3), stats.norm(0, 1e5), stats.loggamma(0.5), stats.logistic()]


def margins_of(distribution):
    with np.errstate(over="ignore"):
        return Margins.identity(1).with_density(0, distribution.logpdf, distribution.mean())


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_scores_lead_to_the_quantiles_and_back(distribution):
    margins = margins_of(distribution)
    x, slopes = margins.apply(SCORES)
    np.testing.assert_allclose(stats.norm.ppf(distribution.cdf(x)), SCORES, atol=0.03)
    scores, log_jacobian = margins.invert(x)
    np.testing.assert_allclose(scores, SCORES, atol=1e-7)
    np.testing.assert_allclose(log_jacobian, -np.log(slopes[:, 0]), atol=1e-7)


def test_a_mixture_of_scores_is_a_density_beyond_the_knots_too():
    single = StudentMixture.single(np.ones(1), 2 * np.eye(1), 30.0)
    mixture = StudentMixture(*single.arrays().values(), margins=margins_of(stats.loggamma(0.5)))
    x, step = np.linspace(-150, 30, 90_001, retstep=True)
    assert np.exp(mixture.log_density(x[:, None])).sum() * step == pytest.approx(1, abs=1e-4)


def test_a_density_with_no_mass_keeps_its_own_scale():
    assert not Margins.identity(1).with_density(0, lambda x: 0 * x, 0.0).is_mapped.any()
