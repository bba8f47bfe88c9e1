"""Metropolis-Hastings with a Newton proposal, for correlated coordinates such as a spline's.

With the gradient ``g`` and the Hessian ``H`` of the log density at ``x``, the proposal is
``Normal(x - inv(H) @ g, -inv(H))``. Gamerman (1997) uses it for generalised linear models.
"""

from typing import NamedTuple

import numpy as np

from pymc_cc._fitting import gradient_and_hessian
from pymc_cc._model import Conditional
from pymc_cc._moves.refresh import accept
from pymc_cc._numerics import Array, Generator


class _Gaussian(NamedTuple):
    mean: Array
    root: Array
    """The Cholesky factor of the precision."""

    def log_density(self, x: Array) -> float:
        return np.log(np.diag(self.root)).sum() - np.square((x - self.mean) @ self.root).sum() / 2


def _expansion(posterior: Conditional, x: Array, steps: Array) -> _Gaussian | None:
    """Match the gradient and the curvature at a point, if a Gaussian can."""
    (grad,), (hessian,) = gradient_and_hessian(posterior, x[None], steps[None])
    try:
        root = np.linalg.cholesky(-hessian)
        return _Gaussian(x - np.linalg.solve(hessian, grad), root)
    except np.linalg.LinAlgError:
        return None


@np.errstate(all="ignore")
def newton_move(posterior: Conditional, steps: Array, rng: Generator) -> Array | None:
    """Make a Metropolis-Hastings move from ``posterior.base``, and return ``z`` if it changes.

    For a Gaussian this is an independent draw. ``steps`` are for finite differences.
    """
    old = posterior.base[posterior.free]
    if (there := _expansion(posterior, old, steps)) is None:
        return None
    new = there.mean + np.linalg.solve(there.root.T, rng.standard_normal(len(old)))
    if (back := _expansion(posterior, new, steps)) is None:
        return None
    before, after = posterior.log_density(np.stack([old, new]))
    log_ratio = after - before + back.log_density(old) - there.log_density(new)
    return posterior.embed(new[None])[0] if accept(log_ratio, rng) else None
