"""Spreading the models over processes changes no number, and loses only what it must."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from distributed import Client
from models import X, Y, linear_evidence
from threadpoolctl import threadpool_info

import pymc_cc as cc
from pymc_cc._comparison import measuring, workers

QUIET = {"random_seed": 1, "progressbar": False}
forks = pytest.mark.skipif(sys.platform != "linux", reason="workers must inherit the test")


def regression(width):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, width) * X, observed=Y)
    return model


def models():
    return {name: regression(width) for name, width in {"narrow": 1, "mid": 2, "wide": 4}.items()}


def sensitivity(comparison, **options):
    priors = {"near": {"b": pm.Normal.dist(0, 1.5)}, "far": {"b": pm.Laplace.dist(-3, 0.01)}}
    return cc.prior_sensitivity(comparison, "narrow", "wide", priors, **QUIET, **options)


@pytest.fixture(scope="module")
def alone():
    return cc.compare(models(), cores=1, draws=50, **QUIET)


def test_two_cores_give_the_numbers_of_one(alone):
    found = cc.compare(models(), cores=2, **QUIET)
    assert found.table.equals(alone.table) and not multiprocessing.active_children()
    row = found.table.loc["mid"]
    assert abs(row["log_evidence"] - linear_evidence(Y, [X])) <= 4.5 * row["log_mcse"] + 1e-9


@pytest.mark.long
def test_so_do_threads_other_priors_and_a_pickled_copy(alone):
    with ThreadPoolExecutor(2) as threads:
        assert cc.compare(models(), executor=threads, **QUIET).table.equals(alone.table)
    copy = pickle.loads(pickle.dumps(alone))
    table = sensitivity(alone, cores=1)
    assert table["refitted"]["far"] and sensitivity(copy, cores=2).equals(table)
    assert repr(copy) == repr(alone)
    assert copy.posteriors["mid"]["posterior"]["b"].equals(
        alone.posteriors["mid"]["posterior"]["b"]
    )


@pytest.mark.long
def test_so_does_a_dask_cluster(alone):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* in use")
        client = Client(n_workers=2, **options)
    with client:
        found = cc.compare(models(), executor=client.get_executor(), **QUIET)
        table = sensitivity(found, executor=client.get_executor())
        assert all(client.run(lambda: "pymc_cc" in sys.modules).values())
        with pytest.raises(TypeError, match=r"client.get_executor\(\)"):
            cc.compare(models(), executor=client)
    assert found.table.equals(alone.table) and table.equals(sensitivity(alone, cores=1))


@forks
@pytest.mark.parametrize("cause", ["A worker failed", "The run was interrupted"])
def test_finished_models_are_kept_and_the_others_named(alone, monkeypatch, tmp_path, cause):
    advance, show, parent = measuring.Measurement.advance, workers._Run._show, os.getpid()

    def noting_the_others(self):
        if len(self.pending()) == 1:
            (tmp_path / "done").touch()
        show(self)

    def failing(self, progress):
        while "wide" in self.label:
            if (tmp_path / "done").exists():
                if "worker" in cause:
                    os._exit(1)
                os.kill(parent, signal.SIGINT)
                time.sleep(60)
            time.sleep(0.05)
        advance(self, progress)

    monkeypatch.setattr(measuring.Measurement, "advance", failing)
    monkeypatch.setattr(workers._Run, "_show", noting_the_others)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(cc.UnreliableEstimateWarning, match=rf"{cause}.*\['wide'\]"):
        found = cc.compare(models(), cores=2, **QUIET)
    signal.signal(signal.SIGINT, previous)
    assert found.bayes_factor("mid", "narrow") == alone.bayes_factor("mid", "narrow")
    assert found.table["probability"].sum() == pytest.approx(1)
    assert np.isnan(found.table["probability"]["wide"]) and not multiprocessing.active_children()
    with pytest.raises(ValueError, match=r"\['wide'\] were not measured"):
        cc.inclusion_bayes_factors(found)


@dataclass
class Probe:
    """A job that notes where it ran."""

    baggage: object = None
    process: int = 0
    n_threads: int = 0

    @property
    def is_done(self):
        return bool(self.process)

    def advance(self, progress):
        self.process = os.getpid()
        self.n_threads = max(x["num_threads"] for x in threadpool_info())
        if self.baggage == "warn":
            warnings.warn("from afar", UserWarning, stacklevel=1)
        if self.baggage == "raise":
            raise ValueError("bad model")


def run_elsewhere(probes, **options):
    done = workers.Workers(**options).run(dict(enumerate(probes)), "").jobs.values()
    assert all(probe.n_threads == 1 for probe in done)
    return [probe.process != os.getpid() for probe in done]


@forks
def test_by_default_workers_are_called_in_only_for_long_work(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    assert run_elsewhere([Probe() for _ in range(3)]) == [False] * 3
    monkeypatch.setitem(workers._PATIENCE, "fork", 0)
    unpicklable = Probe(threading.Lock())
    assert run_elsewhere([Probe(), Probe(), unpicklable, Probe()]) == [False, True, False, True]


@forks
def test_warnings_and_errors_come_back():
    with pytest.warns(UserWarning, match="from afar"):
        assert run_elsewhere([Probe("warn"), Probe()], cores=2) == [True, True]
    with pytest.raises(ValueError, match="bad model"):
        run_elsewhere([Probe("raise"), Probe()], cores=2)
    with pytest.raises(ValueError, match="positive integer"):
        cc.compare(models(), cores=0)


SCRIPT = """
import sys, types, warnings
import numpy as np, pymc as pm, pymc_cc as cc, pytensor.tensor as pt
from pytensor.compile.ops import wrap_py

class Unsolved(UserWarning):
    pass

@wrap_py([pt.dscalar], [pt.dscalar])
def solver(b):
    calls_here.append(1)
    try:
        if b > 1:
            warnings.warn("no solution", Unsolved)
    except Unsolved:
        return np.asarray(-np.inf)
    return np.asarray(-((b - 1) ** 2))

models, calls_here = {}, []
for width in (1, 2):
    with pm.Model() as models[width]:
        pm.Potential("y", solver(pm.Normal("b", 0, width)))
warnings.simplefilter("error", Unsolved)
options = {"random_seed": 1, "progressbar": False, "precision": 0.05}
sys.modules["jax"] = types.ModuleType("jax")  # with which a process must not fork
spread = cc.compare(models, cores=2, **options).table
del sys.modules["jax"]
print(not calls_here, spread.equals(cc.compare(models, cores=1, **options).table))
"""


@pytest.mark.long
def test_new_processes_take_a_scripts_solver_and_filters_and_need_no_main_guard(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.stdout == "True True\n", done.stderr
