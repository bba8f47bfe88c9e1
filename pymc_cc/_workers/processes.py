"""Worker processes of our own, which need no ``__main__`` guard and end with their parent."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from loky.backend import get_context

_MOST_BY_DEFAULT = 8  # each worker needs memory of its own
_WATCH_EVERY = 0.5  # seconds


def start_method() -> str:
    """Fork where PyMC does, since that costs nothing. Neither method runs the script again."""
    return "fork" if sys.platform == "linux" and "jax" not in sys.modules else "loky"


def cores_by_default() -> int:
    """Count the cores to use. A process that is itself somebody's worker keeps to one."""
    if multiprocessing.parent_process():
        return 1
    available = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(len(available) or os.cpu_count() or 1, _MOST_BY_DEFAULT)


def _end_with(parent_id: int) -> None:
    parent = multiprocessing.parent_process()
    if sys.platform == "win32" and parent is not None:
        parent.join()
    else:
        while os.getppid() == parent_id:  # an orphan gets another parent
            time.sleep(_WATCH_EVERY)
    os._exit(1)


def _start_worker(parent_id: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what an interrupt means
    threading.Thread(target=_end_with, args=[parent_id], daemon=True).start()


@contextmanager
def own_processes(n_workers: int) -> Iterator[Executor]:
    """Start workers, and kill them if the block is left by an error or an interrupt."""
    others = set(multiprocessing.active_children())
    # loky only starts them. Its executor replaces a worker that has grown by 300 MB, as one does
    # that is sent large data.
    context = (
        multiprocessing.get_context("fork") if start_method() == "fork" else get_context("loky")
    )
    executor = ProcessPoolExecutor(n_workers, context, _start_worker, (os.getpid(),))
    try:
        with warnings.catch_warnings():
            # Python warns of any thread, but those of BLAS and of notebooks are safe to fork.
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            executor.submit(int)
        yield executor
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise
    finally:
        executor.shutdown(cancel_futures=True)
