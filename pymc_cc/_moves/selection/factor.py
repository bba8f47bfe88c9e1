"""The Cholesky factor of the surrogate's precision, kept up to date as columns come and go.

Everything here is compiled. Row ``i`` of the factor starts at ``i * (i + 1) / 2`` in a flat array.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cc._moves.compiling import inner, view
from pymc_cc._numerics import Array

_HALF_LOG_2_PI = 0.5 * math.log(2 * math.pi)


class Gram(NamedTuple):
    """Weighted products of columns. Those among the favourite columns are stored."""

    design: Array
    weights: Array
    """Of each observation."""
    places: Array
    """Of each column in `stored`, or -1."""
    stored: Array


class Expansion(NamedTuple):
    """The log posterior to second order in the coefficients ``b``, at fixed hyperparameters.

    With ``eta = (scale * b) @ design``, the log likelihood is ``sharpness * (response @ eta -
    weights @ eta**2 / 2 - misfit)``. Each log prior is ``peak - precision * (b - mean)**2 / 2``.
    """

    sharpness: float
    response: Array
    misfit: float
    scores: Array
    """``design @ response``, or NaN for a column that has not been needed yet."""
    scale: Array
    peak: Array
    mean: Array
    precision: Array
    variable: Array
    """Which of the model's variables each coefficient belongs to."""


class Shifts(NamedTuple):
    """How hyperparameters shift the logarithms in an expansion. Most shifts are by variable."""

    constant: Array
    sharpness: Array
    log_odds: Array
    scale: Array
    peak: Array
    precision: Array


