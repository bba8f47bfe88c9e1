"""Vectorisation: turn expressions that a Python loop wrote into one with a further axis."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape
from pytensor.tensor.type import TensorType

from pymc_cc._graph.op_types import SHAPE_OPS, TAKE_OPS, VIEW_OPS, from_library, is_op
from pymc_cc._graph.rules.reductions import axes_of
from pymc_cc._graph.rules.registry import batched_rule
from pymc_cc._graph.shapes import changing_shapes, free_inputs
from pymc_cc._graph.upstream import LogSumExp, axis_is_an_input
from pymc_cc._numerics import Array

LONG_LOOP = 20
"""The fewest expressions that are worth stacking."""
_MAX_DEPTH = 150  # ops, well inside Python's limit on recursion


def grouped(items: Iterable, keys: Iterable[Hashable]) -> list[list]:
    """Collect the items that have the same key."""
    groups: dict[Hashable, list] = {}
    for item, key in zip(items, keys):
        groups.setdefault(key, []).append(item)
    return list(groups.values())


class Stacker:
    """Stacks parts of one graph. What it cannot write with a further axis, it joins as it is.

    ``values`` holds the graph's values at some point, as `evaluate_all` returns them.
    """

    def __init__(self, outputs: Sequence[Variable], values: Mapping[Variable, Array]):
        self._values, self._stacks, self._depth = values, dict[tuple, Variable](), 0
        nodes = list(toposort(outputs))
        self._moving = free_inputs(nodes)
        self.changing = changing_shapes(nodes, self._moving)
        self._forms: dict[Variable, int] = {}
        for node in nodes:
            is_shape = is_op(node, *SHAPE_OPS) and node.inputs[0] not in self.changing
            if not is_shape and not self._moving.isdisjoint(node.inputs):
                self._moving.update(node.outputs)
                parts = node.inputs[:1] if self._is_look_up(node) else node.inputs
                is_by_type = self._is_look_up(node) or not from_library(node.op)
                kind = type(node.op) if is_by_type else node.op
                form = hash((kind, *map(self.form_of, parts)))
                self._forms.update({x: hash((form, x.index)) for x in node.outputs})

    def form_of(self, x: Variable) -> Hashable:
        """Return a key that is the same for expressions which differ only in data and inputs."""
        shape = self._values[x].shape if x in self._values else None
        return self._forms.get(x), x in self._moving, shape

    def _is_look_up(self, node: Apply | None) -> bool:
        return bool(node and is_op(node, *TAKE_OPS) and self._moving.isdisjoint(node.inputs[1:]))

    def _is_fixed(self, x: Variable) -> bool:
        return isinstance(x, Constant) or (x.owner is not None and x not in self._moving)

    def stacked(self, members: Sequence[Variable]) -> Variable:
        """Return an expression whose rows are these, which must have one shape."""
        found = self._stack(members)
        if found.ndim > members[0].ndim:
            return found
        return pt.broadcast_to(found, (len(members), *self._values[members[0]].shape[1:]))

    def _stack(self, members: Sequence[Variable]) -> Variable:
        """Return one member for all if they are the same, and else their stack."""
        if all(x is members[0] for x in members):
            return members[0]
        if (key := tuple(members)) not in self._stacks:
            found = None
            if all(map(self._is_fixed, members)):
                found = self._of_data(members)
            elif self._depth < _MAX_DEPTH and self._have_one_op(members):
                self._depth += 1
                found = self._of_nodes(members)
                self._depth -= 1
            self._stacks[key] = pt.stack(members) if found is None else found
        return self._stacks[key]

    def _of_data(self, members: Sequence[Variable]) -> Variable:
        data = np.concatenate([self._values[x] for x in members])
        return pt.constant(data[0] if (data == data[0]).all() else data)

    def _have_one_op(self, members: Sequence[Variable]) -> bool:
        """Tell whether all come from one op, whose inputs can be stacked in their turn."""
        first = members[0].owner
        if first is None or not from_library(first.op) or len(first.outputs) > 1:
            return False
        if any(self.form_of(x) != self.form_of(members[0]) for x in members):
            return False
        return all(self.changing.isdisjoint([x, *x.owner.inputs]) for x in members)

    def _of_look_ups(self, members: Sequence[Variable]) -> Variable:
        """Turn ``x[0]``, ``x[1]`` and so on, or any other fixed indices, into one look-up."""
        source = self._stack([x.owner.inputs[0] for x in members])
        example = self._values[members[0].owner.inputs[0]]
        numbers = np.arange(example.size).reshape(example.shape)
        indices = ([self._values[i] for i in x.owner.inputs[1:]] for x in members)
        places = np.concatenate(
            [batched_rule(x.owner)(numbers, *i) for x, i in zip(members, indices)]
        )
        shape = example.shape[1:]
        if source.ndim > len(shape):
            places = (places.T + example.size * np.arange(len(members))).T
            shape = (len(members), *shape)
        elif (places == places[0]).all():
            return members[0]
        if places.shape == shape and np.array_equal(places.ravel(), np.arange(places.size)):
            return pt.specify_shape(source, shape)
        return (source if source.ndim == 1 else source.ravel())[places]

    def _of_nodes(self, members: Sequence[Variable]) -> Variable | None:
        node, shape = members[0].owner, (len(members), *self._values[members[0]].shape[1:])
        if self._is_look_up(node):
            return self._of_look_ups(members)
        if is_op(node, *VIEW_OPS):
            return self._stack([x.owner.inputs[0] for x in members])
        if not all(hasattr(x.type, "dtype") for x in node.inputs):
            return None
        inputs = [self._stack(column) for column in zip(*(x.owner.inputs for x in members))]
        is_stack = [new.ndim > old.ndim for new, old in zip(inputs, node.inputs)]
        if not any(is_stack):
            return members[0]
        if is_op(node, Elemwise):
            return node.op(*inputs)
        if is_op(node, CheckAndRaise):
            return _checked(node, inputs)
        if is_op(node, LogSumExp):
            return pt.logsumexp(inputs[0], axes_of(node))
        if is_op(node, Reshape):
            return inputs[0].reshape(shape)
        if is_op(node, Alloc):
            return pt.broadcast_to(pt.expand_dims(inputs[0], _new_axes(node)), shape)
        if is_op(node, MakeVector, Join):
            return self._joined(members)
        return _vectorised(node, inputs)

    def _joined(self, members: Sequence[Variable]) -> Variable:
        node, columns = members[0].owner, list(zip(*(x.owner.inputs for x in members)))
        if is_op(node, MakeVector):
            return pt.stack(list(map(self.stacked, columns)), 1)
        axis = self._values[columns.pop(0)[0]].item() if axis_is_an_input(node) else node.op.axis
        return pt.concatenate(list(map(self.stacked, columns)), 1 + axis % members[0].ndim)

    def shortened(self, node: Apply) -> Variable | None:
        """Rewrite a ``stack`` or ``concatenate`` of expressions that are alike."""
        if node.outputs[0] in self.changing:
            return None
        members, axis = node.inputs, getattr(node.op, "axis", 0)
        if is_op(node, Join) and axis_is_an_input(node):
            members, axis = node.inputs[1:], self._values[node.inputs[0]].item()
        if len(members) < 2 or len(set(map(self.form_of, members))) > 1:
            return None
        stack, whole = self.stacked(members), node.outputs[0]
        if is_op(node, Join):
            stack = pt.moveaxis(stack, 0, axis % whole.ndim).reshape(self._values[whole].shape[1:])
        return stack.astype(whole.dtype)


def _new_axes(node: Apply) -> list[int]:
    """Return the axes that ``Alloc`` adds, behind that of the stack."""
    return list(range(1, 1 + node.outputs[0].ndim - node.inputs[0].ndim))


def _checked(node: Apply, inputs: Sequence[Variable]) -> Variable | None:
    """Let each failed check of a parameter rule out its own row."""
    checked, *conditions = map(pt.as_tensor, inputs)
    if not is_op(node, CheckParameterValue) or not node.op.can_be_replaced_by_ninf:
        is_stack = checked.ndim > node.outputs[0].ndim
        return node.op(checked, *(x.all() for x in conditions)) if is_stack else None
    for condition in conditions:
        checked = pt.switch(pt.shape_padright(condition, node.outputs[0].ndim), checked, -np.inf)
    return checked


def _vectorised(node: Apply, inputs: Sequence[Variable]) -> Variable | None:
    """Use PyTensor's own rule, unless that would only loop over the rows."""
    if not all(isinstance(x.type, TensorType) for x in (*node.inputs, *node.outputs)):
        return None
    fresh = [x.type() for x in node.inputs]
    single = node.clone_with_new_inputs(fresh).outputs[0]
    found = vectorize_graph(single, dict(zip(fresh, inputs)))
    added = [x.owner for x in ancestors([found], inputs) if x.owner and x not in inputs]
    loops = [x for x in added if isinstance(x.op, Blockwise) and not isinstance(x.op.core_op, Dot)]
    return None if loops and not isinstance(node.op, Blockwise) else found


def roles(outputs: Sequence[Variable], inputs: Collection[Variable]) -> dict[Variable, Hashable]:
    """Return a key for each input, which is the same for those that the outputs use alike."""
    uses: dict[Variable, set] = {x: {None} for x in outputs}
    for node in reversed(list(toposort(outputs))):
        if is_op(node, *SHAPE_OPS) or not any(x in uses for x in node.outputs):
            continue
        used = frozenset().union(*(uses.get(x, ()) for x in node.outputs))
        kind = type(getattr(node.op, "scalar_op", node.op))
        for position, x in enumerate(node.inputs):
            if is_op(node, DimShuffle, Join, MakeVector, *VIEW_OPS):
                uses.setdefault(x, set()).update(used)
            else:
                uses.setdefault(x, set()).add(hash((kind, position, used)))
    return {x: frozenset(uses.get(x, ())) for x in inputs}
