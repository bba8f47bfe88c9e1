"""Link a PyTensor graph to straight-line NumPy code that evaluates many points at once.

PyTensor's own linkers call a C or Numba compiler, which takes longer than most runs of our steps.
On a batch, NumPy's cost per call is negligible and its vectorised loops are as fast.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._base import Array, Shared
from pymc_cc._batch_elemwise import gated, input_casts, scalar_name
from pymc_cc._batch_ops import TAKE_OPS, RaggedBatch, as_row, batched_rule, is_vectorised, op_name
from pymc_cc._batch_scan import is_plain_scan, scan_rule

_CHUNK_ELEMENTS = 2**15  # keeps intermediate arrays in the processor's cache
_ROW_BY_ROW_COST = 10_000  # a Python call, in units of one operation on one element


def generator_rows(rng: np.random.Generator, n_rows: int) -> Array:
    """Return the input that makes a function's random variables draw ``n_rows`` times."""
    return np.full(n_rows, rng, object)


def _rule(node: Apply) -> Callable:
    return scan_rule(node, BatchFunction) if is_plain_scan(node) else batched_rule(node)


def _switched_branch(node: Apply, known: list[Array | None]) -> Variable | None:
    """Return the branch that a ``switch`` comes down to, if its condition is known and uniform."""
    if scalar_name(node) != "Switch" or known[0] is None or known[0].any() != known[0].all():
        return None
    branch, output = node.inputs[1 if known[0].all() else 2], node.outputs[0]
    same = (branch.type.broadcastable, branch.dtype) == (output.type.broadcastable, output.dtype)
    return branch if same else None


def _stacked_part(node: Apply, known: list[Array | None]) -> Variable | None:
    """Return the part that ``stack(...)[m]`` picks, with its leading axis, if ``m`` is known."""
    if op_name(node) != "Subtensor" or len(known) != 2 or known[1] is None:
        return None
    stack, entries = node.inputs[0].owner, node.op.idx_list
    if stack is None or op_name(stack) != "Join" or isinstance(entries[0], slice):
        return None
    parts = [x for x in stack.inputs if x.ndim]
    axis = getattr(stack.op, "axis", getattr(stack.inputs[0], "data", None))
    plain = all(x.type.shape[0] == 1 and x.dtype == node.outputs[0].dtype for x in parts)
    return parts[known[1].item()] if axis == 0 and plain else None


def _gate_positions(nodes: Sequence[Apply], gates: Iterable[Variable]) -> dict[Apply, list[int]]:
    """Find, for each product, the factors that the index can switch to zero."""
    pure = set(gates)
    switched, positions = set(pure), {}
    for node in nodes:
        varying = [x for x in node.inputs if not isinstance(x, Constant)]
        name = scalar_name(node) or op_name(node)
        factors = node.inputs if name in ("Mul", "Switch") else node.inputs[:1]
        found = [i for i, x in enumerate(factors) if x in switched]
        if varying and all(x in pure for x in varying):
            pure.update(node.outputs)
            switched.update(node.outputs)
        elif found and name in ("Mul", "TrueDiv", "Switch", "Neg", "DimShuffle", *TAKE_OPS):
            switched.update(node.outputs)
            if name in ("Mul", "TrueDiv"):
                positions[node] = found
    return positions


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

    def _link(self) -> Callable:
        nodes = list(toposort(self.outputs, blockers=[*self.inputs, *self.bound]))
        gate_positions = _gate_positions(nodes, self.gates)
        names: dict[Any, str] = {x: f"x{i}" for i, x in enumerate(self.inputs)}
        constants: dict[str, Any] = {}
        steps: list[tuple[Callable, list[str], list[str], bool]] = []

        def name_of(x: Variable) -> str:
            if x not in names and isinstance(x.type, RandomGeneratorType):
                return "rng"
            if x not in names:
                names[x] = f"c{len(names)}"
                constants[names[x]] = self.bound[x] if x in self.bound else as_row(x.data)
            return names[x]

        def emit(rule: Callable, arguments: list[str], keys: list, fast: bool = True) -> None:
            results = [names.setdefault(key, f"v{len(names)}") for key in keys]
            if all(argument in constants for argument in arguments):
                values = rule(*(constants[argument] for argument in arguments))
                constants.update(zip(results, values if len(keys) > 1 else [values]))
            else:
                steps.append((rule, arguments, results, fast))

        for node in nodes:
            arguments = [name_of(x) for x in node.inputs]
            known = [constants.get(argument) for argument in arguments]
            if (branch := _switched_branch(node, known)) is not None:
                names[node.outputs[0]] = name_of(branch)
                continue
            if (part := _stacked_part(node, known)) is not None:
                emit(lambda x: x[:, 0], [name_of(part)], node.outputs)
                continue
            for i, dtype in input_casts(node).items():
                key = (arguments[i], dtype)
                if key not in names:
                    emit(partial(np.asarray, dtype=dtype), [arguments[i]], [key])
                arguments[i] = names[key]
            rule = _rule(node)
            if node in gate_positions:
                rule = partial(gated, rule, gate_positions[node])
            emit(rule, arguments, node.outputs, is_vectorised(node) or is_plain_scan(node))
        return self._generate(steps, constants, [name_of(x) for x in self.outputs])

    def _generate(self, steps: list, constants: dict[str, Any], outputs: list[str]) -> Callable:
        """Write the steps that the outputs need, releasing each array after its last use."""
        needed, lines = set(outputs), []
        self._steps: list[tuple] = []
        namespace = {}
        for i, (rule, arguments, results, fast) in reversed(list(enumerate(steps))):
            if needed.isdisjoint(results):
                continue
            finished = {a for a in arguments if a not in needed and a not in constants}
            lines += [f"del {', '.join(finished)}"] if finished else []
            lines.append(f"{', '.join(results)} = f{i}({', '.join(arguments)})")
            needed.update(arguments)
            namespace[f"f{i}"] = rule
            self._steps.insert(0, (rule, arguments, results, fast))
        self._constants = {name: constants[name] for name in needed & constants.keys()}
        parameters = [f"x{i}" for i in range(len(self.inputs))]
        body = "\n    ".join([*reversed(lines), f"return [{', '.join(outputs)}]"])
        namespace.update(self._constants)
        exec(f"def run({', '.join([*parameters, 'rng=None'])}):\n    {body}", namespace)
        return namespace["run"]

    def _measure(self, arrays: Sequence[Array]) -> None:
        """Run one row to learn how large the intermediate arrays are."""
        values = self._constants | {f"x{i}": x[:1] for i, x in enumerate(arrays)}
        values["rng"] = generator_rows(np.random.default_rng(0), 1)
        self._largest, self.cost = 1, 1
        for rule, arguments, results, fast in self._steps:
            found = rule(*(values[argument] for argument in arguments))
            values.update(zip(results, found if len(results) > 1 else [found]))
            size = max(values[result].size for result in results)
            self._largest = max(self._largest, size)
            self.cost += size + (0 if fast else _ROW_BY_ROW_COST)

    def __call__(self, *arrays: Array) -> list[Array]:
        """Evaluate the outputs. One that no row changes may come back with a single row."""
        with np.errstate(all="ignore"):
            if self._run is None:
                self._run = self._link()
                if not self._largest:
                    self._measure(arrays)
                del self._steps, self._constants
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
