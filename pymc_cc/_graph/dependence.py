"""Data-flow analysis: prove which elements of a graph depend on which.

Both directions are conservative: an op that is not understood ties all of its outputs to all of its
inputs. So an element reported as independent is independent at every point, not just at the one
whose shapes and index values are used. All arrays here are batches of one.

A variable whose shape can change has no lasting elements, and may have none at that point. It is
traced as a single element, which stands for all of its values and for its shape.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape

from pymc_cc._graph.op_types import (
    PUT_OPS,
    SHAPE_OPS,
    SOFTMAX_OPS,
    TAKE_OPS,
    VIEW_OPS,
    ByOpType,
    is_core_op,
    is_op,
    is_scalar_op,
)
from pymc_cc._graph.rows import pad_left
from pymc_cc._graph.rules.indexing import advanced_layout, index_entries, take
from pymc_cc._graph.rules.reductions import axes_of
from pymc_cc._graph.rules.registry import batched_rule
from pymc_cc._graph.shapes import changing_shapes, free_inputs
from pymc_cc._graph.upstream import IfElse, axis_is_an_input
from pymc_cc._numerics import Array

Arrays = dict[Variable, Array]
NO_LABEL = -1

_EVERYWHERE, _NOWHERE = np.array(True), np.array(False)
_FLOWS = ByOpType()
"""An entry takes a `Dependence` and a node, and returns the node's `_Flow`."""


