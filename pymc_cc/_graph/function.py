"""Evaluate a PyTensor graph at many points at once.

PyTensor's own linkers call a C or Numba compiler, which takes longer than most runs of our steps.
On a batch, NumPy's cost per call is negligible and its vectorised loops are as fast. Only a
function that is called very often on small batches is compiled.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort

import pymc_cc._graph.scan  # noqa: F401  (enters its rules)
from pymc_cc._graph.compiling import Compiler, saving_of
from pymc_cc._graph.gates import gate_positions, zero_where_off
from pymc_cc._graph.linker import link
from pymc_cc._graph.program import Parts, Program
from pymc_cc._graph.rows import RaggedBatch, as_row
from pymc_cc._graph.rules.registry import batched_rule
from pymc_cc._numerics import Array, Shared, spend

_CALL_WORK = 30_000  # operations on one element that the Python around any call is worth
_MAX_PLANS = 1024  # kept at a time; there is one for each size of batch


class _CallPlan(NamedTuple):
    """How to run a call whose arguments have certain shapes."""

    program: Program
    parts: Parts
    n_rows: int
    shared: list[int]
    varying: list[int]
    compiler: Compiler
    saving: int
    work: int


class _Memory(NamedTuple):
    """The shared inputs of the last call, as bytes, and the stages that were computed from them."""

    program: Program | None
    parts: Parts | None
    inputs: dict[int, bytes]
    stages: list | None
    shared: tuple[Array, ...]


_NO_MEMORY = _Memory(None, None, {}, None, ())


class BatchFunction(Shared):
    """A graph as a function of arrays whose first axis has length 1 or the batch size.

    Work that depends only on inputs with one row is done once for a call, and not again while those
    inputs keep their values.

    Parameters
    ----------
    inputs, outputs : sequence of Variable
        The graph. If it has random variables, the call takes `generator_rows` as a last argument.
    gates : sequence of Variable
        Index variables. Zero times anything is zero where the zero comes from them.
    bound : mapping of Variable to ndarray
        Further inputs, fixed now. Whatever depends only on them is computed once.

    Attributes
    ----------
    cost : int
        Work per row, in operations on one element. Known after the first call.
    is_vectorised : bool
        Whether no op, such as a black box, runs row by row. Likewise known then.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        gates: Sequence[Variable] = (),
        bound: Mapping[Variable, Array] | None = None,
    ):
        self.inputs, self.outputs = list(inputs), list(outputs)
        self.gates, self.bound = list(gates), dict(bound or {})
        self.cost, self.is_vectorised = 0, True
        self._programs: dict[tuple, tuple[Program, Compiler]] = {}
        self._plans: dict[tuple, _CallPlan] = {}
        self._memory = _NO_MEMORY

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_programs": {}, "_plans": {}, "_memory": _NO_MEMORY}

    @np.errstate(all="ignore")
    def __call__(self, *arrays: Array) -> list[Array]:
        """Evaluate the outputs. One that no row changes may come back with a single row."""
        signature = tuple([(x.shape, x.dtype) for x in arrays])
        plan = self._plans.get(signature) or self._plan_call(signature, arrays)
        spend(plan.work)
        if plan.saving and plan.compiler.is_due(plan.saving):
            return plan.compiler.run(arrays, partial(self._interpret, plan))
        return self._interpret(plan, arrays)

    def _interpret(self, plan: _CallPlan, arrays: Sequence[Array]) -> list[Array]:
        shared = self._shared_work(plan, arrays)
        varying = [arrays[i] for i in plan.varying]
        try:
            if plan.n_rows > plan.parts.chunk:
                edges = _even_edges(plan.n_rows, plan.parts.chunk)
                return _in_pieces(partial(plan.parts.varying, *shared), varying, edges)
            outputs = plan.parts.varying(*shared, *varying)
        except RaggedBatch:
            return _in_pieces(self, arrays, self._edges_of_equal_shapes(arrays, plan.n_rows))
        # Only a single row can be a constant or part of the memory, which callers must not reach.
        return [x.copy() if len(x) == 1 else x for x in outputs]

    def _plan_call(self, signature: tuple, arrays: Sequence[Array]) -> _CallPlan:
        row_types = tuple((shape[1:], dtype) for shape, dtype in signature)
        if row_types not in self._programs:
            program = link(self.inputs, self.outputs, arrays, self.gates, self.bound)
            compiler = Compiler(self.inputs, self.outputs, self.gates, self.bound, program)
            self._programs[row_types] = program, compiler
        program, compiler = self._programs[row_types]
        self.cost, self.is_vectorised = self.cost or program.cost, program.is_vectorised
        # A random generator gives new values on every call.
        varying = [i for i, x in enumerate(arrays) if len(x) != 1 or x.dtype == object]
        shared = [i for i in range(len(arrays)) if i not in varying]
        parts = program.parts(sum(1 << i for i in varying))
        if len(self._plans) >= _MAX_PLANS:
            self._plans.clear()
        n_rows = max(map(len, arrays), default=1)
        saving = saving_of(program, parts, n_rows) if self._can_compile(arrays) else 0
        work = _CALL_WORK + n_rows * parts.work + parts.overhead * math.ceil(n_rows / parts.chunk)
        plan = _CallPlan(program, parts, n_rows, shared, varying, compiler, saving, work)
        self._plans[signature] = plan
        return plan

    def _can_compile(self, arrays: Sequence[Array]) -> bool:
        """Compiled code takes no generator, and no other types than those that the graph states."""
        stated = [getattr(x.type, "dtype", None) for x in self.inputs]
        return bool(stated) and stated == [x.dtype.name for x in arrays]

    def _shared_work(self, plan: _CallPlan, arrays: Sequence[Array]) -> tuple[Array, ...]:
        """Bring the shared stages up to date, and return what the varying part needs of them."""
        last = self._memory if self._memory.program is plan.program else _NO_MEMORY
        inputs = {i: arrays[i].tobytes() for i in plan.shared}
        if last.parts is plan.parts and inputs == last.inputs:
            return last.shared
        own, changed = list(arrays), 0
        for i in plan.shared:
            own[i] = arrays[i].copy()  # the memory may hold a view, and the caller may write
            if inputs[i] != last.inputs.get(i):
                changed |= 1 << i
        stages, shared = plan.parts.shared(changed, last.stages, *own)
        self._memory = _Memory(plan.program, plan.parts, inputs, stages, shared)
        return shared

    def _edges_of_equal_shapes(self, arrays: Sequence[Array], n_rows: int) -> Sequence[int]:
        """Cut a batch where its index changes or, if that is nowhere, after every row."""
        changes = np.zeros(n_rows - 1, bool)
        for variable, array in zip(self.inputs, arrays):
            if variable in self.gates and len(array) > 1:
                changes |= (array[1:] != array[:-1]).reshape(n_rows - 1, -1).any(1)
        return [0, *np.flatnonzero(changes) + 1, n_rows] if changes.any() else range(n_rows + 1)


