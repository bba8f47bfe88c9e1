"""Spread the calls of a function over processes of our own, or over the user's executor."""

import multiprocessing
import uuid
import warnings
from collections import ChainMap, Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import count
from numbers import Integral
from typing import Any, Self

from threadpoolctl import threadpool_limits

from pymc_cc._display import logger, warn
from pymc_cc._workers.calls import Answer, Call, CannotTravel, Missing, forget, work
from pymc_cc._workers.parcels import Parcel, Parts
from pymc_cc._workers.processes import own_processes, start_method
from pymc_cc._workers.settings import Settings

_POLL = 0.2  # seconds


def check_workers(cores: Any, executor: Any) -> None:
    """Refuse a bad choice of where the work is done."""
    if cores is not None and not (isinstance(cores, Integral) and int(cores) >= 1):
        raise ValueError(f"cores is {cores!r}, but must be a positive integer or None.")
    if executor is not None and cores is not None:
        raise ValueError("Pass cores or executor, not both: an executor has its own workers.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not "
            f"{type(executor).__name__}. Of a Dask client, pass client.get_executor()."
        )


@dataclass
class _Task:
    """A call on its way."""

    key: Any
    call: Call
    parts: Parts
    """All that it needs, of which the call holds only some."""
    missed: set[bytes] = field(default_factory=set)


