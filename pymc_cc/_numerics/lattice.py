"""Lattice rules: evenly spread points whose mean, after one random shift, is an unbiased integral.

On a smooth integrand the error falls far faster than that of independent draws. Points of the unit
cube reach the whole space through a skew logistic quantile function with stretched tails.
"""

from functools import cache

import numpy as np
from scipy.special import logit

from pymc_cc._numerics.arrays import Array
from pymc_cc._numerics.warp import Bend

_WIDTH = 0.62  # of the logistic, which then best covers a standard normal
_STRETCH = 3.5  # the tails fall as this power
_BEND = Bend(knee=1.5, level=2.1)
_MAX_MULTIPLIERS = 200  # tried for a rule
_EDGE = 1e-15  # keeps a logit finite


@cache
def lattice(n_points: int, dim: int) -> Array:
    """Return the rule of Korobov's form with the least error on smooth periodic functions."""

    def rule(multiplier: int) -> Array:
        generator = [pow(multiplier, power, n_points) for power in range(dim)]
        return np.outer(np.arange(n_points), generator) % n_points / n_points

    def error(points: Array) -> float:
        return np.prod(1 + 6 * (points**2 - points + 1 / 6), 1).mean()

    return min(map(rule, range(1, min(n_points // 2, _MAX_MULTIPLIERS) + 2)), key=error)


def shifted_logits(n_points: int, shifts: Array) -> Array:
    """Return the logits of a shifted rule, by row, point, group and coordinate."""
    points = lattice(n_points, shifts.shape[-1])[:, None] + shifts[:, None]
    points -= points >= 1
    return logit(points.clip(_EDGE, 1 - _EDGE))


def skew_logistic(logits: Array, skew: Array) -> tuple[Array, Array]:
    """Return nearly standard draws, with their log densities. ``skew`` lies between -1 and 1."""
    stretched = _STRETCH * np.sinh(logits / _STRETCH)
    draws, slope = _BEND.apply(stretched, skew)
    slope *= np.sqrt(1 + (stretched / _STRETCH) ** 2) * (2 + 2 * np.cosh(logits))
    return _WIDTH * draws, -np.log(_WIDTH * slope)


def logits_of(draws: Array, skew: Array) -> Array:
    """Undo `skew_logistic`."""
    return _STRETCH * np.arcsinh(_BEND.invert(draws / _WIDTH, skew) / _STRETCH)
