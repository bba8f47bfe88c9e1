"""Measure pymc-cc beside its peers on one core, and print Markdown tables.

python benchmarks/speed.py [--pines pines.csv] [--seeds 3] [--only squared ...] [--plot x.png]
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pandas as pd
import problems
import pymc as pm
from contestants import (
    IdleStep,
    InPyMC,
    Run,
    default_steps,
    in_r,
    metropolis_steps,
    nutpie_runner,
    our_bayes_factor,
    smc_bayes_factor,
)
from scipy import special

import pymc_cc as cc

OURS, DEFAULT, CEILING = "FrozenCCStep", "PyMC's default steps", "a step that does nothing"


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown."""

    def cell(x: object) -> str:
        if not isinstance(x, float):
            return str(x)
        return "" if np.isnan(x) else f"{float(f'{x:.3g}'):,.0f}" if abs(x) >= 100 else f"{x:.3g}"

    rows = [["", *table.columns], ["---"] * (table.shape[1] + 1), *table.itertuples()]
    print(
        f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows),
        flush=True,
    )


def race(contestants: dict[str, Callable[[int], Run] | None], n_seeds: int) -> dict[str, list[Run]]:
    """Take turns, so that a drift in the machine's speed falls on all alike."""
    runs: dict[str, list[Run]] = {name: [] for name in contestants}
    for seed in range(n_seeds):
        for name, contestant in contestants.items():
            runs[name] += [contestant(seed)] if contestant else []
    return runs


def _label(name: str, runs: list[Run]) -> str:
    return name if runs else f"{name}: missing"


def _frame(runs: list[Run]) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, runs or [Run(*[np.nan] * 4)]))


def index_table(title: str, runs: dict[str, list[Run]]) -> pd.DataFrame:
    """Show medians over the seeds; the whole time is the first seed's, which has to compile."""
    rows = {}
    for name, found in runs.items():
        x = _frame(found)
        rows[_label(name, found)] = {
            "error": x.error.abs().median(),
            "ESS/s": (x.ess / x.seconds).median(),
            "µs/draw": (1e6 * x.seconds / x.draws).median(),
            "whole s": x.whole_seconds[0],
        }
    table = pd.DataFrame(rows).T
    table["our ESS/s ÷ theirs"] = table.loc[OURS, "ESS/s"] / table["ESS/s"]
    show(title, table)
    return table


def _ours(model: pm.Model) -> list:
    return [cc.FrozenCCStep([model["m"]], progressbar=False)]


def _common(problem: problems.Problem) -> dict[str, Callable[[int], Run] | None]:
    return {
        OURS: InPyMC(problem, _ours, 60_000),
        CEILING: InPyMC(problem, lambda model: [IdleStep(model.value_vars)], 60_000),
        DEFAULT: InPyMC(problem, default_steps, 6000),
        "Gibbs and Metropolis": InPyMC(problem, metropolis_steps, 6000),
    }


def _against(exact: float, runs: list[Run]) -> list[Run]:
    return [replace(run, error=run.error - exact) for run in runs]


def squared(args: argparse.Namespace) -> pd.DataFrame:
    """The paper's second example."""
    summed_out = nutpie_runner(problems.squared(summed_out=True), 30_000)
    runs = race(_common(problems.squared()) | {"nutpie, index summed out": summed_out}, args.seeds)
    runs["JAGS"] = _against(0.75, in_r("squared", args.seeds, args.data))
    return index_table("squared", runs)


def pines(args: argparse.Namespace) -> pd.DataFrame:
    """Two rival regressions."""
    problem = args.data.joint()
    runs = race(_common(problem), args.seeds)
    runs["JAGS, tuned pseudo-priors"] = _against(
        problem.exact, in_r("pines", args.seeds, args.data)
    )
    return index_table("pines", runs)


