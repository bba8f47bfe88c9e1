"""Compiled inner loops for the Gaussian surrogate of a spike-and-slab posterior.

``terms`` is the tuple ``(precision, linear, prior, gates, switch, logit, levels)`` that
`Surrogate` describes. ``bits`` says which indicators are on, and its last entry
is the level of the noise scale. ``linear`` ends in the constant that the held coordinates add.
"""

import math

import numpy as np
from numba import njit

from pymc_cc._numerics import Array

_LEVEL_STEP = 8


@njit(cache=True, error_model="numpy")
def _is_active(bits: Array, gates: Array, coordinate: int) -> bool:
    for i in range(gates.shape[1]):
        if gates[coordinate, i] >= 0 and not bits[gates[coordinate, i]]:
            return False
    return True


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _marginal(
    bits: Array, block: Array, linear: Array, terms: tuple, work: tuple
) -> tuple[float, int]:
    """Integrate out the block's active coordinates, leaving them and their factor in ``work``."""
    precision, _, prior, gates, switch, logit, levels = terms
    active, factor, whitened = work
    if not 0 <= bits[-1] < levels.shape[1]:
        return -np.inf, 0
    sharpness = levels[0, bits[-1]]
    total, size, determinant = levels[1, bits[-1]] + sharpness * linear[-1], 0, 1.0
    for i in range(len(logit)):
        total += logit[i] * bits[i]
    for position in range(len(block)):
        c = block[position]
        if not _is_active(bits, gates, c):
            continue
        setting = 1 if switch[c] < 0 else bits[switch[c]]
        active[size] = position
        pivot = sharpness * precision[c, c] + prior[2, setting, c]
        residual = sharpness * linear[position] + prior[1, setting, c]
        for j in range(size):
            value = sharpness * precision[c, block[active[j]]]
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
        total += prior[0, setting, c] + 0.5 * whitened[size] ** 2 + 0.5 * math.log(2 * math.pi)
        determinant *= factor[size, size]
        if not 1e-100 < determinant < 1e100:
            total, determinant = total + math.log(determinant), 1.0
        size += 1
    return total + math.log(determinant), size


@njit(cache=True, error_model="numpy")
def _sweep(
    bits: Array,
    height: float,
    moves: Array,
    noise: Array,
    block: Array,
    linear: Array,
    terms: tuple,
    work: tuple,
) -> float:
    """Try each move once: a flip, a swap or, if negative, a change of level.

    A random order makes the whole sweep reversible.
    """
    order = np.arange(len(moves))
    for i in range(len(moves)):
        j = i + int(noise[0, i] * (len(moves) - i))
        order[i], order[j] = order[j], order[i]
        first, second = moves[order[i], 0], moves[order[i], 1]
        old_first, old_second = bits[first], bits[second]
        if first < 0:
            bits[-1] += int(noise[2, i] * (2 * _LEVEL_STEP + 1)) - _LEVEL_STEP
        elif first == second or old_first != old_second:
            bits[first], bits[second] = 1 - old_first, 1 - old_second
        else:
            continue
        new_height = _marginal(bits, block, linear, terms, work)[0]
        if noise[1, i] * (1 + math.exp(height - new_height)) < 1:
            height = new_height
        else:
            bits[first], bits[second] = old_first, old_second
    return height


@njit(cache=True, error_model="numpy")
def propose_block(
    bits: Array,
    z: Array,
    block: Array,
    moves: Array,
    terms: tuple,
    df: float,
    uniform: Array,
    normal: Array,
) -> tuple[Array, Array, Array, Array]:
    """Complete rows of candidates for the coordinates in ``block``. The first row is the state.

    With ``moves``, the indicators of each later row come from one sweep after a common sweep away
    from the state. ``normal`` holds Student-t noise. Returns the rows of ``z``, which of them are
    left for the prior, each row's log surrogate marginal and its log density given the indicators.
    """
    precision, gates = terms[0], terms[3]
    n_rows, size = len(bits), len(block)
    work = (np.empty(size, np.int64), np.empty((size, size)), np.empty(size))
    active, factor, whitened = work
    held = z.copy()
    for c in range(len(z)):
        if not _is_active(bits[0], gates, c):
            held[c] = 0.0
    for c in block:
        held[c] = 0.0
    linear = np.zeros(size + 1)
    for c in range(len(z)):
        if held[c] != 0:
            linear[size] += terms[1][c] * held[c]
            for other in range(len(z)):
                linear[size] -= 0.5 * held[c] * precision[c, other] * held[other]
    for position in range(size):
        linear[position] = terms[1][block[position]]
        for c in range(len(z)):
            linear[position] -= precision[block[position], c] * held[c]
    if len(moves):
        centre = bits[0].copy()
        height = _marginal(centre, block, linear, terms, work)[0]
        height = _sweep(centre, height, moves, uniform[0], block, linear, terms, work)
        for row in range(1, n_rows):
            for i in range(len(centre)):
                bits[row, i] = centre[i]
            _sweep(bits[row], height, moves, uniform[row], block, linear, terms, work)
    rows, drawn = np.empty((n_rows, len(z))), np.zeros((n_rows, len(z)), np.bool_)
    marginal, conditional = np.empty(n_rows), np.empty(n_rows)
    for row in range(n_rows):
        marginal[row], n_active = _marginal(bits[row], block, linear, terms, work)
        for c in range(len(z)):
            rows[row, c] = z[c]
        for c in block:
            drawn[row, c] = not _is_active(bits[row], gates, c)
        distance, log_scale = 0.0, 0.0
        for i in range(n_active - 1, -1, -1):
            c, later = block[active[i]], 0.0
            for j in range(i + 1, n_active):
                later += factor[j, i] * rows[row, block[active[j]]]
            noise = normal[row, i] if row else z[c] / factor[i, i] + later - whitened[i]
            if row:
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
