"""Tell a log density or a weight that is only rounding error in the model's density.

Log gamma functions of huge shapes, the usual cause, are ruled out in the graph itself. Whatever
else cancels badly shows as a density that is rough in the last digits of its argument.
"""

import numpy as np

from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

_SUSPECT = 4.0  # a log weight this far above the typical one is rare enough to check
_ENOUGH_FOR_A_MEDIAN = 30  # candidates; fewer are compared with the fit's own mean weight
# Relative changes that are large for the last digit and nothing for a smooth density.
_NUDGES = 1 + 1e-12 * np.arange(12)[:, None]
_ROUGH = 1.0  # a second difference of the log density


@np.errstate(all="ignore")
def is_rounding_error(posterior: Conditional, x: Array) -> Array:
    """Mark the rows about which the density is rough."""
    logps = posterior.log_density(np.concatenate(x[:, None] * _NUDGES)).reshape(len(x), -1)
    bends = np.nan_to_num(np.diff(logps, 2), posinf=0, neginf=0)
    return np.abs(bends).max(1) > _ROUGH + 1e-9 * np.abs(logps.min(1))


def discard_rounding_errors(
    posterior: Conditional, x: Array, log_weights: Array, log_mean: float
) -> None:
    """Set such weights to zero in place, from the highest down to the first that is real."""
    if len(x) >= _ENOUGH_FOR_A_MEDIAN:
        log_mean = float(np.median(log_weights))
    elif posterior.target.context or not len(x):
        return
    while log_weights[top := log_weights.argmax()] > log_mean + _SUSPECT:
        if not is_rounding_error(posterior, x[[top]])[0]:
            return
        log_weights[top] = -np.inf
