"""A worker behaves like the user's own process, and is sent large data once."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

from pymc_cc._workers import Pool

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="workers must inherit the test"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning"),
]
HOME = os.getpid()
DATA = np.random.default_rng(0).normal(size=(100_000, 2))
SCALE = 1


def spread(function, arguments):
    with Pool(2) as pool:
        return pool.map(function, arguments)


class Counting(Executor):
    """Two processes, and the number of large messages that went to them and back."""

    def __init__(self):
        self.processes, self.n_large = ProcessPoolExecutor(2, get_context("fork")), 0

    def count(self, x):
        self.n_large += len(pickle.dumps(x)) > 50_000

    def submit(self, function, *arguments):
        self.count(arguments)
        future = self.processes.submit(function, *arguments)
        future.add_done_callback(lambda done: self.count(done.result()))
        return future

    def shutdown(self, *_, **__):
        self.processes.shutdown()


def slowly(x):
    time.sleep(0.02)
    return x


def test_data_that_models_share_go_once_to_each_worker_and_never_come_back():
    def regression():
        with pm.Model(coords={"row": range(20_000)}) as model:
            mean = pm.Normal("b") * pm.Data("x", DATA[:20_000, 0], dims="row")
            pm.Normal("y", mean, observed=DATA[:20_000, 1], dims="row")
        return model

    with Counting() as executor, Pool(executor=executor) as pool:
        models = pool.map(slowly, [regression() for _ in range(20)])
    assert executor.n_large <= 5  # and not 40; a delivery may go to the wrong worker
    first, second = (model["x"].get_value(borrow=True) for model in models[:2])
    assert (first == DATA[:20_000, 0]).all() and not np.shares_memory(first, second)
    assert models[0].coords["row"] == tuple(range(20_000))


class Density:
    """A large function that counts how often each copy of it is called."""

    def __init__(self):
        self.data, self.n_calls = DATA, 0

    def __call__(self, row):
        self.n_calls += 1
        return slowly(self.data[row, 0]), os.getpid(), self.n_calls


def test_a_large_function_is_sent_and_unpickled_once_for_many_maps():
    density = Density()
    with Counting() as executor, Pool(executor=executor) as pool:
        found = [x for start in (0, 10, 20) for x in pool.map(density, range(start, start + 10))]
    values, workers, n_calls = zip(*found)
    assert values == tuple(DATA[:30, 0]) and HOME not in workers
    assert len(set(zip(workers, n_calls))) == 30
    assert executor.n_large <= 5


def test_filters_decide_in_the_worker_what_they_decide_here():
    class Unsolved(UserWarning):
        pass

    def solve(category):
        try:
            warnings.warn("no solution", category, stacklevel=1)
        except category:
            return "raised", os.getpid() == HOME
        return "went on", os.getpid() == HOME

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", Unsolved)
        warnings.filterwarnings("default", "no sol", FutureWarning, module=__name__)
        found = spread(solve, [Unsolved, UserWarning, FutureWarning, FutureWarning])
    assert found == [("raised", False)] + [("went on", False)] * 3
    assert [x.category for x in caught] == [FutureWarning]


def test_numpys_handling_of_errors_reaches_workers_that_are_running():
    with Pool(2) as pool:
        with np.errstate(divide="ignore"):
            assert pool.map(np.log, [0.0]) == [-np.inf]
        with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
            pool.map(np.log, [0.0])


def only_at_home():
    if os.getpid() != HOME:
        raise OSError("no licence")


class Licensed:
    def __reduce__(self):
        return only_at_home, ()


class Fussy(Exception):
    """It can be pickled, but not unpickled."""

    def __reduce__(self):
        return int, ("no number",)


def test_what_cannot_travel_either_way_is_done_here():
    def job(x):
        if x == "raise":
            raise Fussy("bad model")
        result = threading.Lock() if x == "lock" else Fussy() if x == "fussy" else None
        return os.getpid() == HOME, result

    found = spread(job, ["plain", threading.Lock(), Licensed(), "lock", "fussy"])
    assert [is_home for is_home, _ in found] == [False, True, True, True, True]
    with pytest.raises(Fussy, match="bad model"):
        spread(job, ["raise"])
    lock = threading.Lock()
    assert spread(lambda x: (x, lock.locked()), [1]) == [(1, False)]


@pytest.mark.parametrize("in_threads", [False, True])
def test_the_users_classes_are_left_alone(in_threads, monkeypatch):
    class Solver:
        def scale(self):
            return SCALE

    with ThreadPoolExecutor(1) as threads, Pool(*(None, threads) if in_threads else [2]) as pool:
        (copy,) = pool.map(slowly, [Solver()])
    monkeypatch.setitem(globals(), "SCALE", 2)
    assert type(copy) is Solver and Solver().scale() == 2


def test_a_worker_that_dies_is_reported_and_one_core_then_serves():
    def job(x):
        return x if os.getpid() == HOME else os._exit(1)

    with pytest.raises(RuntimeError, match="A worker failed .* cores=1"):
        spread(job, [1])
    with Pool(1) as pool:
        assert pool.map(job, [1]) == [1]


PARENT = """
import os, time
from pymc_cc._workers import Pool

def job(_):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(60)

with Pool(2) as pool:
    pool.map(job, range(2))
"""


def is_running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.long
def test_busy_workers_end_when_their_parent_is_killed():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE) as parent:
        left = [int(parent.stdout.readline()) for _ in range(2)]
        parent.kill()
    for _ in range(200):
        if left := list(filter(is_running, left)):
            time.sleep(0.1)
    for process in left:
        os.kill(process, signal.SIGKILL)
    assert not left