def _even_edges(n_rows: int, chunk: int) -> list[int]:
    n_pieces = -(-n_rows // chunk)
    return [n_rows * piece // n_pieces for piece in range(n_pieces + 1)]


def _in_pieces(function: Callable, arrays: Sequence[Array], edges: Sequence[int]) -> list[Array]:
    results: list[Array] = []
    for start, stop in pairwise(edges):
        outputs = function(*[x if len(x) == 1 else x[start:stop] for x in arrays])
        results = results or [np.empty((edges[-1], *x.shape[1:]), x.dtype) for x in outputs]
        for result, output in zip(results, outputs):
            if output.shape[1:] != result.shape[1:]:
                raise RaggedBatch("The shape of an output differs from row to row.")
            result[start:stop] = output
    return results


def evaluate_all(outputs: Sequence[Variable], point: Mapping[Variable, Any]) -> dict:
    """Evaluate a graph at one point, and return the value of every variable in it.

    The integer inputs act as gates.
    """
    values = {x: as_row(value) for x, value in point.items()}
    nodes = list(toposort(outputs, blockers=list(point)))
    gated = gate_positions(nodes, [x for x, value in values.items() if value.dtype.kind in "iu"])
    with np.errstate(all="ignore"):
        for node in nodes:
            values.update({x: as_row(x.data) for x in node.inputs if isinstance(x, Constant)})
            arguments = [values[x] for x in node.inputs]
            found = batched_rule(node)(*arguments)
            if node in gated:
                found = zero_where_off(found, *(arguments[i] for i in gated[node]))
            values.update(zip(node.outputs, found if len(node.outputs) > 1 else [found]))
    return values | {x: as_row(x.data) for x in outputs if isinstance(x, Constant)}
