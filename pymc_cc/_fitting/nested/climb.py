"""Find the mode of the hubs' marginal density, which is a proper one even in a funnel.

Each evaluation is a Laplace approximation, costly and a little rough, so differences are taken over
a whole standard deviation.
"""

from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.derivatives import axis_offsets, central_differences
from pymc_cc._fitting.nested.curvature import Curvature
from pymc_cc._fitting.nested.gaussians import laplace
from pymc_cc._numerics import Array

_STEP_LENGTHS = np.array([0.1, 0.4, 1.0, 2.5])
_MAX_ITERATIONS = 30  # enough to cross many orders of magnitude in a scale
_MAX_NEWTON_ITERATIONS = 30  # the effects may start far from their mode
_TOLERANCE = 0.003  # of Newton's method, tighter than for draws: the determinant must be smooth
_WIDEST, _LONGEST_STEP = 1.2, 3.0  # for a bounded hub, whose tail is flat in unconstrained space
_FEW_HUBS, _MANY_HUBS = 4, 20  # cross terms are measured always; near the top; or not at all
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


def _quadratic(heights: Array, dim: int) -> tuple[Array, Array]:
    """Read the slope and the curvature off the heights on a stencil, with or without its pairs."""
    # A point with no density counts as a steep drop.
    heights = np.maximum(heights, heights[np.isfinite(heights)].min() - 100)
    slope, second = central_differences(heights[: 2 * dim + 1])
    curvature = np.diag(-second)
    if len(pairs := heights[2 * dim + 1 :]):
        i, j = np.triu_indices(dim, 1)
        curvature[i, j] = curvature[j, i] = heights[i] + heights[j] - pairs - heights[2 * dim]
    return slope, curvature


@np.errstate(all="ignore")
def climb(curvature: Curvature, hubs: Array, effects: Array, bounded: Array) -> Summit | None:
    """Climb from one start by Newton's method. Return None if the start has no density."""
    dim = len(hubs)
    root, gain = 0.3 * np.eye(dim), np.inf
    (height,), (effects,) = marginal(curvature, hubs[None], effects)
    if height == -np.inf:
        return None
    i, j = np.triu_indices(dim, 1)
    for _ in range(_MAX_ITERATIONS if dim else 0):
        with_pairs = dim <= _FEW_HUBS or (gain < 3 and dim <= _MANY_HUBS)
        offsets = axis_offsets(dim)
        if with_pairs:
            offsets = np.vstack([offsets, np.eye(dim)[i] + np.eye(dim)[j]])
        points = hubs + offsets @ root.T
        curvature.centre_on(hubs, effects)
        heights, modes = marginal(curvature, points, effects)
        if not np.isfinite(height := heights[2 * dim]):
            return None
        slope, bend = _quadratic(heights, dim)
        sharpness, axes = np.linalg.eigh(bend)
        sharpness = np.clip(np.abs(sharpness), 0.1, None)
        step = root @ axes @ (axes.T @ slope / sharpness)
        step /= max(1.0, np.abs(step[bounded]).max(initial=0) / _LONGEST_STEP)
        line = hubs + _STEP_LENGTHS[:, None] * step
        line_heights, line_modes = marginal(curvature, line, effects)
        points, modes = np.vstack([points, line]), np.vstack([modes, line_modes])
        best = (heights := np.concatenate([heights, line_heights])).argmax()
        gain, hubs, effects, height = (
            heights[best] - height,
            points[best],
            modes[best],
            heights[best],
        )
        root = root @ axes / np.sqrt(np.minimum(sharpness, 100))
        too_wide = np.where(bounded, np.linalg.norm(root, axis=1) / _WIDEST, 1.0)
        root /= np.maximum(too_wide, 1.0)[:, None]
        steady = sharpness.max() < 4 and (sharpness.min() > 0.25 or (too_wide > 1).any())
        if (with_pairs or dim > _MANY_HUBS) and steady and gain < 0.3:
            break
    return Summit(hubs, root, float(height), effects)
