"""Switch one mechanism off, by patching, and run models beside the same runs with it on.

python benchmarks/ablation.py --list
python benchmarks/ablation.py "dragging" "swaps" [--models ising random:30] [--seeds 3]
python benchmarks/ablation.py --fitters [--models beta_rates ...]

A mechanism earns its place if, without it, some realistic model is wrong, warns, or takes twice as
long. For a step, "as long" is processor time for each effective draw of the slowest quantity; for
an evidence, it is the time for a given error. Set-up is included, but not PyMC's own work in
``pm.sample``.

A run is "wrong" if an estimate is over 4.5 standard errors from the same run with the mechanism on.
``random:30`` is the random model of tests/ with that seed, which is checked against enumeration.
"""

import argparse
import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple
from unittest.mock import patch

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

import ablation_models
import arviz as az
import evidence_models
import harness
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import random_models

import pymc_cc as cc
from pymc_cc._fitting.policy import FITTERS
from pymc_cc._graph import BatchFunction, flatten_graph, inline
from pymc_cc._graph.function import _NO_MEMORY
from pymc_cc._moves import KINDS
from pymc_cc._moves.dependent.trajectories import Proposal
from pymc_cc._moves.nuts import Nuts, density_of

TUNE, DRAWS = 300, 1000
PATIENCE = 4  # a run is stopped after this many times the time that it takes with the mechanism


class Mechanism(NamedTuple):
    """The models that exercise it, and what to replace, by dotted name within the package."""

    models: str
    patches: dict[str, Any]


def returning(value: Any) -> Callable:
    return lambda *_, **__: value


NOTHING = returning(None)


def without_kinds(*names: str) -> dict[str, Any]:
    return {"_sampler.plan.KINDS": [kind for kind in KINDS if kind.__name__ not in names]}


class NutsTrajectories:
    """NUTS in the place of trajectories of a set length."""

    went_far = True

    def __init__(self) -> None:
        self.nuts, self.is_tuning = Nuts(), False
        self.follow = self.nuts.follow

    def propose(self, posterior: Any, start: Any, shape: Any, rng: Any) -> Proposal:
        path = self.nuts(density_of(posterior, shape), start, shape, rng, self.is_tuning)
        self.is_tuning = False
        return Proposal(path.end.x, 0.0, np.array([path.start.log_density, path.end.log_density]))

    def learn(self) -> None:
        self.is_tuning = True


FORGETFUL = property(returning(_NO_MEMORY), NOTHING)
NEVER = property(returning(False), NOTHING)

