"""Hold `evidence` against its targets, in processor seconds on one core.

    python benchmarks/evidence.py speed spellings calls growth coverage [--only NAME...]

speed      the time to an error of 0.05, over nutpie's to compile and fit 4 x 1,000 draws
spellings  two ways of writing one model must agree
calls      calls of a black-box likelihood for an error of 0.02, beside nautilus if installed
growth     the cost of a weight, and the memory, for ten times the groups
coverage   how often 1.96 errors cover the mean of many seeds
"""

import argparse
import inspect
import logging
import resource
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from evidence_models import MODELS, built
from pytensor.compile.ops import wrap_py

import pymc_cc as cc
from pymc_cc._evidence.fitted import FittedParts
from pymc_cc._model import read_model

TIMES = np.linspace(0, 10, 60)


def timed(function: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def evidence(model: pm.Model, seed: int = 1, **options: Any) -> cc.Evidence:
    return cc.evidence(model, random_seed=seed, progressbar=False, **options)


def has_two_spellings(name: str) -> bool:
    return "respelled" in inspect.signature(MODELS[name]).parameters


def fit_with_nutpie(model: pm.Model) -> None:
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    nutpie.sample(compiled, chains=4, cores=1, seed=1, progress_bar=False)


def speed(names: list[str]) -> None:
    ratios = []
    for name in names:
        found, ours = timed(evidence, built(name), precision=0.05)
        model = built(name)
        if model.discrete_value_vars:
            model = built(name, respelled=True)
        _, theirs = timed(fit_with_nutpie, model)
        ratios.append(ours / theirs)
        remark = "warns" * bool(found.problems)
        print(f"{name:22}{ours:6.1f} s {theirs:6.1f} s  {ratios[-1]:5.2f}  {remark}", flush=True)
    print(f"no longer than nutpie on {np.sum(np.less_equal(ratios, 1))} of {len(ratios)}")
    print(f"median ratio {np.median(ratios):.2f}, largest {max(ratios):.2f}")


def spellings(names: list[str]) -> None:
    for name in filter(has_two_spellings, names):
        first, second = (evidence(built(name, respelled=x)) for x in (False, True))
        gap, error = first.log - second.log, np.hypot(first.log_mcse, second.log_mcse)
        remark = "warns" * bool(first.problems + second.problems)
        print(f"{name:22}{gap:7.3f} ± {error:.3f}  {gap / error:5.1f} errors  {remark}", flush=True)


def lines(p: np.ndarray) -> np.ndarray:
    heights, centres, widths = np.reshape(p[2:], (-1, 3)).T[..., None]
    return p[0] + p[1] * TIMES + (heights * np.exp(-(((TIMES - centres) / widths) ** 2) / 2)).sum(0)


def decays(p: np.ndarray) -> np.ndarray:
    return p[0] * np.exp(-p[1] * TIMES) + p[2] * np.exp(-p[3] * TIMES) + p[4] + p[5] * np.sin(TIMES)


def logistic_growth(p: np.ndarray) -> np.ndarray:
    return p[0] / (1 + np.exp(-p[1] * (TIMES - p[2]))) + p[3] + p[4] * np.cos(TIMES)


def bounds_of_lines(n: int) -> tuple[list, list]:
    return [-3, -1, *[0, 0, 0.1] * n], [3, 1, *[3, 10, 1] * n]


# By name: the curve, its true parameters, and their lower and upper bounds.
BLACK_BOXES = {
    "growth, 5": (logistic_growth, [3, 1, 5, 0.5, 0.3], [0, 0, 0, -2, -1], [6, 4, 10, 2, 1]),
    "two decays, 6": (
        decays,
        [3, 1.5, 2, 0.25, 0.5, 0.3],
        [0, 0, 0, 0, -2, -1],
        [6, 4, 6, 1, 2, 1],
    ),
    "two lines, 8": (lines, [1, 0.1, 1.5, 3, 0.5, 1.2, 7, 0.4], *bounds_of_lines(2)),
    "four lines, 14": (
        lines,
        [1, 0.1, 2, 1.5, 0.3, 1.5, 4, 0.4, 2, 6, 0.3, 1.8, 8.5, 0.4],
        *bounds_of_lines(4),
    ),
}


def count_calls(name: str, curve: Callable, truth: list, lower: list, upper: list) -> None:
    y, n_calls = curve(truth) + 0.3 * np.random.default_rng(0).normal(size=len(TIMES)), 0

    def log_likelihood(p: np.ndarray) -> np.ndarray:
        nonlocal n_calls
        n_calls += 1
        return np.array(-(((y - curve(p)) / 0.3) ** 2).sum() / 2)

    with pm.Model() as model:
        box = wrap_py([pt.dvector], [pt.dscalar])(log_likelihood)
        pm.Potential("y", box(pm.Uniform("p", lower, upper)))
    found, ours, span = evidence(model, precision=0.02), n_calls, np.subtract(upper, lower)
    remark = "warns" * bool(found.problems)
    print(f"{name:16}{found.log:8.2f} in {ours:7,} calls  {remark}", flush=True)
    if find_spec("nautilus"):
        from nautilus import Sampler

        peer = Sampler(lambda u: lower + span * u, log_likelihood, n_dim=len(truth), seed=1)
        peer.run(n_eff=2500, discard_exploration=True)
        print(f"{'  nautilus':16}{peer.log_z:8.2f} in {peer.n_like:7,} calls", flush=True)


def calls(names: list[str]) -> None:
    for name, problem in BLACK_BOXES.items():
        if names == list(MODELS) or any(name.startswith(x) for x in names):
            count_calls(name, *problem)


def seconds_for_a_weight(model: pm.Model) -> float:
    graph, rng = read_model(model), np.random.default_rng(1)
    parts = FittedParts(graph, {}, graph.terms, rng)
    parts.fit(rng)
    return timed(parts.fits[0].candidates, parts.posteriors[0], rng, 200)[1] / 200


def growth(_: list[str]) -> None:
    for name in ("beta_rates", "means_and_scales", "occupied_sites"):
        small, large = (seconds_for_a_weight(built(name, n=n)) for n in (300, 3000))
        print(f"{name:22}{1e3 * small:6.2f} ms, {1e3 * large:6.2f} ms: {large / small:.1f} times")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def coverage(_: list[str], n_seeds: int = 100) -> None:
    problems = {
        "mixture": built("named_components", respelled=True),
        "item response": built("two_parameter_items", n=60, items=6),
        "occupancy": built("occupied_sites"),
    }
    for name, model in problems.items():
        found = [evidence(model, seed, precision=0.03) for seed in range(n_seeds)]
        logs, errors = np.array([(x.log, x.log_mcse) for x in found]).T
        covered = np.mean(
            np.abs(logs - np.log(np.exp(logs - logs[0]).mean()) - logs[0]) < 1.96 * errors
        )
        n_warned = sum(bool(x.problems) for x in found)
        print(
            f"{name:16}{covered:.0%} covered, mean {logs.mean():.3f}, {n_warned} warned", flush=True
        )


if __name__ == "__main__":
    sections = {x.__name__: x for x in (speed, spellings, calls, growth, coverage)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="+", choices=sections)
    parser.add_argument("--only", nargs="+", default=list(MODELS))
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    for section in arguments.sections:
        sections[section](arguments.only)
