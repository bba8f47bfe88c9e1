"""Monte Carlo errors of (chain, draw) arrays, through the calls that both ArviZ lines share."""

import numpy as np

from pymc_cc._numerics.arrays import Array

_MIN_DRAWS = 8


def effective_size(series: Array) -> float:
    """Return the effective size for the mean; NaN, unlike ArviZ, if the series is constant."""
    import arviz as az  # slow to import, and sampling does not need it

    series = series.astype(float)
    if series.shape[1] < _MIN_DRAWS or not np.ptp(series) > 1e-13 * np.abs(series).max():
        return np.nan
    with np.errstate(all="ignore"):
        return np.asarray(az.ess((series - series.mean()) / np.ptp(series), method="mean")).item()


def mean_error(series: Array) -> float:
    """Return the standard error of the mean of a series; NaN if there are too few draws."""
    if series.shape[1] < _MIN_DRAWS:
        return np.nan
    size, largest = effective_size(series), float(np.abs(series).max())
    return 0.0 if np.isnan(size) else largest * float((series / largest).std() / np.sqrt(size))


def frequency_summary(visits: Array) -> tuple[float, float, float, float]:
    """Return the mean of an indicator with its standard error, effective size and R-hat.

    An indicator that never changes gets the error of half a visit, not an error of zero.
    """
    mean, size = float(visits.mean()), effective_size(visits)
    if visits.shape[1] < _MIN_DRAWS:
        return mean, np.nan, np.nan, np.nan
    error = np.sqrt(0.5) / visits.size if np.isnan(size) else np.sqrt(mean * (1 - mean) / size)
    return mean, float(error), size, r_hat(visits)


def r_hat(series: Array) -> float:
    """Return R-hat over half chains: defined for one chain, infinite for chains stuck apart."""
    half = series.shape[1] // 2
    halves = np.concatenate([series[:, :half], series[:, half : 2 * half]]).astype(float)
    if half < _MIN_DRAWS // 2 or not np.ptp(halves):
        return np.nan
    within, between = halves.var(1, ddof=1).mean(), halves.mean(1).var(ddof=1)
    return float(np.sqrt((half - 1) / half + between / within)) if within else np.inf
