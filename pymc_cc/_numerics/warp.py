"""Monotone maps that give each coordinate its own skew and tails."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_cc._numerics.arrays import Array
from pymc_cc._numerics.sharing import Shared

_SCORES = np.linspace(-2.2, 2.2, 12)  # normal scores at which quantiles are matched
_SKEWS, _TAILS = np.linspace(-0.8, 0.8, 17), np.linspace(1.0, 1.8, 9)


class Bend(NamedTuple):
    """The hyperbola x + bend * (sqrt(knee**2 + x**2) - level), for a bend between -1 and 1.

    It is quadratic within about one ``knee``, and straight beyond.
    """

    knee: float
    level: float

    def apply(self, x: Array, bend: Array) -> tuple[Array, Array]:
        """Return the bent values and the derivative."""
        arc = np.sqrt(self.knee**2 + x * x)
        return x + bend * (arc - self.level), 1 + bend * x / arc

    def invert(self, bent: Array, bend: Array) -> Array:
        """Undo `apply`, by solving its quadratic equation."""
        y, flatness = bent + bend * self.level, 1 - bend**2
        return (y - bend * np.sqrt(y * y + flatness * self.knee**2)) / flatness


@dataclass(frozen=True, eq=False)
class Warp(Shared):
    """Sinh-arcsinh maps (Jones and Pewsey 2009), from a standard normal to each margin."""

    centre: Array
    scale: Array
    skew: Array
    tail: Array

    @classmethod
    def fit(cls, x: Array, weights: Array) -> "Warp":
        """Match the quantiles of weighted draws by least squares."""
        order = np.argsort(x, 0)
        below = np.cumsum(weights[order], 0) - weights[order] / 2
        columns = zip(below.T, np.take_along_axis(x, order, 0).T)
        quantiles = np.array(
            [np.interp(ndtr(_SCORES), levels, ranked) for levels, ranked in columns]
        )
        skew, tail = np.array(list(product(_SKEWS, _TAILS))).T
        shapes = np.sinh(tail[:, None] * np.arcsinh(_SCORES) + skew[:, None])
        centred = shapes - shapes.mean(1, keepdims=True)
        slopes = quantiles @ centred.T / (centred**2).sum(1)
        best = (slopes**2 * (centred**2).sum(1)).argmax(1)
        scale = slopes[np.arange(len(best)), best] + 1e-12
        return cls(quantiles.mean(1) - scale * shapes.mean(1)[best], scale, skew[best], tail[best])

    def apply(self, y: Array) -> Array:
        """Map rows of normal scores."""
        return self.centre + self.scale * np.sinh(self.tail * np.arcsinh(y) + self.skew)

    def invert(self, x: Array) -> tuple[Array, Array]:
        """Return the normal scores of rows, and the log Jacobian of that map."""
        standard = (x - self.centre) / self.scale
        y = np.sinh((np.arcsinh(standard) - self.skew) / self.tail)
        log_slope = (np.log1p(y * y) - np.log1p(standard * standard)) / 2
        return y, (log_slope - np.log(self.tail * self.scale)).sum(1)
