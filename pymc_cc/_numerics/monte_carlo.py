"""Effective sizes, R-hat and Monte Carlo errors, for many series at once.

Series have the axes chain, draw and column. The effective size is Stan's and ArviZ's: Geyer's
initial monotone sequence over half chains. It is written out here because ArviZ takes one column at
a time, gives a constant series a full effective size, and cannot work on block means.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields

import numpy as np
from scipy import fft

from pymc_cc._numerics.arrays import Array

_MIN_DRAWS = 8  # in each chain, so that a half chain has two pairs of autocorrelations
_MIN_BLOCKS = 8  # in each half chain, so that what correlation remains can still be seen
_CHUNK = 1_000_000  # numbers converted to float64 at a time
_ROUNDING = 1e-13  # a smaller relative range is rounding error, not movement
# A region that is due three visits gets none in one run of twenty; 1.96 errors should span that.
_UNSEEN_EXCURSIONS = 3 / 1.96


def column_chunks(n_draws: int, n_columns: int) -> Iterator[slice]:
    """Cut the columns of a trace into pieces that are small enough to copy."""
    width = max(1, _CHUNK // max(n_draws, 1))
    for start in range(0, n_columns, width):
        yield slice(start, min(start + width, n_columns))


def block_means(series: Array, n_blocks: int) -> Array:
    """Average each chain over stretches of nearly equal length."""
    n_draws = series.shape[1]
    length, n_longer = divmod(n_draws, n_blocks)
    if n_longer == 0:
        return series.reshape(len(series), n_blocks, length, -1).mean(2)
    edges = np.arange(n_blocks + 1) * n_draws // n_blocks
    return np.add.reduceat(series, edges[:-1], axis=1, dtype=float) / np.diff(edges)[:, None]


def _variance_of_mean(halves: Array) -> Array:
    """Estimate the variance of each column's grand mean, from half chains."""
    n_halves, length, n_columns = halves.shape
    means = halves.mean(1)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - means[:, None], padded, axis=1)
    power = (spectrum.real**2 + spectrum.imag**2).mean(0)
    autocovariance = fft.irfft(power, padded, axis=0)[:length] / length

    # Disagreement between the halves counts as correlation at every lag.
    within = autocovariance[0] * length / (length - 1)
    variance = autocovariance[0] + means.var(0, ddof=1)
    covariance = variance - (within - autocovariance)
    covariance[0] = variance

    pairs = covariance[: length - length % 2].reshape(-1, 2, n_columns).sum(1)
    falling_pairs = np.minimum.accumulate(pairs, axis=0).clip(min=0)
    # An alternating chain gets no credit for being better than independent draws.
    long_run_variance = np.maximum(2 * falling_pairs.sum(0) - variance, variance)
    return long_run_variance / (n_halves * length)


def _r_hat(half_means: Array, variance: Array, length: int) -> Array:
    """Return R-hat over half chains: defined for one chain, infinite for chains stuck apart."""
    between = half_means.var(0, ddof=1)
    within = (variance - half_means.var(0)) * length / (length - 1)
    moving = within > 1e-10 * variance
    ratio = np.divide(between, within, out=np.full(len(between), np.inf), where=moving)
    return np.sqrt((length - 1) / length + ratio)


@dataclass(frozen=True)
class Summary:
    """By column, what the draws say about a series. A constant one has no `ess` or `r_hat`."""

    mean: Array
    sd: Array
    reach: Array
    """The farthest that a draw lies from the mean."""
    ess: Array
    r_hat: Array
    time: Array
    """The integrated autocorrelation time: the draws that it takes to gain one effective draw."""
    n_draws: Array
    """Over all chains; NaN if the chains are too short to show an error."""

    @classmethod
    def of(cls, series: Array, block: float = 1) -> "Summary":
        """Summarise series of any numeric type.

        Averaging over blocks of draws first is cheaper, and reveals a weak but lasting
        correlation that the noise at single lags would hide.
        """
        n_chains, length, n_columns = series.shape
        chunks = column_chunks(n_chains * length, n_columns)
        return cls.join(cls._of_chunk(series[..., columns], block) for columns in chunks)

    @classmethod
    def _of_chunk(cls, series: Array, block: float) -> "Summary":
        n_chains, length, n_columns = series.shape
        low, high = series.min((0, 1)).astype(float), series.max((0, 1)).astype(float)
        varies = high - low > _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        mean, sd, reach = low.copy(), np.zeros(n_columns), np.zeros(n_columns)
        ess, r_hat = np.full((2, n_columns), np.nan)
        n_draws = np.full(n_columns, n_chains * length if length >= _MIN_DRAWS else np.nan)
        if not varies.any():
            return cls(mean, sd, reach, ess, r_hat, n_draws / ess, n_draws)

        moving = (series if varies.all() else series.compress(varies, -1)).astype(float)
        mean[varies] = moving.mean((0, 1))
        reach[varies] = np.maximum(high - mean, mean - low)[varies]
        # On a scale of one, the squares of tiny probabilities do not underflow.
        moving -= mean[varies]
        moving /= reach[varies]
        variance = np.einsum("cdk,cdk->k", moving, moving) / (n_chains * length)
        sd[varies] = reach[varies] * np.sqrt(variance)

        if length >= _MIN_DRAWS:
            half = length // 2
            n_blocks = min(half, max(_MIN_BLOCKS, int(half / block)))
            if n_blocks == half:
                blocks = moving[:, length - 2 * half :]
            else:
                blocks = block_means(moving, 2 * n_blocks)
            halves = blocks.reshape(2 * n_chains, n_blocks, -1)
            independent = variance / (n_chains * length)
            ess[varies] = variance / np.maximum(_variance_of_mean(halves), independent)
            r_hat[varies] = _r_hat(halves.mean(1), variance, half)
        return cls(mean, sd, reach, ess, r_hat, n_draws / ess, n_draws)

    @classmethod
    def join(cls, parts: Iterable["Summary"]) -> "Summary":
        """Put the columns of several summaries end to end."""
        parts = list(parts)
        return cls(*(np.concatenate([getattr(p, x.name) for p in parts]) for x in fields(cls)))

    @property
    def excursions(self) -> Array:
        """The effective number of far draws: for a rare event, about the times that it occurred."""
        varies = self.reach > 0
        relative_sd = np.divide(self.sd, self.reach, out=np.zeros(len(varies)), where=varies)
        return np.where(varies, self.ess * relative_sd**2, 0.0)

    def probability_error(self, slowest_time: float, least_reach: Array | float) -> Array:
        """Return the standard errors of means of probabilities or of visits.

        The usual error is near zero for a series that hardly moved, however little is known of it.
        So add the effect of excursions that the run may have missed, each as long as the run's
        slowest time, and as far as the farthest draw or as ``least_reach``.
        """
        time = np.nan_to_num(self.time, nan=1.0)
        usual = self.sd * np.sqrt(time / self.n_draws)
        missed_share = _UNSEEN_EXCURSIONS * np.maximum(time, slowest_time) / self.n_draws
        unseen = missed_share * np.maximum(self.reach, least_reach)
        # No quantity between 0 and 1 has a standard deviation above a half.
        return np.minimum(np.hypot(usual, unseen), 0.5)


def mean_error(series: Array, block: float = 1) -> float:
    """Return the standard error of the mean of one (chain, draw) series; NaN if it is too short."""
    if series.shape[1] < _MIN_DRAWS:
        return np.nan
    summary = Summary.of(series[..., None], block)
    sd, ess = summary.sd.item(), summary.ess.item()
    return sd / np.sqrt(ess) if sd > 0 else 0.0
