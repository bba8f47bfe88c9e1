"""Choose the values over which each element is summed, when there are too many to sum them all."""

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting.laplace import maximise
from pymc_cc._model import Forest, Marginal, Target, ever_farther
from pymc_cc._numerics import Generator, StudentMixture

_FIRST_WIDTH = 32  # an element with no more values than this is summed in full
_MAX_WIDTH, _MAX_TABLE = 1024, 2e7  # values for each element, and for all
_MAX_PAIR_TABLE = 1e6  # for tied elements, whose table has the square of the width
_N_DRAWS = 200
_NEGLIGIBLE = 1e-4  # chance that some element is at an end of its range
_N_ROUNDS = 12  # ranges grow by half in each, so these reach the widest


def _is_affordable(width: int, forest: Forest) -> bool:
    if forest.pair_terms:
        return width**2 * len(forest.parent) <= _MAX_PAIR_TABLE
    return width <= _MAX_WIDTH and width * len(forest.parent) <= _MAX_TABLE


def _around_likely_values(target: Target, forest: Forest) -> Marginal:
    index = target.index
    values = np.vstack([index.initial, ever_farther(index.initial)])
    values = np.where(index.allows(values), values, index.initial)
    table = Marginal(target, forest, index.lower, 1).by_element(values, target.space.initial[None])
    best = table.argmax(0)
    start = values[best, np.arange(index.size)] - _FIRST_WIDTH // 2
    start = np.maximum(np.minimum(start, index.upper + 1 - _FIRST_WIDTH), index.lower)
    return Marginal(target, forest, start, _FIRST_WIDTH)


def _mean_chances(marginal: Marginal, rough: StudentMixture, rng: Generator) -> np.ndarray:
    """Estimate the posterior of each element by importance sampling."""
    z = rough.sample(rng, _N_DRAWS)
    weights = softmax(marginal.log_weights(z, rough.log_density(z)))
    z, weights = z[weights > 1e-9], weights[weights > 1e-9]
    chances = np.zeros((marginal.width, len(marginal.start)))
    for first in range(0, len(z), marginal.rows_at_once):
        rows = slice(first, first + marginal.rows_at_once)
        summed = marginal.summed(z[rows])
        for row, weight in enumerate(weights[rows]):
            chances += weight * summed.given(row).chances
    return chances


def marginal_for(target: Target, forest: Forest, rng: Generator) -> Marginal | None:
    """Return the marginal over ranges that hold nearly all the mass, or None if they are too wide.

    The ranges decide only how often the move applies, and not what the chain converges to.
    """
    index, z = target.index, target.space.initial[None]
    if (most := int(index.counts.max())) <= _FIRST_WIDTH:
        return Marginal(target, forest, index.lower, most)
    if not _is_affordable(_FIRST_WIDTH, forest):
        return None
    marginal = _around_likely_values(target, forest)
    for _ in range(_N_ROUNDS):
        mode = maximise(marginal, z)
        if not np.isfinite(mode.height[0]):
            return None
        # Wide and heavy-tailed, to reach along a ridge between the counts and their rate.
        z, rough = mode.location, StudentMixture.single(mode.location[0], 1.5 * mode.factor[0], 4.0)
        needed = _mean_chances(marginal, rough, rng) > _NEGLIGIBLE / index.size
        first = marginal.start + needed.argmax(0)
        last = marginal.start + marginal.width - 1 - needed[::-1].argmax(0)
        cut_below, cut_above = needed[0] & (first > index.lower), needed[-1] & (last < index.upper)
        first = np.maximum(first - np.where(cut_below, marginal.width // 2, 1), index.lower)
        last = np.minimum(last + np.where(cut_above, marginal.width // 2, 1), index.upper)
        width = int((last - first).max()) + 1
        if not _is_affordable(width, forest):
            return None
        marginal = Marginal(target, forest, first, width)
        if not (cut_below.any() or cut_above.any()):
            return marginal
    return None
