"""Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth, 1987), with a random length.

Leapfrog steps lead from ``(x, p)`` to ``(x', p')``, and the log acceptance ratio is
``log pi(x') - log pi(x) + (p @ p - p' @ p') / 2``. Tuning finds the step size.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._fitting import gradient
from pymc_cc._model import Conditional
from pymc_cc._moves.kernel import Geometry
from pymc_cc._moves.refresh import StepSizes
from pymc_cc._numerics import Array, Generator, leapfrog

_ACCEPTANCE = 0.8
_MAX_LEAPFROGS = 16
# For a normal posterior, a trajectory longer than pi / 2 tends to end on the far side of the mean.
# That offsets the positive autocorrelation which comes from updating the index and z in turn.
_SHORTEST, _LONGEST = 0.5 * math.pi, 0.8 * math.pi
_LONGEST_UNSHAPED = 5.0  # in conditional deviations, where correlations are not known


class Proposal(NamedTuple):
    """The end of a trajectory."""

    end: Array
    log_ratio: float
    """By which the density that it followed would accept it."""
    log_densities: Array
    """At the start and at the end."""


class Trajectories:
    """Proposes the end of a trajectory.

    Attributes
    ----------
    went_far : bool
        Whether the last one's steps were long enough to get anywhere.
    """

    def __init__(self) -> None:
        self._step_sizes, self._acceptance = StepSizes(_ACCEPTANCE), _ACCEPTANCE
        self.went_far = False

    def follow(self, nuts_options: Mapping[str, Any]) -> None:
        """Take over the acceptance rate that ``pm.sample`` was told to aim at."""
        self._step_sizes.acceptance = nuts_options.get("target_accept", _ACCEPTANCE)
        self._acceptance = self._step_sizes.acceptance

    def _steps(self, shape: Geometry, rng: Generator) -> tuple[float, int]:
        """Choose the size and the number of the steps. They vary, as the shape is rough."""
        # The best size falls as the fourth root of the dimension.
        size = self._step_sizes.get(None, 4 * math.isqrt(len(shape.factor)))
        size *= math.exp(rng.uniform(-0.4, 0.4))
        is_shaped = shape.factor.ndim == 2
        length = (
            rng.uniform(_SHORTEST, _LONGEST) if is_shaped else _LONGEST_UNSHAPED ** rng.random()
        )
        n_steps = math.ceil(length / size)
        self.went_far = _MAX_LEAPFROGS * size >= 1
        return (size, _MAX_LEAPFROGS) if n_steps > _MAX_LEAPFROGS else (length / n_steps, n_steps)

    @np.errstate(all="ignore")
    def propose(
        self, posterior: Conditional, start: Array, shape: Geometry, rng: Generator
    ) -> Proposal:
        """Follow one trajectory."""
        size, n_steps = self._steps(shape, rng)
        scale = shape.deviations

        def force(x: Array) -> Array:
            return shape.whiten(gradient(posterior, x[None], scale)[0])

        def drift(x: Array, momentum: Array) -> tuple[Array, Array]:
            return x + size * shape.unwhiten(momentum), momentum

        first = rng.standard_normal(posterior.dim)
        end, last, _ = leapfrog(start, first, force, drift, size, n_steps)
        before, after = log_densities = posterior.log_density(np.stack([start, end]))
        log_ratio = after - before + (first @ first - last @ last) / 2
        self._acceptance = math.exp(min(log_ratio, 0)) if log_ratio > -math.inf else 0.0
        return Proposal(end, log_ratio, log_densities)

    def learn(self) -> None:
        """Take the last trajectory into account, if there has been one since the last call."""
        self._step_sizes.learn(None, self._acceptance)
        self._acceptance = self._step_sizes.acceptance
