"""An exact evidence for data of any length."""

import numpy as np
from scipy import stats


def mean_evidence(y, prior_sd=1.0):
    """Log marginal likelihood of a normal mean with a normal prior, and noise of one."""
    n, mean = len(y), np.mean(y)
    of_the_mean = stats.norm.logpdf(mean, 0, np.sqrt(prior_sd**2 + 1 / n))
    return stats.norm.logpdf(y, mean).sum() + of_the_mean + np.log(2 * np.pi / n) / 2
