"""The leapfrog integrator of Hamiltonian moves, for one point or for rows of them."""

from collections.abc import Callable

import numpy as np

from pymc_cc._numerics.arrays import Array

Drift = Callable[[Array, Array], tuple[Array, Array]]
"""Carries a position and a momentum through one step, as if there were no force."""


def straight_drift(step: Array | float, factor: Array) -> Drift:
    """Return the usual drift. ``factor`` is a square root of the rough covariance."""
    return lambda x, momentum: (x + step * (momentum @ factor.T), momentum)


@np.errstate(all="ignore")
def leapfrog(
    x: Array,
    momentum: Array,
    force: Callable[[Array], Array],
    drift: Drift,
    step: Array | float,
    n_steps: int,
    first_force: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Return the position, the momentum and the force at the end of a trajectory.

    The steps keep volume and can be retraced whatever ``force`` returns, so a wrong or undefined
    one costs only acceptance. With `straight_drift` it is the gradient times the factor.
    """
    pull = _finite(force(x) if first_force is None else first_force)
    for _ in range(n_steps):
        x, momentum = drift(x, momentum + step / 2 * pull)
        pull = _finite(force(x))
        momentum = momentum + step / 2 * pull
    return x, momentum, pull


def _finite(pull: Array) -> Array:
    return np.where(np.isfinite(pull), pull, 0.0)
