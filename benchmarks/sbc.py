"""Simulation-based calibration of both steps beside NUTS, on a hierarchical model.

Draw parameters and data from the prior, sample the posterior, and rank the true values among the
draws. A correct sampler makes the ranks uniform.

python benchmarks/sbc.py [--simulations 300] [--jobs 2]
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
PARAMETERS = ("m", "slope", "intercept", "spread", "offset")
N_KEPT, THINNING, N_BINS = 39, 5, 5


class _BlindStep(cc.FrozenCCStep):
    """The control: after a correct transition, it draws the index from the prior."""

    def step(self, point: dict) -> tuple[dict, list]:
        point, statistics = super().step(point)
        return point | {"m": np.array(self.rng.integers(2))}, statistics


STEPS = {
    "FrozenCCStep": cc.FrozenCCStep,
    "CarlinChibStep": cc.CarlinChibStep,
    "a broken step": _BlindStep,
}


def quantities(draws: dict[str, np.ndarray], data: np.ndarray) -> np.ndarray:
    """Return one element of each parameter and the misfit, which shows if data are ignored."""
    m, slope, intercept, spread, offset = (draws[x].reshape(len(draws[x]), -1) for x in PARAMETERS)
    mean = intercept + spread * offset[:, GROUP] + m * slope * X
    return np.column_stack([m, slope, intercept, spread, offset[:, 0], ((data - mean) ** 2).sum(1)])


def ranks(step_name: str, n_simulations: int) -> np.ndarray:
    """Return the rank of each true quantity in each simulation, with ties broken at random."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    rng, found = np.random.default_rng(0), []
    with pm.Model() as model:
        m, slope = pm.Bernoulli("m", 0.5), pm.Normal("slope", 0, 0.5)
        intercept, spread = pm.Normal("intercept"), pm.HalfNormal("spread", 0.5)
        offset = pm.Normal("offset", shape=4)
        mean = intercept + spread * offset[GROUP] + m * slope * X
        y = pm.Normal("y", mean, 1, observed=pm.Data("data", np.zeros(24)))
        steps = [STEPS[step_name]([m, slope, intercept]), pm.NUTS([spread, offset])]
        *truths, datasets = pm.draw([*(model[x] for x in PARAMETERS), y], n_simulations, rng)
        for truth, data in zip(quantities(dict(zip(PARAMETERS, truths)), datasets), datasets):
            pm.set_data({"data": data})
            posterior = pm.sample(
                N_KEPT * THINNING, tune=150, chains=1, step=steps, random_seed=rng,
                progressbar=False, compute_convergence_checks=False,
            )["posterior"]  # fmt: skip
            draws = quantities({x: posterior[x].values[0, ::THINNING] for x in PARAMETERS}, data)
            found.append((draws < truth).sum(0) + rng.integers((draws == truth).sum(0) + 1))
    return np.array(found)


def main() -> None:
    """Print the p-value of a chi-squared test of uniformity for each step and quantity."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    simulate = partial(ranks, n_simulations=args.simulations)
    columns = ["Step", *PARAMETERS, "misfit"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    with ProcessPoolExecutor(args.jobs) as pool:
        for name, found in zip(STEPS, pool.map(simulate, STEPS)):
            counts = [np.bincount(x * N_BINS // (N_KEPT + 1), minlength=N_BINS) for x in found.T]
            print(f"| {name} | {' | '.join(f'{stats.chisquare(c).pvalue:.2g}' for c in counts)} |")


if __name__ == "__main__":
    main()
