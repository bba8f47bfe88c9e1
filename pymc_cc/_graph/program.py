"""Write a list of calls out as straight-line Python, in a shared and a varying part."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._graph.rows import RowByRow
from pymc_cc._graph.tape import Call, Slot

# Work is counted in operations on one element, about a nanosecond each.
CALL_COST = 1_000  # of calling NumPy
_ROW_BY_ROW_COST = 10_000  # of calling PyTensor's own code for an op

_CACHED_ELEMENTS = 2**15  # arrays up to this size stay in the processor's cache
_MOST_ELEMENTS = 2**22  # in one array of a chunk, to bound the memory
_WORK_PER_OVERHEAD = 8  # a chunk's work should be this many times the cost of starting it

_ALL_INPUTS = -1  # as bits


class Parts(NamedTuple):
    """A program for calls in which certain inputs vary from row to row.

    Attributes
    ----------
    shared : callable
        Takes the bits of the shared inputs that have changed, the memory that it last returned,
        and all inputs. Returns the new memory and what ``varying`` needs.
    varying : callable
        Takes that, and the varying inputs. Returns the outputs.
    chunk : int
        The best number of rows to give ``varying`` at once.
    overhead : int
        The cost of calling ``varying`` on no rows.
    work : int
        Its cost for each row.
    """

    shared: Callable
    varying: Callable
    chunk: int
    overhead: int
    work: int


def _names(slots: Iterable[Slot]) -> str:
    return "".join(f"{slot.name}, " for slot in slots)


def _needed_calls(calls: Sequence[Call], outputs: Sequence[Slot]) -> list[Call]:
    needed, kept = set(outputs), []
    for call in reversed(calls):
        if not needed.isdisjoint(call.results):
            needed.update(call.arguments)
            kept.append(call)
    return kept[::-1]


def _reads(call: Call) -> int:
    return call.results[0].reads


def _argument_names(call: Call, batched: int) -> list[str]:
    """Name a call's arguments. NumPy is twice as fast with a plain number as with a broadcast."""
    names = [x.name for x in call.arguments]
    if isinstance(call.function, np.ufunc) and len(names) == 2:
        for position, x in enumerate(call.arguments):
            is_number = x.shape is not None and math.prod(x.shape) == 1 and not x.reads & batched
            has_failed = x.call is not None and not x.reads
            if is_number and not has_failed and _reads(call) & batched:
                names[position] += "_number"
    return names


