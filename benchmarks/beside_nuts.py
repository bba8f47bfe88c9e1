"""Time one draw of our step beside one of NUTS, which moves a scale that the effects depend on.

python benchmarks/beside_nuts.py [--draws 4000] [--rounds 3] [--against path/to/another/checkout]

Nothing can be batched here, since the scale changes between any two draws of ours. The two steps
take turns, so a drift in the machine's speed falls on both alike: read the ratios.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

TUNE = 1000


def timed(step_class: type) -> list[float]:
    """Record the processor time of each call of a class's ``step``."""
    seconds, step = [], step_class.step

    def timed_step(self: object, point: dict) -> tuple:
        start = time.process_time()
        result = step(self, point)
        seconds.append(time.process_time() - start)
        return result

    step_class.step = timed_step
    return seconds


def measure(draws: int, seed: int) -> dict[str, float]:
    """Sample two rival trends whose slopes share a prior scale, with the importable pymc_cc."""
    import arviz as az
    import numpy as np
    import pymc as pm
    import pytensor.tensor as pt

    import pymc_cc as cc

    logging.getLogger("pymc").setLevel(logging.ERROR)
    x, y = np.array([0.4, 0.8, 1.2, 1.6]), np.array([1.0, 0.9, 1.7, 2.9])
    ours, nuts = timed(cc.FrozenCCStep), timed(pm.NUTS)
    with pm.Model():
        m, scale = pm.Categorical("m", [0.5, 0.5]), pm.HalfNormal("scale", 2)
        slopes = [pm.Normal(name, 0, scale) for name in ("linear", "quadratic")]
        pm.Normal("y", pt.stack([slopes[0] * x, slopes[1] * x**2])[m], 1, observed=y)
        result = pm.sample(
            draws,
            tune=TUNE,
            chains=1,
            cores=1,
            step=cc.FrozenCCStep([m, *slopes], progressbar=False),
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
        )
    ess = az.ess(result["posterior"]["m"].values.astype(float), method="mean")
    return {
        "ours": 1e6 * np.mean(ours[-draws:]),
        "tuning": 1e6 * np.median(ours[:TUNE]),
        "nuts": 1e6 * np.mean(nuts[-draws:]),
        "ess": np.asarray(ess).item() / draws,
    }


def in_new_process(checkout: Path, draws: int, seed: int) -> dict[str, float]:
    """Measure the package in some checkout."""
    command = [sys.executable, __file__, "--draws", str(draws), "--worker", str(seed)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker is not None:
        print(json.dumps(measure(args.draws, args.worker)))
        return
    checkouts = {"this": Path(__file__).resolve().parents[1]}
    if args.against:
        checkouts["other"] = args.against.resolve()
    print("| Version | Seed | Ours, µs | In tuning | NUTS, µs | Ours / NUTS | Index ESS / draws |")
    print("|---|---|---|---|---|---|---|")
    for seed in range(args.rounds):
        for name, checkout in checkouts.items():
            x = in_new_process(checkout, args.draws, seed)
            print(
                f"| {name} | {seed} | {x['ours']:.0f} | {x['tuning']:.0f} | {x['nuts']:.0f} "
                f"| {x['ours'] / x['nuts']:.2f} | {x['ess']:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
