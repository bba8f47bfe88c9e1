"""Array types and arithmetic on logarithms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Point = dict[str, Array]
Generator = np.random.Generator

_FEW = 64  # elements; on so few, one slow NumPy loop beats several fast ones


def log_sum_exp(x: Array, axis: int = -1) -> Array:
    """Like SciPy's ``logsumexp``, whose fixed cost per call is too high for an inner loop."""
    if x.size <= _FEW and x.shape[axis]:
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce(x, axis)
    top = x.max(axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(x - top).sum(axis)) + top.squeeze(axis)


def zero_where_undefined(log_values: Array) -> Array:
    """Treat a NaN or infinite density as zero, as PyMC's own steps do."""
    if np.maximum.reduce(log_values, None, initial=0.0) < np.inf:
        return log_values
    return np.where(log_values < np.inf, log_values, -np.inf)


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name the elements of a variable, in the order of its flattened array."""
    return [
        f"{name}[{', '.join(map(str, place))}]" if shape else name for place in np.ndindex(shape)
    ]
