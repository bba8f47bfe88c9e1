"""Turn a PyTensor graph into straight-line Python that calls a batched rule for each node."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._graph.elemwise import input_casts
from pymc_cc._graph.gates import gate_positions, gated, stacked_part, switched_branch
from pymc_cc._graph.ops import is_vectorised
from pymc_cc._graph.rows import as_row
from pymc_cc._graph.scan import is_plain_scan
from pymc_cc._numerics import Array

_ROW_BY_ROW_COST = 10_000  # a Python call, in units of one operation on one element


class _Call(NamedTuple):
    rule: Callable
    arguments: list[str]
    results: list[str]
    vectorised: bool


class Program:
    """The calls that compute a graph, with all that is constant computed beforehand.

    The arguments are those of `BatchFunction`, and the function that gives a node its rule.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        gates: Sequence[Variable],
        bound: Mapping[Variable, Array],
        rule_for: Callable[[Apply], Callable],
    ):
        self._inputs = [f"x{i}" for i in range(len(inputs))]
        self._names: dict[Any, str] = dict(zip(inputs, self._inputs))
        self._bound, self._rule_for = bound, rule_for
        self._constants: dict[str, Any] = {}
        self._calls: list[_Call] = []
        nodes = list(toposort(outputs, blockers=[*inputs, *bound]))
        self._gated = gate_positions(nodes, gates)
        for node in nodes:
            self._add(node)
        self._outputs = [self._name(x) for x in outputs]
        self._drop_unneeded()

    def _name(self, x: Variable) -> str:
        if x not in self._names:
            if isinstance(x.type, RandomGeneratorType):
                return "rng"
            name = self._names[x] = f"c{len(self._names)}"
            self._constants[name] = self._bound[x] if x in self._bound else as_row(x.data)
        return self._names[x]

    def _emit(
        self, rule: Callable, arguments: list[str], keys: list, vectorised: bool = True
    ) -> None:
        results = [self._names.setdefault(key, f"v{len(self._names)}") for key in keys]
        call = _Call(rule, arguments, results, vectorised)
        if all(argument in self._constants for argument in arguments):
            _run(call, self._constants)
        else:
            self._calls.append(call)

    def _add(self, node: Apply) -> None:
        arguments = [self._name(x) for x in node.inputs]
        known = [self._constants.get(argument) for argument in arguments]
        if (branch := switched_branch(node, known)) is not None:
            self._names[node.outputs[0]] = self._name(branch)
            return
        if (part := stacked_part(node, known)) is not None:
            self._emit(lambda x: x[:, 0], [self._name(part)], node.outputs)
            return
        for i, dtype in input_casts(node).items():
            key = (arguments[i], dtype)
            if key not in self._names:
                self._emit(partial(np.asarray, dtype=dtype), [arguments[i]], [key])
            arguments[i] = self._names[key]
        rule = self._rule_for(node)
        if node in self._gated:
            rule = partial(gated, rule, self._gated[node])
        self._emit(rule, arguments, node.outputs, is_vectorised(node) or is_plain_scan(node))

    def _drop_unneeded(self) -> None:
        needed, calls = set(self._outputs), []
        for call in reversed(self._calls):
            if not needed.isdisjoint(call.results):
                needed.update(call.arguments)
                calls.append(call)
        self._calls = calls[::-1]
        self._constants = {name: x for name, x in self._constants.items() if name in needed}

    def measure(self, arrays: Sequence[Array], rng: Array) -> tuple[int, int]:
        """Run one row; return the size of its largest array, and its operations on one element."""
        values = self._constants | {name: x[:1] for name, x in zip(self._inputs, arrays)}
        values["rng"], largest, cost = rng, 1, 1
        for call in self._calls:
            _run(call, values)
            size = max(values[result].size for result in call.results)
            largest = max(largest, size)
            cost += size + (0 if call.vectorised else _ROW_BY_ROW_COST)
        return largest, cost

    def function(self) -> Callable:
        """Write the calls out as one function, which releases each array after its last use."""
        namespace, lines = dict(self._constants), [f"return [{', '.join(self._outputs)}]"]
        kept = {*self._outputs, *self._constants}
        for i, (rule, arguments, results, _) in enumerate(reversed(self._calls)):
            if finished := set(arguments) - kept:
                lines.append(f"del {', '.join(finished)}")
            lines.append(f"{', '.join(results)} = f{i}({', '.join(arguments)})")
            kept.update(arguments)
            namespace[f"f{i}"] = rule
        body = "\n    ".join(reversed(lines))
        exec(f"def run({', '.join([*self._inputs, 'rng=None'])}):\n    {body}", namespace)
        return namespace["run"]


def _run(call: _Call, values: dict[str, Any]) -> None:
    found = call.rule(*(values[argument] for argument in call.arguments))
    values.update(zip(call.results, found if len(call.results) > 1 else [found]))
