"""Do independent jobs here, in processes of our own, or on the user's executor."""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Generic, Protocol, TypeVar

import cloudpickle
from threadpoolctl import threadpool_limits

from pymc_cc._display import FitProgress, logger, warn
from pymc_cc._graph import restart_work_counts

_POLL = 0.2  # seconds
# Unless told otherwise we work alone for so many seconds, a few times what workers take to start.
_PATIENCE = {"fork": 3.0, "spawn": 20.0}
_FEWEST_TO_SPREAD = 3  # fewer jobs are better off with a running estimate
_MOST_BY_DEFAULT = 8  # each worker needs memory of its own
_FROZEN_BY_PYTHON = 10_000  # objects; if more are frozen, the program has done it

_INTERRUPTED = "The run was interrupted"
_ONE_AT_A_TIME = threading.Lock()  # PyTensor is not safe to use from several threads


class Job(Protocol):
    """Work in stages. It holds its own random numbers, and can be pickled between stages."""

    @property
    def is_done(self) -> bool: ...

    def advance(self, progress: FitProgress) -> None:
        """Do the next stage."""


J = TypeVar("J", bound=Job)


@dataclass
class Outcome(Generic[J]):
    """The jobs as far as they came, and what stopped those that are not done."""

    jobs: dict[Any, J]
    cause: str = ""

    def explain(self, keys: list[Any]) -> str:
        """Say what stopped some jobs."""
        return f"{self.cause} before the work on {keys} was done."

    def check(self) -> None:
        """Raise what stopped the jobs, if anything did."""
        if unfinished := [key for key, job in self.jobs.items() if not job.is_done]:
            kind = KeyboardInterrupt if self.cause == _INTERRUPTED else RuntimeError
            raise kind(self.explain(unfinished))


def _advance(job: Job, progress: FitProgress) -> None:
    restart_work_counts()  # so that the digits do not depend on what this process did before
    job.advance(progress)


def _work(payload: bytes) -> bytes:
    """Finish a job in a worker. Return it, or what it raised, with the warnings that it gave."""
    with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        job = pickle.loads(payload)
        warnings.simplefilter("always")
        try:
            while not job.is_done:
                _advance(job, FitProgress(False))
        except Exception as error:
            error.add_note(f"In a worker:\n{traceback.format_exc()}")
            job = error
        return cloudpickle.dumps((job, [(str(x.message), x.category) for x in caught]))


@contextmanager
def _old_objects_set_aside() -> Iterator[None]:
    """Spare the garbage collector all that PyMC has loaded, which takes it a tenth of the time."""
    is_ours = gc.get_freeze_count() < _FROZEN_BY_PYTHON
    if is_ours:
        gc.freeze()
    try:
        yield
    finally:
        if is_ours:
            gc.unfreeze()


def _start_worker() -> None:
    global _ONE_AT_A_TIME
    _ONE_AT_A_TIME = threading.Lock()  # a fork may have copied it locked
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what an interrupt means


def _start_method() -> str:
    """Fork where PyMC does, since that costs nothing and does not run the script again."""
    return "fork" if sys.platform == "linux" and "jax" not in sys.modules else "spawn"


def _cores_by_default() -> int:
    """Count the cores that can be used without the risk of breaking the user's program."""
    is_script = hasattr(sys.modules["__main__"], "__file__")
    if multiprocessing.parent_process() or (is_script and _start_method() == "spawn"):
        return 1
    available = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(len(available) or os.cpu_count() or 1, _MOST_BY_DEFAULT)


