"""Are the error bars honest? Repeat many seeds on models with exact answers.

python benchmarks/calibration.py [--seeds 100] [--jobs 2] [--tables small bad large chains]
"""

import argparse
import logging
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import NamedTuple

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import markov_chains
import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_cc as cc

logging.getLogger("pymc").setLevel(logging.CRITICAL)

Case = tuple[list, float, float]
"""The steps, the exact P(m = 1) and the prior odds. The model is the one in context."""


def _even(log_evidence: list[float], steps: list | None = None) -> Case:
    return (
        steps or [cc.FrozenCCStep(["m"], progressbar=False)],
        special.softmax(log_evidence)[1],
        1.0,
    )


def _normal_evidence(y: np.ndarray, covariance: np.ndarray) -> float:
    return stats.multivariate_normal.logpdf(y, cov=covariance)


def squared(**options: object) -> Case:
    """The paper's second example."""
    z = pm.Normal("z", pt.as_tensor(problems.CENTRES)[pm.Bernoulli("m", 0.75)], problems.SPREAD)
    pm.Normal("x", z**2, problems.NOISE, observed=0.4)
    return [cc.FrozenCCStep(["m"], **options)], 0.75, 3.0


def vague_regressions() -> Case:
    """Two regressions with BUGS-style priors."""
    data = problems.Pines()
    y, x = stats.zscore(data.y), stats.zscore(data.x, axis=1)
    m, b, tau = (
        pm.Bernoulli("m", 0.5),
        pm.Normal("b", 0, 100, shape=2),
        pm.Gamma("tau", 1e-4, 1e-4, shape=2),
    )
    pm.Normal("y", b[m] * pt.as_tensor(x)[m], tau=tau[m], observed=y)
    taus = np.geomspace(0.5, 100, 300)
    grids = [
        [
            _normal_evidence(y, 1e4 * np.outer(c, c) + np.eye(42) / t) + 1e-4 * (np.log(t) - t)
            for t in taus
        ]
        for c in x
    ]
    return _even(special.logsumexp(grids, 1))


def funnel() -> Case:
    """Eight centred group effects whose spread may be near zero."""
    y = np.random.default_rng(1).normal(0.5, 1.1, 8)
    theta = pm.Normal(
        "theta", pm.Bernoulli("m", 0.5) * pm.Normal("mu"), pm.HalfCauchy("tau", 2), shape=8
    )
    pm.Normal("y", theta, 1, observed=y)
    taus = np.geomspace(1e-6, 100, 400)
    grids = [[_normal_evidence(y, k + (1 + t**2) * np.eye(8)) for t in taus] for k in (0, 1)]
    return _even(
        special.logsumexp(grids + stats.halfcauchy.logpdf(taus, scale=2) + np.log(taus), 1)
    )


def _by_quadrature(curve: Callable, noise: float) -> Case:
    z = pm.Normal("z", 0, 3)
    pm.Normal("y", pt.switch(pm.Bernoulli("m", 0.5), curve(z, pt), z), noise, observed=4.0)
    grid = np.linspace(-20, 20, 400_001)
    return _even(
        np.log(
            [
                stats.norm.pdf(grid, 0, 3) @ stats.norm.pdf(4, x, noise)
                for x in (grid, curve(grid, np))
            ]
        )
    )


def many_modes() -> Case:
    """One value has a dozen narrow modes, and the other has one."""
    return _by_quadrature(lambda z, xp: 5 * xp.sin(2 * z), 0.05)


def skew() -> Case:
    """A posterior with a cliff on one side and the prior's tail on the other."""
    return _by_quadrature(lambda z, xp: 4 * xp.tanh(3 * z), 0.3)


def shared_scale() -> Case:
    """Another step moves the parent of both effects, so the weights are conditional."""
    y, x = np.array([1.9, 0.4, 2.6, 1.1]), np.array([[1, 1, 1, 1], [1, 0.2, 1.6, 0.3]])
    m, scale = pm.Bernoulli("m", 0.5), pm.HalfNormal("scale", 2)
    pm.Normal("y", pm.Normal("effect", 0, scale, shape=2)[m] * pt.as_tensor(x)[m], 1, observed=y)
    grid = np.linspace(0.005, 12, 1200)
    grids = [
        [_normal_evidence(y, np.eye(4) + s**2 * np.outer(c, c)) - s**2 / 8 for s in grid] for c in x
    ]
    return _even(special.logsumexp(grids, 1), [cc.FrozenCCStep(["m", "effect"]), pm.Slice([scale])])


def misfit(shift: float, width: float, dim: int = 1) -> Case:
    """A standard normal posterior whose pseudo-prior is shifted or too narrow."""
    pm.Normal("z", 5 * pm.Bernoulli("m", 0.5), shape=dim)
    given = [pm.Normal.dist(shift, width, shape=dim), pm.Normal.dist(5, 1.1, shape=dim)]
    return _even([0, 0], [cc.FrozenCCStep(["m"], pseudo_priors=given)])