MECHANISMS = {
    # Kinds of move. Without one, the next kind that applies takes the index.
    "all values": Mechanism("two_regressions", without_kinds("SmallIndex", "SmallIndexBesideNuts")),
    "all values beside NUTS": Mechanism("shared_horseshoe", without_kinds("SmallIndexBesideNuts")),
    "local jumps": Mechanism("free_knots", without_kinds("LocalJumps")),
    "listed": Mechanism("ordered_breaks stage_lengths", without_kinds("TiedSupports")),
    "models with states": Mechanism("switch_and_flags", without_kinds("ModelsWithLatentStates")),
    "summing out": Mechanism("outliers", without_kinds("SummedOut", "ChainsBesideNuts")),
    "chains beside NUTS": Mechanism("chains_with_effects", without_kinds("ChainsBesideNuts")),
    "independent": Mechanism("latent_values", without_kinds("IndependentElements")),
    "selection": Mechanism("rival_predictors", without_kinds("Selection")),
    "large index": Mechanism("one_break", without_kinds("LargeIndex")),
    # A small index
    "batched candidates": Mechanism(
        "two_regressions", {"_moves.small_index.move.batch_length": returning(1)}
    ),
    "running ahead": Mechanism(
        "two_regressions", {"_moves.small_index.move.AllValuesMove.runs_ahead": NEVER}
    ),
    "single transitions": Mechanism("shared_scale", {"_moves.small_index.move._MOST_ALONE": 0}),
    "shifted fit": Mechanism(
        "shared_spread",
        {"_moves.shifted_fit.ShiftedFit._newton_step": lambda fit: (fit._centre, 1.0, 0.0)},
    ),
    # A large scalar index
    "screening": Mechanism("unknown_period", {"_moves.subsets.anchors._Builder.screen": NOTHING}),
    "refining": Mechanism("unknown_period", {"_moves.subsets.anchors._Builder.refine": NOTHING}),
    "filling": Mechanism("best_marker", {"_moves.subsets.anchors._Builder.fill": NOTHING}),
    # Latent states
    "compiled gradient": Mechanism("raters", {"_moves.summed_out.kind.compiled_density": NOTHING}),
    "marginal jumps": Mechanism("outliers", {"_moves.summed_out.kind.SummedOut._fit": NOTHING}),
    "modes of a group": Mechanism("squared_values", {"_moves.independent.fit._MAX_COMPONENTS": 1}),
    # A number of components
    "Newton move": Mechanism("free_knots", {"_moves.local_jumps.move._NEWTON_PROBABILITY": 0}),
    "trimming": Mechanism(
        "components", {"_moves.local_jumps.density.trimmed": lambda outputs, *_: outputs}
    ),
    # Selection
    "collapsed hyperparameters": Mechanism(
        "rival_predictors",
        {"_moves.selection.hyperparameters._Tabulator.is_hyperparameter": returning(False)},
    ),
    "correlated swaps": Mechanism(
        "rival_predictors", {"_moves.selection.move.stand_ins": returning([])}
    ),
    "rival subsets": Mechanism(
        "rival_predictors", {"_moves.selection.move.rival_subsets": returning([])}
    ),
    "widened slabs": Mechanism(
        "heavy_slabs", {"_moves.selection.expansion.ExpansionPoint.widened": NOTHING}
    ),
    # Any other index
    "graph colouring": Mechanism(
        "smooth_counts", {"_moves.dependent.move.find_colours": returning([])}
    ),
    "factor tables": Mechanism("skills", {"_moves.dependent.move.find_factors": NOTHING}),
    "dragging": Mechanism(
        "skills",
        {"_moves.dependent.dragging.Dragging.fit": NOTHING},
    ),
    "relaxed counts": Mechanism(
        "epidemic tied_counts", {"_moves.dependent.counts.CountMove.of": NOTHING}
    ),
    "far values": Mechanism(
        "inflated_counts", {"_moves.dependent.far_values.FarValues.run": NOTHING}
    ),
    "swaps": Mechanism("positive_rivals", {"_moves.dependent.swaps.Swaps.run": NOTHING}),
    "mode jumps": Mechanism("change_points", {"_moves.dependent.move.find_index_modes": NOTHING}),
    "learned pseudo-priors": Mechanism(
        "positive_rivals", {"_moves.dependent.pseudo_priors.OwnedPseudoPriors.learn": NOTHING}
    ),
    "block updates": Mechanism("correlated_slabs", {"_moves.dependent.sweep._LONGEST_BLOCK": 1}),
    "fixed trajectories": Mechanism(
        "epidemic bounded_slabs",
        {
            "_moves.dependent.parameters.Trajectories": NutsTrajectories,
            "_moves.dependent.counts.Trajectories": NutsTrajectories,
        },
    ),
    # The evaluator
    "algebra": Mechanism(
        "long_regressions",
        {"_graph.linker._Linker._with_steady_shapes": NOTHING},
    ),
    "lazy compiling": Mechanism("interventions", {"_graph.function.saving_of": returning(0)}),
    "memoised stages": Mechanism(
        "shared_baseline", {"_graph.function.BatchFunction._memory": FORGETFUL}
    ),
    "chunking": Mechanism("long_regressions", {"_graph.program.Program._chunk": returning(10**9)}),
    "merged branches": Mechanism("skills", {"_graph.simplifying._cheaper": inline}),
    "unrolled scans": Mechanism("scanned_chain", {"_graph.unrolling.is_op": returning(False)}),
    "stacked loops": Mechanism(
        "looped_subjects", {"_graph.stacking.Stacker._have_one_op": returning(False)}
    ),
}
FITTER_ROWS = {
    name: Mechanism(
        " ".join(f"evidence:{model}" for model in evidence_models.MODELS),
        {"_fitting.fitter.FITTERS": [row for row in FITTERS if row.name != name]},
    )
    for name in dict.fromkeys(row.name for row in FITTERS)
}


class Run(NamedTuple):
    """``worth`` is an effective sample size or, for an evidence, its precision."""

    seconds: float
    worth: float
    estimates: np.ndarray
    errors: np.ndarray
    warns: bool = False


class TooSlow(BaseException):
    """Not an Exception, which the package might catch."""


def _watch(model: pm.Model, quantities: list, result: Any) -> np.ndarray:
    """Evaluate the quantities at each draw, one to a row."""
    joined = pt.concatenate([1.0 * x.ravel() for x in quantities])
    graph = flatten_graph(model.replace_rvs_by_values([joined]))
    draws = [harness.values(result, x.name)[0] for x in model.value_vars]
    return BatchFunction(model.value_vars, graph)(*draws)[0].T


def sample(name: str, seed: int, draws: int) -> Run:
    """Run one chain. Variables named ``left_...``, and any that the step leaves, go to NUTS."""
    with pm.Model() as model:
        quantities = ablation_models.MODELS[name](np.random.default_rng(0))
        taken = [x for x in model.value_vars if not x.name.startswith("left_")]
        if taken == model.value_vars:
            taken = model.discrete_value_vars
        start = time.process_time()
        steps = [cc.FrozenCCStep(taken, progressbar=False, rng=seed)]
        seconds = time.process_time() - start
        if left := [x for x in model.value_vars if x not in steps[0].vars]:
            steps.append(pm.NUTS(left))
    start = time.process_time()
    result = harness.run(steps, model, draws, TUNE, seed)
    seconds += time.process_time() - start
    watched = _watch(model, quantities, result)
    sizes = np.array([float(az.ess(x[None], method="mean")) if x.std() else 1 for x in watched])
    moved = watched.std(1) > 0
    worth = sizes[moved].min() if moved.any() else 1
    return Run(seconds, worth, watched.mean(1), watched.std(1) / np.sqrt(sizes))


