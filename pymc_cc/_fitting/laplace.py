"""Laplace approximations, from many starts at once: a mode m, and the covariance H(m)^-1.

H is the negative Hessian of the log density. The optimiser is Newton's method with a line search.
Where a Hessian is dear, BFGS steps come first, and the Hessian is measured only near the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.derivatives import forward_gradient, gradient, gradient_and_hessian
from pymc_cc._fitting.rounding import is_rounding_error
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, spend

# Shares of Newton's step; the short ones serve where it overshoots wildly.
_STEP_LENGTHS = np.array([1.0, 4.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 1e-8])
_FLATTEST = 1e-10  # curvature in scaled units, so that a flat direction has a finite spread
_FASTEST_SHRINKING, _FASTEST_GROWTH = 1e3, 30  # of a coordinate's scale, in one iteration
_N_RESCALINGS = 3  # Hessians at one point, each with steps from the last
_CHEAP_HESSIAN = 12  # coordinates
_CHEAP_POINT = 5000  # operations on one element; a call costs more than several such points
_MAX_LEARNING = 120  # iterations between two Hessians
_LONGEST_FIRST_STEP = 2.0  # in any coordinate, while nothing is known of the curvature

GiveUp = Callable[[Array, Array], Array]
"""Marks rows of points, given with their log densities, from which there is no need to go on."""


@dataclass
class Modes:
    """Where the optimisations ended, one row for each start."""

    location: Array
    factor: Array
    """Lower Cholesky factors of the inverse curvature."""
    logp: Array
    converged: Array

    def __getitem__(self, rows: Array | list[int]) -> "Modes":
        return Modes(self.location[rows], self.factor[rows], self.logp[rows], self.converged[rows])

    def __add__(self, other: "Modes") -> "Modes":
        return Modes(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    def __len__(self) -> int:
        return len(self.logp)

    @property
    def log_mass(self) -> Array:
        """Laplace's estimate of the mass around each mode, up to a common constant."""
        return self.logp + np.log(np.diagonal(self.factor, 0, 1, 2)).sum(1)


class _Quadratic(NamedTuple):
    """A second-order expansion at each of several points."""

    scale: Array
    """Each coordinate's conditional deviation."""
    root: Array
    """A square root of the inverse curvature, whose negative directions count as positive."""
    white_slope: Array
    is_defined: Array
    is_concave: Array


def _expand(posterior: Conditional, x: Array, logp: Array, scale: Array) -> _Quadratic:
    # Far from the mode the density is huge in size, and small differences drown in rounding.
    relative = np.clip(1e-6 * np.sqrt(np.abs(logp)), posterior.stride, 1e2)[:, None]
    slope, hessian = gradient_and_hessian(posterior, x, relative * scale)
    is_defined = np.isfinite(hessian).all((1, 2)) & np.isfinite(slope).all(1)
    slope[~is_defined], hessian[~is_defined] = 0.0, -np.eye(x.shape[1])
    new_scale = np.abs(np.diagonal(hessian, 0, 1, 2)) ** -0.5
    widest = np.minimum(scale * _FASTEST_GROWTH, posterior.widest)
    new_scale = np.clip(new_scale, scale / _FASTEST_SHRINKING, widest)
    # A stencil that left the support is tried again, smaller.
    new_scale[~is_defined] = scale[~is_defined] / _FASTEST_GROWTH
    scaled = np.nan_to_num(-hessian * new_scale[:, :, None] * new_scale[:, None, :])
    spend(scaled.size * (20 + x.shape[1] / 4))
    curvature, axes = np.linalg.eigh(np.clip(scaled, -1e12, 1e12))
    root = new_scale[:, :, None] * axes / np.sqrt(np.abs(curvature) + _FLATTEST)[:, None]
    white_slope = np.einsum("pij,pi->pj", root, slope)
    return _Quadratic(new_scale, root, white_slope, is_defined, curvature[:, 0] > 0)