GOOD = [squared, vague_regressions, funnel, many_modes, skew, shared_scale]
BAD = {
    "shifted 2 SD": partial(misfit, 2, 1),
    "shifted 4 SD": partial(misfit, 4, 1),
    "width 0.6": partial(misfit, 0, 0.6),
    "width 0.4": partial(misfit, 0, 0.4),
    "width 0.15": partial(misfit, 0, 0.15),
    "shifted 1 SD, width 0.6": partial(misfit, 1, 0.6),
    "width 0.6 in 5 dimensions": partial(misfit, 0, 0.6, 5),
}


def _sample(steps: list, draws: int, tune: int, seed: int) -> object:
    quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, tune=tune, chains=2, step=steps, random_seed=seed, **quiet)


def _estimates(idata: object, exact: float, prior_odds: float) -> list[tuple[float, bool]]:
    """For the probability and the Bayes factor: the error in mcse, and whether it warned."""
    with warnings.catch_warnings(record=True) as first:
        warnings.simplefilter("always", cc.UnreliableEstimateWarning)
        probability, error = cc.model_probabilities(idata, "m").loc[1, ["probability", "mcse"]]
    with warnings.catch_warnings(action="ignore"):
        factor = cc.bayes_factor(idata, "m", 1, 0, prior_odds=prior_odds)
    factor_error = factor.log - special.logit(exact) + np.log(prior_odds)
    with np.errstate(all="ignore"):
        return [
            ((probability - exact) / error, bool(first)),
            (factor_error / factor.log_mcse, bool(factor.problems)),
        ]


def repeat(build: Callable[[], Case], n_seeds: int) -> np.ndarray:
    """Return `_estimates` for each seed, from two chains of 1,000 draws."""
    with pm.Model():
        steps, exact, prior_odds = build()
        draws = 400 if len(steps) > 1 else 1000
        runs = (_sample(steps, draws, 50, seed) for seed in range(n_seeds))
        return np.array([_estimates(idata, exact, prior_odds) for idata in runs], float)


def change_point() -> np.ndarray:
    """The day, among 80, on which a Poisson rate changed. Returns the exact probabilities."""
    y, days = np.random.default_rng(1).poisson(np.repeat([3.0, 1.8], 40)), np.arange(80)
    rates = pm.Exponential("rates", 0.5, shape=2)
    is_early = days <= pm.DiscreteUniform("m", 0, 79)
    pm.Poisson("y", pt.switch(is_early, rates[0], rates[1]), observed=y)
    sides = ((y.cumsum(), days + 1), (y.sum() - y.cumsum(), 79 - days))
    return special.softmax(
        sum(special.gammaln(total + 1) - (total + 1) * np.log(n + 0.5) for total, n in sides)
    )


def selection() -> np.ndarray:
    """Eight predictors: two that correlate at 0.95, one that is certain, and five of noise."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(8, 40))
    x[1] = 0.95 * x[0] + 0.31 * x[1]
    y = 0.6 * x[0] + 1.5 * x[2] + rng.normal(size=40)
    m = pm.Bernoulli("m", 0.3, shape=8)
    pm.Normal("y", (m * pm.Normal("beta", 0, 3, shape=8)) @ x, 1, observed=y)
    masks = np.array(list(product((0, 1), repeat=8)))
    evidence = [_normal_evidence(y, np.eye(40) + 9 * (x.T * mask) @ x) for mask in masks]
    return special.softmax(evidence + masks.sum(1) * special.logit(0.3)) @ masks


def pairs() -> np.ndarray:
    """Thirty independent pairs of an allocation and a latent value."""
    y, centres = np.linspace(-2, 2, 30), np.array([-1.0, 1.0])
    z = pm.Normal("z", pt.as_tensor(centres)[pm.Bernoulli("m", 0.5, shape=30)], 0.4)
    pm.Normal("y", z, 0.6, observed=y)
    return special.softmax(stats.norm.logpdf(y[:, None], centres, np.hypot(0.4, 0.6)), 1)[:, 1]


def _frozen() -> list:
    return [cc.FrozenCCStep(["m"], progressbar=False)]


def _one_at_a_time() -> list:
    """PyMC's own steps, which move the index and the parameters in turn."""
    model = pm.modelcontext(None)
    is_binary = model["m"].ndim > 0
    index_step = pm.BinaryGibbsMetropolis if is_binary else pm.Metropolis
    parameters = [x for x in model.free_RVs if x.name != "m"]
    return [index_step([model["m"]]), pm.Metropolis(parameters)]


class Outcome(NamedTuple):
    """One run of a large or vector index."""

    usable: bool
    covered: float
    """The share of its probabilities that are within 1.96 mcse of the truth."""
    largest_error: float
    """In mcse."""


