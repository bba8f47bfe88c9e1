"""Elementwise operations and parameter checks."""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.math import Log1mexp, Sigmoid, Softplus, TriGamma
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_cc._graph.op_types import from_library, is_scalar_op
from pymc_cc._graph.rows import pad_left, wide_dtype
from pymc_cc._graph.rules.registry import RULES, Known, Rule
from pymc_cc._numerics import Array

_LARGEST_EXPONENT = 700.0  # exp overflows a little above this


def _softplus(x: Array) -> Array:
    result = np.exp(x)
    np.log1p(result, out=result)
    if x.max(initial=0.0) < _LARGEST_EXPONENT:
        return result
    return np.where(x < _LARGEST_EXPONENT, result, x)


def _sigmoid(x: Array) -> Array:
    result = np.exp(-x)
    result += 1.0
    return np.reciprocal(result, out=result)


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _clip(x: Array, low: Array, high: Array) -> Array:
    return np.where(x < low, low, np.minimum(x, high))


def _covers(large: Array, small: Array) -> bool:
    """Tell whether broadcasting against ``small`` leaves the rows of ``large`` as they are."""
    if small.size == len(small) or large.shape == small.shape:
        return True
    return all(a == b or b == 1 for a, b in zip(large.shape[1:], small.shape[1:]))


def _second(first: Array, second: Array) -> Array:
    # Only the shape of a row of `first` matters, so its batch is not inherited.
    if _covers(second, first):
        return second
    return second + np.zeros(first[:1].shape, second.dtype)


def switch(condition: Array, yes: Array, no: Array) -> Array:
    """Choose by element. Checks nearly always pass as a whole, which is cheaper to test."""
    n_true = np.count_nonzero(condition)
    if 0 < n_true < condition.size:
        return np.where(condition, yes, no)
    chosen, other = (yes, no) if n_true else (no, yes)
    if _covers(chosen, condition) and _covers(chosen, other):
        return chosen
    return np.where(condition[:1], yes, no)


def _chain(ufunc: Callable, *inputs: Array) -> Array:
    return reduce(ufunc, sorted(inputs, key=np.size))


_BY_SCALAR_OP: dict[type, Callable] = {
    ps.Clip: _clip,
    ps.Identity: lambda x: x,
    ps.Second: _second,
    ps.Switch: switch,
    Log1mexp: _log1mexp,
    Sigmoid: _sigmoid,
    Softplus: _softplus,
    TriGamma: partial(special.polygamma, 1),
}

# NumPy's general power is many times slower than these.
_BY_EXPONENT: dict[float, Callable] = {
    2.0: lambda x, _: x * x,
    3.0: lambda x, _: x * x * x,
    0.5: lambda x, _: np.sqrt(x),
    -0.5: lambda x, _: 1.0 / np.sqrt(x),
    -1.0: lambda x, _: 1.0 / x,
    -2.0: lambda x, _: 1.0 / (x * x),
}


@cache
def _cast_to(dtype: str) -> Callable:
    return partial(np.asarray, dtype=np.dtype(dtype))


def _input_casts(node: Apply) -> dict[int, Callable]:
    """Say which inputs to cast first: NumPy would compute ``log`` of an int8 in half precision."""
    dtype = wide_dtype(node.outputs[0].dtype)
    if dtype == "bool" or is_scalar_op(node, ps.Cast) or len(node.outputs) > 1:
        return {}
    first = 1 if is_scalar_op(node, ps.Switch, ps.Second) else 0
    return {
        i: _cast_to(dtype)
        for i, x in enumerate(node.inputs)
        if i >= first and not x.dtype.startswith("float") and x.dtype != dtype
    }


def _function(node: Apply, known: Known) -> Callable:
    scalar_op = node.op.scalar_op
    dtypes = [wide_dtype(output.dtype) for output in node.outputs]
    if is_scalar_op(node, ps.Cast):
        return _cast_to(dtypes[0])
    if is_scalar_op(node, ps.Pow) and known[1] is not None and known[1].size == 1:
        return _BY_EXPONENT.get(known[1].item(), np.power)
    if is_scalar_op(node, ps.Clip) and known[2] is not None and known[2].size == 1:
        return (lambda x, low, _: np.maximum(x, low)) if known[2].item() == np.inf else _clip
    if type(scalar_op) in _BY_SCALAR_OP:
        return _BY_SCALAR_OP[type(scalar_op)]
    # A user's subclass inherits the name of its parent's NumPy function, but maybe not its meaning.
    declared = from_library(scalar_op) or "nfunc_spec" in vars(type(scalar_op))
    if declared and getattr(scalar_op, "nfunc_spec", None):
        path, n_inputs, _ = scalar_op.nfunc_spec
        library: Any = special if path.startswith("scipy.special.") else np
        function = getattr(library, path.rpartition(".")[2], None)
        if function is not None:
            return function if n_inputs == len(node.inputs) else partial(_chain, function)
    return np.vectorize(scalar_op.impl, otypes=dtypes)


@RULES.register(Elemwise)
def _elemwise(node: Apply, known: Known) -> Rule:
    return Rule(_function(node, known), _input_casts(node))


@RULES.register(CheckAndRaise)
def _check(node: Apply, known: Known) -> Callable:
    """Give NaN to the rows that fail a check, and spare the others."""

    def check(x: Array, *conditions: Array) -> Array:
        passed = reduce(np.logical_and, conditions)
        if passed.all():
            return x
        if x.dtype.kind != "f":
            raise node.op.exc_type(node.op.msg)
        return np.where(pad_left(passed, x.ndim - 1), x, np.nan)

    return check
