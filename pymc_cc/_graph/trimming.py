"""Shorten the sums in a graph, so that the elements that a mask switches off cost nothing.

That changes the result unless those elements were neutral, which the caller must check.
"""

from collections.abc import Mapping, Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_cc._graph.op_types import is_core_op, is_op
from pymc_cc._graph.rules.reductions import axes_of
from pymc_cc._graph.upstream import LogSumExp
from pymc_cc._numerics import Array

_REDUCTIONS = (CAReduce, LogSumExp)


def _reduced_axes(node: Apply) -> list[int]:
    return [axis - 1 for axis in axes_of(node)]


def _applied(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """Apply a node's op to inputs of other lengths."""
    if is_op(node, LogSumExp):  # its inner graph has the old lengths written in
        return [pt.logsumexp(inputs[0], _reduced_axes(node))]
    return node.clone_with_new_inputs(inputs, strict=False).outputs


def _head(x: Variable, axis: int, length: Variable) -> Variable:
    """Return ``x`` cut to a length along one axis, with the cut made as early as possible."""
    node = x.owner
    if x.type.broadcastable[axis]:
        return x
    if is_op(node, Elemwise) and len(node.outputs) == 1:
        return node.op(*(_head(y, axis, length) for y in node.inputs))
    if is_op(node, DimShuffle):
        return node.op(_head(node.inputs[0], node.op.new_order[axis], length))
    if is_op(node, *_REDUCTIONS):
        kept = [i for i in range(node.inputs[0].ndim) if i not in _reduced_axes(node)]
        return _applied(node, [_head(node.inputs[0], kept[axis], length)])[0]
    return x[(*[slice(None)] * axis, slice(length))]


def _summed_axes(node: Apply) -> list[tuple[int, int]]:
    """List the pairs of an input and one of its axes that a node reduces."""
    if is_op(node, *_REDUCTIONS):
        return [(0, axis) for axis in _reduced_axes(node)] if node.inputs[0].ndim else []
    if is_core_op(node, Dot):
        return [(0, node.inputs[0].ndim - 1), (1, max(node.inputs[1].ndim - 2, 0))]
    return []


def trimmed(
    outputs: Sequence[Variable], values: Mapping[Variable, Array], lengths: Mapping[int, Variable]
) -> list[Variable]:
    """Copy a graph, and let each reduction along an axis of certain lengths end early.

    Parameters
    ----------
    outputs : sequence of Variable
    values : mapping of Variable to ndarray
        An example of each variable, as `evaluate_all` gives them.
    lengths : mapping of int to Variable
        For each full length, the number of elements to keep.
    """
    copies: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [copies.get(x, x) for x in node.inputs]
        for position, axis in _summed_axes(node):
            if (full := values[node.inputs[position]].shape[1 + axis]) in lengths:
                # The maximum of no elements is an error.
                inputs[position] = _head(inputs[position], axis, pt.maximum(lengths[full], 1))
        copies.update(zip(node.outputs, _applied(node, inputs)))
    return [copies.get(x, x) for x in outputs]
