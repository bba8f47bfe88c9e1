"""NumPy versions of PyTensor's operations, for arrays with a leading batch axis.

Every value has that axis. Its length is 1 when all rows share the value, so broadcasting does the
batching and work on shared values is done once. An op without a rule runs row by row.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.op import RandomVariable

from pymc_cc._graph.elemwise import elemwise_rule, wide_dtype
from pymc_cc._graph.indexing import NotBatchable, index_entries, pad_left, put, single, take
from pymc_cc._graph.linalg import dot, linalg_rule, matmul
from pymc_cc._graph.rows import RowByRow
from pymc_cc._numerics import Array

TAKE_OPS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
PUT_OPS = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
VIEW_OPS = ("SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp")
SOFTMAX_OPS = ("Softmax", "LogSoftmax", "LogSumExp")
_SHORT_AXIS = 8

_REDUCERS = {
    "Add": np.add,
    "AND": np.logical_and,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "Mul": np.multiply,
    "OR": np.logical_or,
}


def op_name(node: Apply) -> str:
    """Name a node's op, or return ``""`` if no rule applies: it is the user's own, or sparse.

    Names are steadier than module paths across PyTensor releases.
    """
    known = type(node.op).__module__.split(".")[0] in ("pymc", "pytensor")
    sparse = any(hasattr(x.type, "format") for x in (*node.inputs, *node.outputs))
    return type(node.op).__name__ if known and not sparse else ""


def axes_of(node: Apply) -> tuple[int, ...]:
    """Return the axes of a batched array that a reduction or softmax works along."""
    ndim, axis = node.inputs[0].ndim, node.op.axis
    axes = range(ndim) if axis is None or not ndim else np.ravel(axis)
    return tuple(int(a) % ndim + 1 for a in axes)


def _reduce(ufunc: np.ufunc, axes: tuple[int, ...], x: Array) -> Array:
    if ufunc in (np.add, np.multiply) and x.dtype.kind != "f":
        x = x.astype(np.int64)
    if axes == (x.ndim - 1,):
        # NumPy is slow along a short last axis.
        if ufunc is np.add and x.dtype.kind == "f":
            return x @ np.ones(x.shape[-1]) if len(x) > 32 else ufunc.reduce(x, -1)
        if 1 < x.shape[-1] <= _SHORT_AXIS and x.size > 256:
            return reduce(ufunc, (x[..., i] for i in range(x.shape[-1])))
    return ufunc.reduce(x, axes)


def _softmax_family(name: str, axes: tuple[int, ...], x: Array) -> Array:
    top = _reduce(np.maximum, axes, x)
    top = np.where(np.isfinite(top), top, 0.0)
    shifted = x - np.expand_dims(top, axes)
    log_total = np.log(_reduce(np.add, axes, np.exp(shifted)))
    if name == "LogSumExp":
        return log_total + top
    shifted -= np.expand_dims(log_total, axes)
    return shifted if name == "LogSoftmax" else np.exp(shifted)


def _dimshuffle(node: Apply) -> Callable:
    order = node.op.new_order
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(node.inputs[0].ndim) if axis not in kept]
    key = (slice(None), *(None if a == "x" else slice(None) for a in order), *[0] * len(dropped))
    permutation = [0, *(axis + 1 for axis in kept + dropped)]
    if permutation == sorted(permutation):
        return lambda x: x[key]
    return lambda x: x.transpose(permutation)[key]


def _same_rows(arrays: tuple[Array, ...]) -> list[Array]:
    n_rows = max(map(len, arrays))
    return [x if len(x) == n_rows else x.repeat(n_rows, 0) for x in arrays]


def _join(axis: Any, *arrays: Array) -> Array:
    return np.concatenate(_same_rows(arrays), int(axis) % (arrays[0].ndim - 1) + 1)


def _split(axis: Any, x: Array, lengths: Array) -> list[Array]:
    return np.split(x, np.cumsum(single(lengths))[:-1], int(axis) % (x.ndim - 1) + 1)


def _alloc(value: Array, *lengths: Array) -> Array:
    shape = (len(value), *(int(single(length)) for length in lengths))
    return np.broadcast_to(pad_left(value, len(lengths)), shape)


def _if_else(condition: Array, *branches: Array) -> Any:
    half, first = len(branches) // 2, single(condition)
    chosen = branches[:half] if first else branches[half:]
    return chosen if half > 1 else chosen[0]


def _check(op: Any, x: Array, *conditions: Array) -> Array:
    passed = reduce(np.logical_and, conditions)
    if passed.all():
        return x
    if x.dtype.kind != "f":
        raise op.exc_type(op.msg)
    return np.where(pad_left(passed, x.ndim - 1), x, np.nan)


def _random(node: Apply, rngs: Array, size: Array, *parameters: Array) -> tuple[Array, Array]:
    op = node.op
    batch_ndim = node.outputs[1].ndim - op.ndim_supp
    padded = [pad_left(p, batch_ndim + n) for p, n in zip(parameters, op.ndims_params)]
    if size.dtype == object:
        shape = np.broadcast_shapes(*(p.shape[1 : batch_ndim + 1] for p in padded))
    else:
        shape = tuple(single(size))
    try:
        draws = op.rng_fn(rngs[0], *padded, (len(rngs), *shape))
    except (ValueError, np.linalg.LinAlgError):
        raise NotBatchable from None
    return rngs, np.asarray(draws, wide_dtype(op.dtype))


def _vectorised_rule(node: Apply) -> Callable | None:
    op, name = node.op, op_name(node)
    if not name or (name == "Blockwise" and not type(op.core_op).__module__.startswith("pytensor")):
        return None
    if name == "Elemwise":
        return elemwise_rule(node)
    if name == "DimShuffle":
        return _dimshuffle(node)
    if isinstance(op, CAReduce) or name in SOFTMAX_OPS:
        axes = axes_of(node)
        if name in SOFTMAX_OPS:
            return partial(_softmax_family, name, axes)
        ufunc = _REDUCERS.get(type(op.scalar_op).__name__.removeprefix("Scalar"))
        return None if ufunc is None else partial(_reduce, ufunc, axes)
    if name in TAKE_OPS:
        return lambda x, *index: take(x, index_entries(op, index))
    if name in PUT_OPS and not getattr(op, "ignore_duplicates", False):
        return lambda x, y, *index: put(x, y, index_entries(op, index), op.set_instead_of_inc)
    if name in VIEW_OPS:
        return lambda x, *_: x
    if name == "Join" and hasattr(op, "axis"):
        return partial(_join, op.axis)
    if name == "Split" and len(node.outputs) > 1:
        if hasattr(op, "axis"):
            return partial(_split, op.axis)
        return lambda x, axis, lengths: _split(single(axis), x, lengths)
    if name == "Blockwise" and type(op.core_op).__name__ == "AllocDiag" and not op.core_op.offset:
        return lambda x: x[..., None] * np.eye(x.shape[-1])
    if name == "Blockwise":
        return matmul if type(op.core_op).__name__ == "Dot" else linalg_rule(op.core_op)
    if name == "CumOp" and op.axis is not None:
        return partial(np.cumsum if op.mode == "add" else np.cumprod, axis=axes_of(node)[0])
    if name == "ExtractDiag":
        return lambda x: x.diagonal(op.offset, op.axis1 + 1, op.axis2 + 1)
    if name == "MakeVector" and node.inputs:
        return lambda *items: _join(0, *(x[:, None] for x in items))
    if isinstance(op, CheckAndRaise):
        return partial(_check, op)
    if isinstance(op, RandomVariable):
        return partial(_random, node)
    rules: dict[str, Callable] = {
        "Alloc": _alloc,
        "Dot": dot,
        "IfElse": _if_else,
        "Join": lambda axis, *arrays: _join(single(axis), *arrays),
        "Reshape": lambda x, shape: x.reshape(len(x), *single(shape)),
        "Shape": lambda x: np.array([x.shape[1:]], np.int64),
        "Shape_i": lambda x: np.array([x.shape[op.i + 1]]),
        "SoftmaxGrad": lambda dy, p: p * (dy - (dy * p).sum(axes_of(node), keepdims=True)),
    }
    return rules.get(name) or linalg_rule(op)


def batched_rule(node: Apply) -> Callable:
    """Return the function that computes a node on batched arrays."""
    rule = _vectorised_rule(node)
    if rule is None:
        return RowByRow(node)
    if op_name(node) in ("Elemwise", "DimShuffle") or isinstance(node.op, CAReduce):
        return rule
    fallback: list[RowByRow] = []

    def run(*inputs: Array) -> Any:
        try:
            return rule(*inputs)
        except NotBatchable:
            if not fallback:
                fallback.append(RowByRow(node))
            return fallback[0](*inputs)

    return run


def is_vectorised(node: Apply) -> bool:
    """Tell whether a node runs without a Python loop over rows."""
    return _vectorised_rule(node) is not None
