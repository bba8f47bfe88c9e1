"""How far a set of importance weights can be trusted."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_cc._numerics.arrays import Array, Generator, log_sum_exp

_HEAVY_TAIL = 0.4  # the variance is infinite beyond a Pareto shape of 0.5; estimates err by 0.1
_USABLE_TAIL = 0.7  # up to here, a large sample still converges at a useful rate
_MIN_EFFECTIVE = 50  # draws; with fewer, the variance of the weights is a guess


def pareto_shape(log_weights: Array) -> float:
    """Estimate the shape of the weights' upper tail, by the method of Zhang and Stephens (2009).

    ArviZ has this too, but under different names in its two release lines and not by itself.
    """
    n_tail = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    top = np.sort(log_weights)[-n_tail - 1 :]
    if n_tail < 5 or not np.isfinite(top[0]):
        return np.nan
    excess = np.exp(top[1:] - top[-1]) - np.exp(top[0] - top[-1])
    quartile = excess[n_tail // 4]
    if quartile < 1e-12:
        return -1.0 if excess[-1] < 1e-6 else np.inf
    n_grid = 30 + int(np.sqrt(n_tail))
    rates = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = rates @ softmax(n_tail * (np.log(-rates / shapes) - shapes - 1))
    return float(np.log1p(-rate * excess).mean())


@dataclass(frozen=True)
class WeightQuality:
    """A summary of independent importance weights."""

    log_mean: float
    share: float
    """Effective draws for each draw: 1 when the pseudo-prior equals the posterior."""
    pareto_k: float
    n_effective: float
    log_mcse: float

    @classmethod
    def of(cls, log_weights: Array, n_averaged: int = 1) -> "WeightQuality":
        """Summarise weights that are each the mean of ``n_averaged`` draws' weights."""
        n, log_total = len(log_weights), float(log_sum_exp(log_weights))
        if not np.isfinite(log_total):
            return cls(-np.inf, 0.0, np.nan, 0.0, np.inf)
        variance = float(np.var(np.exp(log_weights - log_total) * n))
        share = 1 / (1 + n_averaged * variance)
        log_mcse = float(np.sqrt(variance / max(n - 1, 1)))
        return cls(
            log_total - np.log(n), share, pareto_shape(log_weights), n / (1 + variance), log_mcse
        )

    def reliable(self, n_averaged: int = 1) -> bool:
        """Tell whether the mean and its error can be believed.

        The shape ignores the size of the tail, so it does not count against weights that are
        nearly all equal.
        """
        variance = 1 / max(self.share, 1e-300) - 1
        if variance < min(1.0, 0.25 * n_averaged):
            return True
        ample = n_averaged >= 4 and self.n_effective >= 1000
        limit = _USABLE_TAIL if ample else _HEAVY_TAIL
        return self.n_effective >= _MIN_EFFECTIVE and not self.pareto_k > limit


def truncated_weights(log_weights: Array, min_effective: float) -> Array:
    """Normalise weights for a fit, capping the largest until enough draws count."""
    weights = np.exp(log_weights - log_weights.max())
    ranked = np.sort(weights[weights > 1e-250])[::-1]
    for n_capped in np.unique(np.geomspace(1, len(ranked), 25).astype(int)):
        capped = np.minimum(weights / ranked[n_capped - 1], 1.0)
        if capped.sum() ** 2 >= min_effective * (capped @ capped):
            break
    return capped / capped.sum()


def pick_columns(log_weights: Array, rng: Generator) -> Array:
    """Draw a row for each column, in proportion to the column's weights."""
    weights = np.exp(log_weights - log_weights.max(0))
    for row in range(1, len(weights)):
        weights[row] += weights[row - 1]
    return (weights[:-1] <= weights[-1] * rng.random(weights.shape[1])).sum(0)


def robust_spread(log_weights: Array) -> float:
    """Estimate the deviation within rows from the gaps between neighbours, ignoring outliers."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(np.diff(log_weights, axis=-1))
    gaps = gaps[np.isfinite(gaps)]
    # Four fifths of the gaps between normal draws are under 1.81 deviations.
    return float(np.quantile(gaps, 0.8) / 1.81) + 1e-12 if gaps.size else np.inf
