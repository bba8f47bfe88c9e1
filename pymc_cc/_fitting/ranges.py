"""Choose the values over which each element is summed, when there are too many to sum them all."""

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting.laplace import maximise
from pymc_cc._model import Forest, Marginal, Target, ever_farther
from pymc_cc._numerics import SECOND, Array, Budget, Generator, StudentMixture

_FIRST_WIDTH = 32  # an element with no more values than this is summed in full
_MAX_WIDTH, _MAX_TABLE = 1024, 2e7  # values for each element, and for all
_SMALL_TABLE = 50_000  # values for all elements; a few may each have more than the most
_MAX_PAIR_TABLE = 1e6  # for tied elements, whose table has the square of the width
N_DRAWS = 200
_NEGLIGIBLE = 1e-4  # chance that some element is at an end of its range
_USUAL_WORK = 4 * SECOND


def _is_affordable(width: int, forest: Forest) -> bool:
    if forest.pair_terms:
        return width**2 * len(forest.parent) <= _MAX_PAIR_TABLE
    return width * len(forest.parent) <= (_MAX_TABLE if width <= _MAX_WIDTH else _SMALL_TABLE)


def _around_likely_values(target: Target, forest: Forest) -> Marginal:
    index = target.index
    values = np.vstack([index.initial, ever_farther(index.initial)])
    values = np.where(index.allows(values), values, index.initial)
    table = Marginal(target, forest, index.lower, 1).by_element(values, target.space.initial[None])
    best = table.argmax(0)
    start = values[best, np.arange(index.size)] - _FIRST_WIDTH // 2
    start = np.maximum(np.minimum(start, index.upper + 1 - _FIRST_WIDTH), index.lower)
    return Marginal(target, forest, start, _FIRST_WIDTH)


def _likely_values(marginal: Marginal, z: Array, log_weights: Array) -> Array:
    """Mark, by value and element, what the posterior does not rule out, from weighted draws."""
    weights = softmax(log_weights)
    z, weights = z[weights > 1e-9], weights[weights > 1e-9]
    chances = np.zeros((marginal.width, len(marginal.start)))
    for first in range(0, len(z), marginal.rows_at_once):
        rows = slice(first, first + marginal.rows_at_once)
        summed = marginal.summed(z[rows])
        for row, weight in enumerate(weights[rows]):
            chances += weight * summed.given(row).chances
    return chances > _NEGLIGIBLE / len(marginal.start)


def with_better_ranges(
    marginal: Marginal, z: Array, log_weights: Array
) -> tuple[Marginal | None, bool]:
    """Move the ranges to where some weighted draws need them, and say whether they were too short.

    There is no marginal if the ranges would be too wide.
    """
    index, needed = marginal.target.index, _likely_values(marginal, z, log_weights)
    first = marginal.start + needed.argmax(0)
    last = marginal.start + marginal.width - 1 - needed[::-1].argmax(0)
    cut_below, cut_above = needed[0] & (first > index.lower), needed[-1] & (last < index.upper)
    # A margin, since the tail of a count is long where its rate is uncertain.
    margin = 1 + (last - first) // 8
    first = np.maximum(first - np.where(cut_below, marginal.width // 2, margin), index.lower)
    last = np.minimum(last + np.where(cut_above, marginal.width // 2, margin), index.upper)
    width, was_cut = int((last - first).max()) + 1, bool(cut_below.any() or cut_above.any())
    if not _is_affordable(width, marginal.forest):
        return None, was_cut
    return Marginal(marginal.target, marginal.forest, first, width), was_cut


def marginal_for(
    target: Target, forest: Forest, rng: Generator, work: float = _USUAL_WORK
) -> Marginal | None:
    """Return the marginal over ranges that hold nearly all the mass, unless that is too dear."""
    index, z = target.index, target.space.initial[None]
    if (most := int(index.counts.max())) <= _FIRST_WIDTH:
        return Marginal(target, forest, index.lower, most)
    if not _is_affordable(_FIRST_WIDTH, forest):
        return None
    marginal: Marginal | None = _around_likely_values(target, forest)
    with Budget(work):
        while marginal is not None and np.isfinite((mode := maximise(marginal, z)).height[0]):
            # Wide and heavy-tailed, to reach along a ridge between the counts and their rate.
            rough = StudentMixture.single(mode.location[0], 1.5 * mode.factor[0], 4.0)
            z, draws = mode.location, rough.sample(rng, N_DRAWS)
            log_weights = marginal.log_weights(draws, rough.log_density(draws))
            marginal, was_cut = with_better_ranges(marginal, draws, log_weights)
            if not was_cut:
                return marginal
    return None
