"""PyTensor's own values of a graph: to check ours against, and to fall back on."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import compile as compile_as_pymc
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import CAReduce

from pymc_cc._graph.op_types import is_core_op, is_op, is_scalar_op
from pymc_cc._graph.rewriting import (
    as_plain,
    data_as_constants,
    flatten_graph,
    inline,
    rebuild,
    with_body,
)
from pymc_cc._graph.rows import private_copy
from pymc_cc._graph.rules.registry import RULES
from pymc_cc._graph.upstream import IfElse, own_graph, own_implementation
from pymc_cc._numerics import Array


def _interpretable(node: Apply) -> Sequence[Variable]:
    """Replace a node whose own code would compile a graph, or raise for a failed check."""
    if is_op(node, CheckParameterValue) and node.op.can_be_replaced_by_ninf:
        value, *conditions = node.inputs
        passed = pt.all(pt.stack(conditions))
        return [pt.switch(passed, value, np.array(-np.inf, value.dtype))]
    if is_op(node, CAReduce) and node.inputs[0].ndim == 0:
        # PyMC sums some scalars along an axis, which works only once it has been rewritten.
        return [node.inputs[0].astype(node.outputs[0].dtype)]
    if is_scalar_op(node, ps.Add, ps.Mul) and len(node.inputs) > 2:
        # PyTensor's Python code is slow on more than two operands, and fails on more than 32.
        first, *rest = node.inputs
        return [reduce(node.op, rest, first.astype(node.outputs[0].dtype))]
    if is_op(node, Scan):
        return with_body(node, _for_interpreter, Mode("py", None))
    if isinstance(node.op, OpFromGraph):
        inputs, outputs = own_graph(node.op)
        return rebuild(outputs, dict(zip(inputs, node.inputs)), _interpretable)
    if is_core_op(node, OpFromGraph):
        inputs, outputs = own_graph(node.op.core_op)
        stacked = vectorize_graph(outputs, dict(zip(inputs, node.inputs)))
        return _for_interpreter(stacked)
    return inline(node)


def _for_interpreter(outputs: Sequence[Variable]) -> list[Variable]:
    return rebuild(outputs, {}, _interpretable)


class ReferenceFunction:
    """Unrewritten graphs at one point at a time, computed only by PyTensor's Python code.

    As in PyMC's compiled density, a failed parameter check gives minus infinity. Unlike there,
    nothing is stabilised, so a value far in a tail may be infinite or NaN where PyMC's is not.
    What no input changes is computed once.
    """

    def __init__(self, outputs: Sequence[Variable]):
        self._outputs = _for_interpreter(flatten_graph(outputs))
        self._storage: dict[Variable, list] = {}
        self._failures: dict[Variable, Exception] = {}
        self._inputs: set[Variable] = set()
        self._thunks: dict[Apply, Callable] = {}
        self._nodes = list(toposort(self._outputs))
        for x in (*self._outputs, *(x for node in self._nodes for x in node.inputs + node.outputs)):
            self._storage[x] = [x.data if isinstance(x, Constant) else None]
            if x.owner is None and not isinstance(x, Constant):
                self._inputs.add(x)
        self._last: dict[Variable, Array] = {}

    def __call__(self, point: Mapping[Variable, Any]) -> list[Array]:
        """Return the outputs as plain arrays. ``point`` may hold more variables than are read."""
        changed = set()
        for x in self._inputs:
            value = np.array(point[x], x.type.dtype)
            if x not in self._last or not np.array_equal(value, self._last[x]):
                changed.add(x)
                self._storage[x][0] = self._last[x] = value
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if node not in self._thunks or not changed.isdisjoint(node.inputs):
                    self._run(node)
                    changed.update(node.outputs)
        for x in self._outputs:
            if x in self._failures:
                raise self._failures[x]
        return [np.array(self._storage[x][0]) for x in self._outputs]

    def _run(self, node: Apply) -> None:
        """Compute a node. An error is kept, as it may lie in a branch that is not taken."""
        if node not in self._thunks:
            self._thunks[node] = self._thunk(node)
        for x in node.outputs:
            self._storage[x][0] = None
            self._failures.pop(x, None)
        try:
            for x in node.inputs[:1] if is_op(node, IfElse) else node.inputs:
                if x in self._failures:
                    raise self._failures[x]
            self._thunks[node]()
        except Exception as error:
            self._failures.update(dict.fromkeys(node.outputs, error))

    def _thunk(self, node: Apply) -> Callable:
        if is_op(node, IfElse):
            return partial(self._take_branch, node)
        if RULES.get(node) is not None:
            return own_implementation(node, self._cells(node))
        # This may be a black box, which must not reach the arrays of other nodes.
        own: dict[Variable, list] = {x: [None] for x in self._cells(node)}
        thunk = own_implementation(node, own)

        def run() -> None:
            for x in own:
                own[x][0] = private_copy(x, self._storage[x][0])
            thunk()
            for x in node.outputs:
                self._storage[x][0] = private_copy(x, own[x][0])

        return run

    def _cells(self, node: Apply) -> dict[Variable, list]:
        return {x: self._storage[x] for x in (*node.inputs, *node.outputs)}

    def _take_branch(self, node: Apply) -> None:
        condition, *branches = node.inputs
        first = 0 if self._storage[condition][0] else len(node.outputs)
        for output, branch in zip(node.outputs, branches[first:]):
            if branch in self._failures:
                raise self._failures[branch]
            self._storage[output][0] = self._storage[branch][0]


def reference_values(outputs: Sequence[Variable], point: Mapping[Variable, Any]) -> list[Array]:
    """Evaluate graphs at one point with a `ReferenceFunction`."""
    return ReferenceFunction(outputs)(point)


class _Compiled(Op):
    """A graph as one opaque op. It is compiled as PyMC would, when it is first evaluated."""

    def __init__(self, inputs: list[Variable], outputs: list[Variable]):
        self._inputs, self._outputs = inputs, outputs
        self._function: Callable | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_function": None}

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in self._outputs])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list]) -> None:
        if self._function is None:
            self._function = compile_as_pymc(self._inputs, self._outputs, on_unused_input="ignore")
        for cell, value in zip(outputs, self._function(*inputs)):
            cell[0] = value

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], grads: Sequence[Variable]
    ) -> list[Variable]:
        """Return the gradient, as another opaque op."""
        given = {
            x: grad
            for x, grad in zip(self._outputs, grads)
            if not isinstance(grad.type, DisconnectedType)
        }
        stand_ins = {x: grad.type() for x, grad in given.items()}
        real = [x for x in self._inputs if x.type.dtype.startswith("float")]
        inner = pytensor.grad(None, real, known_grads=stand_ins, disconnected_inputs="ignore")
        op = _Compiled([*self._inputs, *stand_ins.values()], inner)
        found = dict(zip(real, op.make_node(*inputs, *given.values()).outputs))
        return [
            found[own] if own in found else grad_undefined(self, i, inputs[i])
            for i, own in enumerate(self._inputs)
        ]

    L_op = pullback  # its name in PyTensor 2


def black_box(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> list[Variable]:
    """Return the same outputs, computed by a function that PyTensor compiles with PyMC's rewrites.

    None of our rules or proofs can see inside it, and it runs row by row. It has today's data, and
    a gradient if the graph has one.
    """
    own = {x: x.type() for x in inputs}
    copies = rebuild([as_plain(x) for x in outputs], own | data_as_constants(outputs))
    return _Compiled(list(own.values()), copies).make_node(*inputs).outputs
