"""Find the patterns of the design matrix A and of the weights W, by probing the model near a point.

A wrong pattern gives a wrong Hessian, which only makes the importance weights less even.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pymc_cc._fitting.nested.effects import Effects, Partition, Summed
from pymc_cc._model import Predictors
from pymc_cc._numerics import Array, Pattern, find_pattern, pattern_of

_LARGE, _MANY_COLOURS = 200, 32  # a variable this large and this dense is tried in cumulative sums
_LONG_STEP, _SHORT_STEP = 1e4, 1e-5  # of effects, which act linearly; of predictors
_ROUNDING = 1e-10  # relative to the numbers that a difference is taken of


def design_pattern(
    effects: Effects, predictors: Predictors, x: Array, columns: Array, max_colours: float
) -> Pattern | None:
    """Mark which of some effects each predictor reads, unless that takes too many colours."""
    hyper, start = effects.partition.split(x[None])
    steps = _LONG_STEP * np.random.default_rng(0).uniform(1, 2, len(columns))

    def moved(marks: Array) -> Array:
        points = np.tile(start, (len(marks), 1))
        points[:, columns] += marks * steps
        return effects.apply(predictors, hyper, points[None])[0]

    at_start, all_moved = moved(np.repeat([[False], [True]], len(columns), 1))
    # The last part is for a predictor that is nothing but rounding, such as a zero sum.
    noise = _ROUNDING * (np.abs(at_start) + np.abs(all_moved) + 1e-3 * np.abs(all_moved).max())

    def responds(marks: Array) -> Array:
        return np.abs(moved(marks) - at_start) > noise

    return find_pattern(responds, (len(at_start), len(columns)), max_colours)


def with_cumulative_sums(partition: Partition, predictors: Predictors, x: Array) -> Partition:
    """Take cumulative sums of each large variable that is dense without them and not with them."""
    posterior = predictors.posterior

    def is_sparse(partition: Partition, columns: Array) -> bool:
        effects = Effects(posterior, partition)
        return design_pattern(effects, predictors, x, columns, _MANY_COLOURS) is not None

    for p in posterior.space.parameters:
        inside = posterior.space.mask_of([p.name])[posterior.free]
        columns = np.flatnonzero(inside[~partition.is_hyper])
        if len(columns) < max(p.size, _LARGE) or is_sparse(partition, columns):
            continue
        sums = (Summed(int(inside.argmax()), p.shape, axis) for axis in range(len(p.shape)))
        options = (replace(partition, summed=(*partition.summed, summed)) for summed in sums)
        partition = next(filter(partial(is_sparse, columns=columns), options), partition)
    return partition


def array_of_each(predictors: Predictors) -> Array:
    """Number the arrays of predictors, and return each element's number."""
    return np.repeat(np.arange(len(predictors.sizes)), predictors.sizes)


def weight_pattern(predictors: Predictors, x: Array, max_colours: float) -> Pattern | None:
    """Mark the pairs of predictors that meet in a term, unless there are too many.

    The smaller array of a pair is moved, since each of its elements may meet many of the larger.
    """
    rng, (start,) = np.random.default_rng(0), predictors(x[None])
    steps = _SHORT_STEP * (1 + np.abs(start)) * rng.uniform(1, 2, (2, len(start)))
    (slope,) = predictors.gradient(x[None], start[None])
    noise = _ROUNDING * _SHORT_STEP**0.5 * np.abs(slope)

    def change(offsets: Array) -> Array:
        return predictors.gradient(np.tile(x, (len(offsets), 1)), start + offsets) - slope

    # Nearly always a term reads one predictor, and then W is diagonal.
    first, second = change(steps) * (steps[0] / steps)
    is_alone = np.abs(first - second) <= 100 * (_SHORT_STEP * np.abs(first) + noise)
    array, pattern = array_of_each(predictors), sparse.eye_array(len(start), format="csr")
    for number in np.unique(array[~is_alone]):
        columns = np.flatnonzero(~is_alone & (array == number))

        def responds(marks: Array, columns: Array = columns) -> Array:
            offsets = np.zeros((len(marks), len(start)))
            offsets[:, columns] = marks * steps[0, columns]
            return (np.abs(change(offsets)) > noise) & (array >= array[columns[0]])

        if (found := find_pattern(responds, (len(start), len(columns)), max_colours)) is None:
            return None
        pattern += found @ sparse.eye_array(len(start), format="csr")[columns]
    return pattern_of(pattern + pattern.T)
