"""Can this run be trusted? ArviZ alone cannot say: a stuck index gets a full ESS and no R-hat."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cc._numerics import Array, r_hat
from pymc_cc._results import (
    MIN_MOVE_RATE,
    MIN_SWITCHES,
    OTHER_CHANGED,
    IndexRun,
    Problem,
    describe,
    run_problems,
    weight_qualities,
)

_MAX_R_HAT = 1.05
_MIN_DRAWS = 100
_MAX_SHOWN = 12


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it for a report that ends in the verdict.

    Attributes
    ----------
    status : {"ok", "dominated", "stuck", "unreliable"}
        ``"dominated"`` means that the index rarely moves because one value truly dominates.
    verdict : str
        The conclusion in words, with the remedy if one is needed.
    switches : pandas.Series
        By chain, the number of draws on which the index changed.
    transitions : pandas.DataFrame
        Counts of moves from the row's value to the column's, pooled over a vector's elements. Only
        the twelve most visited values are included.
    chains : pandas.DataFrame
        Each chain's estimate of each value's probability, or of each element's mean.
    r_hat : float
        The largest R-hat among those quantities.
    weights : pandas.DataFrame
        By value, the weights' ``effective_share`` and ``pareto_k``; empty if none were recorded.
    still : list of str
        The continuous variables that hardly ever change.
    """

    status: str
    verdict: str
    switches: pd.Series
    transitions: pd.DataFrame
    chains: pd.DataFrame
    r_hat: float
    weights: pd.DataFrame
    still: list[str]

    @property
    def ok(self) -> bool:
        """Whether nothing is known to be wrong."""
        return self.status in ("ok", "dominated")

    def __repr__(self) -> str:
        tables = {"Transitions": self.transitions, "By chain": self.chains, "Weights": self.weights}
        parts = [f"Switches by chain: {self.switches.tolist()}"]
        for title, table in tables.items():
            if not table.empty:
                text = table.to_string(
                    float_format="{:.3g}".format, max_rows=_MAX_SHOWN, max_cols=_MAX_SHOWN
                )
                parts.append(f"{title}:\n{text}")
        parts += [f"Largest R-hat: {self.r_hat:.3f}"] * bool(np.isfinite(self.r_hat))
        parts += [f"Standing still: {', '.join(self.still)}"] * bool(self.still)
        return "\n\n".join([*parts, f"Verdict: {self.verdict}"])


def _switches(run: IndexRun) -> Array:
    seen = np.diff(run.draws, axis=1).any(-1).sum(1)
    return (
        np.maximum(seen, np.count_nonzero(run.statistics["switched"], 1))
        if run.statistics
        else seen
    )


def common_values(run: IndexRun) -> list[int]:
    """Return the values worth showing, in order."""
    if len(run.values) <= _MAX_SHOWN:
        return run.values
    values, counts = np.unique(run.draws, return_counts=True)
    return sorted(values[np.argsort(-counts, kind="stable")[:_MAX_SHOWN]].tolist())


def _largest_r_hat(run: IndexRun) -> float:
    series = list(np.moveaxis(run.draws, -1, 0))
    if run.is_scalar:
        series += [run.visits(value) for value in common_values(run)]
    return float(np.fmax.reduce([r_hat(x) for x in series]))


def repeated_chains(run: IndexRun) -> list[Problem]:
    """Notice chains that were run with one seed and then joined: they shrink the error falsely."""
    ends = [x[:, -_MIN_DRAWS:].values for x in (run.variable, *run.continuous.values())]
    # Chains that hardly move can agree by chance.
    lively = [x for x in ends if (x[:, 1:] != x[:, :-1]).sum() >= MIN_SWITCHES * len(x)]
    distinct = {b"".join(x[i].tobytes() for x in lively) for i in range(len(run.draws))}
    if not lively or len(distinct) == len(run.draws):
        return []
    return [Problem("Some chains are copies of each other. Give each its own random_seed.")]


