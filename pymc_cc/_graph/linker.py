"""Turn a PyTensor graph into a list of calls of batched rules, for inputs of given shapes."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MissingInputError
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.shape import Reshape

from pymc_cc._graph.algebra import record_elementwise, record_gates, record_sum
from pymc_cc._graph.branches import live_branch
from pymc_cc._graph.gates import gate_positions
from pymc_cc._graph.op_types import SHAPE_OPS, VIEW_OPS, from_library, is_op
from pymc_cc._graph.program import Program
from pymc_cc._graph.rows import as_row, generator_rows, pad_left
from pymc_cc._graph.rules.reductions import axes_of
from pymc_cc._graph.rules.registry import Rule, batched_rule
from pymc_cc._graph.shapes import changing_shapes
from pymc_cc._graph.tape import Slot, Tape
from pymc_cc._numerics import Array


def _is_generator(x: Variable) -> bool:
    return isinstance(x.type, RandomGeneratorType)


def _identity_of(node: Apply) -> Hashable:
    """Return what two nodes share if they give the same results from the same inputs."""
    if any(map(_is_generator, node.inputs)) or not from_library(node.op):
        return None
    try:
        hash(node.op)
    except TypeError:
        return None
    return (node.op, *(x.type for x in node.outputs))


class _Linker:
    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        gates: Sequence[Variable],
        bound: Mapping[Variable, Array],
        arrays: Sequence[Array],
    ):
        self.tape = Tape()
        # The example must not use up the caller's random numbers.
        spare_generator = generator_rows(np.random.default_rng(0), 1)
        self.inputs = [
            self.tape.slot(spare_generator if _is_generator(x) else array[:1], 1 << i)
            for i, (x, array) in enumerate(zip(inputs, arrays))
        ]
        self._slots = {x: self.tape.constant(np.array(value)) for x, value in bound.items()}
        self._slots.update(zip(inputs, self.inputs))
        self._generator = self.tape.slot(spare_generator, 1 << len(inputs))
        if len(arrays) > len(inputs):
            self.inputs.append(self._generator)
        nodes = list(toposort(outputs, blockers=list(self._slots)))
        generators = [x for node in nodes for x in node.inputs if _is_generator(x)]
        self._changing = changing_shapes(nodes, [*inputs, *generators])
        self._gated = gate_positions(nodes, gates)
        for node in nodes:
            self._add(node)

    def slot_of(self, x: Variable) -> Slot:
        if x in self._slots:
            return self._slots[x]
        if x.owner is not None:
            self._add(x.owner)  # a node made by `live_branch`
        elif isinstance(x, Constant):
            self._slots[x] = self.tape.constant(as_row(x.data))
        elif _is_generator(x):
            return self._generator
        else:
            raise MissingInputError(f"The graph reads {x}, which is not among its inputs.")
        return self._slots[x]

    def _add(self, node: Apply) -> None:
        arguments = [self.slot_of(x) for x in node.inputs]
        known = [argument.known for argument in arguments]
        if (branches := live_branch(node, known)) is not None:
            if not self._changing.isdisjoint([*node.inputs, *node.outputs]):
                # The nodes that `live_branch` has made were not there when shapes were examined.
                new_nodes = toposort(branches, blockers=list(self._slots))
                self._changing.update(x for new in new_nodes for x in new.outputs)
            results = [self.slot_of(x) for x in branches]
        elif (result := self._without_a_call(node, arguments)) is not None:
            results = [result]
        else:
            results = self._record(node, batched_rule(node, known), arguments)
        self._slots.update(zip(node.outputs, results))

    def _without_a_call(self, node: Apply, arguments: Sequence[Slot]) -> Slot | None:
        """Return the result of a node that known shapes and values make trivial."""
        if is_op(node, *VIEW_OPS):
            return arguments[0]
        if is_op(node, CheckAndRaise) and all(x.equals(True) for x in arguments[1:]):
            return arguments[0]
        if is_op(node, *SHAPE_OPS) and arguments[0].shape is not None:
            return self.tape.constant(batched_rule(node)(arguments[0].example))
        return None

    def _record(self, node: Apply, rule: Rule, arguments: list[Slot]) -> list[Slot]:
        tape, key, gates = self.tape, _identity_of(node), self._gated.get(node, ())
        for position, prepare in rule.prepare.items():
            argument = arguments[position]
            if argument.narrow and argument.shape and is_op(node, Elemwise):
                prepared = tape.broadcast(tape.apply(prepare, argument.narrow), argument.shape)
            else:
                prepared = tape.apply(prepare, argument)
            arguments[position] = prepared
        steady = [x not in self._changing for x in node.outputs]
        if steady == [True] and all(x.shape is not None for x in arguments):
            result = self._with_steady_shapes(node, rule, arguments)
            if result is not None:
                return [result]
        results = tape.record(rule.function, arguments, key, steady)
        if gates:
            return [record_gates(tape, results[0], [arguments[i] for i in gates])]
        return results

    def _with_steady_shapes(self, node: Apply, rule: Rule, arguments: list[Slot]) -> Slot | None:
        tape, key = self.tape, _identity_of(node)
        if is_op(node, Elemwise) and _can_broadcast(arguments):
            gates = self._gated.get(node, ())
            return record_elementwise(tape, node, rule.function, key, arguments, gates)
        if not arguments or (first := arguments[0]).shape is None or first.example is None:
            return None
        if is_op(node, Sum) and first.example.dtype.kind == "f":
            return record_sum(tape, first, axes_of(node), first.shape)
        if is_op(node, DimShuffle) and first.narrow:
            shape = rule.function(first.example).shape[1:]
            return tape.broadcast(tape.apply(rule.function, first.narrow, key=key), shape)
        lengths = [x.known for x in arguments[1:] if x.known is not None]
        if len(lengths) < len(arguments) - 1:
            return None
        if is_op(node, Alloc):
            shape, value = tuple(int(length[0]) for length in lengths), first.narrow or first
            if first.example.ndim - 1 < len(shape):
                pad = partial(pad_left, ndim=len(shape))
                value = tape.apply(pad, value, key=(pad_left, len(shape)))
            return tape.broadcast(value, shape)
        if is_op(node, Reshape) and tuple(lengths[0][0]) == first.shape:
            return first
        return None


def _can_broadcast(arguments: Sequence[Slot]) -> bool:
    lengths_by_axis = zip(*(x.shape or () for x in arguments))
    return all(len(set(lengths) - {1}) <= 1 for lengths in lengths_by_axis)


def link(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    arrays: Sequence[Array],
    gates: Sequence[Variable] = (),
    bound: Mapping[Variable, Array] | None = None,
) -> Program:
    """Return the program of a graph, for inputs whose rows have the shapes of those in ``arrays``.

    The other arguments are those of `BatchFunction`.
    """
    linker = _Linker(inputs, outputs, gates, bound or {}, arrays)
    results = [linker.slot_of(x) for x in outputs]
    return Program(linker.inputs, results, linker.tape.calls)
