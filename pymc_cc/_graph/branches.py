"""Partial evaluation: fold known values into a graph, and remove the branches they switch off."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.subtensor import Subtensor
from pytensor.tensor.type import TensorType

from pymc_cc._graph.gates import gate_positions
from pymc_cc._graph.op_types import SHAPE_OPS, TAKE_OPS, is_op, is_scalar_op
from pymc_cc._graph.rows import as_row
from pymc_cc._graph.rules.registry import Known, batched_rule
from pymc_cc._graph.upstream import IfElse, axis_is_an_input
from pymc_cc._numerics import Array


def _as_result_of(node: Apply, value: Variable) -> Variable:
    """Cast and broadcast to the type of an elementwise node, reading only its inputs' shapes."""
    stated = node.outputs[0].type
    value = pt.as_tensor(value).astype(stated.dtype)
    if value.type.broadcastable == stated.broadcastable:
        return value

    def length(axis: int) -> Variable:
        full = (x for x in (value, *node.inputs) if not x.type.broadcastable[axis])
        return next(full).shape[axis]

    return pt.alloc(value, *(length(i) if n is None else n for i, n in enumerate(stated.shape)))


def _picked_part(node: Apply, known: Known) -> Variable | None:
    """Return what ``stack(parts)[m]`` picks, along whichever axis the parts were stacked."""
    stack = node.inputs[0].owner
    if is_op(stack, MakeVector):
        axis, parts = 0, stack.inputs
    elif is_op(stack, Join) and not axis_is_an_input(stack):
        axis, parts = stack.op.axis, stack.inputs
    elif is_op(stack, Join) and isinstance(stack.inputs[0], Constant):
        axis, parts = int(stack.inputs[0].data), stack.inputs[1:]
    else:
        return None
    entries, axis = node.op.idx_list, axis % node.inputs[0].ndim
    if axis >= len(entries) or isinstance(entries[axis], slice):
        return None
    position = 1
    for entry in entries[:axis]:
        is_slice = isinstance(entry, slice)
        position += 3 - (entry.start, entry.stop, entry.step).count(None) if is_slice else 1
    choice = known[position]
    if choice is None or not -len(parts) <= choice.item() < len(parts):
        return None
    part = parts[choice.item()].astype(node.outputs[0].dtype)
    if is_op(stack, MakeVector):
        return part
    if any(x.type.shape[axis] != 1 for x in parts):
        return None
    inputs = [part, *node.inputs[1:]]
    inputs[position] = ps.constant(0, dtype=inputs[position].dtype)
    return node.op(*inputs)


def live_branch(node: Apply, known: Known) -> list[Variable] | None:
    """Return what a choice among branches comes down to, if its known inputs settle that."""
    if is_op(node, Subtensor):
        part = _picked_part(node, known)
        return None if part is None else [part]
    condition = known[0] if known else None
    if condition is None:
        return None
    if is_op(node, IfElse):
        n_outputs = len(node.outputs)
        return node.inputs[1 : 1 + n_outputs] if condition.all() else node.inputs[1 + n_outputs :]
    if is_scalar_op(node, ps.Switch) and condition.any() == condition.all():
        return [_as_result_of(node, node.inputs[1 if condition.all() else 2])]
    return None


def _shielded(branch: Variable, live: Array) -> Variable:
    """Copy an elementwise graph so that its gradient is zero, and never NaN, where it is not live.

    A ``switch`` on each of its inputs discards whatever flows back from the other elements.
    """
    mask = pt.constant(live)
    copies: dict[Variable, Variable] = {}
    nodes, pending = set(), [branch]
    while pending:
        node = pending.pop().owner
        if is_op(node, Elemwise) and node not in nodes:
            nodes.add(node)
            pending += node.inputs
    leaves = {x for node in nodes for x in node.inputs if x.owner not in nodes}
    for x in leaves:
        if x.dtype.startswith("float") and not isinstance(x, Constant):
            copies[x] = pt.switch(mask, x, np.ones((), x.dtype))
    for node in toposort([branch], blockers=leaves) if nodes else ():
        inputs = [copies.get(x, x) for x in node.inputs]
        copies.update(zip(node.outputs, node.op.make_node(*inputs).outputs))
    return copies.get(branch, branch)


