"""Reductions, running totals and the softmax family."""

import math
from collections.abc import Callable
from functools import lru_cache, partial, reduce

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Argmax, ProdWithoutZeros
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_cc._graph.rules.registry import RULES, Known
from pymc_cc._graph.upstream import LogSumExp, SoftmaxGrad
from pymc_cc._numerics import Array

# NumPy pays for each run along the last axis, so many short runs are better taken slice by slice.
_SHORT_AXIS = 8
_MANY_ELEMENTS = 256

_UFUNCS: dict[type, np.ufunc] = {
    ps.Add: np.add,
    ps.AND: np.logical_and,
    ps.Maximum: np.maximum,
    ps.Minimum: np.minimum,
    ps.Mul: np.multiply,
    ps.OR: np.logical_or,
}


def axes_of(node: Apply) -> tuple[int, ...]:
    """Return the axes of a batched array that a reduction or softmax works along."""
    ndim, axis = node.inputs[0].ndim, node.op.axis
    axes = range(ndim) if axis is None or not ndim else np.ravel(axis)
    return tuple(sorted(int(a) % ndim + 1 for a in axes))


@lru_cache(maxsize=64)
def _ones(length: int) -> Array:
    return np.ones(length)


def add_up(axes: tuple[int, ...], x: Array) -> Array:
    """Sum floats over sorted axes; as a product with ones if they are adjacent, which is faster."""
    if x.ndim == 2 and axes:
        return x.dot(_ones(x.shape[1]))
    if x.size <= _MANY_ELEMENTS or not axes or axes[-1] - axes[0] >= len(axes):
        return np.add.reduce(x, axes)
    before, after = x.shape[: axes[0]], x.shape[axes[-1] + 1 :]
    length = math.prod(x.shape[axes[0] : axes[-1] + 1])
    if math.prod(after) == 1:
        return (x.reshape(-1, length) @ _ones(length)).reshape(before + after)
    return (_ones(length) @ x.reshape(math.prod(before), length, -1)).reshape(before + after)


def _reduce(ufunc: np.ufunc, axes: tuple[int, ...], x: Array) -> Array:
    if x.size > _MANY_ELEMENTS and axes == (x.ndim - 1,) and 1 < x.shape[-1] <= _SHORT_AXIS:
        return reduce(ufunc, (x[..., i] for i in range(x.shape[-1])))
    return ufunc.reduce(x, axes)


@RULES.register(CAReduce)
def _reduction(node: Apply, known: Known) -> Callable | None:
    ufunc, axes = _UFUNCS.get(type(node.op.scalar_op)), axes_of(node)
    if ufunc is None:
        return None
    if ufunc in (np.add, np.multiply) and not node.inputs[0].dtype.startswith("float"):
        dtype = float if node.outputs[0].dtype.startswith("float") else np.int64
        return lambda x: _reduce(ufunc, axes, x.astype(dtype))
    return partial(add_up, axes) if ufunc is np.add else partial(_reduce, ufunc, axes)


@RULES.register(ProdWithoutZeros)
def _product_without_zeros(node: Apply, known: Known) -> Callable:
    axes = axes_of(node)
    return lambda x: np.where(x == 0, 1, x).prod(axes) * x.any(axes)


@RULES.register(Argmax)
def _argmax(node: Apply, known: Known) -> Callable | None:
    axes = axes_of(node)
    return partial(np.argmax, axis=axes[0]) if len(axes) == 1 else None


@RULES.register(CumOp)
def _running_total(node: Apply, known: Known) -> Callable:
    accumulate = np.cumsum if node.op.mode == "add" else np.cumprod
    if node.op.axis is None:
        return lambda x: accumulate(x.reshape(len(x), -1), axis=1)
    return partial(accumulate, axis=axes_of(node)[0])


def _log_sum_exp(axes: tuple[int, ...], x: Array) -> Array:
    """Reduce, but keep the axes."""
    kept = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
    if x.size == 0:
        return np.full(kept, -np.inf)
    top = _reduce(np.maximum, axes, x).reshape(kept)
    top = np.where(np.isfinite(top), top, 0.0)
    return np.log(add_up(axes, np.exp(x - top))).reshape(kept) + top


def _log_softmax(axes: tuple[int, ...], x: Array) -> Array:
    # Shifting first keeps the digits that a large common offset would cost.
    kept = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
    top = _reduce(np.maximum, axes, x).reshape(kept)
    shifted = x - np.where(np.isfinite(top), top, 0.0)
    return shifted - np.log(add_up(axes, np.exp(shifted))).reshape(kept)


@RULES.register(LogSumExp)
def _log_sum_exp_rule(node: Apply, known: Known) -> Callable:
    axes = axes_of(node)
    return lambda x: _log_sum_exp(axes, x).squeeze(axes)


@RULES.register(LogSoftmax)
def _log_softmax_rule(node: Apply, known: Known) -> Callable:
    return partial(_log_softmax, axes_of(node))


@RULES.register(Softmax)
def _softmax(node: Apply, known: Known) -> Callable:
    axes = axes_of(node)
    return lambda x: np.exp(_log_softmax(axes, x))


@RULES.register(SoftmaxGrad)
def _softmax_gradient(node: Apply, known: Known) -> Callable:
    axes = axes_of(node)
    return lambda grad, p: p * (grad - (grad * p).sum(axes, keepdims=True))
