"""Bridge sampling (Meng and Wong 1996): evidence from fresh draws and posterior draws at once.

With weights w, the optimal bridge solves for Z in: the sum over fresh draws of r w / (r w + Z)
equals the sum over posterior draws of Z / (r w + Z). Here r is the ratio of the posterior draws'
effective number to that of the fresh draws, and the second sum is thinned to match.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from pymc_cc._numerics.arrays import Array
from pymc_cc._numerics.monte_carlo import Summary

_REACH = 50.0  # the root lies this near the log weights, unless the two samples do not overlap


class Bridge(NamedTuple):
    """A log mean weight with its standard error."""

    log_mean: float
    log_mcse: float
    n_overlapping: float
    """How many draws could belong to either sample. With few, the error is not to be believed."""


def _independent_share(series: Array) -> float:
    size = Summary.of(series[..., None]).ess[0]
    return 1.0 if np.isnan(size) else min(1.0, size / series.size)


def bridge(fresh: Array, posterior: Array) -> Bridge:
    """Combine the log weights of independent candidates with those of draws by chain."""
    every = np.concatenate([fresh, posterior.ravel()])
    every = every[np.isfinite(every)]
    middle = np.median(every)
    n_posterior = posterior.size * _independent_share(expit(posterior - middle))
    offset = np.log(n_posterior / len(fresh))

    def sides(log_mean: float) -> tuple[Array, Array]:
        """Return each draw's probability of having come from the other sample."""
        return expit(fresh - log_mean + offset), expit(log_mean - posterior - offset)

    def imbalance(log_mean: float) -> float:
        forward, backward = sides(log_mean)
        return forward.sum() - n_posterior * backward.mean()

    low, high = every.min() - _REACH, every.max() + _REACH
    if not imbalance(low) > 0 > imbalance(high):
        return Bridge(float(middle), np.inf, 0.0)
    log_mean = brentq(imbalance, low, high, maxiter=2000)
    forward, backward = sides(log_mean)
    with np.errstate(all="ignore"):
        variance = np.var(forward / forward.mean()) / len(fresh)
        variance += (
            np.var(backward / backward.mean()) / backward.size / _independent_share(backward)
        )
    error = np.inf if np.isnan(variance) else np.sqrt(variance)  # NaN if nothing overlaps
    return Bridge(float(log_mean), float(error), float(forward.sum()))
