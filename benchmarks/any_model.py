"""Measure `FrozenCCStep` beside PyMC's default steps, on models that it has no special kind for.

python benchmarks/any_model.py [--draws 1000] [--seeds 3] [--only communities ...] [--alone]

A figure is the effective sample size of the slowest quantity, from two chains, for each second of
processor time, with set-up, compiling and tuning included. Each model watches quantities that do
not depend on how its classes are labelled. Each figure is the median over the seeds, so it is one
for warm caches of compiled code.
"""

import argparse
import logging
import os
import time
import warnings
from collections.abc import Callable

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from contestants import QUIET
from scipy import special
from speed import show

import pymc_cc as cc

TUNE = 500
MODELS: dict[str, Callable[[np.random.Generator], list]] = {}
"""Each adds its variables to the current model, and returns the quantities to watch."""


def _listed(build: Callable) -> Callable:
    MODELS[build.__name__] = build
    return build


def _block_model(rng: np.random.Generator, n: int, k: int, within: float) -> list:
    first, second = np.triu_indices(n, 1)
    links = rng.binomial(1, np.where(first % k == second % k, within, 0.15))
    m, p = pm.Categorical("m", np.ones(k) / k, shape=n), pm.Beta("p", [3, 1], [1, 3])
    together = pt.eq(m[first], m[second])
    pm.Bernoulli("y", pt.switch(together, p[0], p[1]), observed=links)
    return [p, together.sum()]


@_listed
def communities(rng: np.random.Generator) -> list:
    """A block model with three clear communities."""
    return _block_model(rng, 36, 3, 0.6)


@_listed
def faint_communities(rng: np.random.Generator) -> list:
    """The same, where most nodes change sides all the time."""
    return _block_model(rng, 20, 2, 0.3)


@_listed
def raters(rng: np.random.Generator) -> list:
    """Dawid and Skene's confusion matrices."""
    item, rater = np.divmod(np.arange(120), 4)
    said = np.where(rng.random(120) < 0.7, item % 3, rng.integers(3, size=120))
    shares = pm.Dirichlet("shares", np.ones(3))
    confusion = pm.Dirichlet("confusion", 1 + 4 * np.eye(3), shape=(4, 3, 3))
    m = pm.Categorical("m", shares, shape=30)
    pm.Categorical("y", confusion[rater, m[item]], observed=said)
    return [shares, confusion]


def _image(rng: np.random.Generator, side: int, k: int, coupling: float) -> list:
    truth = np.add.outer(np.arange(side), np.arange(side)) // 7 % k
    m = pm.Categorical("m", np.ones(k) / k, shape=(side, side))
    alike = pt.eq(m[1:], m[:-1]).sum() + pt.eq(m[:, 1:], m[:, :-1]).sum()
    pm.Potential("field", coupling * alike)
    gap, noise = pm.HalfNormal("gap", 3), pm.HalfNormal("noise", 2)
    pm.Normal("y", gap * m, noise, observed=rng.normal(1.5 * truth))
    return [gap, noise, alike]


@_listed
def ising(rng: np.random.Generator) -> list:
    """A noisy picture of 20 by 20 in two shades."""
    return _image(rng, 20, 2, 0.7)


@_listed
def potts(rng: np.random.Generator) -> list:
    """One of 12 by 12 in four."""
    return _image(rng, 12, 4, 0.9)


