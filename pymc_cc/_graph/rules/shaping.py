"""Ops that arrange elements without computing with them."""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import Alloc, AllocEmpty, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CpuContiguous, FillDiagonal, Repeat
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i
from pytensor.tensor.sort import SortOp

from pymc_cc._graph.op_types import VIEW_OPS
from pymc_cc._graph.rows import or_row_by_row, pad_left, single, wide_dtype
from pymc_cc._graph.rules.registry import RULES, Known
from pymc_cc._graph.upstream import IfElse, axis_is_an_input
from pymc_cc._numerics import Array


def _batched_axis(axis: Any, x: Array) -> int:
    return int(axis) % (x.ndim - 1) + 1


@RULES.register(*VIEW_OPS, CpuContiguous)
def _view(node: Apply, known: Known) -> Callable:
    return lambda x, *_: x


@RULES.register(Shape)
def _shape(node: Apply, known: Known) -> Callable:
    return lambda x: np.array([x.shape[1:]], np.int64)


@RULES.register(Shape_i)
def _length(node: Apply, known: Known) -> Callable:
    return lambda x: np.array([x.shape[node.op.i + 1]])


@RULES.register(DimShuffle)
def _dimshuffle(node: Apply, known: Known) -> Callable:
    order = node.op.new_order
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(node.inputs[0].ndim) if axis not in kept]
    key = (slice(None), *(None if a == "x" else slice(None) for a in order), *[0] * len(dropped))
    permutation = [0, *(axis + 1 for axis in kept + dropped)]
    if permutation == sorted(permutation):
        return itemgetter(key)
    return lambda x: x.transpose(permutation)[key]


@RULES.register(Reshape)
def _reshape(node: Apply, known: Known) -> Callable:
    return or_row_by_row(node, lambda x, shape: x.reshape(len(x), *single(shape).tolist()))


@RULES.register(JoinDims)
def _join_dims(node: Apply, known: Known) -> Callable:
    start = node.op.start_axis + 1
    stop = start + node.op.n_axes
    return lambda x: x.reshape(*x.shape[:start], math.prod(x.shape[start:stop]), *x.shape[stop:])


@RULES.register(SplitDims)
def _split_dims(node: Apply, known: Known) -> Callable:
    axis = node.op.axis + 1
    return or_row_by_row(
        node, lambda x, shape: x.reshape(*x.shape[:axis], *single(shape), *x.shape[axis + 1 :])
    )


@RULES.register(Alloc)
def _alloc(node: Apply, known: Known) -> Callable:
    def alloc(value: Array, *lengths: Array) -> Array:
        shape = (len(value), *(int(single(length)) for length in lengths))
        return np.broadcast_to(pad_left(value, len(lengths)), shape)

    return or_row_by_row(node, alloc)


@RULES.register(AllocEmpty)
def _alloc_empty(node: Apply, known: Known) -> Callable:
    dtype = wide_dtype(node.outputs[0].dtype)
    return or_row_by_row(node, lambda *lengths: np.zeros((1, *map(single, lengths)), dtype))


def _concatenate(axis: int, arrays: Sequence[Array]) -> Array:
    n_rows = max(map(len, arrays))
    return np.concatenate([x if len(x) == n_rows else x.repeat(n_rows, 0) for x in arrays], axis)


@RULES.register(Join)
def _join(node: Apply, known: Known) -> Callable:
    if axis_is_an_input(node):
        return or_row_by_row(
            node, lambda axis, *parts: _concatenate(_batched_axis(single(axis), parts[0]), parts)
        )
    return lambda *parts: _concatenate(_batched_axis(node.op.axis, parts[0]), parts)


@RULES.register(MakeVector)
def _make_vector(node: Apply, known: Known) -> Callable | None:
    def make_vector(*items: Array) -> Array:
        dtype = np.result_type(*{item.dtype for item in items})
        result = np.empty((max(map(len, items)), len(items)), dtype)
        for position, item in enumerate(items):
            result[:, position] = item
        return result

    return make_vector if node.inputs else None


@RULES.register(Split)
def _split(node: Apply, known: Known) -> Callable:
    def split(x: Array, axis: Any, lengths: Array) -> Any:
        parts = np.split(x, np.cumsum(single(lengths))[:-1], _batched_axis(axis, x))
        return parts if len(parts) > 1 else parts[0]

    if axis_is_an_input(node):
        return or_row_by_row(node, lambda x, axis, lengths: split(x, single(axis), lengths))
    return or_row_by_row(node, lambda x, lengths: split(x, node.op.axis, lengths))


@RULES.register(Repeat)
def _repeat(node: Apply, known: Known) -> Callable | None:
    if node.op.axis is None:
        return None
    return or_row_by_row(
        node, lambda x, counts: x.repeat(single(counts), _batched_axis(node.op.axis, x))
    )


@RULES.register(SortOp)
def _sort(node: Apply, known: Known) -> Callable | None:
    if len(node.inputs) == 1:
        return lambda x: np.sort(x, _batched_axis(node.op.axis, x))
    return or_row_by_row(node, lambda x, axis: np.sort(x, _batched_axis(single(axis), x)))


@RULES.register(ExtractDiag)
def _diagonal(node: Apply, known: Known) -> Callable:
    op = node.op
    return lambda x: x.diagonal(op.offset, op.axis1 + 1, op.axis2 + 1)


@RULES.register(FillDiagonal)
def _fill_diagonal(node: Apply, known: Known) -> Callable | None:
    if node.inputs[0].ndim != 2:
        return None
    return lambda x, value: np.where(np.eye(x.shape[1], x.shape[2]) == 1, pad_left(value, 2), x)


@RULES.register(IfElse)
def _if_else(node: Apply, known: Known) -> Callable:
    n_outputs = len(node.outputs)

    def choose(condition: Array, yes: Array, no: Array) -> Array:
        if yes.shape[1:] == no.shape[1:] and len(condition) > 1:
            return np.where(pad_left(condition, yes.ndim - 1), yes, no)
        return yes if single(condition != 0) else no

    def if_else(condition: Array, *branches: Array) -> Any:
        pairs = zip(branches[:n_outputs], branches[n_outputs:])
        chosen = [choose(condition, yes, no) for yes, no in pairs]
        return chosen if n_outputs > 1 else chosen[0]

    return or_row_by_row(node, if_else)