def _lower_triangular(root: Array) -> Array:
    """Return the Cholesky factors of root @ root.T, without squaring their condition."""
    factor = np.linalg.qr(root.swapaxes(1, 2), mode="r").swapaxes(1, 2)
    return factor * np.where(np.diagonal(factor, 0, 1, 2) < 0, -1.0, 1.0)[:, None, :]


class _Optimisers:
    """One row for each start. Methods move the ``rows`` that they are given."""

    def __init__(
        self, posterior: Conditional, starts: Array, give_up: GiveUp | None, scale: Array | float
    ):
        self.posterior, self.x, self.logp = (
            posterior,
            starts.copy(),
            posterior.log_density(starts),
        )
        self.scale = scale * np.ones_like(starts)
        self.root = np.tile(scale * np.eye(starts.shape[1]), (len(starts), 1, 1))
        self.converged = np.isfinite(self.logp) & (starts.shape[1] == 0)
        self.small_gain = posterior.stride / 10
        self.is_frugal = posterior.cost > _CHEAP_POINT or posterior.is_black_box
        self._give_up, self.was_given_up = give_up, np.zeros(len(starts), bool)

    def goes_on(self, rows: Array) -> Array:
        """Mark the rows that are not given up where they now are."""
        if self._give_up is not None:
            self.was_given_up[rows] = self._give_up(self.x[rows], self.logp[rows])
        return ~self.was_given_up[rows]

    def ends(self, rows: Array) -> Modes:
        too_wide = np.linalg.norm(self.root[rows], axis=2) / self.posterior.widest
        factor = _lower_triangular(self.root[rows] / np.maximum(too_wide, 1)[..., None])
        return Modes(self.x[rows], factor, self.logp[rows], self.converged[rows])

    def _line_search(self, rows: Array, direction: Array) -> tuple[Array, Array]:
        """Step to the best of several points on each line. Return the lengths and the gains."""
        start, old = self.x[rows], self.logp[rows]
        length, best, left = np.zeros(len(rows)), old.copy(), np.arange(len(rows))
        too_far = (np.abs(direction) / self.posterior.widest).max(1, initial=0)
        share = 1 / np.maximum(too_far, 1)
        direction = share[:, None] * direction
        for lengths in np.split(_STEP_LENGTHS, [2, 5] if self.is_frugal else []):
            trials = start[left, None] + lengths[:, None] * direction[left, None]
            logps = self.posterior.select(rows[left]).log_density(np.concatenate(trials))
            logps = logps.reshape(len(left), -1)
            rising = logps.max(1) > old[left]
            length[left[rising]] = lengths[logps.argmax(1)[rising]]
            best[left[rising]] = logps.max(1)[rising]
            if not len(left := left[~rising]):
                break
        self.x[rows] = np.where(length[:, None] > 0, start + length[:, None] * direction, start)
        self.logp[rows] = best
        return share * length, best - old

    def newton_step(self, rows: Array) -> Array:
        """Measure the curvature and take one step. Return the rows that must go on."""
        old_scale = self.scale[rows]
        local = _expand(self.posterior.select(rows), self.x[rows], self.logp[rows], old_scale)
        _, gain = self._line_search(rows, np.einsum("pij,pj->pi", local.root, local.white_slope))
        # Differences are trusted once the scale has changed by less than a factor of two.
        is_steady = (np.abs(np.log(local.scale / old_scale)) < 0.7).all(1) & local.is_defined
        settled = is_steady & (gain < self.small_gain)
        self.converged[rows] = settled & local.is_concave & ((local.white_slope**2).sum(1) < 0.5)
        self.scale[rows] = local.scale
        self.root[rows[local.is_defined]] = local.root[local.is_defined]
        is_running_away = ((local.scale <= 1e-30) | (local.scale >= 1e30)).any(1)
        return rows[~settled & ~is_running_away]

    def _slope(self, rows: Array) -> Array:
        posterior, x, scale = self.posterior.select(rows), self.x[rows], self.scale[rows]
        if self.posterior.is_black_box:
            slope = forward_gradient(posterior, x, self.logp[rows], scale)
        else:
            slope = gradient(posterior, x, scale)
        return np.nan_to_num(slope, posinf=0, neginf=0)

    def learn(self, rows: Array, from_nothing: bool) -> None:
        """Take quasi-Newton steps until they gain little."""
        slope = self._slope(rows)
        if from_nothing:
            steepest = np.abs(slope * self.scale[rows]).max(1) / _LONGEST_FIRST_STEP
            self.root[rows] /= np.sqrt(np.maximum(steepest, 1))[:, None, None]
        for _ in range(_MAX_LEARNING):
            root = self.root[rows]
            spend(4 * root.size)
            white = np.einsum("pij,pi->pj", root, slope)
            length, gain = self._line_search(rows, np.einsum("pij,pj->pi", root, white))
            going = (gain > self.small_gain / 10) & self.goes_on(rows)
            if not len(rows := rows[going]):
                break
            root, step, slope = root[going], (length[:, None] * white)[going], self._slope(rows)
            change = white[going] - np.einsum("pij,pi->pj", root, slope)
            bend = (step * change).sum(1, keepdims=True)
            update = (np.sqrt(bend / (step**2).sum(1, keepdims=True)) * step - change) / bend
            update[~np.isfinite(update).all(1)] = 0.0
            self.root[rows] += np.einsum("pij,pj->pi", root, step)[:, :, None] * update[:, None]
        if from_nothing:
            self.scale = np.clip(np.linalg.norm(self.root, axis=2), 1e-12, 1e12)