class Dependence:
    """Dependence in one graph, traced from labelled inputs.

    Parameters
    ----------
    outputs : sequence of Variable
    values : mapping
        The value of every variable at some point, from `evaluate_all`.
    sources : mapping
        A non-negative integer label for each element of the inputs of interest.
    prune : bool
        Whether all other inputs keep their values, so that a branch they switch off is ignored.
    held : collection of Variable
        Inputs that are taken not to change any shape.

    Attributes
    ----------
    labels : dict
        For each element of each variable, the largest label among the inputs it depends on.
    changing : set
        The variables whose shape is not the same at all points. Each has a single label.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        values: Mapping[Variable, Array],
        sources: Mapping[Variable, Array],
        prune: bool,
        held: Collection[Variable] = (),
    ):
        self.values, self.prune = values, prune
        self._nodes = list(toposort(outputs))
        moving = sources if prune else free_inputs(self._nodes).difference(held)
        self.changing = changing_shapes(self._nodes, moving)
        self.labels: Arrays = _Labels(self.shape_of)
        self.labels.update(sources)
        self._labelled = set(sources)
        self._constant: set[Variable] = set()
        self._flows: dict[Apply, _Flow] = {}
        for node in self._nodes:
            self._trace(node)

    def _trace(self, node: Apply) -> None:
        steady_shape = is_op(node, *SHAPE_OPS) and node.inputs[0] not in self.changing
        if steady_shape or all(map(self.is_constant, node.inputs)):
            self._constant.update(node.outputs)
        elif not self._labelled.isdisjoint(node.inputs):
            label = self._flow(node).forward([self.labels[x] for x in node.inputs])
            if label.max(initial=NO_LABEL) > NO_LABEL:
                self._labelled.update(node.outputs)
                for x in node.outputs:
                    self.labels[x] = np.broadcast_to(label, self.shape_of(x))

    def _flow(self, node: Apply) -> "_Flow":
        if node not in self._flows:
            entry = _FLOWS.get(node)
            steady = self.changing.isdisjoint([*node.inputs, *node.outputs])
            understood = entry is not None and steady and len(node.outputs) == 1
            self._flows[node] = (entry if understood else _Flow)(self, node)
        return self._flows[node]

    def shape_of(self, x: Variable) -> tuple[int, ...]:
        """Return the shape in which a variable is traced."""
        shape = self.values[x].shape
        return (1,) * len(shape) if x in self.changing else shape

    def is_constant(self, x: Variable) -> bool:
        """Tell whether no input at all can change a variable."""
        return isinstance(x, Constant) or x in self._constant

    def is_labelled(self, x: Variable) -> bool:
        """Tell whether any element of a variable depends on a labelled input."""
        return x in self._labelled

    def is_fixed(self, x: Variable) -> bool:
        """Tell whether a variable keeps the value that it has at the traced point."""
        return x not in self._labelled if self.prune else self.is_constant(x)

    def known_zero(self, x: Variable) -> Array:
        """Mark the elements that are zero whatever the labelled inputs are."""
        if not self.prune:
            return np.broadcast_to(False, self.shape_of(x))
        zero = self.values[x] == 0
        return zero & (self.labels[x] == NO_LABEL) if x in self._labelled else zero

    def minus_infinite(self, x: Variable) -> Array:
        """Mark the elements that are minus infinity whatever the labelled inputs are."""
        found, node = self.values[x] == -np.inf, x.owner
        fixed = self.labels[x] == NO_LABEL
        if node is None or not found.any():
            return found & fixed
        flow, inherited = self._flow(node), _NOWHERE
        if isinstance(flow, _Elementwise) and is_scalar_op(node, ps.Switch):
            yes, no = map(self.minus_infinite, node.inputs[1:])
            _, yes_live, no_live = flow.live
            inherited = (yes | ~yes_live) & (no | ~no_live)
        elif isinstance(flow, _Elementwise) and is_scalar_op(node, ps.Add):
            inherited = reduce(np.logical_or, map(self.minus_infinite, node.inputs))
        elif isinstance(flow, _AlongAxes) and is_op(node, Sum):
            inherited = self.minus_infinite(node.inputs[0]).any(flow.axes)
        elif isinstance(flow, _Rearrangement):
            inherited = flow.move({i: self.minus_infinite(node.inputs[i]) for i in flow.copied})
        return found & (inherited | fixed)

    def needed_by(self, roots: Mapping[Variable, Array]) -> Arrays:
        """Mark the elements that the marked elements of ``roots`` depend on."""
        needed: Arrays = {}
        for x, mask in roots.items():
            if x in self.changing:
                mask = np.array(mask.any() or mask.size == 0)
            needed[x] = np.broadcast_to(mask, self.shape_of(x))
        for node in reversed(self._nodes):
            masks = [
                needed[x] & (self.labels[x] > NO_LABEL)
                for x in node.outputs
                if x in needed and x in self._labelled
            ]
            if not any(mask.any() for mask in masks):
                continue
            for x, mask in zip(node.inputs, self._flow(node).backward(masks[0])):
                if x in self._labelled:
                    mask = np.broadcast_to(mask, self.shape_of(x))
                    needed[x] = needed[x] | mask if x in needed else mask
        return needed


class _Labels(dict):
    """Labels by variable. One that has not been entered has none."""

    def __init__(self, shape_of: Callable[[Variable], tuple[int, ...]]):
        self._shape_of = shape_of

    def __missing__(self, x: Variable) -> Array:
        self[x] = np.broadcast_to(NO_LABEL, self._shape_of(x))
        return self[x]


def _collapse(needed: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting."""
    axes = tuple(i for i, length in enumerate(shape) if length == 1)
    return np.broadcast_to(needed.any(axes, keepdims=True), shape)


class _Flow:
    """How dependence passes through a node. Unless more is known, all depends on all."""

    def __init__(self, trace: Dependence, node: Apply):
        self.trace, self.node = trace, node

    def forward(self, labels: Sequence[Array]) -> Array:
        """Label the output, given the labels of the inputs."""
        return np.array(max(label.max(initial=NO_LABEL) for label in labels))

    def backward(self, needed: Array) -> list[Array]:
        """Mark the elements of each input that the marked elements of the output need."""
        return [_EVERYWHERE] * len(self.node.inputs)