@_listed
def second_order_chain(rng: np.random.Generator) -> list:
    """A hidden state that remembers two steps."""
    m, stay = pm.Bernoulli("m", 0.5, shape=200), pm.Beta("stay", 2, 2, shape=(2, 2))
    pm.Potential("chain", pm.logp(pm.Bernoulli.dist(stay[m[:-2], m[1:-1]]), m[2:]))
    gap = pm.HalfNormal("gap", 3)
    pm.Normal("y", gap * m, 1, observed=rng.normal(2.0 * (np.arange(200) // 4 % 2)))
    return [stay, gap, m.sum()]


@_listed
def tied_counts(rng: np.random.Generator) -> list:
    """Reported cases among the exposed, in towns of known size."""
    people = np.array([40_000, 90_000, 150_000, 60_000])
    reported, risk = pm.Beta("reported", 60, 40), pm.Beta("risk", 1, 9, shape=4)
    cases = pm.Binomial("cases", pm.Binomial("exposed", people, 0.3), risk)
    pm.Binomial("y", cases, reported, observed=rng.binomial(people, 0.002))
    return [reported, risk, cases]


@_listed
def epidemic(rng: np.random.Generator) -> list:
    """Each week's infections come from those of the two weeks before, and some are reported."""
    seen = rng.poisson(12 * 1.04 ** np.arange(40))
    m = pm.DiscreteUniform("m", 0, 500, shape=40, initval=2 * seen)
    growth, reported = pm.Gamma("growth", 4, 4), pm.Beta("reported", 30, 30)
    pm.Potential("spread", pm.logp(pm.Poisson.dist(growth * (m[:-2] + m[1:-1]) / 2 + 1), m[2:]))
    pm.Binomial("y", m, reported, observed=seen)
    return [growth, reported, m.sum()]


def _selection(rng: np.random.Generator, slab: Callable) -> list:
    x = rng.normal(size=(80, 12)) + 0.7 * rng.normal(size=(80, 1))
    y = rng.normal(x[:, :4] @ [1.0, 0.5, 0.3, 0.25])
    m = pm.Bernoulli("m", 0.3, shape=12)
    effects, noise = m * slab(x), pm.HalfNormal("noise", 2)
    pm.Normal("y", x @ effects, noise, observed=y)
    return [effects[:4], noise, m.sum()]


@_listed
def bounded_slabs(rng: np.random.Generator) -> list:
    """Variable selection where effects can only be positive."""
    return _selection(rng, lambda _: pm.HalfNormal("beta", 3, shape=12))


@_listed
def correlated_slabs(rng: np.random.Generator) -> list:
    """Variable selection under a multivariate prior."""
    return _selection(rng, lambda x: pm.MvNormal("beta", tau=x.T @ x / len(x)))


@_listed
def hidden_states(rng: np.random.Generator) -> list:
    """A sticky chain over an unknown number of levels."""
    y = rng.normal(np.repeat([0.0, 2, 0, 1, 2, 1], 10), 0.6)
    k, level = pm.DiscreteUniform("k", 1, 5, initval=5), pm.Normal("level", 1, 2, shape=5)
    m = pm.Categorical("m", np.ones(5) / 5, shape=60, initval=np.arange(60) // 12)
    steps = 0.85 * pt.eq(m[1:], m[:-1]) + 0.15 / k
    pm.Potential("chain", pt.log(steps).sum() - pt.log(k) + pt.switch(m < k, 0, -np.inf).sum())
    pm.Normal("y", level[m], 0.6, observed=y)
    return [k, level[m[::10]]]


@_listed
def change_points(rng: np.random.Generator) -> list:
    """Three breaks in no order, in counts that have four."""
    time = np.arange(150)
    m, rate = pm.DiscreteUniform("m", 0, 149, shape=3), pm.Gamma("rate", 2, 0.4, shape=4)
    by_time = rate[(time[:, None] > m).sum(1)]
    pm.Poisson("y", by_time, observed=rng.poisson(np.repeat([3, 6, 3, 6, 3], 30)))
    return [pt.sort(m), by_time[15::30]]


@_listed
def skills(rng: np.random.Generator) -> list:
    """Each answer needs two of a pupil's four skills."""
    first, second = np.triu_indices(4, 1)
    truth = rng.binomial(1, 0.6, (40, 4))
    right = rng.binomial(1, special.expit(4 * truth[:, first] * truth[:, second] - 2))
    m = pm.Bernoulli("m", pm.Beta("share", 2, 2, shape=4), shape=(40, 4))
    guess, slip = pm.Beta("guess", 1, 5), pm.Beta("slip", 1, 5)
    pm.Bernoulli("y", pt.switch(m[:, first] * m[:, second], 1 - slip, guess), observed=right)
    return [guess, slip, m.sum(0)]


def run(name: str, draws: int, seed: int, ours: bool) -> dict[str, float]:
    """Sample one model, and return its row of the table."""
    with pm.Model() as model:
        quantities = MODELS[name](np.random.default_rng(0))
        pm.Deterministic("watched", pt.concatenate([1.0 * x.ravel() for x in quantities]))
        started = time.process_time()
        step = cc.FrozenCCStep(model.discrete_value_vars, progressbar=False) if ours else None
        built = time.process_time()
        result = pm.sample(draws, tune=TUNE, chains=2, step=step, random_seed=seed, **QUIET)
    seconds = time.process_time() - started
    watched = np.moveaxis(result["posterior"]["watched"].values, -1, 0)
    size = min(np.asarray(az.ess(x)).item() for x in watched if x.std() > 0)
    if not ours:
        return {"PyMC, ESS": size, "PyMC, s": seconds}
    return {"set-up, s": built - started, "ESS": size, "s": seconds}


def race(name: str, draws: int, seed: int, alone: bool) -> dict[str, float]:
    """Run the step and, unless it is to run alone, PyMC's."""
    row = run(name, draws, seed, ours=True)
    if not alone:
        row |= run(name, draws, seed, ours=False)
        row["ratio"] = row["ESS"] / row["s"] / (row["PyMC, ESS"] / row["PyMC, s"])
    print(name, row, flush=True)
    return row


def main() -> None:
    """Run the models that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--alone", action="store_true", help="leave out PyMC's default steps")
    args = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    rows = {}
    for name in args.only:
        runs = [race(name, args.draws, seed + 1, args.alone) for seed in range(args.seeds)]
        rows[name] = pd.DataFrame(runs).median()
    table = pd.DataFrame.from_dict(rows, orient="index")
    show("Effective draws of the slowest quantity, and processor seconds", table)
    if not args.alone:
        print(f"\nRatio: least {table['ratio'].min():.2g}, median {table['ratio'].median():.2g}")


if __name__ == "__main__":
    main()
