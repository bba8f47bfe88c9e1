"""Evaluate a PyTensor graph at many points at once.

PyTensor's own linkers call a C or Numba compiler, which takes longer than most runs of our steps.
On a batch, NumPy's cost per call is negligible and its vectorised loops are as fast.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from pymc_cc._graph.elemwise import input_casts
from pymc_cc._graph.linker import Program
from pymc_cc._graph.ops import batched_rule
from pymc_cc._graph.rows import RaggedBatch, as_row
from pymc_cc._graph.scan import is_plain_scan, scan_rule
from pymc_cc._numerics import Array, Shared

_CHUNK_ELEMENTS = 2**15  # keeps intermediate arrays in the processor's cache


def generator_rows(rng: np.random.Generator, n_rows: int) -> Array:
    """Return the input that makes a function's random variables draw ``n_rows`` times."""
    return np.full(n_rows, rng, object)


def _rule(node: Apply) -> Callable:
    return scan_rule(node, BatchFunction) if is_plain_scan(node) else batched_rule(node)


class BatchFunction(Shared):
    """A graph as a function of arrays whose first axis has length 1 or the batch size.

    Parameters
    ----------
    inputs, outputs : sequence of Variable
        The graph. If it has random variables, the call takes `generator_rows` as a last argument.
    gates : sequence of Variable
        Index variables. Zero times anything is zero where the zero comes from them.
    bound : mapping of Variable to ndarray
        Further inputs, fixed now. Whatever depends only on them is computed once.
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
        self._run: Callable | None = None
        self._largest = 0
        self.cost = 0
        """Work per row, in operations on one element. Known after the first call."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_run": None}

    def __call__(self, *arrays: Array) -> list[Array]:
        """Evaluate the outputs. One that no row changes may come back with a single row."""
        with np.errstate(all="ignore"):
            if self._run is None:
                program = Program(self.inputs, self.outputs, self.gates, self.bound, _rule)
                if not self._largest:
                    one_row = generator_rows(np.random.default_rng(0), 1)
                    self._largest, self.cost = program.measure(arrays, one_row)
                self._run = program.function()
            n_rows = max(map(len, arrays), default=1)
            chunk = max(1, _CHUNK_ELEMENTS // self._largest)
            if n_rows > chunk:
                parts = [slice(i, min(i + chunk, n_rows)) for i in range(0, n_rows, chunk)]
                return self._in_parts(arrays, parts)
            try:
                return self._run(*arrays)
            except RaggedBatch:
                return self._by_gate_value(arrays, n_rows)

    def _by_gate_value(self, arrays: Sequence[Array], n_rows: int) -> list[Array]:
        """Evaluate runs of rows that share their index, and so their shapes, one by one."""
        changes = np.zeros(n_rows - 1, bool)
        for variable, array in zip(self.inputs, arrays):
            if variable in self.gates and len(array) > 1:
                changes |= (array[1:] != array[:-1]).reshape(n_rows - 1, -1).any(1)
        edges = [0, *(np.flatnonzero(changes if changes.any() else ~changes) + 1), n_rows]
        return self._in_parts(arrays, list(map(slice, edges, edges[1:])))

    def _in_parts(self, arrays: Sequence[Array], parts: list[slice]) -> list[Array]:
        results: list[Array] = []
        for part in parts:
            outputs = self(*(x if len(x) == 1 else x[part] for x in arrays))
            results = results or [
                np.empty((parts[-1].stop, *x.shape[1:]), x.dtype) for x in outputs
            ]
            for result, output in zip(results, outputs):
                result[part] = output
        return results


def evaluate_all(outputs: Sequence[Variable], point: Mapping[Variable, Any]) -> dict:
    """Evaluate a graph at one point, and return the value of every variable in it."""
    values = {x: as_row(value) for x, value in point.items()}
    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=list(point)):
            values.update({x: as_row(x.data) for x in node.inputs if isinstance(x, Constant)})
            arguments = [values[x] for x in node.inputs]
            for i, dtype in input_casts(node).items():
                arguments[i] = arguments[i].astype(dtype)
            found = _rule(node)(*arguments)
            values.update(zip(node.outputs, found if len(node.outputs) > 1 else [found]))
    return values | {x: as_row(x.data) for x in outputs if isinstance(x, Constant)}
