"""A pseudo-prior that follows the conditioning variables: those that other steps move.

A draw ``x`` from a fit with centre ``c`` becomes ``c' + s * (x - c)``. The new centre ``c'`` is one
Newton step from ``c``, and ``s**2`` is the old curvature along each axis over the new.
"""

from typing import NamedTuple

import numpy as np

from pymc_cc._fitting import Fit, PseudoPrior, axis_offsets, central_differences
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator

_BATCH = 2**14  # numbers drawn from the fit at a time


class _Map(NamedTuple):
    """The new centre, the stretch about it, and the logarithm of their Jacobian."""

    centre: Array
    stretch: Array
    log_jacobian: float


class ShiftedFit(PseudoPrior):
    """A fit that follows other steps' variables, by one Newton step from where it was made.

    The shift and stretch depend on those variables alone, so this is still a valid pseudo-prior.
    """

    def __init__(self, fit: Fit, posterior: Conditional):
        self.fit, self.posterior = fit, posterior
        self._centre, factor = fit.mixture.location[0], fit.mixture.factor[0]
        self._steps = np.linalg.norm(np.linalg.inv(factor), axis=0) ** -1 / 2
        self._covariance = (factor @ factor.T) / np.outer(self._steps, self._steps)
        self._stencil = self._centre + axis_offsets(posterior.dim) * self._steps
        self._reference = self._differences()
        self._map: _Map | None = None
        self._batch, self._n_used = (np.zeros((0, posterior.dim)), np.zeros(0)), 0

    def _differences(self) -> tuple[Array, Array]:
        return central_differences(self.posterior.log_density(self._stencil))

    def forget(self) -> None:
        """Note that the other variables have moved."""
        self._map = None

    @np.errstate(all="ignore")
    def _newton_step(self) -> _Map:
        (grad, curvature), (old_grad, old_curvature) = self._differences(), self._reference
        stretch = np.sqrt(old_curvature / curvature)
        stretch = np.where((stretch > 1e-6) & (stretch < 1e6), stretch, 1.0)
        move = stretch * self._steps * (self._covariance @ (stretch * grad - old_grad))
        centre = self._centre + move if np.isfinite(move).all() else self._centre
        return _Map(centre, stretch, sum(np.log(stretch).tolist()))

    def _present_map(self) -> _Map:
        if self._map is None:
            self._map = self._newton_step()
        return self._map

    def draw(self, rng: Generator, n: int) -> tuple[Array, Array]:
        if self._n_used + n > len(self._batch[1]):
            x, log_density = self.fit.draw(rng, max(n, _BATCH // self.posterior.dim))
            self._batch, self._n_used = (x - self._centre, log_density), 0
        rows = slice(self._n_used, self._n_used + n)
        self._n_used += n
        (centre, stretch, log_jacobian), (offsets, log_density) = self._present_map(), self._batch
        return centre + stretch * offsets[rows], log_density[rows] - log_jacobian

    def log_density(self, x: Array) -> Array:
        centre, stretch, log_jacobian = self._present_map()
        return self.fit.log_density(self._centre + (x - centre) / stretch) - log_jacobian

    def candidates(self, posterior: Conditional, rng: Generator, n: int) -> tuple[Array, Array]:
        # The fit's own draws have a finite density, so the weights need no second check.
        x, log_density = self.draw(rng, n)
        return x, posterior.log_density(x) - log_density

    def candidates_beside(
        self, posterior: Conditional, state: Array, rng: Generator, n: int
    ) -> tuple[Array, Array, float]:
        # The cost is in the calls, so the state joins the candidates' batch.
        x, log_density = self.draw(rng, n)
        found = posterior.log_density(np.concatenate([state, x]))
        log_weight = found.item(0) - self.log_density(state).item()
        return x, found[1:] - log_density, log_weight