def _stuck_neighbours(run: IndexRun) -> list[Problem]:
    return [
        Problem(
            f"'{run.name}' depends on '{name.removeprefix(OTHER_CHANGED)}', which another step "
            "samples and which never changed: it is stuck, unless one value truly dominates. "
            "Pass it in vars too.",
            stuck=True,
        )
        for name, changed in run.statistics.items()
        if name.startswith(OTHER_CHANGED) and not changed.any()
    ]


def find_problems(run: IndexRun) -> list[Problem]:
    """Say what is wrong with a run, each problem with its remedy."""
    if (n_draws := run.draws[..., 0].size) < _MIN_DRAWS:
        return [Problem(f"{n_draws} draws are too few to judge '{run.name}'. Take more.")]
    problems = run_problems(run.name, run.statistics) if run.statistics else []
    problems += _stuck_neighbours(run) + repeated_chains(run)
    if not run.statistics and (n_switches := _switches(run).sum()) < MIN_SWITCHES:
        problems.append(
            Problem(
                f"'{run.name}' switched {n_switches} times: the chain is stuck, unless one value "
                "truly dominates, and visit counts cannot tell which. Sample it with "
                "FrozenCCStep.",
                stuck=True,
            )
        )
    # Among many elements, some exceed the usual limit by chance.
    if (largest := _largest_r_hat(run)) > _MAX_R_HAT + 0.01 * np.log(run.draws.shape[-1]):
        problems.append(
            Problem(
                f"The chains disagree about '{run.name}' (R-hat {largest:.2f}), so some are stuck "
                "for long stretches. Take more draws, or let more variables jump with the index.",
                stuck=True,
            )
        )
    return problems


def transition_counts(run: IndexRun) -> pd.DataFrame:
    """Count the moves between the common values."""
    if run.record:
        # The step recorded where each draw came from, so thinning does not blur this.
        before, after = np.array(run.values)[run.record.origin], run.draws[..., 0]
    else:
        before, after = run.draws[:, :-1], run.draws[:, 1:]
    values = common_values(run)
    arrivals = [after[before == value] for value in values]
    counts = [[np.count_nonzero(row == value) for value in values] for row in arrivals]
    return pd.DataFrame(counts, pd.Index(values, name="from"), pd.Index(values, name="to"))


def _by_chain(run: IndexRun) -> pd.DataFrame:
    chains = pd.Index(run.posterior["chain"].values, name="chain")
    if not run.is_scalar:
        return pd.DataFrame(run.draws.mean(1), chains, run.element_labels())
    return pd.DataFrame(run.chances().mean(1), chains, pd.Index(run.values, name=run.name))


def _standing_still(run: IndexRun) -> list[str]:
    return [
        name
        for name, x in run.continuous.items()
        if x.shape[1] > 1 and (np.diff(x.values, axis=1) != 0).mean((0, 1)).max() < MIN_MOVE_RATE
    ]


def diagnose(idata: Any, index: Any) -> Diagnosis:
    """Check how well an index has mixed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample``, by any sampler.
    index : str or variable

    Returns
    -------
    Diagnosis
    """
    run = IndexRun.read(idata, index)
    problems, switches, chains = find_problems(run), _switches(run), _by_chain(run)
    qualities = weight_qualities(run.record) if run.record else []
    weights = pd.DataFrame(
        [(quality.share, quality.pareto_k) for quality in qualities],
        pd.Index(run.values if qualities else [], name=run.name),
        ["effective_share", "pareto_k"],
    )
    if problems:
        verdict = describe(problems)
        status = "stuck" if any(problem.stuck for problem in problems) else "unreliable"
    elif run.is_scalar and switches.sum() < MIN_SWITCHES:
        status = "dominated"
        verdict = (
            f"{run.name} = {chains.mean().idxmax()} truly dominates. The index rarely moves "
            "because the other values are improbable; the estimates can be used."
        )
    else:
        status, verdict = "ok", f"'{run.name}' mixes well; the estimates can be used."
    return Diagnosis(
        status,
        verdict,
        pd.Series(switches, chains.index, name="switches"),
        transition_counts(run),
        chains,
        _largest_r_hat(run),
        weights,
        _standing_still(run),
    )
