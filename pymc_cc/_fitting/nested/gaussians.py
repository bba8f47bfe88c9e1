"""Laplace approximations to the effects, one for each row of the hyperparameters.

The mode is found by iteratively reweighted least squares, which is Newton's method. It starts from
the predictors of one typical point, since those hardly change with the hyperparameters, however the
model is written. Where the model is linear and normal, the first step is exact.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.nested.effects import Partition
from pymc_cc._fitting.nested.hessian import Hessian
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, CholeskyFactors

_SHORTER_STEPS = np.array([0.3, 0.05, 3e-3, 1e-4, 1e-7])
_CURVATURE_ERROR = 0.1  # summed squared relative error; half is added to the weights' variance
_SMALL_STEP = 1e-3  # mean square, in standard units, over which the curvature hardly changes
_USUAL_ITERATIONS, MAX_ITERATIONS = 8, 60  # near the typical point; from far away
_PROBE_SIZES = np.array([0.5, 1.5])  # relative, to see how the weights W vary
_NOTICEABLE = 0.02  # a share of the weights W, or of their usual size


class Gaussians(NamedTuple):
    """Normal distributions of the effects, by row of the hyperparameters."""

    mode: Array
    factors: CholeskyFactors
    """Of the precision."""
    logp: Array
    """The joint log density at the mode."""

    def unwhiten(self, noise: Array) -> Array:
        """Turn standard draws into effects."""
        return self.mode[:, None] + self.factors.unwhiten(noise)

    def whiten(self, effects: Array) -> Array:
        """Undo `unwhiten`."""
        return self.factors.whiten(effects - self.mode[:, None])

    def log_marginal(self) -> Array:
        """Return Laplace's approximation to the density with the effects integrated out."""
        constant = self.mode.shape[1] / 2 * np.log(2 * np.pi)
        return np.fmax(self.logp - self.factors.log_diagonal().sum(1) + constant, -np.inf)


def ordinary_point(posterior: Conditional, x: Array) -> Array:
    """Move a little way: at a special point, such as zero correlation, dependence can vanish."""
    moved = x + np.random.default_rng(0).uniform(0.01, 0.1, len(x))
    return moved if np.isfinite(posterior.log_density(moved[None])[0]) else x


