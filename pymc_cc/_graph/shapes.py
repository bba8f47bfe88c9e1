"""Prove which variables keep their shape while the values of some inputs change."""

from collections.abc import Collection, Sequence

from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.sparse.math import Dot as SparseDot
from pytensor.sparse.math import StructuredDot
from pytensor.tensor.basic import Alloc, AllocDiag, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, FillDiagonal, Repeat, SearchsortedOp
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape
from pytensor.tensor.sort import ArgSortOp, SortOp

from pymc_cc._graph.op_types import (
    PUT_OPS,
    SHAPE_OPS,
    SOFTMAX_OPS,
    TAKE_OPS,
    VIEW_OPS,
    ByOpType,
    is_core_op,
    is_op,
)
from pymc_cc._graph.upstream import (
    Cholesky,
    CholeskySolve,
    Det,
    IfElse,
    MatrixInverse,
    SLogDet,
    SoftmaxGrad,
    Solve,
    SolveTriangular,
    axis_is_an_input,
    index_layout,
    own_graph,
)

_MATRIX_OPS = (
    *(AllocDiag, Cholesky, CholeskySolve, Det, Dot, MatrixInverse, SLogDet, Solve),
    *(SolveTriangular, SparseDot, StructuredDot),
)

_SIZED_BY = ByOpType()
"""An entry lists the inputs whose values, and not only shapes, set the shapes of the outputs."""


@_SIZED_BY.register(*_MATRIX_OPS, *PUT_OPS, *SHAPE_OPS, *SOFTMAX_OPS, *VIEW_OPS)
@_SIZED_BY.register(Argmax, ArgSortOp, CAReduce, CheckAndRaise, CumOp, DimShuffle, Elemwise)
@_SIZED_BY.register(ExtractDiag, FillDiagonal, JoinDims, MakeVector, SearchsortedOp)
@_SIZED_BY.register(SoftmaxGrad, SortOp)
def _by_nothing(node: Apply) -> list[Variable]:
    return []


@_SIZED_BY.register(Alloc, Repeat, Reshape, Split, SplitDims)
def _by_all_but_the_first(node: Apply) -> list[Variable]:
    return node.inputs[1:]


@_SIZED_BY.register(IfElse)
def _by_condition(node: Apply) -> list[Variable]:
    return node.inputs[:1]


@_SIZED_BY.register(Join)
def _by_axis(node: Apply) -> list[Variable]:
    return node.inputs[:1] if axis_is_an_input(node) else []


@_SIZED_BY.register(RandomVariable)
def _by_size(node: Apply) -> list[Variable]:
    return [node.op.size_param(node)]


@_SIZED_BY.register(Blockwise)
def _by_core_op(node: Apply) -> list[Variable]:
    return [] if is_core_op(node, *_MATRIX_OPS) else node.inputs


@_SIZED_BY.register(*TAKE_OPS)
def _by_slices_and_masks(node: Apply) -> list[Variable]:
    arguments, found = iter(node.inputs[1:]), []
    for entry in index_layout(node, len(node.inputs) - 1):
        if isinstance(entry, slice):
            parts = (entry.start, entry.stop, entry.step)
            found += [next(arguments) for part in parts if part is not None]
            continue
        argument = next(arguments)
        if "int" not in getattr(argument.type, "dtype", ""):
            found.append(argument)
    return found


@_SIZED_BY.register(Scan)
def _by_number_of_steps(node: Apply) -> list[Variable]:
    inputs, outputs = own_graph(node.op)
    if node.op.info.as_while or not changing_shapes(toposort(outputs), inputs).isdisjoint(outputs):
        return node.inputs
    return [node.inputs[0], *node.op.outer_nitsot(node.inputs)]


def _open_axes(x: Variable) -> set[int]:
    """Return the axes whose length the variable's type does not state."""
    return {axis for axis, length in enumerate(getattr(x.type, "shape", ())) if length is None}


def _equal_axes(node: Apply) -> list[tuple[Variable, int, int]]:
    """List (input, its axis, the output's axis) for the lengths that must be equal."""
    if is_op(node, Elemwise):
        return [
            (x, axis, axis)
            for x in node.inputs
            for axis, length in enumerate(x.type.shape)
            if length != 1
        ]
    if is_op(node, DimShuffle):
        return [
            (node.inputs[0], old, new) for new, old in enumerate(node.op.new_order) if old != "x"
        ]
    if is_op(node, CheckAndRaise, *VIEW_OPS, *PUT_OPS):
        return [(node.inputs[0], axis, axis) for axis in range(node.inputs[0].type.ndim)]
    return []


def _changing_axes(
    nodes: Sequence[Apply], moving: Collection[Variable], pinned: Collection[tuple[Variable, int]]
) -> dict[Variable, set[int]]:
    moving = set(moving)
    changing: dict[Variable, set[int]] = {}
    for node in nodes:
        if moving.isdisjoint(node.inputs):
            continue
        inherits = any(x in changing for x in node.inputs)
        if inherits or not is_op(node, *SHAPE_OPS):
            moving.update(node.outputs)
        if not any(map(_open_axes, node.outputs)):
            continue
        entry = _SIZED_BY.get(node)
        if not inherits and moving.isdisjoint(node.inputs if entry is None else entry(node)):
            continue
        held = {new for x, old, new in _equal_axes(node) if old not in changing.get(x, ())}
        for x in node.outputs:
            if axes := {axis for axis in _open_axes(x) - held if (x, axis) not in pinned}:
                changing[x] = axes
    return changing


def changing_shapes(nodes: Collection[Apply], moving: Collection[Variable]) -> set[Variable]:
    """Return the variables whose shape may change with the values of the ``moving`` inputs.

    The output of an unknown op may have any shape that its type allows. But if it then meets the
    data element by element, it must have the data's shape, or the model could not be evaluated.
    """
    nodes = list(nodes)
    changing = _changing_axes(nodes, moving, ())
    if not changing:
        return set()
    pinned: set[tuple[Variable, int]] = set()
    # A branch of `ifelse` that is not taken need not be valid, so it vouches for nothing.
    if not any(is_op(node, IfElse) for node in nodes):
        for node in reversed(nodes):
            output = node.outputs[0]
            for x, old, new in _equal_axes(node):
                if new not in changing.get(output, ()) or (output, new) in pinned:
                    pinned.add((x, old))
    return set(_changing_axes(nodes, moving, pinned))


def free_inputs(nodes: Collection[Apply]) -> set[Variable]:
    """Return the inputs of a graph that are not constants."""
    roots = (x for node in nodes for x in node.inputs if x.owner is None)
    return {x for x in roots if not isinstance(x, Constant)}
