"""Measure Bayes factors of multilevel models beside nutpie with a bridge, and SMC, on one core.

python benchmarks/hierarchical.py [pairs] [step] [growth] [coverage] [--seeds 3] [--only NAME ...]
"""

import argparse
import logging
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from multilevel_pairs import PAIRS, Pair, simulated
from scipy import stats
from speed import show

import pymc_cc as cc
from pymc_cc._model import Index, Target, read_draws, read_model
from pymc_cc._numerics import bridge
from pymc_cc._results import groups_of


def ours(models: list[pm.Model], seed: int) -> float:
    found = cc.compare(dict(enumerate(models)), random_seed=seed, progressbar=False)
    return found.bayes_factor(1, 0).log


def _normal_bridge(model: pm.Model, idata: object, seed: int) -> float:
    """Bridge to a normal fitted to half of the draws, as R's bridgesampling does by default."""
    graph = read_model(model)
    target = Target(graph, Index(graph, []), list(graph.parameters))
    z = read_draws(target, groups_of(idata), "the model").z
    first, second = np.concatenate(z[:, :500]), np.concatenate(z[:, 500:])
    normal = stats.multivariate_normal(first.mean(0), np.cov(first.T), allow_singular=True)

    def log_weights(x: np.ndarray) -> np.ndarray:
        return target.log_density(target.index.initial[None], x) - normal.logpdf(x)

    fresh = normal.rvs(len(second), random_state=seed).reshape(second.shape)
    return bridge(log_weights(fresh), log_weights(second).reshape(len(z), -1)).log_mean


def nutpie_and_bridge(models: list[pm.Model], seed: int) -> float:
    options = {"chains": 4, "cores": 1, "random_seed": seed, "progressbar": False}
    found = [
        _normal_bridge(model, pm.sample(model=model, nuts_sampler="nutpie", **options), seed)
        for model in models
    ]
    return found[1] - found[0]


def smc(models: list[pm.Model], seed: int) -> float:
    found = []
    for model in models:
        idata = pm.sample_smc(
            1000, chains=1, cores=1, model=model, random_seed=seed, progressbar=False,
            compute_convergence_checks=False,
        )  # fmt: skip
        stages = np.hstack(idata["sample_stats"]["log_marginal_likelihood"].values.ravel())
        found.append(np.asarray(stages, float)[np.isfinite(np.asarray(stages, float))][-1])
    return found[1] - found[0]


def processor_seconds() -> float:
    """Count worker processes and compilers too."""
    return sum(os.times()[:4])


def timed(method: Callable, pair: Pair, n_seeds: int) -> tuple[float, float]:
    """Return the root mean square error, and the mean seconds with compiling included."""
    start, errors = processor_seconds(), []
    for seed in range(1, n_seeds + 1):
        errors.append(method([pair.model(0), pair.model(1)], seed) - pair.log_bayes_factor)
    return float(np.sqrt(np.mean(np.square(errors)))), (processor_seconds() - start) / n_seeds


def pairs(args: argparse.Namespace) -> None:
    peers = {"bridge": nutpie_and_bridge} | ({"SMC": smc} if args.smc else {})
    for name in args.only or PAIRS:
        rows = {
            label: timed(x, PAIRS[name], args.seeds) for label, x in {"ours": ours, **peers}.items()
        }
        table = pd.DataFrame(rows, ["RMS error", "seconds"]).T
        loss = table["RMS error"] ** 2 * table["seconds"]
        show(name, table.assign(**{"squared error × seconds, over ours": loss / loss["ours"]}))


def step(args: argparse.Namespace) -> None:
    rows = {}
    for name in args.only or PAIRS:
        with PAIRS[name].model():
            start = time.process_time()
            idata = pm.sample(
                step=cc.FrozenCCStep(["m"], progressbar=False), chains=2, cores=1, random_seed=1,
                progressbar=False, compute_convergence_checks=False,
            )  # fmt: skip
            found = cc.bayes_factor(idata, "m", 1, 0)
        ess = float(az.ess(idata["posterior"]["m"].values.astype(float), method="mean"))
        error = found.log - PAIRS[name].log_bayes_factor
        rows[name] = error, found.log_mcse, ess / 2000, time.process_time() - start
    show("The step", pd.DataFrame(rows, ["error", "mcse", "ESS for each draw", "seconds"]).T)


def growth(args: argparse.Namespace) -> None:
    rows = {}
    for n_groups in (500, 5000):
        model, _ = simulated("poisson", n_groups)
        tracemalloc.start()
        found = cc.compare(
            {"a": model, "b": model}, random_seed=1, progressbar=False, precision=0.1
        )
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        integral, start = found._findings.entries["a"].estimator.integral, time.process_time()
        integral.draw(len(integral.log_weights) + 500, np.random.default_rng(0))
        rows[n_groups] = (time.process_time() - start) * 2, integral.quality.share, peak
    show("Poisson groups", pd.DataFrame(rows, ["ms for a weight", "share", "peak MB"]).T)


def coverage(args: argparse.Namespace) -> None:
    rows = {}
    for family in ("normal", "poisson"):
        model, log_evidence = simulated(family, 200)
        exact = log_evidence()
        runs = [
            cc.evidence(model, random_seed=seed, progressbar=False, precision=0.035)
            for seed in range(100)
        ]
        scores = np.array([(run.log - exact) / run.log_mcse for run in runs])
        n_warned = sum(bool(run.problems) for run in runs)
        rows[family] = np.mean(np.abs(scores) <= 1.96), scores.mean(), float(n_warned)
    show("100 seeds", pd.DataFrame(rows, ["coverage", "mean z", "warned"]).T)


def main() -> None:
    sections = {section.__name__: section for section in (pairs, step, growth, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {list(sections)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", choices=list(PAIRS))
    parser.add_argument("--smc", action="store_true", help="also run pm.sample_smc, which is slow")
    args = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    for name in args.sections or sections:
        sections[name](args)


if __name__ == "__main__":
    main()
