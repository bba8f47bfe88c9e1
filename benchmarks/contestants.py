"""Run one sampler on one problem, and time it."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from shutil import which
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from problems import Pines, Problem
from pymc.step_methods.compound import BlockedStep

import pymc_cc as cc

QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}


@dataclass
class Run:
    """One run's figures. The error is of a probability, or of a log Bayes factor."""

    error: float
    ess: float
    seconds: float
    """Spent sampling, after compiling and tuning."""
    whole_seconds: float
    draws: float = np.nan


class IdleStep(BlockedStep):
    """Does nothing, to show what pm.sample itself costs."""

    name = "idle"

    def __init__(self, vars: list, model: Any = None):
        self.vars, self.var_names = vars, [v.name for v in vars]
        self.rng = np.random.default_rng()

    def step(self, point: dict) -> tuple[dict, list[dict]]:
        """Return the point as it is."""
        return point, [{}]


class _Stopwatch:
    """Notes when tuning ends. A callback would slow every draw, so it wraps the step's hook."""

    def __init__(self, step: Any):
        self.started, self._stop_tuning = np.nan, type(step).stop_tuning.__get__(step)
        step.stop_tuning = self

    def __call__(self) -> None:
        self._stop_tuning()
        self.started = time.perf_counter()


def _score(idata: Any, problem: Problem) -> tuple[float, float]:
    m = idata["posterior"]["m"].values
    m = np.moveaxis(m.reshape(*m.shape[:2], -1), -1, 0).astype(float)
    exact = np.ravel(problem.exact)
    sizes = [np.asarray(az.ess(x, method="mean")).item() if x.std() else 1.0 for x in m[:20]]
    # ArviZ gives one brief excursion a full ESS, so cap it by what the switches can be worth.
    caps = (np.abs(np.diff(m)).sum((1, 2)) + 1) / (2 * exact * (1 - exact) + 1e-12)
    return float(np.abs(m.mean((1, 2)) - exact).max()), float(
        np.median(np.minimum(sizes, caps[:20]))
    )


def _gibbs(model: pm.Model) -> BlockedStep:
    binary = type(model["m"].owner.op).__name__ == "BernoulliRV"
    return (pm.BinaryGibbsMetropolis if binary else pm.CategoricalGibbsMetropolis)([model["m"]])


def default_steps(model: pm.Model) -> list:
    """What pm.sample picks by itself: Gibbs for the index, and NUTS."""
    return [_gibbs(model), pm.NUTS(model.continuous_value_vars)]


def metropolis_steps(model: pm.Model) -> list:
    """Metropolis for each parameter. On the index it would step outside the support."""
    return [_gibbs(model), *(pm.Metropolis([v]) for v in model.continuous_value_vars)]


class InPyMC:
    """A contestant that runs inside pm.sample. Its steps are built once, and timed as set-up."""

    def __init__(
        self, problem: Problem, build: Callable[[pm.Model], list], draws: int, tune: int = 500
    ):
        self.problem, self.draws, self.tune = problem, draws, tune
        start = time.perf_counter()
        with problem.model as model:
            self.steps = build(model)
        self._setup_seconds = time.perf_counter() - start
        self._watch = _Stopwatch(self.steps[0])

    def sample(self, seed: int) -> tuple[Any, float, float]:
        """Return the result, the seconds after tuning, and the whole seconds."""
        for step in self.steps:
            step.tune = True
        start = time.perf_counter()
        idata = pm.sample(
            self.draws,
            tune=self.tune,
            chains=1,
            step=self.steps,
            model=self.problem.model,
            random_seed=seed,
            **QUIET,
        )
        end = time.perf_counter()
        return idata, end - self._watch.started, end - start + self._setup_seconds

    def __call__(self, seed: int) -> Run:
        idata, seconds, whole = self.sample(seed)
        if isinstance(self.steps[0], IdleStep):
            return Run(np.nan, self.draws, seconds, whole, self.draws)
        return Run(*_score(idata, self.problem), seconds, whole, self.draws)


def our_bayes_factor(sampler: InPyMC, pines: Pines, seed: int) -> Run:
    """Sample, then estimate. As for the peers, the time after tuning includes the estimate."""
    idata, seconds, whole = sampler.sample(seed)
    start = time.perf_counter()
    factor = cc.bayes_factor(idata, "m", 1, 0, model=sampler.problem.model)
    estimating = time.perf_counter() - start
    return Run(
        factor.log - pines.log_bayes_factor, np.nan, seconds + estimating, whole + estimating
    )


def nutpie_runner(problem: Problem, draws: int) -> Callable[[int], Run] | None:
    """NUTS by nutpie, on a model with the index summed out."""
    if find_spec("nutpie") is None:
        return None
    import nutpie

    start = time.perf_counter()
    compiled = nutpie.compile_pymc_model(problem.model)
    compiling = time.perf_counter() - start

    def run(seed: int) -> Run:
        start = time.perf_counter()
        idata = nutpie.sample(
            compiled, draws=draws, tune=500, chains=1, cores=1, seed=seed, progress_bar=False
        )
        seconds = time.perf_counter() - start
        return Run(*_score(idata, problem), seconds, seconds + compiling, draws)

    return run


def smc_bayes_factor(models: list[pm.Model], pines: Pines, seed: int) -> Run:
    """Sequential Monte Carlo on each model. Compiling is timed by a run with few particles."""

    def evidence(draws: int) -> tuple[float, float]:
        start, found = time.perf_counter(), []
        for model in models:
            idata = pm.sample_smc(draws, chains=1, model=model, random_seed=seed, **QUIET)
            stages = np.hstack(
                idata["sample_stats"]["log_marginal_likelihood"].values.ravel()
            ).astype(float)
            found.append(stages[np.isfinite(stages)][-1])
        return found[1] - found[0], time.perf_counter() - start

    overhead, (log_factor, seconds) = evidence(20)[1], evidence(4000)
    return Run(
        log_factor - pines.log_bayes_factor, np.nan, max(seconds - overhead, seconds / 10), seconds
    )


def in_r(job: str, n_seeds: int, pines: Pines) -> list[Run]:
    """Run a job of peers.R. The error field holds the estimate itself; no runs means no R."""
    if which("Rscript") is None:
        return []
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "pines.csv"
        pd.DataFrame({"y": pines.y, "x": pines.x[0], "z": pines.x[1]}).to_csv(data, index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), job, n_seeds, data, pines.prior]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    if done.returncode and "no package called" not in done.stderr:
        raise RuntimeError(done.stderr)
    return [
        Run(*map(float, line.replace("NA", "nan").split(","))) for line in done.stdout.splitlines()
    ]
