"""Laplace approximations to the effects, one for each row of the hubs, by Newton's method."""

from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.nested.curvature import Curvature
from pymc_cc._numerics import Array, ArrowFactor

_SHORTER_STEPS = np.array([0.3, 0.05, 3e-3, 1e-4, 1e-7])
_CURVATURE_ERROR = (
    0.1  # summed squared relative error; half of it is added to the weights' variance
)
_SMALL_STEP = 1e-3  # mean square, in standard units, over which the curvature hardly changes


class Gaussians(NamedTuple):
    """Normal distributions of the effects, by row of the hubs."""

    mode: Array
    factor: ArrowFactor
    """Of the precision, in units of ``scale``."""
    scale: Array
    height: Array
    """The log density at the mode."""

    def colour(self, noise: Array) -> Array:
        """Turn standard draws into effects."""
        return self.mode[:, None] + self.scale * self.factor.colour(noise)

    def whiten(self, effects: Array) -> Array:
        """Undo `colour`."""
        return self.factor.whiten((effects - self.mode[:, None]) / self.scale)

    def whiten_gradient(self, gradient: Array) -> Array:
        """Express a gradient in the standard draws."""
        return self.factor.solve(gradient * self.scale)

    def log_volume(self) -> Array:
        """Return the log Jacobian of `colour`."""
        return np.log(self.scale).sum() - self.factor.log_determinant()


@np.errstate(all="ignore")
def laplace(
    curvature: Curvature, hubs: Array, start: Array, max_iterations: int, tolerance: float = 1.0
) -> Gaussians:
    """Climb from each row of ``start``. A row's result depends on that row alone."""
    effects, scale, size = curvature.effects, curvature.scale, start.shape[1]
    mode = start.copy()
    height = effects.log_density(hubs, mode[:, None])[:, 0]
    slope = effects.gradient(hubs, mode[:, None])[:, 0]
    factors = factor = ArrowFactor.of(curvature(hubs, mode, slope))
    active = np.arange(len(hubs))
    for iteration in range(max_iterations):
        if iteration:
            factors[active] = factor = ArrowFactor.of(curvature(hubs[active], mode[active], slope))
        white_step = factor.solve(slope * scale)
        step = scale * factor.colour(white_step)
        length, new_height = _line_search(
            curvature, hubs[active], mode[active], step, height[active]
        )
        rising = length > 0
        mode[active[rising]] += (length[:, None] * step)[rising]
        height[active[rising]] = new_height[rising]
        slope = effects.gradient(hubs[active], mode[active, None])[:, 0]
        # What is left of the gradient shows how much the curvature changed along the step.
        white_rest = factor.solve(slope * scale)
        moved, left = (white_step**2).sum(1), (white_rest**2).sum(1)
        quadratic = (left * size < tolerance * _CURVATURE_ERROR * moved) & (left < 1)
        settled = (length == 1) & (quadratic | (moved < tolerance * _SMALL_STEP * size))
        mode[active[settled]] += scale * factor.colour(white_rest)[settled]
        height[active[settled]] += left[settled] / 2
        going = rising & ~settled
        active, slope = active[going], slope[going]
        if not len(active):
            break
    return Gaussians(mode, factors, scale, height)


def _line_search(
    curvature: Curvature, hubs: Array, start: Array, step: Array, height: Array
) -> tuple[Array, Array]:
    """Return the share of each step to take, zero if none leads uphill, and the height there."""
    log_density = curvature.effects.log_density
    new_height = log_density(hubs, (start + step)[:, None])[:, 0]
    length = np.ones(len(hubs))
    if len(falling := np.flatnonzero(~(new_height > height - 1e-6))):
        trials = start[falling, None] + _SHORTER_STEPS[:, None] * step[falling, None]
        heights = log_density(hubs[falling], trials)
        new_height[falling] = heights.max(1)
        length[falling] = _SHORTER_STEPS[heights.argmax(1)]
        length[falling[new_height[falling] <= height[falling]]] = 0.0
    return np.where(new_height > -np.inf, length, 0.0), new_height