def sample_random(case_seed: str, seed: int, draws: int) -> Run:
    """Raises if the draws disagree with enumeration. The model's seed is the chain's too."""
    start = time.process_time()
    random_models.check_case(random_models.Case(int(case_seed)), draws)
    return Run(time.process_time() - start, 1, np.zeros(1), np.ones(1))


def integrate(name: str, seed: int, draws: int) -> Run:
    model, start = evidence_models.built(name), time.process_time()
    found = cc.evidence(model, random_seed=seed, progressbar=False)
    # An error far below the usual aim of 0.05 is worth no more time.
    worth, seconds = max(found.log_mcse, 0.02) ** -2, time.process_time() - start
    estimate, error = np.array([found.log]), np.array([found.log_mcse])
    return Run(seconds, worth, estimate, error, bool(found.problems))


def run(model: str, seed: int, draws: int) -> Run:
    family, _, name = model.rpartition(":")
    method = {"": sample, "random": sample_random, "evidence": integrate}[family]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = method(name, seed, draws)
    has_warned = any(x.category.__module__.startswith("pymc_cc") for x in caught)
    return found._replace(warns=found.warns or has_warned)


run_unpatched = cache(run)


@contextmanager
def switched_off(mechanism: Mechanism, seconds: float) -> Iterator[None]:
    """Apply the patches, and raise `TooSlow` after so much processor time."""

    def stop(*_: Any) -> None:
        raise TooSlow

    with ExitStack() as stack:
        for name, value in mechanism.patches.items():
            # A property stands for an attribute of the instances, which the class does not have.
            stack.enter_context(patch(f"pymc_cc.{name}", value, create=isinstance(value, property)))
        signal.signal(signal.SIGPROF, stop)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        stack.callback(signal.setitimer, signal.ITIMER_PROF, 0)
        yield


def _summary(runs: list[Run]) -> tuple[float, float]:
    """The lower median of the times leaves out the run that filled the caches."""
    return median_low(x.seconds for x in runs), float(np.mean([x.worth for x in runs]))


def _disagree(on: Run, off: Run) -> bool:
    tolerance = 4.5 * np.hypot(on.errors, off.errors) + 0.01
    return not (np.abs(on.estimates - off.estimates) <= tolerance).all()


def ablate(mechanism: Mechanism, model: str, n_seeds: int, draws: int) -> str:
    """Return the cells of one row of the table."""
    seeds = range(1, n_seeds + 1)
    on = [run_unpatched(model, seed, draws) for seed in seeds]
    seconds, worth = _summary(on)
    cells = f"{seconds:.1f} s, {worth:.0f}, {sum(x.warns for x in on)} warn"
    limit = PATIENCE * seconds + max(x.seconds for x in on)
    try:
        with switched_off(mechanism, n_seeds * limit):
            off = [run(model, seed, draws) for seed in seeds]
    except TooSlow:
        return f"{cells} | stopped | | over {PATIENCE}"
    except Exception as error:
        return f"{cells} | {type(error).__name__}: {str(error)[:80]} | |"
    off_seconds, off_worth = _summary(off)
    cells += f" | {off_seconds:.1f} s, {off_worth:.0f}, {sum(x.warns for x in off)} warn"
    ratio = (off_seconds / off_worth) / (seconds / worth)
    return f"{cells} | {sum(map(_disagree, on, off))} | {ratio:.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mechanisms", nargs="*", help="by default, all but the fitters")
    parser.add_argument("--fitters", action="store_true", help="each row of FITTERS")
    parser.add_argument("--models", nargs="+", help="in place of each mechanism's own")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--list", action="store_true")
    args = parser.parse_args()
    known = MECHANISMS | FITTER_ROWS
    if args.list:
        print(*known, sep="\n")
        return
    if unknown := set(args.mechanisms) - set(known):
        parser.error(f"no mechanism is called {sorted(unknown)}; see --list")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| Mechanism | Model | On: time, worth | Off | Wrong | Times as long |")
    print("|---|---|---|---|---|---|")
    for name in args.mechanisms or (FITTER_ROWS if args.fitters else MECHANISMS):
        for model in args.models or known[name].models.split():
            if model in evidence_models.MODELS:
                model = f"evidence:{model}"
            row = ablate(known[name], model, args.seeds, args.draws)
            print(f"| {name} | {model} | {row} |", flush=True)


if __name__ == "__main__":
    main()