def bayes_factor(args: argparse.Namespace) -> None:
    """Precision of the log Bayes factor for the time spent. A variance needs many seeds."""
    data, n_seeds = args.data, 10 * args.seeds
    ours = partial(our_bayes_factor, InPyMC(data.joint(), _ours, 20_000), data)
    smc = partial(smc_bayes_factor, [data.single(0), data.single(1)], data)
    runs = race({OURS: ours}, n_seeds) | race({"pm.sample_smc": smc}, 2 * args.seeds)
    runs["JAGS, tuned pseudo-priors"] = [
        replace(
            run, error=special.logit(run.error) - special.logit(data.prior) - data.log_bayes_factor
        )
        for run in in_r("pines", n_seeds, data)
    ]
    runs["bridgesampling"] = _against(data.log_bayes_factor, in_r("bridge", n_seeds, data))
    rows = {}
    for name, found in runs.items():
        x = _frame(found)
        rows[_label(name, found)] = {
            "RMS error": (x.error**2).mean() ** 0.5,
            "s": x.seconds.median(),
            "whole s": x.whole_seconds[0],
        }
    table = pd.DataFrame(rows).T
    table["variance × s"] = table["RMS error"] ** 2 * table["s"]
    table["theirs ÷ ours"] = table["variance × s"] / table.loc[OURS, "variance × s"]
    show("pines, log Bayes factor", table)


def crime(args: argparse.Namespace) -> pd.DataFrame:
    """Variable selection; the ESS is the median indicator's."""
    problem = problems.crime()
    contestants = {
        OURS: InPyMC(problem, _ours, 5000),
        DEFAULT: InPyMC(problem, default_steps, 2000),
    }
    return index_table("crime", race(contestants, args.seeds))


def _ours_with_nuts(model: pm.Model) -> list:
    return [*_ours(model), pm.NUTS([model["w"]])]


def many_strata(args: argparse.Namespace) -> pd.DataFrame:
    """A thousand pairs; the ESS is the median of the first twenty indices'."""
    problem = problems.many_strata()
    contestants = {
        OURS: InPyMC(problem, _ours_with_nuts, 2000),
        DEFAULT: InPyMC(problem, default_steps, 100, 50),
    }
    return index_table("many_strata", race(contestants, args.seeds))


def paper(args: argparse.Namespace) -> None:
    """FCC against MCC, with the paper's pseudo-priors, proposal and length."""
    problem, rows = problems.squared(), {}
    builders = {
        "FCC": lambda _: [cc.FrozenCCStep(["m"], pseudo_priors="prior")],
        "MCC": lambda _: [cc.CarlinChibStep(["m"], pseudo_priors="prior", refresh="prior")],
    }
    samplers = {name: InPyMC(problem, build, 100_000, 1000) for name, build in builders.items()}
    for name, runs in race(samplers, args.seeds).items():
        seconds, variance = _frame(runs).seconds.median(), (0.25 * 0.75 / _frame(runs).ess).mean()
        rows[name] = {
            "s": seconds,
            "variance of P(m = 1)": variance,
            "variance × s": variance * seconds,
        }
    show("The paper's settings", pd.DataFrame(rows).T)


def start_up(args: argparse.Namespace) -> None:
    """Seconds from a new process to the answer, with 2 chains of 1,000 draws."""
    rows: dict[str, dict[str, float]] = {}
    script, data = Path(__file__).with_name("new_process.py"), [args.pines] if args.pines else []
    for name in ("pines", "pima"):
        for sampler, column in (("ours", OURS), ("default", "plain pm.sample")):
            with tempfile.TemporaryDirectory() as cache:
                flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
                for state in ("cold", "warm"):
                    start, command = (
                        time.perf_counter(),
                        [sys.executable, script, name, sampler, *data],
                    )
                    subprocess.run(command, env=os.environ | flags, capture_output=True, check=True)
                    rows.setdefault(f"{name}, {state} cache", {})[column] = (
                        time.perf_counter() - start
                    )
    show("Seconds from a new process to the answer", pd.DataFrame(rows).T)