@_FLOWS.register(Elemwise)
class _Elementwise(_Flow):
    """An element depends on the same element of each input that is live there."""

    def __init__(self, trace: Dependence, node: Apply):
        super().__init__(trace, node)
        self.live = [_EVERYWHERE] * len(node.inputs)
        if is_scalar_op(node, ps.Second):
            self.live[0] = _NOWHERE
        elif is_scalar_op(node, ps.Switch) and trace.prune:
            undecided = trace.labels[node.inputs[0]] != NO_LABEL
            first = trace.values[node.inputs[0]] != 0
            self.live[1:] = undecided | first, undecided | ~first
        elif is_scalar_op(node, ps.Mul, ps.TrueDiv) and trace.prune:
            factors = node.inputs if is_scalar_op(node, ps.Mul) else node.inputs[:1]
            switched_off = reduce(np.logical_or, map(trace.known_zero, factors))
            # If the product is NaN here, later nodes would take that for its value everywhere.
            switched_off = switched_off & (trace.values[node.outputs[0]] == 0)
            self.live = [~switched_off] * len(node.inputs)

    def forward(self, labels: Sequence[Array]) -> Array:
        passed = (
            label if live is _EVERYWHERE else np.where(live, label, NO_LABEL)
            for live, label in zip(self.live, labels)
        )
        return reduce(np.maximum, passed)

    def backward(self, needed: Array) -> list[Array]:
        shapes = map(self.trace.shape_of, self.node.inputs)
        return [_collapse(needed & live, shape) for live, shape in zip(self.live, shapes)]


class _AlongAxes(_Flow):
    """The one input is mixed along some axes, and kept apart along the others."""

    def __init__(self, trace: Dependence, node: Apply):
        super().__init__(trace, node)
        self.axes = axes_of(node)
        self._keeps_axes = node.outputs[0].ndim == node.inputs[0].ndim

    def forward(self, labels: Sequence[Array]) -> Array:
        return labels[0].max(self.axes, keepdims=self._keeps_axes, initial=NO_LABEL)

    def backward(self, needed: Array) -> list[Array]:
        if self._keeps_axes:
            return [needed.any(self.axes, keepdims=True)]
        return [np.expand_dims(needed, self.axes)]


@_FLOWS.register(CAReduce, CumOp, *SOFTMAX_OPS)
def _along_axes(trace: Dependence, node: Apply) -> _Flow:
    flattens = is_op(node, CumOp) and node.op.axis is None
    return _Flow(trace, node) if flattens else _AlongAxes(trace, node)


class _Rearrangement(_Flow):
    """The elements of the ``copied`` inputs are only moved, and always in the same way."""

    def __init__(self, trace: Dependence, node: Apply, copied: Sequence[int]):
        super().__init__(trace, node)
        self.copied = copied

    def move(self, arrays: Mapping[int, Array]) -> Array:
        """Apply the node to other arrays in the place of its copied inputs."""
        inputs = [arrays.get(i, self.trace.values[x]) for i, x in enumerate(self.node.inputs)]
        return batched_rule(self.node)(*inputs)

    def forward(self, labels: Sequence[Array]) -> Array:
        return self.move({i: labels[i] for i in self.copied})

    def backward(self, needed: Array) -> list[Array]:
        # Number the elements, and see which numbers arrive where they are needed.
        numbers, count = {}, 0
        for i in self.copied:
            value = self.trace.values[self.node.inputs[i]]
            numbers[i] = np.arange(count, count + value.size).reshape(value.shape)
            count += value.size
        reached = np.zeros(count, bool)
        reached[self.move(numbers)[needed]] = True
        return [
            reached[numbers[i]] if i in numbers else _NOWHERE for i in range(len(self.node.inputs))
        ]


def _rearrangement(trace: Dependence, node: Apply, copied: Sequence[int]) -> _Flow | None:
    """Return the flow of a node that moves elements, if the inputs that say how are fixed."""
    steering = [x for i, x in enumerate(node.inputs) if i not in copied]
    return _Rearrangement(trace, node, copied) if all(map(trace.is_fixed, steering)) else None


@_FLOWS.register(*VIEW_OPS)
def _view(trace: Dependence, node: Apply) -> _Flow:
    return _Rearrangement(trace, node, [0])


@_FLOWS.register(Alloc, DimShuffle, ExtractDiag, Reshape)
def _moves_the_first(trace: Dependence, node: Apply) -> _Flow:
    return _rearrangement(trace, node, [0]) or _Flow(trace, node)


