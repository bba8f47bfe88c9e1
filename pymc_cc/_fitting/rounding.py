"""Discard candidates whose high weight is only rounding error in the model's density.

A Beta or Gamma density with a shape of 1e16 is a difference of huge numbers, and can be wrong by
thousands. Local samplers never go there, but a pseudo-prior's long tails do.
"""

import numpy as np

from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

_SUSPECT = 4.0  # a log weight this far above the typical one is rare enough to check
# Relative changes that are large for the last digit and nothing for a smooth density.
_NUDGES = 1 + 1e-12 * np.arange(16)[:, None]
_ROUGH = 1.0  # a second difference of the log density


@np.errstate(all="ignore")
def _is_rounding_error(posterior: Conditional, x: Array) -> bool:
    bends = np.diff(posterior.log_density(x * _NUDGES), 2)
    return bool((np.abs(bends[np.isfinite(bends)]) > _ROUGH).any())


def discard_rounding_errors(
    posterior: Conditional, x: Array, log_weights: Array, typical: float
) -> None:
    """Set such weights to zero in place, from the highest down to the first that is real."""
    while log_weights[top := log_weights.argmax()] > typical + _SUSPECT:
        if not _is_rounding_error(posterior, x[top]):
            return
        log_weights[top] = -np.inf