def memory(args: argparse.Namespace) -> None:
    """The peak of what building and running the step allocates, arrays included."""
    rows = {}
    for n_rows, n_draws in [(100, 10_000), (100, 100_000), (1_000_000, 20)]:
        model = problems.rival_regressions(n_rows, n_parameters=1)
        point = model.initial_point()
        tracemalloc.start()
        step = cc.FrozenCCStep(["m"], model=model, progressbar=False)
        step.stop_tuning()
        for _ in range(n_draws):
            point = step.step(point)[0]
        rows[f"{n_rows:,} rows, {n_draws:,} draws"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    show("Peak memory added", pd.DataFrame({"MB": rows}))


def _change_point(n_values: int) -> pm.Model:
    with pm.Model() as model:
        before = np.linspace(0, n_values, 200) <= pm.DiscreteUniform("m", 0, n_values)
        rate = pm.math.switch(before, pm.Exponential("early", 1), pm.Exponential("late", 1))
        pm.Poisson("y", rate, observed=np.random.default_rng(0).poisson(np.repeat([3, 1], 100)))
    return model


def growth(args: argparse.Namespace) -> None:
    """The step alone, outside pm.sample, as the problem grows tenfold."""
    builders = {
        "2 regressions, 100 rows, 5 slopes": problems.rival_regressions,
        "1,000 rows": partial(problems.rival_regressions, n_rows=1000),
        "20 regressions": partial(problems.rival_regressions, n_models=20),
        "50 slopes": partial(problems.rival_regressions, n_parameters=50),
        **{f"change point, {n:,} values": partial(_change_point, n) for n in (200, 2000, 20_000)},
        **{
            f"{n:,} pairs": lambda n=n: problems.many_strata(n).model
            for n in (1000, 10_000, 100_000)
        },
    }
    rows = {}
    for name, build in builders.items():
        model = build()
        start = time.perf_counter()
        step, point = cc.FrozenCCStep(["m"], model=model, progressbar=False), model.initial_point()
        built, n_draws = time.perf_counter(), 0
        point = step.step(point)[0]
        step.stop_tuning()
        while time.perf_counter() < built + 3:
            point, n_draws = step.step(point)[0], n_draws + 1
        rows[name] = {
            "set-up s": built - start,
            "µs/draw": 1e6 * (time.perf_counter() - built) / n_draws,
        }
    show("Growth", pd.DataFrame(rows).T)


def plot(tables: dict[str, pd.DataFrame], path: Path) -> None:
    """Draw each problem's ESS per second."""
    import matplotlib.pyplot as plt

    heights = [len(table) for table in tables.values()]
    figure, axes = plt.subplots(
        len(tables),
        sharex=True,
        squeeze=False,
        height_ratios=heights,
        figsize=(7, 1.2 + 0.33 * sum(heights)),
        layout="constrained",
    )
    for ax, (title, table) in zip(axes.flat, tables.items()):
        rates = table["ESS/s"][::-1]
        ax.barh(
            rates.index,
            rates,
            log=True,
            color=["C0" if name == OURS else "0.7" for name in rates.index],
        )
        ax.set_title(title, loc="left", fontsize=10)
    axes[-1, 0].set_xlabel("effective draws of the index per second")
    figure.savefig(path, dpi=100)


def main() -> None:
    """Run the chosen sections."""
    sections = [squared, pines, bayes_factor, crime, many_strata, paper, start_up, memory, growth]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pines", type=Path, help="CSV file with the columns y, x and z")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=[section.__name__ for section in sections])
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    args.data = problems.Pines(args.pines)
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    print(f"PyMC {pm.__version__}; pines data: {'given' if args.pines else 'simulated'}")
    tables = {f.__name__: f(args) for f in sections if not args.only or f.__name__ in args.only}
    if args.plot:
        plot({name: table for name, table in tables.items() if table is not None}, args.plot)


if __name__ == "__main__":
    main()
