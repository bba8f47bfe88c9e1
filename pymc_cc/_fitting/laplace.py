"""Laplace approximations from many starts at once, by a damped Newton method."""

from dataclasses import dataclass

import numpy as np

from pymc_cc._fitting.derivatives import gradient_and_hessian
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

_STEP_LENGTHS = np.array([4.0, 1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 1e-8])
_FLATTEST = 1e-10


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
        problems, old_scale = posterior.select(active), scale[active]
        # Far from the mode the density is huge in size, and small differences drown in rounding.
        relative = np.clip(1e-6 * np.sqrt(np.abs(height[active])), 1e-2, 1e2)[:, None]
        slope, hessian = gradient_and_hessian(problems, x[active], relative * old_scale)
        defined = np.isfinite(hessian).all((1, 2)) & np.isfinite(slope).all(1)
        slope[~defined], hessian[~defined] = 0.0, -np.eye(dim)
        new_scale = np.abs(np.diagonal(hessian, 0, 1, 2)) ** -0.5
        new_scale = np.clip(new_scale, old_scale / 1e3, old_scale * 30)
        new_scale[~defined] = old_scale[~defined] / 30
        scaled = np.nan_to_num(-hessian * new_scale[:, :, None] * new_scale[:, None, :])
        curvature, axes = np.linalg.eigh(np.clip(scaled, -1e12, 1e12))
        spread = new_scale[:, :, None] * axes / np.sqrt(np.abs(curvature) + _FLATTEST)[:, None]
        whitened = np.einsum("pij,pi->pj", spread, slope)
        direction = np.einsum("pij,pj->pi", spread, whitened)
        trials = x[active, None] + _STEP_LENGTHS[:, None] * direction[:, None]
        heights = problems.log_density(trials.reshape(-1, dim)).reshape(len(active), -1)
        best = heights.argmax(1)
        gain = heights.max(1) - height[active]
        better = gain > 0
        x[active[better]] = trials[better, best[better]]
        height[active[better]] = heights.max(1)[better]
        scale[active], root[active[defined]] = new_scale, spread[defined]
        steady = (np.abs(np.log(new_scale / old_scale)) < 0.7).all(1) & defined
        settled = steady & (gain < 1e-3)
        peaked = (curvature[:, 0] > 0) & ((whitened**2).sum(1) < 0.5)
        converged[active] = settled & peaked
        active = active[~settled & (new_scale > 1e-30).all(1) & (new_scale < 1e30).all(1)]
    # QR gives the Cholesky factor of root @ root.T without squaring its condition number.
    factor = np.linalg.qr(root.swapaxes(1, 2), mode="r").swapaxes(1, 2)
    factor *= np.where(np.diagonal(factor, 0, 1, 2) < 0, -1.0, 1.0)[:, None, :]
    return Modes(x, factor, height, converged)


def local_factor(posterior: Conditional) -> Array:
    """Return a rough square root of the covariance: Laplace's if there is a mode to be found."""
    mode = maximise(posterior, posterior.base[None, posterior.free])
    return mode.factor[0] if mode.converged[0] else np.eye(posterior.dim)
