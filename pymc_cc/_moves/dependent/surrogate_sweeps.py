"""Compiled inner loops for the Gaussian surrogate of a spike-and-slab posterior.

``bits`` says which indicators are on, and ``level`` is the place of the noise scale in its table.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from pymc_cc._numerics import Array

_LEVEL_STEP = 8  # levels either way, which is 2.4 posterior standard deviations


class Terms(NamedTuple):
    """The parts of the log density that `Surrogate` describes."""

    precision: Array
    linear: Array
    slab_constant: Array
    """Like the next two, by the value of the coordinate's switch, and by coordinate."""
    slab_linear: Array
    slab_curvature: Array
    gates: Array
    """For each coordinate, the indicators that must be on for it to count, padded with -1."""
    switch: Array
    """For each coordinate, the indicator that changes its prior, or -1."""
    log_odds: Array
    sharpness: Array
    """Like the next, by level."""
    height: Array


class Block(NamedTuple):
    """The coordinates that jump together, and the moves of a sweep over their indicators."""

    coordinates: Array
    pairs: Array
    """Two indicators that swap, or one that flips, written twice."""
    n_level_moves: int


class Uniforms(NamedTuple):
    """Random numbers, by row and by move."""

    order: Array
    acceptance: Array
    level_step: Array


class _Work(NamedTuple):
    """The surrogate of a block given the other coordinates, and room for its factor."""

    linear: Array
    constant: float
    active: Array
    factor: Array
    whitened: Array


@njit(error_model="numpy")
def _is_active(bits: Array, gates: Array, coordinate: int) -> bool:
    for i in range(gates.shape[1]):
        if gates[coordinate, i] >= 0 and not bits[gates[coordinate, i]]:
            return False
    return True


@njit(error_model="numpy", fastmath={"reassoc", "contract"})
def _marginal(
    bits: Array, level: int, coordinates: Array, terms: Terms, work: _Work
) -> tuple[float, int]:
    """Integrate out the block's active coordinates, leaving them and their factor in ``work``."""
    if not 0 <= level < len(terms.height):
        return -np.inf, 0
    precision, sharpness = terms.precision, terms.sharpness[level]
    active, factor, whitened = work.active, work.factor, work.whitened
    total, size, determinant = terms.height[level] + sharpness * work.constant, 0, 1.0
    for i in range(len(bits)):
        if bits[i]:
            total += terms.log_odds[i]
    for position in range(len(coordinates)):
        c = coordinates[position]
        if not _is_active(bits, terms.gates, c):
            continue
        setting = 1 if terms.switch[c] < 0 else bits[terms.switch[c]]
        active[size] = position
        pivot = sharpness * precision[c, c] + terms.slab_curvature[setting, c]
        residual = sharpness * work.linear[position] + terms.slab_linear[setting, c]
        for j in range(size):
            value = sharpness * precision[c, coordinates[active[j]]]
            for k in range(j):
                value -= factor[size, k] * factor[j, k]
            value *= factor[j, j]
            factor[size, j] = value
            pivot -= value * value
            residual -= value * whitened[j]
        if not pivot > 0:
            return -np.inf, 0
        # The diagonal holds reciprocals, which spares the divisions.
        factor[size, size] = 1 / math.sqrt(pivot)
        whitened[size] = residual * factor[size, size]
        total += terms.slab_constant[setting, c]
        total += 0.5 * whitened[size] ** 2 + 0.5 * math.log(2 * math.pi)
        determinant *= factor[size, size]
        if not 1e-100 < determinant < 1e100:
            total, determinant = total + math.log(determinant), 1.0
        size += 1
    return total + math.log(determinant), size