class Program:
    """The calls that compute a graph.

    Calls that read the same inputs form a stage. A stage whose inputs all have one row is shared by
    the batch, and is run again only when one of those inputs changes.

    Attributes
    ----------
    cost : int
        Work for one row, in operations on one element.
    overhead : int
        The cost of making all the calls on no rows.
    matrix_reads : int
        The part of that which is spent reading constant matrices.
    n_calls : int
    is_vectorised : bool
        Whether no op runs row by row.
    """

    def __init__(self, inputs: Sequence[Slot], outputs: Sequence[Slot], calls: Sequence[Call]):
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._calls = _needed_calls(calls, outputs)
        self._namespace: dict[str, Any] = {}
        self._stages: dict[int, list[Call]] = {}
        self._exported = set(outputs)  # what is used outside its own stage
        # A stage needs only stages that read fewer inputs.
        for call in sorted(self._calls, key=lambda call: _reads(call).bit_count()):
            self._stages.setdefault(_reads(call), []).append(call)
            self._exported.update(x for x in call.arguments if x.reads != _reads(call))
            self._namespace[f"make_{call.results[0].name}"] = call.function
        used = {*outputs, *(x for call in self._calls for x in call.arguments)}
        self._namespace.update({x.name: x.example for x in used if x.reads == 0 and not x.call})
        for name, value in list(self._namespace.items()):
            if isinstance(value, np.ndarray) and value.size == 1:
                self._namespace[f"{name}_number"] = value.reshape(())
        # Keep the sizes, and let the examples go.
        every_slot = used.union(inputs, *(call.results for call in calls))
        self._sizes = {slot: slot.size for slot in every_slot}
        for slot in every_slot:
            slot.example = slot.narrow = None
        self.cost = 1 + sum(map(self._work, self._calls))
        self.overhead = sum(self._overhead(call, _ALL_INPUTS) for call in self._calls)
        self.matrix_reads = sum(self._matrix_reads(call, _ALL_INPUTS) for call in self._calls)
        self.n_calls = len(self._calls)
        self.is_vectorised = not any(isinstance(call.function, RowByRow) for call in self._calls)
        self._parts: dict[tuple[int, int], Parts] = {}

    def _size(self, call: Call) -> int:
        return max(self._sizes[x] for x in call.results)

    def _work(self, call: Call) -> int:
        if isinstance(call.function, RowByRow):
            return self._size(call) + _ROW_BY_ROW_COST
        return self._size(call) + getattr(call.function, "inner_work", 0)

    def parts(self, varying: int, batched: int = 0) -> Parts:
        """Split the program, given one bit for each input that varies.

        ``batched`` marks further inputs with several rows, such as the constants of a loop.
        """
        batched |= varying
        if (varying, batched) not in self._parts:
            calls = [call for call in self._calls if _reads(call) & varying]
            used = [(x, x.name) for x in self._outputs]
            for call in calls:
                used += zip(call.arguments, _argument_names(call, batched))
            handed_over = {
                name: x for x, name in used if name not in self._namespace and not x.reads & varying
            }
            overhead = sum(self._overhead(call, varying) for call in calls)
            work = 1 + sum(map(self._work, calls))
            self._parts[varying, batched] = Parts(
                self._shared_part(varying, handed_over),
                self._varying_part(varying, batched, handed_over, calls),
                self._chunk(calls, overhead, work),
                overhead,
                work,
            )
        return self._parts[varying, batched]

    def _matrix_reads(self, call: Call, varying: int) -> int:
        """A shared matrix is read once for each chunk, however few rows that has."""
        shared = [self._sizes[x] for x in call.arguments if not x.reads & varying]
        return sum(size for size in shared if size > 2 * self._size(call))

    def _overhead(self, call: Call, varying: int) -> int:
        inner = getattr(call.function, "inner_overhead", 0)
        return CALL_COST + self._matrix_reads(call, varying) + inner

    def _chunk(self, calls: Sequence[Call], overhead: int, work: int) -> int:
        largest = max([1, *map(self._size, calls)])
        n_rows = max(_CACHED_ELEMENTS // largest, _WORK_PER_OVERHEAD * overhead // work)
        return max(1, min(n_rows, _MOST_ELEMENTS // largest))

    def _shared_part(self, varying: int, handed_over: Mapping[str, Slot]) -> Callable:
        lines, memory = [], []
        for number, (reads, calls) in enumerate(self._stages.items()):
            if reads & varying:
                memory.append("None")
                continue
            exported = [x for call in calls for x in call.results if x in self._exported]
            lines.append(f"if memory is None or changed & {reads}:")
            lines += [f"    {line}" for line in self._lines(calls, self._exported, _ALL_INPUTS)]
            lines.append(f"else: {_names(exported)} = memory[{number}]")
            memory.append(f"({_names(exported)})")
        values = "".join(
            f"{name}, " if name == x.name else f"{x.name}.reshape(()), "
            for name, x in handed_over.items()
        )
        lines.append(f"return [{', '.join(memory)}], ({values})")
        return self._define(f"changed, memory, {_names(self._inputs)}", lines)

    def _varying_part(
        self, varying: int, batched: int, handed_over: Iterable[str], calls: Sequence[Call]
    ) -> Callable:
        parameters = [*handed_over, *(x.name for x in self._inputs if x.reads & varying)]
        lines = self._lines(calls, set(self._outputs), batched)
        return self._define(", ".join(parameters), [*lines, f"return [{_names(self._outputs)}]"])

    def _lines(self, calls: Sequence[Call], kept: Collection[Slot], batched: int) -> list[str]:
        """Write calls out, releasing each large array after its last use."""
        own = {x for call in calls for x in call.results if x not in kept}
        lines = []
        for call in reversed(calls):
            if finished := own.intersection(call.arguments):
                lines.append(f"del {_names(finished)}")
                own -= finished
            results = ", ".join(x.name for x in call.results)
            arguments = ", ".join(_argument_names(call, batched))
            lines.append(f"{results} = make_{call.results[0].name}({arguments})")
        return lines[::-1]

    def _define(self, parameters: str, lines: Sequence[str]) -> Callable:
        defined: dict[str, Callable] = {}
        exec(f"def run({parameters}):\n    " + "\n    ".join(lines), self._namespace, defined)
        return defined["run"]