@_FLOWS.register(IfElse, Join, MakeVector)
def _gathers(trace: Dependence, node: Apply) -> _Flow:
    is_steered = is_op(node, IfElse) or (is_op(node, Join) and axis_is_an_input(node))
    copied = range(1 if is_steered else 0, len(node.inputs))
    return _rearrangement(trace, node, copied) or _Flow(trace, node)


@_FLOWS.register(*PUT_OPS)
def _writes(trace: Dependence, node: Apply) -> _Flow:
    flow = _rearrangement(trace, node, [0, 1]) if node.op.set_instead_of_inc else None
    return flow or _Flow(trace, node)


@_FLOWS.register(*TAKE_OPS)
def _reads(trace: Dependence, node: Apply) -> _Flow:
    return _rearrangement(trace, node, [0]) or _LookUp(trace, node)


class _LookUp(_Flow):
    """In ``table[m]``, an element depends on its index and on all that the index could pick."""

    def forward(self, labels: Sequence[Array]) -> Array:
        trace, index = self.trace, self.node.inputs[1:]
        pickers = [x for x in index if trace.values[x].dtype.kind in "iu"]
        entries = index_entries(self.node, [trace.values[x] for x in index])
        by_axis = [entry for entry in entries if entry is not None]
        axes = [axis for axis, entry in enumerate(by_axis) if isinstance(entry, np.ndarray)]
        # An integer that bounds a slice makes the counts of axes and pickers differ.
        only_pickers = all(x in pickers or trace.is_constant(x) for x in index)
        has_mask = any(trace.values[x].dtype == bool for x in index)
        if len(axes) != len(pickers) or not only_pickers or has_mask:
            return super().forward(labels)
        place, ndim = advanced_layout(entries)
        table, picked = labels[0], pad_left(np.array([NO_LABEL]), ndim)
        for axis, picker in zip(axes, pickers):
            if not trace.is_constant(picker):
                largest = table.max(axis + 1, keepdims=True, initial=NO_LABEL)
                table = np.broadcast_to(largest, table.shape)
                picked = np.maximum(picked, pad_left(trace.labels[picker], ndim))
        result = take(table, entries)
        shape = (1,) * (place + 1) + picked.shape[1:]
        return np.maximum(result, picked.reshape(shape + (1,) * (result.ndim - len(shape))))


class _MatrixProduct(_Flow):
    """An element depends on one row and one column, less what a known zero multiplies."""

    def forward(self, labels: Sequence[Array]) -> Array:
        rows = labels[0].max(-1, keepdims=True, initial=NO_LABEL)
        return np.maximum(rows, labels[1].max(-2, keepdims=True, initial=NO_LABEL))

    def backward(self, needed: Array) -> list[Array]:
        trace, (left, right) = self.trace, self.node.inputs
        found = [_NOWHERE, _NOWHERE]
        if trace.is_labelled(left):
            reached = _any_product(needed, ~trace.known_zero(right).swapaxes(-1, -2))
            found[0] = _collapse(reached, trace.shape_of(left))
        if trace.is_labelled(right):
            reached = _any_product(~trace.known_zero(left).swapaxes(-1, -2), needed)
            found[1] = _collapse(reached, trace.shape_of(right))
        return found


def _any_product(a: Array, b: Array) -> Array:
    """Multiply matrices of booleans, as floats so that BLAS does it."""
    return a.astype(np.float32) @ b.astype(np.float32) > 0


class _EachInStack(_Flow):
    """The members of a stack are kept apart."""

    def forward(self, labels: Sequence[Array]) -> Array:
        kept = self.node.op.batch_ndim(self.node) + 1
        by_member = (x.max(tuple(range(kept, x.ndim)), initial=NO_LABEL) for x in labels)
        label = reduce(np.maximum, by_member)
        return label.reshape(label.shape + (1,) * (self.node.outputs[0].ndim + 1 - kept))


@_FLOWS.register(Blockwise, Dot)
def _on_matrices(trace: Dependence, node: Apply) -> _Flow:
    if is_core_op(node, Dot) and all(x.ndim >= 2 for x in node.inputs):
        return _MatrixProduct(trace, node)
    return _EachInStack(trace, node) if is_op(node, Blockwise) else _Flow(trace, node)
