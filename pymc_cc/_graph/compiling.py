"""Just-in-time compilation of a function that has been called often enough on small batches.

Compiling takes several seconds, and saves the cost of calling NumPy for each op. We compile once
the calls so far would have repaid it. This is the break-even rule of the ski rental problem, which
never costs more than twice the better choice. Work is counted, not timed, so that a seed repeats.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable

from pymc_cc._display import logger
from pymc_cc._graph.branches import specialised
from pymc_cc._graph.gates import with_gates_written_out
from pymc_cc._graph.program import Parts, Program
from pymc_cc._graph.rewriting import rebuild
from pymc_cc._numerics import Array

# Measured with Numba, in the units of `Program.cost`.
_PRICE, _PRICE_PER_OP = 4e9, 6e7  # of compiling
_COMPILED_CALL = 8_000
_COMPILED_OP = 0.02  # as a share of a call of NumPy, for each row
_COMPILED_ELEMENT = 3  # its loops, unlike NumPy's, seldom use vector instructions

_N_CHECKS = 20  # calls on which the two functions must agree

_chains_started = 0


def restart_work_counts() -> None:
    """Forget the work done so far. Call it when a chain starts.

    Compiled results differ in their last digits. So a chain must switch at the same draw whether
    other chains have run before it in this process or not.
    """
    global _chains_started
    _chains_started += 1


def saving_of(program: Program, parts: Parts, n_rows: int) -> int:
    """Estimate what compiling would save on one call. It repeats shared work for every row."""
    if not program.is_vectorised:
        return 0
    interpreted = parts.overhead + n_rows * parts.work
    if n_rows == 1:
        interpreted = program.overhead + program.cost
    each_row = _COMPILED_OP * program.overhead + _COMPILED_ELEMENT * program.cost
    each_row += program.matrix_reads  # which NumPy does once for all rows
    saving = int(interpreted - _COMPILED_CALL - n_rows * each_row)
    # The estimates are rough, so only a clear gain counts.
    return saving if 4 * saving > interpreted else 0


@contextmanager
def quietly() -> Iterator[None]:
    """An op that Numba lacks still works, though PyTensor warns that it is slow."""
    with warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
        warnings.simplefilter("ignore")
        yield


def numba_function(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable:
    """Return PyTensor's function for a graph. Numba compiles it on its first call."""
    # The graph has been stabilised, and more algebra could change where it gives NaN.
    mode = get_mode("NUMBA").excluding("canonicalize", "stabilize", "specialize", "scan_pushout")
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore", trust_input=True)


def _compile(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    gates: Sequence[Variable],
    bound: Mapping[Variable, Array],
    arrays: Sequence[Array],
) -> Callable:
    """Compile a loop over the rows of a batch, which serves whichever inputs have a single row."""
    outputs = specialised(with_gates_written_out(outputs, gates), bound)
    batches = [
        pt.tensor(dtype=x.type.dtype, shape=(None, *array.shape[1:]))
        for x, array in zip(inputs, arrays)
    ]
    lengths = [batch.shape[0] for batch in batches]

    def one_row(row: Variable) -> list[Variable]:
        values = [batch[pt.minimum(row, length - 1)] for batch, length in zip(batches, lengths)]
        return rebuild(outputs, {x: x.type.filter_variable(v) for x, v in zip(inputs, values)})

    results = pytensor.scan(one_row, pt.arange(pt.max(lengths)), return_updates=False)
    return numba_function(batches, results if isinstance(results, list) else [results])


def _agree(found: Array, right: Array) -> bool:
    if found.dtype != right.dtype or found.shape[1:] != right.shape[1:]:
        return False
    # Sums are taken in another order, so a small element is judged beside the largest.
    largest = np.abs(right[np.isfinite(right)].astype(float)).max(initial=0.0)
    return np.allclose(found, right, 1e-9, 1e-12 * largest, equal_nan=True)


class Compiler:
    """Counts the calls of one program, and takes them over once compiling has been repaid.

    The arguments are those of `BatchFunction`, and its program for one set of shapes.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        gates: Sequence[Variable],
        bound: Mapping[Variable, Array],
        program: Program,
    ):
        self._graph = inputs, outputs, gates, bound
        self._price = _PRICE + _PRICE_PER_OP * program.n_calls
        self._function: Callable | None = None
        self._restart()

    def _restart(self) -> None:
        self._chain = _chains_started
        self._saved = self._n_checked = 0
        self._is_dropped = False

    def is_due(self, saving: int) -> bool:
        """Count a call, and tell whether to make it through `run`."""
        if self._chain != _chains_started:
            self._restart()
        self._saved += saving
        return self._saved >= self._price and not self._is_dropped

    def run(self, arrays: Sequence[Array], interpreted: Callable) -> list[Array]:
        """Evaluate the compiled function, or the ``interpreted`` one if there is any doubt."""
        if self._n_checked < _N_CHECKS:
            right = interpreted(arrays)
            self._check(arrays, right)
            return right
        try:
            return self._call(arrays)
        except Exception:
            # Such as a failed check, for which the interpreter gives NaN in that row alone.
            return interpreted(arrays)

    def _call(self, arrays: Sequence[Array]) -> list[Array]:
        self._function = self._function or _compile(*self._graph, arrays)
        # Numba would compile again for each memory layout; copies all have the same.
        return self._function(*[x.copy() for x in arrays])

    def _check(self, arrays: Sequence[Array], right: Sequence[Array]) -> None:
        self._n_checked += 1
        try:
            with quietly():
                found = self._call(arrays)
            problem = None if all(map(_agree, found, right)) else "its results differ"
        except Exception as error:
            problem = repr(error)
        if problem is not None:
            logger.debug("A compiled function is not used: %s", problem)
            self._is_dropped = True
