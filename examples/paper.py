"""Section 5 of Douc, Maire and Olsson: autocorrelations, means, CPU times and a density.

python examples/paper.py [--iterations 101000] [--out figures]
"""

import argparse
import logging
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_cc as cc

CENTRES, SPREAD, NOISE, OBSERVED = np.array([-1.0, 1.0]), 0.2**0.5, 0.1**0.5, 0.4
BURN_IN, N_LAGS = 1000, 30
STYLES = {"Gibbs": "C0-", "MwG": "C0-", "CC": "C1--", "MCC": "C2:", "FCC": "C3-."}

Chains = dict[str, dict[str, np.ndarray]]


def run(steps: dict[str, object], iterations: int) -> tuple[Chains, dict[str, float]]:
    """Return each sampler's draws and CPU seconds."""
    chains, seconds = {}, {}
    for name, step in steps.items():
        start = time.process_time()
        idata = pm.sample(
            iterations - BURN_IN,
            tune=BURN_IN,
            chains=1,
            step=step,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        seconds[name] = time.process_time() - start
        chains[name] = {key: idata["posterior"][key].values[0] for key in "mz"}
    return chains, seconds


def strata(iterations: int) -> Chains:
    """Two Gaussian strata, with the paper's off-centre pseudo-priors."""
    exact = cc.ExactConditional(lambda point, rng: {"z": rng.normal(CENTRES[point["m"]], SPREAD)})
    pseudo_priors = [pm.Normal.dist(-0.5, 0.15**0.5), pm.Normal.dist(0.5, 0.25**0.5)]
    with pm.Model():
        m = pm.Categorical("m", [0.5, 0.5])
        z = pm.Normal("z", pt.as_tensor(CENTRES)[m], SPREAD)
        steps = {
            "Gibbs": cc.IndexGibbsStep([m, z], refresh=exact),
            "CC": cc.CarlinChibStep([m, z], pseudo_priors=pseudo_priors, refresh=exact),
            "MCC": cc.CarlinChibStep([m, z], pseudo_priors=pseudo_priors, refresh="pseudo_prior"),
            "FCC": cc.FrozenCCStep([m, z], pseudo_priors=pseudo_priors),
        }
        return run(steps, iterations)[0]


def squared(iterations: int) -> tuple[Chains, dict[str, float]]:
    """The strata seen through z**2 and noise, with the prior as pseudo-prior and proposal."""
    with pm.Model():
        m = pm.Categorical("m", [0.25, 0.75])
        z = pm.Normal("z", pt.as_tensor(CENTRES)[m], SPREAD)
        pm.Normal("x", z**2, NOISE, observed=OBSERVED)
        steps = {
            "MwG": cc.IndexGibbsStep([m, z], refresh="prior"),
            "MCC": cc.CarlinChibStep([m, z], pseudo_priors="prior", refresh="prior"),
            "FCC": cc.FrozenCCStep([m, z], pseudo_priors="prior"),
        }
        return run(steps, iterations)


def plot_autocorrelations(chains: Chains, path: Path) -> None:
    """Draw both components' autocorrelation functions."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for ax, key in zip(axes, "mz"):
        for name, chain in chains.items():
            x = chain[key] - chain[key].mean()
            correlations = [x[lag:] @ x[: len(x) - lag] / (x @ x) for lag in range(N_LAGS + 1)]
            ax.plot(correlations, STYLES[name], label=name)
        ax.set(title=f"{key.upper()} component", xlabel="lag")
    axes[0].set_ylabel("autocorrelation")
    axes[1].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    """Print the table and save the three figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=101_000)
    parser.add_argument("--out", type=Path, default=Path("figures"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc").setLevel(logging.ERROR)

    plot_autocorrelations(strata(args.iterations), args.out / "paper_strata.png")
    chains, seconds = squared(args.iterations)
    plot_autocorrelations(chains, args.out / "paper_squared.png")

    grid = np.linspace(-2, 2, 801)
    density = stats.norm.pdf(grid[:, None], CENTRES, SPREAD) @ [0.25, 0.75]
    density *= stats.norm.pdf(OBSERVED, grid**2, NOISE)
    density /= np.trapezoid(density, grid)
    print(f"Posterior mean of z by quadrature: {np.trapezoid(grid * density, grid):.3f}")
    print("algorithm   mean  CPU time (s)")
    for name, chain in chains.items():
        print(f"{name:9} {chain['z'].mean():6.3f} {seconds[name]:13.1f}")

    figure, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
    ax.plot(grid, density, label="quadrature")
    ax.plot(grid, stats.gaussian_kde(chains["FCC"]["z"], 0.04)(grid), "--", label="FCC")
    ax.set(xlabel="z", ylabel="posterior density")
    ax.legend()
    figure.savefig(args.out / "paper_density.png", dpi=100)


if __name__ == "__main__":
    main()