class Laplace:
    """Finds the Gaussians of one posterior, starting from the point ``typical``."""

    def __init__(
        self, posterior: Conditional, partition: Partition, typical: Array, is_final: bool = True
    ):
        self.hessian = Hessian(posterior, partition, ordinary_point(posterior, typical), is_final)
        self.effects = self.hessian.effects
        self.partition = self.effects.partition
        self.conditional: Laplace | None = None
        """That of the linear effects given the nonlinear ones, if there are any."""
        if partition.is_nonlinear is not None:
            given = Partition(partition.is_hyper | partition.is_nonlinear, self.partition.summed)
            self.conditional = Laplace(posterior, given, typical)
        self.centre_on(typical)
        usual, *others = self._probed_weights()
        self.is_exact = bool(np.allclose(others, usual, 1e-4, 1e-7 * np.abs(usual).max()))
        """Whether the effects are normal given the hyperparameters."""

    @np.errstate(all="ignore")
    def centre_on(self, typical: Array) -> None:
        """Start from another point from now on."""
        self.typical = typical
        self._hyper, self._start = self.partition.split(typical[None])
        self._predictors = self.hessian.predict(self._hyper, self._start)
        if self.conditional is not None:
            self.conditional = self.conditional.frozen()
            self.conditional.centre_on(typical)

    def frozen(self) -> "Laplace":
        """Return a copy that keeps the present start, whatever this one is centred on later."""
        return copy.copy(self)

    @np.errstate(all="ignore")
    def _probed_weights(self) -> Array:
        sizes = np.append(0, _PROBE_SIZES)[:, None] * (1 + np.abs(self._predictors))
        predictors = self._predictors + np.random.default_rng(0).normal(0, np.nan_to_num(sizes))
        return self.hessian.expand(self._hyper.repeat(len(sizes), 0), predictors)[1]

    def is_log_concave(self) -> bool:
        """Tell whether the terms look concave in their predictors, so that there is one mode."""
        weights = self.hessian.diagonal(self._probed_weights())
        is_negative = weights < -_NOTICEABLE * np.median(np.abs(weights))
        return bool(is_negative.mean(1).max() < _NOTICEABLE)

    @property
    def cost(self) -> float:
        """Work for one row of the hyperparameters, in operations on one element."""
        each_step = self.hessian.factor_cost + 3 * self.effects.posterior.cost
        return self.hessian.design_cost + (1 if self.is_exact else 2.5) * each_step

    @cached_property
    def only_gaussian(self) -> Gaussians:
        """That of a posterior with no hyperparameters."""
        return self(self._hyper, MAX_ITERATIONS)

    @np.errstate(all="ignore")
    def __call__(
        self, hyper: Array, max_iterations: int = _USUAL_ITERATIONS, tolerance: float = 1.0
    ) -> Gaussians:
        """Approximate the effects under each row. A row's result depends on that row alone."""
        hessian, start = self.hessian, self._start.repeat(len(hyper), 0)
        at_start, design = hessian.design(hyper, self._start[0])
        slope, weights = hessian.expand(hyper, self._predictors.repeat(len(hyper), 0))
        factors = hessian.factor(design, weights)
        slope = slope + hessian.weigh(weights, self._predictors - at_start)
        step = factors.unwhiten(factors.solve(hessian.equations.transpose_times(design, slope)))
        options = np.stack([start + step] if self.is_exact else [start + step, start], 1)
        logp = self.effects.log_density(hyper, options)
        found = Gaussians(options[np.arange(len(hyper)), logp.argmax(1)], factors, logp.max(1))
        if not self.is_exact:
            self._iterate(found, hyper, design, max_iterations, tolerance)
        return found

    def _iterate(
        self, found: Gaussians, hyper: Array, design: Array, max_iterations: int, tolerance: float
    ) -> None:
        """Improve the Gaussians in place by Newton's method."""
        hessian, (mode, _, logp), size = self.hessian, found, self.partition.n_effects
        transpose_times = hessian.equations.transpose_times
        rows, predictors = np.arange(len(hyper)), hessian.predict(hyper, mode)
        for _ in range(max_iterations):
            slope, weights = hessian.expand(hyper, predictors)
            factors = hessian.factor(design, weights)
            found.factors.stack[rows] = factors.stack
            white_step = factors.solve(transpose_times(design, slope))
            step = factors.unwhiten(white_step)
            length, logp[rows] = self._line_search(hyper, mode[rows], step, logp[rows])
            mode[rows] += np.where(length[:, None] > 0, length[:, None] * step, 0.0)

            # What is left of the gradient shows how much the curvature changed along the step.
            predictors = hessian.predict(hyper, mode[rows])
            slope = hessian.slopes(hyper, predictors[:, None])[:, 0]
            white_rest = factors.solve(transpose_times(design, slope))
            moved, left = (white_step**2).sum(1), (white_rest**2).sum(1)
            is_quadratic = left * size < tolerance * _CURVATURE_ERROR * moved
            is_short = moved < tolerance * _SMALL_STEP * size
            has_settled = (length == 1) & (left < 1) & (is_quadratic | is_short)
            mode[rows[has_settled]] += factors.unwhiten(white_rest)[has_settled]
            logp[rows[has_settled]] += left[has_settled] / 2
            if not (goes_on := (length > 0) & ~has_settled).any():
                break
            rows, hyper, design, predictors = (
                x[goes_on] for x in (rows, hyper, design, predictors)
            )

    def _line_search(
        self, hyper: Array, start: Array, step: Array, logp: Array
    ) -> tuple[Array, Array]:
        """Return the share of each step to take, zero if none gains, and the log density there."""
        new_logp = self.effects.log_density(hyper, (start + step)[:, None])[:, 0]
        length = np.ones(len(hyper))
        if len(falling := np.flatnonzero(~(new_logp > logp - 1e-6))):
            trials = start[falling, None] + _SHORTER_STEPS[:, None] * step[falling, None]
            found = self.effects.log_density(hyper[falling], trials)
            gains = found.max(1) > logp[falling]
            length[falling] = np.where(gains, _SHORTER_STEPS[found.argmax(1)], 0.0)
            new_logp[falling] = np.where(gains, found.max(1), logp[falling])
        return length, new_logp

    @np.errstate(all="ignore")
    def is_accurate(self) -> bool:
        """Tell whether A' W A acts on a probe as the Hessian does, at the typical point."""
        hessian, hyper, start = self.hessian, self._hyper, self._start
        _, design = hessian.design(hyper, start[0])
        slope, weights = hessian.expand(hyper, self._predictors)
        factors, is_indefinite = hessian.equations.factor(design, weights)
        probe = 0.01 * np.random.default_rng(0).choice([-1.0, 1.0], start.shape)
        moved = hessian.predict(hyper, start + factors.unwhiten(probe))
        change = slope - hessian.slopes(hyper, moved[:, None])[:, 0]
        response = factors.solve(hessian.equations.transpose_times(design, change))
        error = ((response - probe) ** 2).sum() / 0.01**2
        return bool(is_indefinite[0] or error < _CURVATURE_ERROR)