class _Specialiser:
    """One pass over a graph, from its inputs to its outputs."""

    def __init__(self, bound: Mapping[Variable, Array]):
        self.copies: dict[Variable, Variable] = {}
        self._values: dict[Variable, Array] = {}
        self._zeros: set[Variable] = set()  # whatever their shapes are
        self._live_parts: dict[Variable, Array] = {}  # of products that are zero elsewhere
        self._from_bound = set(bound)
        for x, value in bound.items():
            self.copies[x] = pt.constant(np.array(value[0], x.dtype))
            self._values[self.copies[x]] = np.array(value)

    def _value(self, x: Variable) -> Array | None:
        if x not in self._values and isinstance(x, Constant):
            self._values[x] = as_row(x.data)
        return self._values.get(x)

    def _is_zero(self, x: Variable) -> bool:
        value = self._value(x)
        return x in self._zeros if value is None else not value.any()

    def add(self, original: Apply, gates: Sequence[int]) -> None:
        """Copy a node. ``gates`` are the positions of the factors that the index can make zero."""
        inputs = [self.copies.get(x, x) for x in original.inputs]
        node = original
        if inputs != original.inputs:
            node = original.clone_with_new_inputs(inputs, strict=False)
        if not self._from_bound.isdisjoint(original.inputs):
            self._from_bound.update(original.outputs)
        known = [self._value(x) for x in node.inputs]
        outputs = self._folded(node, known) or live_branch(node, known)
        if outputs is None and gates:
            outputs = [self._gated(node, gates)]
        if outputs is None and is_scalar_op(node, ps.Switch):
            condition = known[0] if original.inputs[0] in self._from_bound else None
            outputs = None if condition is None else [self._partly_switched(node, condition[0])]
        if outputs is None and (is_op(node, DimShuffle, *TAKE_OPS) or is_scalar_op(node, ps.Neg)):
            self._pass_on_zeros(node, known)
        self.copies.update(zip(original.outputs, outputs or node.outputs))

    def _folded(self, node: Apply, known: Known) -> list[Variable] | None:
        if is_op(node, *SHAPE_OPS) and None not in node.inputs[0].type.shape:
            known = [np.broadcast_to(0.0, (1, *node.inputs[0].type.shape))]
        if any(value is None for value in known):
            return None
        try:
            found = batched_rule(node, known)(*known)
        except Exception:
            # It may lie in a dead branch. If not, evaluating the graph raises the error.
            return None
        values = found if len(node.outputs) > 1 else [found]
        outputs = [_as_constant(x, value) for x, value in zip(node.outputs, values)]
        self._values.update(zip(outputs, values))
        return outputs

    def _gated(self, node: Apply, gates: Sequence[int]) -> Variable:
        product = node.outputs[0]
        if any(self._is_zero(node.inputs[i]) for i in gates):
            zeros = _as_result_of(node, np.zeros((1,) * product.ndim, product.dtype))
            if None not in product.type.shape:
                zeros = pt.constant(np.zeros(product.type.shape, product.dtype))
            self._zeros.add(zeros)
            return zeros
        zero = np.zeros((), product.dtype)
        for gate in (node.inputs[i] for i in gates):
            live = self._live(gate)
            if live is not None and not live.all():
                if any(x.owner for x in node.inputs):  # inputs themselves are finite
                    product = pt.switch(live, _shielded(product, live), zero)
                self._live_parts[product] = live
        return product

    def _live(self, gate: Variable) -> Array | None:
        """Mark the elements of a gate that are not known to be switched off."""
        value = self._value(gate)
        return self._live_parts.get(gate) if value is None else value[0] != 0

    def _pass_on_zeros(self, node: Apply, known: Known) -> None:
        """Follow the elements that are switched off through an op that moves or negates them."""
        source, output = node.inputs[0], node.outputs[0]
        if source in self._zeros:
            self._zeros.add(output)
        elif source in self._live_parts and all(value is not None for value in known[1:]):
            live = self._live_parts[source]
            if is_scalar_op(node, ps.Neg):
                self._live_parts[output] = live
            elif is_op(node, DimShuffle) or all(
                n > 1 or stated == 1 for n, stated in zip(live.shape, source.type.shape)
            ):
                self._live_parts[output] = batched_rule(node)(live[None], *known[1:])[0]

    def _partly_switched(self, node: Apply, condition: Array) -> Variable:
        first = condition != 0
        return pt.switch(first, _shielded(node.inputs[1], first), _shielded(node.inputs[2], ~first))


def _as_constant(x: Variable, value: Array) -> Variable:
    """Replace a variable by its value, unless single precision would round that."""
    if not isinstance(x.type, TensorType) or value.dtype == object:
        return x
    data = value[0].astype(x.dtype, copy=False)
    if x.dtype != value.dtype and not np.array_equal(data, value[0], equal_nan=True):
        return x
    return x.type.make_constant(data)


def specialised(
    outputs: Sequence[Variable], bound: Mapping[Variable, Array], gates: Sequence[Variable] = ()
) -> list[Variable]:
    """Return copies of graphs with some inputs fixed, and without the branches that are then dead.

    A gradient of the result does no work for a dead branch, and gets no NaN from it.

    Parameters
    ----------
    outputs : sequence of Variable
    bound : mapping of Variable to ndarray
        The inputs to fix, each as a batch of one.
    gates : sequence of Variable
        Index variables. Zero times anything is zero where the zero comes from them.
    """
    nodes = list(toposort(outputs, blockers=list(bound)))
    positions = gate_positions(nodes, gates)
    specialiser = _Specialiser(bound)
    with np.errstate(all="ignore"):
        for node in nodes:
            specialiser.add(node, positions.get(node, ()))
    return [specialiser.copies.get(x, x) for x in outputs]