def learns_curvature(posterior: Conditional) -> bool:
    """Tell whether a Hessian is too dear to be measured at every step."""
    if posterior.is_black_box:
        return posterior.dim > 2
    return posterior.dim > _CHEAP_HESSIAN // (2 if posterior.cost > _CHEAP_POINT else 1)


@np.errstate(all="ignore")
def maximise(
    posterior: Conditional,
    starts: Array,
    max_iterations: int = 60,
    screen: Callable[[Modes], Array] | None = None,
    give_up: GiveUp | None = None,
    scale: Array | float = 1.0,
) -> Modes:
    """Optimise from each start. Step sizes follow the curvature, so raw data scales do no harm.

    Where a Hessian is dear, ``screen`` marks the optimisations that are worth one. Those that are
    given up are left out of the result. ``scale`` is a first guess at each coordinate's deviation.
    """
    optimisers, learns = _Optimisers(posterior, starts, give_up, scale), learns_curvature(posterior)
    is_smooth = posterior.stride == Conditional.stride
    rows = np.flatnonzero(np.isfinite(optimisers.logp) & ~optimisers.converged)
    for iteration in range(-(-max_iterations // 6) if learns else max_iterations):
        if not len(rows := rows[optimisers.goes_on(rows)]):
            break
        if learns:
            optimisers.learn(rows, from_nothing=not iteration)
            rows = rows[optimisers.goes_on(rows)]
            if screen is not None and len(rows):
                rows = rows[screen(optimisers.ends(rows))]
            if not len(rows):
                break
        rows = optimisers.newton_step(rows)
    ends = optimisers.ends(np.flatnonzero(~optimisers.was_given_up))
    if len(doubtful := np.flatnonzero(~ends.converged & np.isfinite(ends.logp))) and is_smooth:
        is_false = is_rounding_error(posterior.select(doubtful), ends.location[doubtful])
        ends.logp[doubtful[is_false]] = -np.inf
    return ends


@np.errstate(all="ignore")
def factor_at(posterior: Conditional, x: Array) -> Array | None:
    """Return a square root of the inverse curvature at one point, which need not be a mode."""
    row, scale = x[None], np.ones((1, len(x)))
    for _ in range(_N_RESCALINGS):
        local = _expand(posterior, row, posterior.log_density(row), scale)
        scale = local.scale
    return _lower_triangular(local.root)[0] if local.is_defined[0] else None


def local_factor(posterior: Conditional) -> Array:
    """Return a rough square root of the covariance: Laplace's if there is a mode to be found."""
    mode = maximise(posterior, posterior.base[None, posterior.free])
    return mode.factor[0] if mode.converged[0] else np.eye(posterior.dim)
