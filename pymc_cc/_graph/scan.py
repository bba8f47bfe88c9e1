"""Run ops that hold a graph of their own. For ``Scan`` the Python loop is over steps, not rows."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.scan.op import Scan

from pymc_cc._graph.linker import link
from pymc_cc._graph.program import CALL_COST, Program
from pymc_cc._graph.rewriting import inner_graph
from pymc_cc._graph.rows import RaggedBatch, wide_dtype
from pymc_cc._graph.rules.registry import RULES, Known
from pymc_cc._graph.simplifying import simplify
from pymc_cc._numerics import Array

_STEP_COST = 5 * CALL_COST  # of the loop's own bookkeeping


class _Body:
    """An inner graph, linked for each set of shapes that it meets."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]):
        self._inputs, self._outputs = inputs, outputs
        self._programs: dict[tuple, Program] = {}

    def program(self, arrays: Sequence[Array]) -> Program:
        shapes = tuple((x.shape[1:], x.dtype) for x in arrays)
        if shapes not in self._programs:
            self._programs[shapes] = link(self._inputs, self._outputs, arrays)
        return self._programs[shapes]


@lru_cache(maxsize=16)
def _stable_body(op: Scan) -> _Body:
    # Unless it is stabilised, a loop such as the forward algorithm underflows on long data.
    inputs, outputs = inner_graph(op)
    return _Body(inputs, simplify(outputs))


def _common(value: Array) -> Any:
    """Return a value that sets a loop's length, which all rows must share."""
    if (value != value[0]).any():
        raise RaggedBatch
    return value[0]


def _stacked(history: Sequence[Array], output: Variable) -> Array:
    if not history:
        return np.zeros((1,) + (0,) * output.ndim, wide_dtype(output.dtype))
    shape = (len(history), max(map(len, history)), *history[0].shape[1:])
    result = np.empty(shape, wide_dtype(output.dtype))
    for step, value in enumerate(history):
        result[step] = value
    return np.ascontiguousarray(result.swapaxes(0, 1))


class _Loop:
    """A ``Scan`` on a batch.

    A recurrence is a buffer of values by step. Each step reads some of them, at its taps, and
    writes the next one or, in the scan of a gradient, several. A carried value, such as a random
    generator, has no buffer. A collected output has one but is never read.

    Attributes
    ----------
    inner_work, inner_overhead : int
        The cost of the last run, for each row and for none.
    """

    def __init__(self, node: Apply):
        self._node, self._info, self._body = node, node.op.info, _stable_body(node.op)
        info = self._info
        taps = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
        written = [*info.mit_mot_out_slices, *[(0,)] * (len(taps) - info.n_mit_mot)]
        self._lags = [-min(own) for own in taps]
        self._reads = [(k, tap + self._lags[k]) for k, own in enumerate(taps) for tap in own]
        self._writes = [(k, tap + self._lags[k]) for k, own in enumerate(written) for tap in own]
        self.inner_work = self.inner_overhead = 0

    def __call__(self, n_steps: Array, *inputs: Array) -> Array | list[Array]:
        info, remaining = self._info, iter(inputs)
        sequences = [x.swapaxes(0, 1) for x in islice(remaining, info.n_seqs)]
        buffers = [list(x.swapaxes(0, 1)) for x in islice(remaining, len(self._lags))]
        carried = list(islice(remaining, info.n_untraced_sit_sot))
        collected_lengths = [int(_common(x)) for x in islice(remaining, info.n_nit_sot)]
        lengths = [*map(len, buffers), *collected_lengths]
        collected: list[list[Array]] = [[] for _ in collected_lengths]
        planned = int(_common(n_steps))
        for buffer, lag in zip(buffers[info.n_mit_mot :], self._lags[info.n_mit_mot :]):
            # A buffer may be too short, if only the last steps are wanted.
            buffer += buffer[-1:] * (planned + lag - len(buffer))

        done = self._run(planned, sequences, buffers, carried, collected, list(remaining))

        histories = buffers[: info.n_mit_mot]
        lags = [*self._lags, *[0] * len(collected)]
        for history, lag, length in list(zip(buffers + collected, lags, lengths))[info.n_mit_mot :]:
            history = history[: done + lag][-length:]
            if history:
                history += [np.zeros_like(history[0])] * (length - planned - lag)
            histories.append(history)
        outputs = [*map(_stacked, histories, self._node.outputs), *carried]
        return outputs if len(outputs) > 1 else outputs[0]

    def _run(
        self,
        n_steps: int,
        sequences: Sequence[Array],
        buffers: Sequence[list[Array]],
        carried: list[Array],
        collected: Sequence[list[Array]],
        fixed: Sequence[Array],
    ) -> int:
        """Fill the buffers and lists, and return the number of steps that were made."""
        reads = [(buffers[k], offset) for k, offset in self._reads]
        writes = [(buffers[k], offset) for k, offset in self._writes]
        first_carried = len(writes) + len(collected)
        parts = None
        for step in range(n_steps):
            moving = [x[step] for x in sequences]
            moving += [buffer[step + offset] for buffer, offset in reads]
            moving += carried
            if parts is None:
                program = self._body.program([*moving, *fixed])
                batched = sum(1 << i for i, x in enumerate(fixed, len(moving)) if len(x) > 1)
                parts = program.parts(2 ** len(moving) - 1, batched)
                _, same_each_step = parts.shared(0, None, *moving, *fixed)
                self.inner_work = n_steps * program.cost
                self.inner_overhead = n_steps * (parts.overhead + _STEP_COST)
            results = parts.varying(*same_each_step, *moving)
            for (buffer, offset), value in zip(writes, results):
                buffer[step + offset] = value
            for history, value in zip(collected, results[len(writes) :]):
                history.append(value)
            if carried:
                updated = results[first_carried : first_carried + len(carried)]
                if any(new.shape[1:] != old.shape[1:] for new, old in zip(updated, carried)):
                    parts = None
                carried[:] = updated
            if self._info.as_while and _common(results[-1] != 0):
                return step + 1
        return n_steps


@RULES.register(Scan)
def _scan(node: Apply, known: Known) -> _Loop:
    return _Loop(node)


@RULES.register(OpFromGraph)
def _op_from_graph(node: Apply, known: Known) -> Any:
    """Most are written out beforehand, but not one that is applied to each matrix of a stack."""
    body = _Body(*inner_graph(node.op))

    def run(*inputs: Array) -> Array | list[Array]:
        parts = body.program(inputs).parts(2 ** len(inputs) - 1)
        outputs = parts.varying(*parts.shared(0, None, *inputs)[1], *inputs)
        return outputs if len(outputs) > 1 else outputs[0]

    return run
