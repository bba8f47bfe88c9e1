"""Laplace approximations from many starts at once, by a damped Newton method."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.derivatives import gradient_and_hessian
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

# Shares of Newton's step that are tried at once; the short ones serve where it overshoots wildly.
_STEP_LENGTHS = np.array([4.0, 1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 1e-8])
_FLATTEST = 1e-10  # curvature in scaled units, so that a flat direction has a finite spread
_FASTEST_SHRINKING, _FASTEST_GROWTH = 1e3, 30  # of a coordinate's scale, in one iteration
_SMALL_GAIN = 1e-3  # in log density


@dataclass
class Modes:
    """Where Newton's method ended, one row for each start."""

    location: Array
    factor: Array
    """Lower Cholesky factors of the inverse curvature."""
    height: Array
    converged: Array

    def __getitem__(self, rows: Array | list[int]) -> "Modes":
        return Modes(
            self.location[rows], self.factor[rows], self.height[rows], self.converged[rows]
        )

    def __add__(self, other: "Modes") -> "Modes":
        return Modes(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    def __len__(self) -> int:
        return len(self.height)

    @property
    def log_mass(self) -> Array:
        """Laplace's estimate of the mass around each mode, up to a common constant."""
        return self.height + np.log(np.diagonal(self.factor, 0, 1, 2)).sum(1)


class _Quadratic(NamedTuple):
    """A second-order expansion at each of several points."""

    scale: Array
    """Each coordinate's conditional deviation."""
    root: Array
    """A square root of the inverse curvature, whose negative directions count as positive."""
    white_slope: Array
    is_defined: Array
    is_concave: Array


def _expand(posterior: Conditional, x: Array, height: Array, scale: Array) -> _Quadratic:
    # Far from the mode the density is huge in size, and small differences drown in rounding.
    relative = np.clip(1e-6 * np.sqrt(np.abs(height)), 1e-2, 1e2)[:, None]
    slope, hessian = gradient_and_hessian(posterior, x, relative * scale)
    is_defined = np.isfinite(hessian).all((1, 2)) & np.isfinite(slope).all(1)
    slope[~is_defined], hessian[~is_defined] = 0.0, -np.eye(x.shape[1])
    new_scale = np.abs(np.diagonal(hessian, 0, 1, 2)) ** -0.5
    new_scale = np.clip(new_scale, scale / _FASTEST_SHRINKING, scale * _FASTEST_GROWTH)
    # A stencil that left the support is tried again, smaller.
    new_scale[~is_defined] = scale[~is_defined] / _FASTEST_GROWTH
    scaled = np.nan_to_num(-hessian * new_scale[:, :, None] * new_scale[:, None, :])
    curvature, axes = np.linalg.eigh(np.clip(scaled, -1e12, 1e12))
    root = new_scale[:, :, None] * axes / np.sqrt(np.abs(curvature) + _FLATTEST)[:, None]
    white_slope = np.einsum("pij,pi->pj", root, slope)
    return _Quadratic(new_scale, root, white_slope, is_defined, curvature[:, 0] > 0)


def _lower_triangular(root: Array) -> Array:
    """Return the Cholesky factors of root @ root.T, without squaring their condition."""
    factor = np.linalg.qr(root.swapaxes(1, 2), mode="r").swapaxes(1, 2)
    return factor * np.where(np.diagonal(factor, 0, 1, 2) < 0, -1.0, 1.0)[:, None, :]


@np.errstate(all="ignore")
def maximise(posterior: Conditional, starts: Array, max_iterations: int = 60) -> Modes:
    """Climb from each start. Step sizes follow the curvature, so raw data scales do no harm."""
    x, (n_starts, dim) = starts.copy(), starts.shape
    height = posterior.log_density(x)
    scale = np.ones_like(x)
    root = np.tile(np.eye(dim), (n_starts, 1, 1))
    converged = np.isfinite(height) & (dim == 0)
    active = np.flatnonzero(np.isfinite(height) & ~converged)
    for _ in range(max_iterations):
        if not len(active):
            break
        problems = posterior.select(active)
        local = _expand(problems, x[active], height[active], scale[active])
        direction = np.einsum("pij,pj->pi", local.root, local.white_slope)
        trials = x[active, None] + _STEP_LENGTHS[:, None] * direction[:, None]
        heights = problems.log_density(trials.reshape(-1, dim)).reshape(len(active), -1)
        gain = heights.max(1) - height[active]
        rising = gain > 0
        x[active[rising]] = trials[rising, heights.argmax(1)[rising]]
        height[active[rising]] = heights.max(1)[rising]
        # Differences are trusted once the scale has changed by less than a factor of two.
        is_steady = (np.abs(np.log(local.scale / scale[active])) < 0.7).all(1) & local.is_defined
        settled = is_steady & (gain < _SMALL_GAIN)
        converged[active] = settled & local.is_concave & ((local.white_slope**2).sum(1) < 0.5)
        scale[active] = local.scale
        root[active[local.is_defined]] = local.root[local.is_defined]
        is_running_away = ((local.scale <= 1e-30) | (local.scale >= 1e30)).any(1)
        active = active[~settled & ~is_running_away]
    return Modes(x, _lower_triangular(root), height, converged)


def local_factor(posterior: Conditional) -> Array:
    """Return a rough square root of the covariance: Laplace's if there is a mode to be found."""
    mode = maximise(posterior, posterior.base[None, posterior.free])
    return mode.factor[0] if mode.converged[0] else np.eye(posterior.dim)
