"""One Hamiltonian trajectory, on a density that is not the model's own under a fixed index."""

import math
from collections.abc import Callable

import numpy as np

from pymc_cc._numerics import Array, Generator


@np.errstate(all="ignore")
def trajectory(
    x: Array,
    gradient: Callable[[Array], Array],
    factor: Array,
    step: float,
    n_steps: int,
    rng: Generator,
) -> tuple[Array, float]:
    """Return a proposal and the log ratio of the momentum's densities, new over old.

    ``factor`` is a square root of the rough covariance. Leapfrog steps keep volume and can be
    retraced whatever ``gradient`` returns, so a wrong or undefined one costs only acceptance.
    """

    def force(x: Array) -> Array:
        slope = gradient(x)
        return np.where(np.isfinite(slope), slope, 0.0) @ factor

    start = rng.standard_normal(len(x))
    momentum = start + step / 2 * force(x)
    for i in range(n_steps):
        x = x + step * (factor @ momentum)
        momentum = momentum + (step if i < n_steps - 1 else step / 2) * force(x)
    log_ratio = float(start @ start - momentum @ momentum) / 2
    return x, -math.inf if math.isnan(log_ratio) else log_ratio
