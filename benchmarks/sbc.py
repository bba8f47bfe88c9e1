"""Simulation-based calibration of both steps beside NUTS, on a hierarchical model.

Draw parameters and data from the prior, sample the posterior, and rank the true values among the
draws. A correct sampler makes the ranks uniform.

python benchmarks/sbc.py [--simulations 100]
"""

import argparse
import logging
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pymc as pm
from scipy import stats

import pymc_cc as cc

GROUP, X = np.arange(24) % 4, np.linspace(-1, 2, 24)
QUANTITIES = ("m", "slope", "intercept", "spread", "offset")
N_KEPT, THINNING, N_BINS = 39, 5, 5


def ranks(step_name: str, n_simulations: int) -> np.ndarray:
    """Return the rank of each true quantity in each simulation, with ties broken at random."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    rng, found = np.random.default_rng(0), []
    with pm.Model():
        m, slope = pm.Bernoulli("m", 0.5), pm.Normal("slope", 0, 0.5)
        intercept, spread = pm.Normal("intercept"), pm.HalfNormal("spread", 0.5)
        offset = pm.Normal("offset", shape=4)
        mean = intercept + spread * offset[GROUP] + m * slope * X
        y = pm.Normal("y", mean, 1, observed=pm.Data("data", np.zeros(24)))
        steps = [getattr(cc, step_name)([m, slope, intercept]), pm.NUTS([spread, offset])]
        *truths, datasets = pm.draw(
            [m, slope, intercept, spread, offset, y], n_simulations, random_seed=rng
        )
        for i, data in enumerate(datasets):
            pm.set_data({"data": data})
            posterior = pm.sample(
                N_KEPT * THINNING, tune=90, chains=1, step=steps, random_seed=rng,
                progressbar=False, compute_convergence_checks=False,
            )["posterior"]  # fmt: skip
            draws = np.array(
                [
                    posterior[name].values[0, ::THINNING].reshape(N_KEPT, -1)[:, 0]
                    for name in QUANTITIES
                ]
            )
            truth = np.array([[np.ravel(x[i])[0]] for x in truths])
            found.append((draws < truth).sum(1) + rng.integers((draws == truth).sum(1) + 1))
    return np.array(found)


def main() -> None:
    """Print the p-value of a chi-squared test of uniformity for each step and quantity."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=100)
    steps = ["FrozenCCStep", "CarlinChibStep"]
    print(f"| Step | {' | '.join(QUANTITIES)} |\n|---{'|---' * len(QUANTITIES)}|")
    with ProcessPoolExecutor(2) as pool:
        for name, found in zip(
            steps, pool.map(partial(ranks, n_simulations=parser.parse_args().simulations), steps)
        ):
            counts = [np.bincount(x * N_BINS // (N_KEPT + 1), minlength=N_BINS) for x in found.T]
            print(f"| {name} | {' | '.join(f'{stats.chisquare(c).pvalue:.2f}' for c in counts)} |")


if __name__ == "__main__":
    main()
