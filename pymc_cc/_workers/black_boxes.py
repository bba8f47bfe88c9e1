"""Spread the calls of a black box over workers. All else is done here, so no number changes."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass

from pymc_cc._graph import ROW_MAP
from pymc_cc._workers.pool import Pool

_BATCHES_PER_CORE = 4  # calls may take very different times
_EXECUTOR_BATCHES = 64  # an executor does not say how many workers it has


@dataclass(frozen=True)
class _EachRow:
    """Equal for equal functions, so that a pool sends it only once."""

    function: Callable

    def __call__(self, rows: list) -> list:
        return [self.function(row) for row in rows]


@contextmanager
def spread_calls(cores: int | None, executor: Executor | None) -> Iterator[None]:
    """Hand batches of calls of the user's ops to workers, which start only if there are any."""

    def row_map(function: Callable, rows: list) -> list:
        n_batches = _BATCHES_PER_CORE * cores if cores else _EXECUTOR_BATCHES
        size = -(-len(rows) // n_batches)
        batches = [rows[start : start + size] for start in range(0, len(rows), size)]
        return [x for batch in pool.map(_EachRow(function), batches) for x in batch]

    with Pool(cores, executor) as pool:
        token = ROW_MAP.set(row_map if pool.has_workers else None)
        try:
            yield
        finally:
            ROW_MAP.reset(token)
