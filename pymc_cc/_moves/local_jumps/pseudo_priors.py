"""Pseudo-priors for what differs between two neighbouring values: a component, or a split."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cc._moves.compiling import inner
from pymc_cc._numerics import Array, Generator, student_log_density

_N_KERNELS = 24  # enough for the distinct components of any one posterior
_N_NEAREST = 12  # past components whose spread is a kernel's width
_PRIOR_SHARE = 0.5  # of births; these find components that the chain has not yet seen
_LEAST_DF = 4.0  # a component that the chain holds must have some probability of being proposed
# Some proposals are narrower by this factor. A death is likeliest for a small coefficient, and a
# merge for a close pair, so the reverse moves must be able to propose those.
_NARROW = 0.25


class Kernels(NamedTuple):
    """A mixture of Student-t distributions without correlations."""

    cumulative: Array
    centres: Array
    scales: Array
    peaks: Array
    """The log of each part's weight times its density at its centre."""
    df: float


def _kernels(weights: Array, centres: Array, scales: Array) -> Kernels:
    dim = centres.shape[1]
    df = max(_LEAST_DF, float(dim))  # in many dimensions a heavy tail misses nearly always
    peak = student_log_density(np.zeros(1), df, dim)
    peaks = np.log(weights) - np.log(scales).sum(1) + peak
    # Copies are in C order, and Numba would compile again for another.
    return Kernels(weights.cumsum(), centres.copy(), scales.copy(), peaks, df)


@inner
def log_density(kernels: Kernels, point: Array) -> float:
    """Evaluate a mixture."""
    top, total, df = -math.inf, 0.0, kernels.df
    for k in range(len(kernels.peaks)):
        distance = 0.0
        for i in range(len(point)):
            distance += ((point[i] - kernels.centres[k, i]) / kernels.scales[k, i]) ** 2
        part = kernels.peaks[k] - (df + len(point)) / 2 * math.log(1 + distance / df)
        if part > top:
            top, total = part, 1 + total * math.exp(top - part)
        else:
            total += math.exp(part - top)
    return top + math.log(total)


@inner
def choose(cumulative: Array, rng: Generator) -> int:
    """Draw a position, given the running totals of the weights."""
    level, position = rng.random() * cumulative[-1], 0
    while position < len(cumulative) - 1 and cumulative[position] <= level:
        position += 1
    return position


@inner
def draw(kernels: Kernels, point: Array, rng: Generator) -> None:
    """Fill ``point`` with a draw from a mixture."""
    k, stretch = choose(kernels.cumulative, rng), math.sqrt(kernels.df / rng.chisquare(kernels.df))
    for i in range(len(point)):
        point[i] = kernels.centres[k, i] + kernels.scales[k, i] * stretch * rng.standard_normal()


def spread(x: Array) -> Array:
    """Estimate each column's deviation in a way that heavy tails do not inflate."""
    low, high = np.quantile(x, [0.16, 0.84], 0)
    return np.maximum((high - low) / 2, 1e-8 * (1 + np.abs(high)))


def for_births(from_prior: Array, seen: Array, variables: Array, rng: Generator) -> Kernels:
    """Mix fits to draws from the prior with kernels at components that the chain has held.

    Some of the fits are narrower, in all the columns or in those of one of the ``variables``.
    """
    everywhere = np.ones(len(variables), bool)
    is_narrow = np.vstack([~everywhere, everywhere, variables == np.unique(variables)[:, None]])
    wide = np.where(is_narrow, _NARROW, 1.0) * spread(from_prior)
    middle = np.tile(np.median(from_prior, 0), (len(wide), 1))
    shares = np.append(0.5, np.full(len(wide) - 1, 0.5 / (len(wide) - 1)))
    if len(seen := np.unique(seen, axis=0)) < 2 * _N_NEAREST:
        return _kernels(shares, middle, wide)
    centres, unit = seen[rng.integers(len(seen), size=_N_KERNELS)], spread(seen)
    offsets = (seen - centres[:, None]) / unit
    nearest = np.argsort((offsets**2).sum(2), 1)[:, :_N_NEAREST]
    widths = np.sqrt((np.take_along_axis(offsets, nearest[..., None], 1) ** 2).mean(1))
    weights = np.append(_PRIOR_SHARE * shares, np.full(_N_KERNELS, (1 - _PRIOR_SHARE) / _N_KERNELS))
    scales = 1.5 * unit * (widths + 1e-6)
    return _kernels(weights, np.vstack([middle, centres]), np.vstack([wide, scales]))


def for_splits(differences: Array) -> Kernels:
    """Fit a symmetric distribution to the differences between neighbouring components."""
    scales = np.outer([_NARROW, 1.0], spread(np.vstack([differences, -differences])))
    return _kernels(np.full(len(scales), 1 / len(scales)), np.zeros_like(scales), scales)