@njit(error_model="numpy")
def _sweep(
    bits: Array, level: int, block: Block, uniforms: Uniforms, row: int, terms: Terms, work: _Work
) -> int:
    """Try each move once, changing ``bits`` in place, and return the level at the end.

    A random order makes the whole sweep reversible.
    """
    height = _marginal(bits, level, block.coordinates, terms, work)[0]
    order = np.arange(len(block.pairs) + block.n_level_moves)
    for i in range(len(order)):
        j = i + int(uniforms.order[row, i] * (len(order) - i))
        order[i], order[j] = order[j], order[i]
        moves_level = order[i] >= len(block.pairs)
        new_level, first, second = level, 0, 0
        if moves_level:
            new_level += int(uniforms.level_step[row, i] * (2 * _LEVEL_STEP + 1)) - _LEVEL_STEP
        else:
            first, second = block.pairs[order[i], 0], block.pairs[order[i], 1]
            if first != second and bits[first] == bits[second]:
                continue
            bits[first], bits[second] = 1 - bits[first], 1 - bits[second]
        new_height = _marginal(bits, new_level, block.coordinates, terms, work)[0]
        if uniforms.acceptance[row, i] * (1 + math.exp(height - new_height)) < 1:
            height, level = new_height, new_level
        elif not moves_level:
            bits[first], bits[second] = 1 - bits[first], 1 - bits[second]
    return level


@njit(error_model="numpy")
def _given_the_rest(bits: Array, z: Array, coordinates: Array, terms: Terms) -> _Work:
    held, size = z.copy(), len(coordinates)
    for c in range(len(z)):
        if not _is_active(bits, terms.gates, c):
            held[c] = 0.0
    for c in coordinates:
        held[c] = 0.0
    linear, constant = np.empty(size), 0.0
    for c in range(len(z)):
        if held[c] != 0:
            constant += terms.linear[c] * held[c]
            for other in range(len(z)):
                constant -= 0.5 * held[c] * terms.precision[c, other] * held[other]
    for position in range(size):
        linear[position] = terms.linear[coordinates[position]]
        for c in range(len(z)):
            linear[position] -= terms.precision[coordinates[position], c] * held[c]
    return _Work(linear, constant, np.empty(size, np.int64), np.empty((size, size)), np.empty(size))


@njit(error_model="numpy")
def propose_block(
    bits: Array,
    levels: Array,
    z: Array,
    block: Block,
    terms: Terms,
    df: float,
    uniforms: Uniforms,
    student: Array,
) -> tuple[Array, Array, Array, Array]:
    """Complete rows of candidates for a block's coordinates. The first row is the state.

    If the block has moves, the bits and level of each later row come from one sweep after a common
    sweep away from the state. ``student`` holds Student-t noise. Returns the rows of ``z``, which
    of them are left for the prior, each row's log surrogate marginal and its log density given the
    indicators.
    """
    n_rows, coordinates = len(bits), block.coordinates
    work = _given_the_rest(bits[0], z, coordinates, terms)
    active, factor, whitened = work.active, work.factor, work.whitened
    if len(block.pairs):
        centre = bits[0].copy()
        centre_level = _sweep(centre, levels[0], block, uniforms, np.intp(0), terms, work)
        for row in range(1, n_rows):
            for i in range(len(centre)):
                bits[row, i] = centre[i]
            levels[row] = _sweep(bits[row], centre_level, block, uniforms, row, terms, work)
    rows, drawn = np.empty((n_rows, len(z))), np.zeros((n_rows, len(z)), np.bool_)
    marginal, conditional = np.empty(n_rows), np.empty(n_rows)
    for row in range(n_rows):
        marginal[row], n_active = _marginal(bits[row], levels[row], coordinates, terms, work)
        for c in range(len(z)):
            rows[row, c] = z[c]
        for c in coordinates:
            drawn[row, c] = not _is_active(bits[row], terms.gates, c)
        distance, log_scale = 0.0, 0.0
        for i in range(n_active - 1, -1, -1):
            c, later = coordinates[active[i]], 0.0
            for j in range(i + 1, n_active):
                later += factor[j, i] * rows[row, coordinates[active[j]]]
            if row == 0:
                noise = z[c] / factor[i, i] + later - whitened[i]
            else:
                noise = student[row, i]
                rows[row, c] = (whitened[i] + noise - later) * factor[i, i]
            distance += noise * noise
            log_scale += math.log(factor[i, i])
        conditional[row] = (
            math.lgamma((df + n_active) / 2)
            - math.lgamma(df / 2)
            - n_active / 2 * math.log(df * math.pi)
            - (df + n_active) / 2 * math.log1p(distance / df)
            - log_scale
        )
    return rows, drawn, marginal, conditional