@contextmanager
def _own_pool(n_workers: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context(_start_method())
    pool = ProcessPoolExecutor(n_workers, context, _start_worker)
    try:
        with warnings.catch_warnings():
            # Python warns of any thread, but those of BLAS and of notebooks are safe to fork.
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            pool.submit(int)
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Workers:
    """The user's choice of where the work is done. It does not change the numbers."""

    cores: int | None = None
    executor: Any = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        if self.cores is not None and not (isinstance(self.cores, Integral) and self.cores >= 1):
            raise ValueError(f"cores is {self.cores!r}, but must be a positive integer or None.")
        if self.executor is not None and self.cores is not None:
            raise ValueError("Pass cores or executor, not both: an executor has its own workers.")
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not "
                f"{type(self.executor).__name__}. Of a Dask client, pass client.get_executor()."
            )

    def run(self, jobs: Mapping[Any, J], activity: str) -> Outcome[J]:
        """Do the jobs. An interrupt, or a worker that dies, leaves some of them unfinished."""
        with (
            FitProgress(self.progressbar) as progress,
            threadpool_limits(1),
            _old_objects_set_aside(),
        ):
            run = _Run(Outcome(dict(jobs)), progress, activity)
            try:
                if self.executor is not None:
                    run.on(self.executor)
                elif self.cores is None:
                    run.wherever_it_pays()
                else:
                    run.on_cores(int(self.cores))
                run.here()
            except KeyboardInterrupt:
                run.outcome.cause = _INTERRUPTED
        return run.outcome


class _Run(Generic[J]):
    """One set of jobs on its way."""

    def __init__(self, outcome: Outcome[J], progress: FitProgress, activity: str):
        self.outcome, self.progress, self.activity = outcome, progress, activity
        self.lost: set[Any] = set()

    def pending(self) -> list[Any]:
        return [key for key, x in self.outcome.jobs.items() if not (x.is_done or key in self.lost)]

    def here(self, until: float = float("inf")) -> None:
        """Take the jobs in turns, so that all have a first estimate before any is sharpened."""
        while pending := self.pending():
            for key in pending:
                _advance(self.outcome.jobs[key], self.progress)
                if time.monotonic() > until:
                    return

    def wherever_it_pays(self) -> None:
        """Call in workers once the work has proved long. What they fail to do is left pending."""
        if len(self.pending()) < _FEWEST_TO_SPREAD:
            return
        self.here(until=time.monotonic() + _PATIENCE[_start_method()])
        try:
            self.on_cores(_cores_by_default())
        except (OSError, NotImplementedError) as error:
            logger.info("No workers could be started (%s).", error)
        self.outcome.cause, self.lost = "", set()

    def on_cores(self, cores: int) -> None:
        n_workers = min(cores, len(self.pending()))
        if n_workers > 1 and not multiprocessing.current_process().daemon:
            with _own_pool(n_workers) as pool:
                self.on(pool)

    def on(self, executor: Executor) -> None:
        """Hand out the jobs. One that cannot be pickled is left pending."""
        futures: dict[Future, Any] = {}
        try:
            for key in self.pending():
                try:
                    payload = cloudpickle.dumps(self.outcome.jobs[key])
                except Exception as error:
                    logger.info("%r cannot be sent to a worker (%s), so it stays.", key, error)
                    continue
                try:
                    futures[executor.submit(_work, payload)] = key
                except BrokenExecutor as error:
                    self._lose(key, error)
            self._show()
            while futures:
                # Another thread may be the one to get an interrupt, which ends no wait of ours.
                for future in wait(futures, _POLL, FIRST_COMPLETED).done:
                    self._collect(futures.pop(future), future)
                    self._show()
        except KeyboardInterrupt:
            for future in [x for x in futures if x.done()]:
                self._collect(futures[future], future)
            raise
        finally:
            for future in futures:
                future.cancel()

    def _collect(self, key: Any, future: Future) -> None:
        try:
            job, caught = pickle.loads(future.result())
        except Exception as error:
            self._lose(key, error)
            return
        if isinstance(job, Exception):
            raise job
        self.outcome.jobs[key] = job
        for message, category in caught:
            warn(message, category)

    def _lose(self, key: Any, error: Exception) -> None:
        self.lost.add(key)
        guard = "; a script needs if __name__ == '__main__'" if _start_method() == "spawn" else ""
        self.outcome.cause = f"A worker failed ({type(error).__name__}{guard})"

    def _show(self) -> None:
        jobs = self.outcome.jobs.values()
        self.progress.activity = self.activity
        self.progress.show(sum(job.is_done for job in jobs), len(jobs), "done")
