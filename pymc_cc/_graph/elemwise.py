"""NumPy versions of PyTensor's elementwise operations."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from scipy import special

from pymc_cc._numerics import Array


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _second(first: Array, second: Array) -> Array:
    # Only the shape of a row of `first` matters, so its batch is not inherited.
    if _covers(second, first[:1]):
        return second
    return second + np.zeros(first[:1].shape, second.dtype)


def _switch(condition: Array, yes: Array, no: Array) -> Array:
    # Parameter checks nearly always pass as a whole, and testing that is cheaper than `where`.
    if condition.size <= yes.size and no.size == 1 and _covers(yes, condition) and condition.all():
        return yes
    if condition.size <= no.size and yes.size == 1 and _covers(no, condition):
        return np.where(condition, yes, no) if condition.any() else no
    return np.where(condition, yes, no)


def _covers(large: Array, small: Array) -> bool:
    return large.shape == small.shape or all(map(int.__ge__, large.shape, small.shape))


def _chain(ufunc: Callable, *inputs: Array) -> Array:
    return reduce(ufunc, sorted(inputs, key=np.size))


_BY_NAME: dict[str, Callable] = {
    "Clip": lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    "Identity": lambda x: x,
    "Log1mexp": _log1mexp,
    "Second": _second,
    "Sigmoid": lambda x: 1.0 / (1.0 + np.exp(-x)),
    "Softplus": _softplus,
    "Switch": _switch,
    "TriGamma": partial(special.polygamma, 1),
}

_POWERS: dict[float, Callable] = {
    2.0: lambda x, _: x * x,
    0.5: lambda x, _: np.sqrt(x),
    -0.5: lambda x, _: 1.0 / np.sqrt(x),
    -1.0: lambda x, _: 1.0 / x,
    -2.0: lambda x, _: 1.0 / (x * x),
}


def wide_dtype(dtype: str) -> str:
    """Floats are always computed in double precision, whatever the model's ``floatX``."""
    return "float64" if dtype.startswith("float") else dtype


def scalar_name(node: Apply) -> str:
    """Return the class name of an elementwise node's scalar op, or ``""`` for other nodes."""
    return type(node.op.scalar_op).__name__ if type(node.op).__name__ == "Elemwise" else ""


def input_casts(node: Apply) -> dict[int, str]:
    """Say which inputs to cast first: NumPy would compute ``log`` of an int8 in half precision."""
    name = scalar_name(node)
    dtype = wide_dtype(node.outputs[0].dtype) if name else "bool"
    if dtype == "bool" or name == "Cast" or len(node.outputs) > 1:
        return {}
    first = 1 if name in ("Switch", "Second") else 0
    inputs = list(enumerate(node.inputs))[first:]
    exact = [i for i, x in inputs if not x.dtype.startswith("float") and x.dtype != dtype]
    return dict.fromkeys(exact, dtype)


def elemwise_rule(node: Apply) -> Callable:
    """Return the function that computes an ``Elemwise`` node on batched arrays."""
    scalar_op, name = node.op.scalar_op, scalar_name(node)
    dtypes = [wide_dtype(output.dtype) for output in node.outputs]
    if name == "Cast":
        return partial(np.asarray, dtype=dtypes[0])
    if name == "Pow" and isinstance(power := node.inputs[1], Constant) and power.data.size == 1:
        return _POWERS.get(power.data.item(), np.power)
    if name in _BY_NAME:
        return _BY_NAME[name]
    path, n_inputs, _ = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    library: Any = special if path.startswith("scipy.special.") else np
    function = getattr(library, path.rpartition(".")[2], None)
    if function is None:
        return np.vectorize(scalar_op.impl, otypes=dtypes)
    return function if n_inputs == len(node.inputs) else partial(_chain, function)
