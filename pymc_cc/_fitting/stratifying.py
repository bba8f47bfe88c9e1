"""Choose strata that suit some values of the continuous parameters.

Strata are split until each adds little variance to the estimated sum. That shows where the mass is,
and how wide a stratum may be there. New strata are laid over those values, and widen geometrically
beyond them.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cc._model import FAR, LIKELY, NEAR, Marginal, Strata
from pymc_cc._numerics import Array, Generator, spend

_VARIANCE = 2e-4  # of the log sum, from one stratum of every element; in all it is some 30 times so
_LOOSER_IF_TIED = 10  # since the work then grows with the square of the number of strata
_NEGLIGIBLE = 1e-3  # probability of one stratum of every element
_FEW_VALUES = 64  # likely ones, of an element; so few are summed exactly
_MOST_IN_ONE = 0.3  # conditional probability; a stratum with more would hide the shape of a peak
_GRADING = 0.08  # growth from one likely stratum to the next; jumps make the midpoint rule rough
_STEEP = 2.0  # fall of the log density from a peak to a neighbour, beyond which its top is unknown
_MAX_SPLITS = 30  # into quarters, which narrows any stratum down to one value
_MAX_STRATA, _MAX_TABLE = 1024, 20_000_000  # for each element, and for all
_SMALL_TABLE = 50_000  # strata of all elements; a few may each have more than the most
_MAX_PAIR_TABLE = 2_000_000  # for tied elements
_REACH = 8  # times the highest likely value; one stratum holds all beyond
_ELEMENT_WORK = 1e5  # to lay the strata of one element


def most_strata(marginal: Marginal) -> int:
    """Return how many strata each element can afford."""
    size = marginal.target.index.size
    if marginal.forest.pair_terms:
        return math.isqrt(_MAX_PAIR_TABLE // size)
    return max(min(_MAX_STRATA, _MAX_TABLE // size), _SMALL_TABLE // size)


class Survey(NamedTuple):
    """What one random value in each stratum shows, under some rows of ``z``."""

    marginal: Marginal
    log_density: Array
    log_probability: Array
    """Given ``z``, by stratum, row and element."""
    log_size: Array
    """The number of values that each pick stands for."""

    @classmethod
    def of(cls, marginal: Marginal, z: Array, rng: Generator) -> "Survey":
        """Evaluate the model."""
        parts = [marginal.estimated(rows, rng) for rows in marginal.batches(z)]
        return cls(
            marginal,
            np.concatenate([x.log_density for x in parts]),
            np.concatenate([x.log_probabilities() for x in parts], 1),
            np.concatenate([np.maximum(x.log_weights, 0) for x in parts], 1),
        )

    def likely(self, weights: Array) -> Array:
        """Mark the strata that hold mass, when the rows have these weights."""
        return weights @ np.exp(self.log_probability) > _NEGLIGIBLE / self.log_size.shape[-1]

    def tolerance(self, weights: Array) -> Array:
        """Return the variance that one stratum of each element may add."""
        n_likely = (self.marginal.strata.size * self.likely(weights)).sum(0)
        looser = _LOOSER_IF_TIED if self.marginal.forest.pair_terms else 1
        return np.where(n_likely <= _FEW_VALUES, 0.0, looser * _VARIANCE / len(n_likely))


def _neighbours(x: Array, size: Array) -> tuple[Array, Array]:
    """Return the entries of the strata below and above. One that has none takes its own."""
    below, above = np.concatenate([x[:1], x[:-1]]), np.concatenate([x[1:], x[-1:]])
    has_next = np.vstack([size[1:] > 0, np.zeros_like(size[:1], bool)])
    return below, np.where(has_next[:, None], above, x)


def _variances(survey: Survey, weights: Array) -> Array:
    """Estimate what each stratum adds, from the change of the density to its neighbours."""
    density = np.exp(survey.log_probability - survey.log_size)
    neighbours = _neighbours(density, survey.marginal.strata.size)
    change = np.maximum(*(abs(x - density) for x in neighbours))
    return weights @ (change * np.exp(survey.log_size)) ** 2 / 12


@np.errstate(invalid="ignore")
def _too_wide(survey: Survey, weights: Array) -> Array:
    """Mark the strata across which the density changes too much, or which may hide a peak."""
    strata, variance, likely = (
        survey.marginal.strata,
        _variances(survey, weights),
        survey.likely(weights),
    )
    size, log_density = strata.size, survey.log_probability - survey.log_size
    tolerance = survey.tolerance(weights)
    is_uneven = np.where(tolerance > 0, variance > tolerance, likely | (variance > _VARIANCE))
    is_uneven |= likely & strata.is_tail

    below, above = _neighbours(log_density, size)
    fall = log_density - np.minimum(below, above)
    is_peak = (log_density >= np.maximum(below, above)) & (fall > _STEEP)
    may_matter = survey.log_probability + 3 * fall > np.log(_NEGLIGIBLE)
    hidden = (is_peak & may_matter).any(1, keepdims=True)
    is_at_a_peak = np.any([hidden, *_neighbours(hidden, size)], 0)[:, 0]
    return (is_uneven | is_at_a_peak) & (size > 1)


def refined(marginal: Marginal, z: Array, weights: Array, rng: Generator) -> Survey:
    """Split strata until they suit some weighted rows of ``z``, or until there are too many."""
    survey = Survey.of(marginal, z, rng)
    for _ in range(_MAX_SPLITS):
        strata, too_wide = survey.marginal.strata, _too_wide(survey, weights)
        rows = too_wide.any(1)
        cuts = [np.where(too_wide, strata.quantiles(u), strata.first) for u in (0.25, 0.5, 0.75)]
        finer = strata.cut_at(np.vstack([x[rows] for x in cuts]))
        if not rows.any() or len(finer) > 2 * most_strata(marginal):
            break
        survey = Survey.of(marginal.with_strata(finer), z, rng)
    return survey


def _graded(widths: Array, places: Array) -> Array:
    """Lower some widths until they change slowly from place to place."""
    slope = _GRADING * (places - places[0])
    from_below = np.minimum.accumulate(widths - slope) + slope
    from_above = np.minimum.accumulate((widths + slope)[::-1])[::-1] - slope
    return np.maximum(np.minimum(from_below, from_above), 1)


def _spaced(knots: Array, widths: Array) -> Array:
    """Return where strata start, given the width that they should have between each two knots."""
    odd = 2 * (widths // 2) + 1  # so that each has a middle value
    counts = np.append(0, np.cumsum(np.diff(knots) / odd))
    offsets = np.interp(np.arange(counts[-1] - 1e-6), counts, knots - knots[0])
    return knots[0] + (offsets + 1e-6).astype(np.int64)


def _doubling(width: float, room: int) -> Array:
    """Return distances that lie ever further apart, from zero to less than ``room``."""
    distances = width * (2.0 ** np.arange(1, 56) - 2)
    return distances[distances < room].astype(np.int64)


def _laid(
    first: Array, end: Array, widths: Array, lower: int, upper: int, margin: float, most: int
) -> list[tuple[Array, int]]:
    """Return the starts and zones of one element's strata, from the runs of its likely values."""
    middles = (first + end) / 2
    widths = _graded(widths, middles)
    n_likely = np.sum((end - first) / widths)
    widths *= max(1, n_likely * (1 + 2 * margin) / most)
    reach = (widths * (2 + margin * min(n_likely, most))).astype(np.int64)
    lows = np.minimum.accumulate(np.maximum(first - reach, lower)[::-1])[::-1]
    highs = np.maximum.accumulate(np.minimum(end + reach, upper + 1))

    runs = np.split(np.arange(len(first)), 1 + np.flatnonzero(lows[1:] > highs[:-1]))
    floors = [lower, *((highs[run[-1]] + lows[run[-1] + 1]) // 2 for run in runs[:-1])]
    ceilings = [*floors[1:], lower + _REACH * (highs[-1] - lower)]
    found = []
    for run, floor, ceiling in zip(runs, floors, ceilings):
        low, high = lows[run[0]], highs[run[-1]]
        knots = np.unique(np.concatenate([[low, high], first[run], end[run]]))
        starts = _spaced(knots, np.interp((knots[1:] + knots[:-1]) / 2, middles[run], widths[run]))
        is_likely = (np.append(starts[1:], high) > first[run[0]]) & (starts < end[run[-1]])
        found += [(starts[is_likely], LIKELY), (starts[~is_likely], NEAR)]
        found.append((low - _doubling(widths[run[0]], low - floor), FAR))
        found.append((np.append(high + _doubling(widths[run[-1]], ceiling - high), ceiling), FAR))
    return found


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def trimmed(survey: Survey, weights: Array, margin: float) -> Strata:
    """Lay strata for some weighted rows, with a margin of this share of the likely strata."""
    strata, index = survey.marginal.strata, survey.marginal.target.index
    spend(_ELEMENT_WORK * index.size)
    # A stratum's variance grows with the fourth power of its width.
    widths = strata.size * (survey.tolerance(weights) / _variances(survey, weights)) ** 0.25
    highest = np.exp(survey.log_probability - survey.log_size)[:, weights > 0].max(1)
    widths = np.minimum(np.nan_to_num(widths, nan=1), _MOST_IN_ONE / highest)
    likely, most = survey.likely(weights) & (strata.size > 0), most_strata(survey.marginal)
    pieces = []
    for i, (rows, lower, upper) in enumerate(zip(likely.T, index.lower, index.upper)):
        if rows.any():
            first, end = strata.first[rows, i], strata.first[rows, i] + strata.size[rows, i]
            laid = _laid(first, end, widths[rows, i], lower, upper, margin, most)
        else:  # no value was possible, but one may be under other parameters
            laid = [(strata.first[:, i], LIKELY)]
        pieces += [(i, *piece) for piece in laid]
    elements, starts, zones = zip(*pieces)
    counts = list(map(len, starts))
    return Strata.starting_at(
        index, np.repeat(elements, counts), np.concatenate(starts), np.repeat(zones, counts)
    )
