"""Do jobs that come in stages, here or on workers, and keep what an interrupt leaves of them."""

import gc
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from pymc_cc._display import FitProgress, logger
from pymc_cc._graph import restart_work_counts
from pymc_cc._workers import Pool, check_workers, cores_by_default, start_method

# Unless told otherwise we work alone for so many seconds, a few times what workers take to start.
_PATIENCE = {"fork": 3.0, "loky": 20.0}
_FEWEST_TO_SPREAD = 3  # fewer jobs are better off with a running estimate
_FROZEN_BY_PYTHON = 10_000  # objects; if more are frozen, the program has done it

_INTERRUPTED = "The run was interrupted"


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


def _finish(job: J) -> J:
    while not job.is_done:
        _advance(job, FitProgress(False))
    return job


@contextmanager
def _old_objects_set_aside() -> Iterator[None]:
    """Hide PyMC's objects from the garbage collector, whose scans take a tenth of the time."""
    is_ours = gc.get_freeze_count() < _FROZEN_BY_PYTHON
    if is_ours:
        gc.freeze()
    try:
        yield
    finally:
        if is_ours:
            gc.unfreeze()


@dataclass(frozen=True)
class Workers:
    """The user's choice of where the work is done. It does not change the numbers."""

    cores: int | None = None
    executor: Any = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        check_workers(self.cores, self.executor)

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
                    run.on(None, self.executor)
                elif self.cores is None:
                    run.wherever_it_pays()
                else:
                    run.on(int(self.cores))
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
        self.here(until=time.monotonic() + _PATIENCE[start_method()])
        try:
            self.on(cores_by_default())
        except (OSError, NotImplementedError) as error:
            logger.info("No workers could be started (%s).", error)
        self.outcome.cause, self.lost = "", set()

    def on(self, cores: int | None, executor: Any = None) -> None:
        """Hand out the jobs. One that cannot be pickled is left pending."""
        jobs = {key: self.outcome.jobs[key] for key in self.pending()}
        with Pool(cores and min(cores, max(len(jobs), 1)), executor) as pool:
            if not pool.has_workers:
                return
            self._show()
            for key, job in pool.results(_finish, jobs):
                self.outcome.jobs[key] = job
                self._show()
            self.lost = set(pool.lost)
            self.outcome.cause = next(iter(pool.lost.values()), "")

    def _show(self) -> None:
        jobs = self.outcome.jobs.values()
        self.progress.activity = self.activity
        self.progress.show(sum(job.is_done for job in jobs), len(jobs), "done")
