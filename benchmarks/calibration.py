"""Are the error bars honest? Repeat many seeds on models with exact answers.

python benchmarks/calibration.py [--seeds 100] [--jobs 2]
"""

import argparse
import logging
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_cc as cc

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
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    options = {
        "tune": 50,
        "chains": 2,
        "cores": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    with pm.Model():
        steps, exact, prior_odds = build()
        draws = 400 if len(steps) > 1 else 1000
        runs = (
            pm.sample(draws, step=steps, random_seed=seed, **options) for seed in range(n_seeds)
        )
        return np.array([_estimates(idata, exact, prior_odds) for idata in runs], float)


def main() -> None:
    """Print both tables as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        results = pool.map(partial(repeat, n_seeds=args.seeds), [*GOOD, *BAD.values()])
        print("| Model | Probability covered | Bayes factor covered | Runs with a warning |")
        print("|---" * 4 + "|")
        for build, found in zip(GOOD, results):
            covered = (np.abs(found[..., 0]) <= 1.96).mean(0)
            print(
                f"| {build.__name__} | {covered[0]:.0%} | {covered[1]:.0%} | "
                f"{found[..., 1].max(1).mean():.0%} |",
                flush=True,
            )
        print("\n| Pseudo-prior | Estimates wrong by over 4 mcse | Of those, with a warning |")
        print("|---" * 3 + "|")
        totals = np.zeros(2, int)
        for name, found in zip(BAD, results):
            wrong = np.abs(found[..., 0]) > 4
            totals += (counts := (wrong.sum(), int(found[..., 1][wrong].sum())))
            print(f"| {name} | {counts[0]} | {counts[1]} |", flush=True)
        print(f"| all | {totals[0]} | {totals[1]} ({totals[1] / max(totals[0], 1):.1%}) |")


if __name__ == "__main__":
    main()