class Factor(NamedTuple):
    """The posterior of the coefficients that are in: ``N(inv(L.T) @ whitened, inv(L @ L.T))``."""

    gram: Gram
    expansion: Expansion
    shifts: Shifts
    size: Array
    """How many columns are in, as an array of one so that it can change."""
    columns: Array
    scales: Array
    lower: Array
    whitened: Array
    scratch: Array
    """Three rows of room for `remove`."""

    @classmethod
    def empty(cls, gram: Gram, expansion: Expansion, shifts: Shifts, room: int) -> "Factor":
        """Return a factor with room for this many columns."""
        return cls(
            gram,
            expansion,
            shifts,
            size=np.zeros(1, np.int64),
            columns=np.empty(room, np.int64),
            scales=np.empty(room),
            lower=np.empty(room * (room + 1) // 2),
            whitened=np.empty(room),
            scratch=np.empty((3, room)),
        )


@view
def _row(factor: Factor, i: int) -> Array:
    start = i * (i + 1) // 2
    return factor.lower[start : start + i + 1]


@inner
def _dot(left: Array, right: Array, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += left[i] * right[i]
    return total


@inner
def _product(gram: Gram, first: int, second: int) -> float:
    if gram.places[first] >= 0 and gram.places[second] >= 0:
        return gram.stored[gram.places[first], gram.places[second]]
    left, right, total = gram.design[first], gram.design[second], 0.0
    for i in range(len(left)):
        total += gram.weights[i] * left[i] * right[i]
    return total


@inner
def _precision(factor: Factor, column: int) -> float:
    shift = factor.shifts.precision[factor.expansion.variable[column]]
    return factor.expansion.precision[column] * math.exp(shift)


@inner
def _gain(factor: Factor, i: int) -> float:
    """Return what the column in place ``i`` adds to the log marginal of those before it."""
    expansion, column = factor.expansion, factor.columns[i]
    peak = expansion.peak[column] + factor.shifts.peak[expansion.variable[column]]
    at_zero = peak - 0.5 * _precision(factor, column) * expansion.mean[column] ** 2
    return at_zero + 0.5 * factor.whitened[i] ** 2 - math.log(_row(factor, i)[i]) + _HALF_LOG_2_PI


@inner
def append(factor: Factor, column: int) -> float:
    """Bring a column in, and return the change in the log marginal."""
    gram, expansion, size = factor.gram, factor.expansion, factor.size[0]
    if math.isnan(expansion.scores[column]):
        expansion.scores[column] = _dot(gram.design[column], expansion.response, len(gram.weights))
    sharpness = expansion.sharpness * math.exp(factor.shifts.sharpness[0])
    scale = expansion.scale[column] * math.exp(factor.shifts.scale[expansion.variable[column]])
    factor.columns[size], factor.scales[size] = column, scale
    row = _row(factor, size)
    for i in range(size + 1):
        row[i] = sharpness * scale * factor.scales[i] * _product(gram, column, factor.columns[i])
    for i in range(size):
        earlier = _row(factor, i)
        row[i] = (row[i] - _dot(row, earlier, i)) / earlier[i]
    precision = _precision(factor, column)
    # What the other columns leave unexplained is negative only by rounding.
    row[size] = math.sqrt(precision + max(row[size] - _dot(row, row, size), 0.0))
    linear = sharpness * scale * expansion.scores[column] + precision * expansion.mean[column]
    factor.whitened[size] = (linear - _dot(row, factor.whitened, size)) / row[size]
    factor.size[0] = size + 1
    return _gain(factor, size)


@inner
def remove(factor: Factor, column: int) -> float:
    """Take a column out, and return the change in the log marginal.

    Givens rotations move it to the last place, so adding one to the size would bring it back.
    """
    last = place = factor.size[0] - 1
    while factor.columns[place] != column:
        place -= 1
    leaving, cosines, sines = factor.scratch[0], factor.scratch[1], factor.scratch[2]
    own, scale, whitened = _row(factor, place), factor.scales[place], factor.whitened
    for j in range(place + 1):
        leaving[j] = own[j]
    for i in range(place, last):
        source, row = _row(factor, i + 1), _row(factor, i)
        for j in range(place):
            row[j] = source[j]
        carried = source[place]
        for j in range(place, i):
            row[j] = cosines[j] * carried + sines[j] * source[j + 1]
            carried = sines[j] * carried - cosines[j] * source[j + 1]
        row[i] = math.sqrt(carried**2 + source[i + 1] ** 2)
        cosine, sine = carried / row[i], source[i + 1] / row[i]
        cosines[i], sines[i] = cosine, sine
        leaving[i], leaving[i + 1] = cosine * leaving[i], sine * leaving[i]
        first, second = whitened[i], whitened[i + 1]
        whitened[i], whitened[i + 1] = (
            cosine * first + sine * second,
            sine * first - cosine * second,
        )
        factor.columns[i], factor.scales[i] = factor.columns[i + 1], factor.scales[i + 1]
    row = _row(factor, last)
    for j in range(last + 1):
        row[j] = leaving[j]
    factor.columns[last], factor.scales[last], factor.size[0] = column, scale, last
    return -_gain(factor, last)


@inner
def factorise(factor: Factor, columns: Array) -> None:
    """Start afresh with these columns."""
    factor.size[0] = 0
    for column in columns:
        append(factor, column)


@inner
def log_marginal(factor: Factor) -> float:
    """Return the log of the likelihood, averaged over the priors of the coefficients."""
    expansion = factor.expansion
    total = -expansion.sharpness * math.exp(factor.shifts.sharpness[0]) * expansion.misfit
    for i in range(factor.size[0]):
        total += _gain(factor, i)
    return total


@inner
def _log_density(factor: Factor, residuals: Array) -> float:
    total = 0.0
    for i in range(len(residuals)):
        total += math.log(_row(factor, i)[i]) - 0.5 * residuals[i] ** 2 - _HALF_LOG_2_PI
    return total


@inner
def whiten(factor: Factor, values: Array) -> float:
    """Turn coefficients into standard normal residuals, in place. Return their log density."""
    for i in range(len(values)):
        row, coefficient = _row(factor, i), values[i]
        values[i] = -factor.whitened[i]
        for j in range(i + 1):
            values[j] += row[j] * coefficient
    return _log_density(factor, values)


@inner
def unwhiten(factor: Factor, values: Array) -> float:
    """Undo `whiten`."""
    log_density = _log_density(factor, values)
    for i in range(len(values) - 1, -1, -1):
        row = _row(factor, i)
        values[i] = (values[i] + factor.whitened[i]) / row[i]
        for j in range(i):
            values[j] -= row[j] * values[i]
    return log_density