class Pool:
    """Workers for a ``with`` block. Our own are started when they are first needed.

    A function is pickled when the pool first sees it, and unpickled once by each worker, so it may
    be a large object, but must not change. Arrays that several arguments hold are sent once to each
    worker too. An executor does not say which worker will take a call, so a call goes without the
    shared parts, and a worker that lacks them asks.

    Attributes
    ----------
    lost : dict
        What happened to each of the latest calls whose worker failed.

    Examples
    --------
    >>> with Pool(cores=4) as pool:
    ...     logps = pool.map(log_density, batches)
    """

    def __init__(self, cores: int | None = None, executor: Executor | None = None):
        check_workers(cores, executor)
        self._cores, self._executor, self._is_own = int(cores or 1), executor, executor is None
        self._shares_main = self._is_own and start_method() == "fork"
        self._name, self._exits, self._numbers = uuid.uuid4().hex, ExitStack(), count(1)
        self._functions: list[tuple[Callable, Parcel | None, Parts]] = []
        self._sent_at: dict[tuple[str, bytes], int] = {}
        self._shown: set[tuple] = set()
        self.lost: dict[Any, str] = {}

    def __enter__(self) -> Self:
        self._exits.callback(forget, self._name)
        return self

    def __exit__(self, *error: Any) -> None:
        self._exits.__exit__(*error)

    @property
    def has_workers(self) -> bool:
        """Whether anything can be done elsewhere. A daemon may not have children."""
        return not self._is_own or (
            self._cores > 1 and not multiprocessing.current_process().daemon
        )

    def map(self, function: Callable, arguments: Iterable) -> list:
        """Return the function of each argument, in order. What cannot travel is done here."""
        by_position = dict(enumerate(arguments))
        found = dict(self.results(function, by_position))
        for cause in self.lost.values():
            raise RuntimeError(f"{cause}. With cores=1 the work stays in this process.")
        if left := [position for position in by_position if position not in found]:
            with threadpool_limits(1):
                found |= {position: function(by_position[position]) for position in left}
        return [found[position] for position in by_position]

    def results(self, function: Callable, arguments: Mapping) -> Iterator[tuple[Any, Any]]:
        """Yield each key with its result, as it comes. An error of the function is raised.

        The calls that cannot travel are left out, and so are those that are `lost`.
        """
        self.lost = {}
        futures: dict[Future, _Task] = {}
        try:
            for task in self._tasks(function, arguments) if self.has_workers else []:
                self._submit(task, futures)
            while futures:
                # Another thread may be the one to get an interrupt, which ends no wait of ours.
                done = wait(futures, _POLL, FIRST_COMPLETED).done
                for future in sorted(done, key=lambda x: futures[x].call.number):
                    task = futures.pop(future)
                    reply = self._reply(task, future)
                    if isinstance(reply, Missing):
                        self._submit(task, futures, reply)
                    elif reply is not None:
                        yield from self._opened(task, reply)
        finally:
            for future in futures:
                future.cancel()

    def _packed(self, x: Any, parts: Parts, label: Any) -> Parcel | None:
        try:
            return Parcel.of(x, parts, self._shares_main)
        except Exception as error:
            _stays(label, repr(error))
            return None

    def _packed_function(self, function: Callable) -> tuple[Parcel | None, Parts]:
        for seen, parcel, parts in self._functions:
            if seen == function:
                return parcel, parts
        parts = {}
        self._functions.append((function, parcel := self._packed(function, parts, function), parts))
        return parcel, parts

    def _tasks(self, function: Callable, arguments: Mapping) -> list[_Task]:
        packed_function, function_parts = self._packed_function(function)
        if packed_function is None:
            return []
        parts = dict(function_parts)
        parcels = {key: x for key in arguments if (x := self._packed(arguments[key], parts, key))}
        uses = Counter(digest for parcel in parcels.values() for digest in set(parcel.arrays))
        shared = packed_function.digests | {digest for digest, n in uses.items() if n > 1}
        settings, tasks = Settings.current(), []
        for key, parcel in parcels.items():
            needed = packed_function.digests | parcel.digests
            own, common = ({x: parts[x] for x in xs} for xs in (needed - shared, needed & shared))
            # A worker that has to ask is sent the call twice, which must be worth it.
            sent = own if _size(common) > _size(own) else own | common
            call = Call(self._name, packed_function, parcel, settings, sent, set(common))
            tasks.append(_Task(key, call, parts))
        return tasks

    def _submit(self, task: _Task, futures: dict, missing: Missing | None = None) -> None:
        """Send a call, with the parts that a worker has asked for unless those are on their way."""
        if self._executor is None:
            self._executor = self._exits.enter_context(own_processes(self._cores))
        before = task.call.number
        call = task.call = task.call._replace(number=next(self._numbers))
        if missing is not None:
            wanted = [(missing.worker, digest) for digest in missing.digests]
            # Parts that were sent ahead of this call must have gone to another worker.
            if any(self._sent_at.get(x, 0) <= before for x in wanted):
                self._sent_at |= dict.fromkeys(wanted, call.number)
                task.missed |= missing.digests
                call = call._replace(parts=call.parts | {x: task.parts[x] for x in task.missed})
        try:
            futures[self._executor.submit(work, call)] = task
        except BrokenExecutor as error:
            self._lose(task, error)

    def _reply(self, task: _Task, future: Future) -> Answer | Missing | None:
        try:
            reply = future.result()
        except ImportError as error:  # the worker lacks this package
            reply = CannotTravel(repr(error))
        except Exception as error:
            self._lose(task, error)
            return None
        if isinstance(reply, CannotTravel):
            _stays(task.key, reply.reason)
            return None
        return reply

    def _lose(self, task: _Task, error: Exception) -> None:
        may_spawn = not self._is_own and isinstance(error, BrokenExecutor)
        guard = "; one that spawns needs if __name__ == '__main__' in a script" if may_spawn else ""
        self.lost[task.key] = f"A worker failed ({type(error).__name__}{guard})"

    def _opened(self, task: _Task, answer: Answer) -> Iterator[tuple[Any, Any]]:
        try:
            result, error, shown = answer.parcel.open(ChainMap(answer.parts, task.parts))
        except Exception as failure:
            _stays(task.key, repr(failure))
            return
        for text, category, file, line in shown:
            if file is None:
                warn(text, category)
            elif (text, category, file, line) not in self._shown:
                # The worker has applied the filters, some of which name the warning's own module.
                warnings.showwarning(text, category, file, line)
        self._shown.update(shown)
        if error is not None:
            raise error
        yield task.key, result


def _size(parts: Parts) -> int:
    return sum(map(len, parts.values()))


def _stays(label: Any, reason: str) -> None:
    logger.info("%r cannot go to a worker and back (%s), so it is done here.", label, reason)
