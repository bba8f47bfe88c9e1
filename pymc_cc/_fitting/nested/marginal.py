"""The density of the hubs, with the effects integrated out by Laplace's method.

Unlike the joint density, it has a proper mode even in a funnel.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.laplace import maximise
from pymc_cc._fitting.nested.curvature import Curvature
from pymc_cc._fitting.nested.gaussians import laplace
from pymc_cc._fitting.rough import RoughMarginal
from pymc_cc._numerics import Array

_MAX_NEWTON_ITERATIONS = 30  # the effects may start far from their mode
_TOLERANCE = 0.003  # of Newton's method, tighter than for draws: the determinant must be smooth
_CHUNK_ELEMENTS = 2**22  # bounds the memory of the factors


class Summit(NamedTuple):
    """A mode of the hubs' marginal density."""

    hubs: Array
    root: Array
    """A square root of their covariance."""
    height: float
    effects: Array

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.root)[1]

    def distance(self, hubs: Array) -> float:
        """Return how many deviations away a point lies."""
        return float(np.linalg.norm(np.linalg.solve(self.root, hubs - self.hubs)))


def marginal(curvature: Curvature, hubs: Array, start: Array) -> tuple[Array, Array]:
    """Return the marginal log density at rows of the hubs, and the effects' modes there."""
    curvature.n_to_learn = curvature.capacity // 2
    n_parts = 1 + len(hubs) * curvature.effects.layout.n_entries // _CHUNK_ELEMENTS
    heights, modes = [], []
    for part in np.array_split(hubs, min(n_parts, len(hubs))):
        starts = np.tile(start, (len(part), 1))
        found = laplace(curvature, part, starts, _MAX_NEWTON_ITERATIONS, _TOLERANCE)
        heights.append(found.height + found.log_volume())
        modes.append(found.mode)
    return np.fmax(np.concatenate(heights), -np.inf), np.concatenate(modes)


class _LaplaceMarginal(RoughMarginal):
    """Each call starts from the effects at the highest point so far."""

    def __init__(self, curvature: Curvature, effects: Array):
        super().__init__(curvature.effects.posterior, curvature.effects.layout.hubs, curvature.cost)
        self.curvature, self.effects, self._highest = curvature, effects, -np.inf

    def unchecked_log_density(self, x: Array, constant: Collection[str] = ()) -> Array:
        heights, modes = marginal(self.curvature, x, self.effects)
        if heights[best := heights.argmax()] > self._highest:
            if heights[best] > self._highest + 1:
                self.curvature.centre_on(x[best], modes[best])
            self.effects, self._highest = modes[best], heights[best]
        return heights


@np.errstate(all="ignore")
def summit_from(curvature: Curvature, hubs: Array, effects: Array) -> Summit | None:
    """Climb from one start. Return None if it has no density."""
    end = maximise(density := _LaplaceMarginal(curvature, effects), hubs[None], 30)
    if end.height[0] == -np.inf:
        return None
    (height,), (effects,) = marginal(curvature, end.location, density.effects)
    return Summit(end.location[0], end.factor[0], float(height), effects)
