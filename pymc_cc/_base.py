"""Small things that every layer uses."""

import inspect
import logging
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Point = dict[str, Array]

logger = logging.getLogger("pymc.cc")


class PseudoPriorWarning(UserWarning):
    """A pseudo-prior matches its posterior badly, so the chain may mix slowly."""


class UnreliableEstimateWarning(UserWarning):
    """The draws cannot support the estimate or its error bar."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's own line, however deep in this package or PyMC the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("pymc_cc", "pymc"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Shared:
    """An object that chains share: copying a chain's state does not copy it."""

    def __deepcopy__(self, memo: dict) -> Self:
        return self


def log_sum_exp(x: Array, axis: int = -1) -> Array:
    """Like SciPy's ``logsumexp``, whose fixed cost per call is too high for an inner loop."""
    top = x.max(axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(x - top).sum(axis)) + top.squeeze(axis)


def zero_where_undefined(log_values: Array) -> Array:
    """Treat a NaN or infinite density as zero, as PyMC's own steps do."""
    if log_values.max(initial=0.0) < np.inf:
        return log_values
    return np.where(log_values < np.inf, log_values, -np.inf)