def _outcome(idata: object, exact: np.ndarray) -> Outcome:
    with warnings.catch_warnings(action="ignore"):
        if idata["posterior"]["m"].ndim > 2:
            table = cc.inclusion_probabilities(idata, "m")
        else:
            # Values in the far tails are covered for nothing; one never visited counts as a miss.
            table = cc.model_probabilities(idata, "m").reindex(np.flatnonzero(exact > 0.005))
    errors = np.abs(table["probability"] - exact[table.index]) / table["mcse"]
    return Outcome(not table.attrs["problems"], (errors <= 1.96).mean(), errors.max())


def sampled(build: Callable[[], np.ndarray], steps: Callable[[], list], n_runs: int) -> list:
    """Return the outcomes of a PyMC model, from two chains of 1,000 draws."""
    with pm.Model():
        exact, chosen = build(), steps()
        return [_outcome(_sample(chosen, 1000, 300, seed), exact) for seed in range(n_runs)]


def simulated(chains: Callable[..., markov_chains.Runs], *arguments: object, n_runs: int) -> list:
    """Return the outcomes of a chain that is written in NumPy."""
    runs, exact = chains(n_runs, *arguments)
    return [_outcome(idata, exact) for idata in runs]


LARGE = {
    f"{build.__name__}, {name}": partial(sampled, build, steps)
    for name, steps in (("FrozenCCStep", _frozen), ("PyMC's steps", _one_at_a_time))
    for build in (change_point, selection, pairs)
}
CHAINS = {
    **{f"sticky, time {t}": partial(simulated, markov_chains.sticky, t) for t in (1, 4, 10, 30)},
    **{
        f"hidden switch, time {t}": partial(simulated, markov_chains.hidden_switch, t)
        for t in (4, 30, 300)
    },
    **{
        f"coupled at {x}, {name}": partial(simulated, markov_chains.coupled, x, conditionals)
        for name, conditionals in (("visits", False), ("conditionals", True))
        for x in (1, 2.5, 4)
    },
    **{
        f"random walk, reach {x}": partial(simulated, markov_chains.random_walk, x)
        for x in (40, 15, 5)
    },
}
_COST_OF_LARGE = 5  # these runs take seconds each, so there are fewer of them


def _heading(*titles: str) -> None:
    print(f"\n| {' | '.join(titles)} |\n{'|---' * len(titles)}|")


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def small_table(pool: ProcessPoolExecutor, n_seeds: int) -> None:
    """Print the coverage for scalar indices with few values."""
    _heading("Model", "Probability covered", "Bayes factor covered", "Runs with a warning")
    for build, found in zip(GOOD, pool.map(partial(repeat, n_seeds=n_seeds), GOOD)):
        probability, factor = (np.abs(found[..., 0]) <= 1.96).mean(0)
        warned = found[..., 1].max(1).mean()
        _row(build.__name__, f"{probability:.0%}", f"{factor:.0%}", f"{warned:.0%}")


def bad_table(pool: ProcessPoolExecutor, n_seeds: int) -> None:
    """Print how often the wrong estimates of bad pseudo-priors come with a warning."""
    _heading("Pseudo-prior", "Estimates wrong by over 4 mcse", "Of those, with a warning")
    all_wrong = all_warned = 0
    for name, found in zip(BAD, pool.map(partial(repeat, n_seeds=n_seeds), BAD.values())):
        wrong = np.abs(found[..., 0]) > 4
        n_warned = int(found[..., 1][wrong].sum())
        all_wrong, all_warned = all_wrong + wrong.sum(), all_warned + n_warned
        _row(name, wrong.sum(), n_warned)
    _row("all", all_wrong, f"{all_warned} ({all_warned / max(all_wrong, 1):.1%})")


def verdict_table(pool: ProcessPoolExecutor, cases: dict[str, Callable], n_runs: int) -> None:
    """Print how many runs are called usable, and how well the errors cover in those."""
    _heading("Sampler", "Runs", "Called usable", "Covered in those", "Largest error in those")
    jobs = {name: pool.submit(case, n_runs=n_runs) for name, case in cases.items()}
    for name, job in jobs.items():
        usable = [outcome for outcome in job.result() if outcome.usable]
        if not usable:
            _row(name, n_runs, 0, "", "")
            continue
        covered = np.mean([outcome.covered for outcome in usable])
        largest = max(outcome.largest_error for outcome in usable)
        _row(name, n_runs, len(usable), f"{covered:.0%}", f"{largest:.1f}")


TABLES = {
    "small": small_table,
    "bad": bad_table,
    "large": lambda pool, n_seeds: verdict_table(pool, LARGE, max(1, n_seeds // _COST_OF_LARGE)),
    "chains": lambda pool, n_seeds: verdict_table(pool, CHAINS, n_seeds),
}


def main() -> None:
    """Print the tables as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        for name in args.tables:
            TABLES[name](pool, args.seeds)


if __name__ == "__main__":
    main()
