"""Monotone maps from normal scores to the quantiles of a distribution, one for each coordinate.

A map's slope is linear between evenly spaced knots, and constant beyond them. So its Jacobian is
continuous, and its inverse is the root of a quadratic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel, logit, ndtr

from pymc_cc._numerics.arrays import Array
from pymc_cc._numerics.sharing import Shared

_KNOTS, _SPACING = np.linspace(-4.5, 4.5, 37, retstep=True)
_MIDDLE = len(_KNOTS) // 2
_OFFSETS = np.geomspace(1e-8, 1e10, 80)  # from a start, when nothing is known of the scale
_FINE_SCORES = np.linspace(-5.5, 5.5, 221)
_N_REFINEMENTS = 3


@np.errstate(all="ignore")
def _quantiles(grid: Array, log_density: Array, scores: Array) -> Array:
    """Integrate a density whose log is linear between the points of a grid."""
    log_density = np.maximum(log_density - log_density.max(), -1e4)
    rise, higher = np.diff(log_density), np.maximum(log_density[1:], log_density[:-1])
    mass = np.diff(grid) * np.exp(higher) * exprel(-np.abs(rise))
    below = np.append(0, mass.cumsum()) / mass.sum()
    # Most tails are straight in the logit.
    return np.interp(logit(ndtr(scores)), logit(below.clip(1e-15, 1 - 1e-15)), grid)


@dataclass(frozen=True, eq=False)
class Margins(Shared):
    """The maps of all the coordinates."""

    medians: Array
    slopes: Array
    """By coordinate and knot."""

    @classmethod
    def identity(cls, dim: int) -> "Margins":
        """Return the maps that change nothing."""
        return cls(np.zeros(dim), np.ones((dim, len(_KNOTS))))

    def with_density(
        self, i: int, log_density: Callable[[Array], Array], start: float
    ) -> "Margins":
        """Let one coordinate follow an unnormalised density, if it can be integrated."""
        wide = start + np.concatenate([-_OFFSETS, [0], _OFFSETS])
        grid = np.unique(wide)
        for _ in range(_N_REFINEMENTS):
            if not np.isfinite((values := log_density(grid)).max()):
                return self
            grid = np.union1d(wide, _quantiles(grid, values, _FINE_SCORES))
        around = _KNOTS + np.array([[-_SPACING], [0], [_SPACING]]) / 2
        below, at, above = _quantiles(grid, log_density(grid), around)
        if not (above > below).all() or np.ptp(at) > _OFFSETS[-1]:
            return self
        medians, slopes = self.medians.copy(), self.slopes.copy()
        medians[i], slopes[i] = at[_MIDDLE], (above - below) / _SPACING
        # A very vague prior's slope changes fast, so the map is pinned where it is needed.
        found = Margins(medians, slopes)
        knot = np.abs(at - start).argmin()
        medians[i] += at[knot] - found._values[i, knot]
        return Margins(medians, slopes)

    @property
    def is_mapped(self) -> Array:
        """Marks the coordinates whose map is not the identity."""
        return (self.slopes != 1).any(1)

    @cached_property
    def _values(self) -> Array:
        rises = _SPACING * (self.slopes[:, 1:] + self.slopes[:, :-1]) / 2
        values = np.pad(rises.cumsum(1), [(0, 0), (1, 0)])
        return self.medians[:, None] + values - values[:, [_MIDDLE]]

    def _pieces(self, n_below: Array) -> tuple[Array, Array, Array, Array]:
        """Return the score, value, slope and curvature at the start of each point's piece."""
        knot, coordinate = np.maximum(n_below - 1, 0), np.arange(len(self.medians))
        slope = self.slopes[coordinate, knot]
        next_slope = self.slopes[coordinate, np.minimum(n_below, len(_KNOTS) - 1)]
        return _KNOTS[knot], self._values[coordinate, knot], slope, (next_slope - slope) / _SPACING

    def apply(self, scores: Array) -> tuple[Array, Array]:
        """Map rows of scores. Also return the derivatives."""
        knot, value, slope, curvature = self._pieces(_KNOTS.searchsorted(scores))
        step = scores - knot
        return value + step * (slope + curvature * step / 2), slope + curvature * step

    def curvatures(self, scores: Array) -> Array:
        """Return the second derivatives."""
        return self._pieces(_KNOTS.searchsorted(scores))[3]

    @np.errstate(invalid="ignore")
    def invert(self, x: Array) -> tuple[Array, Array]:
        """Return the scores of rows, and the log Jacobian of that map."""
        knot, value, slope, curvature = self._pieces((x[..., None] > self._values).sum(-1))
        new_slope = np.sqrt(np.abs(slope**2 + 2 * curvature * (x - value)))
        return knot + 2 * (x - value) / (slope + new_slope), -np.log(new_slope).sum(-1)
