"""Decide from a run's statistics whether it can be trusted, during sampling or after it."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pymc_cc._numerics import Array, WeightQuality, log_sum_exp
from pymc_cc._results.statistics import WeightRecord

MIN_SWITCHES = 20
MIN_MOVE_RATE = 0.02
_NEGLIGIBLE = 25.0  # log odds that no error in a tolerable estimate could undo

_REFIT = (
    "Raise candidates. If the pseudo-priors are your own, widen them or let the step fit them; "
    "if they are fitted, reparametrise or use less vague priors."
)
_OWN_MORE = "Pass the variables that change with the index in vars, so that they jump with it."


class Problem(NamedTuple):
    """Something wrong with a run, in words that end in the remedy."""

    text: str
    stuck: bool = False


def describe(problems: Iterable[Problem]) -> str:
    """Join problems into one message."""
    return " ".join(problem.text for problem in problems)


def weight_qualities(record: WeightRecord) -> list[WeightQuality]:
    """Judge each value's weights: the fresh ones if they are exact, else its chance by draw."""
    if record.exact:
        return [
            WeightQuality.of(w.ravel(), record.n_candidates)
            for w in np.moveaxis(record.log_weight, -1, 0)
        ]
    return [WeightQuality.of(p.ravel()) for p in np.moveaxis(record.log_probabilities(), -1, 0)]


def supported_values(record: WeightRecord, qualities: list[WeightQuality]) -> Array:
    """Mark the values whose probability, however small, the run has measured."""
    n_averaged = record.n_candidates if record.exact else 1
    reliable = np.array([quality.reliable(n_averaged) for quality in qualities])
    positions = np.arange(len(record.values))
    if not record.exact:
        # Chances are at most 1, so frequent visits are evidence enough whatever their tail.
        arrived = record.origin[:, 1:][record.origin[:, 1:] != record.origin[:, :-1]]
        return reliable | (np.bincount(arrived, minlength=len(positions)) >= MIN_SWITCHES)
    for position, quality in zip(positions[reliable], np.array(qualities)[reliable]):
        # The chain's own states are posterior draws. Lasting weights far above the fresh ones
        # show mass where the pseudo-prior does not go.
        held = record.held_log_weight[record.origin == position]
        fresh = record.log_weight[..., position].max()
        reliable[position] = np.sum(held > max(fresh, quality.log_mean) + 3) <= max(
            5, 0.02 * len(held)
        )
    return reliable


def _weight_problems(label: str, record: WeightRecord, n_switches: float) -> list[Problem]:
    qualities = weight_qualities(record)
    log_means = np.array([quality.log_mean for quality in qualities])
    problems = []
    for value, quality, supported in zip(
        record.values, qualities, supported_values(record, qualities)
    ):
        if supported or quality.log_mean == -np.inf:
            continue
        if not record.exact:
            if n_switches < MIN_SWITCHES:
                problems.append(
                    Problem(
                        f"The chain is stuck or {label} = {value} is very unlikely: its weights "
                        f"vary too much with the other variables to tell which. {_OWN_MORE}",
                        stuck=True,
                    )
                )
        elif quality.n_effective < 10 or quality.log_mean > log_means.max() - _NEGLIGIBLE:
            stuck = n_switches < MIN_SWITCHES
            start = "The chain may be stuck: the" if stuck else "The"
            problems.append(
                Problem(
                    f"{start} pseudo-prior for {label} = {value} fits badly (effective share "
                    f"{quality.share:.2g}, Pareto shape {quality.pareto_k:.2f}). {_REFIT}",
                    stuck,
                )
            )
    if record.exact and not problems and log_means.max() > -np.inf:
        expected = record.origin.size * (1 - np.exp(2 * (log_means - log_sum_exp(log_means))).sum())
        if expected > MIN_SWITCHES and n_switches < 0.05 * expected:
            problems.append(
                Problem(
                    f"The chain is stuck: '{label}' switched {n_switches:.0f} times where its "
                    f"weights call for about {expected:.0f}. {_REFIT}",
                    stuck=True,
                )
            )
    return problems


def run_problems(label: str, statistics: Mapping[str, Array]) -> list[Problem]:
    """Say what the statistics of one step show to be wrong, each with its remedy."""
    record = WeightRecord.read(statistics)
    n_switches = int(np.count_nonzero(statistics["switched"]))
    move_rate = statistics["moved"].mean()
    problems = [] if record is None else _weight_problems(label, record, n_switches)
    # A chain that keeps taking candidates drawn from the whole support is not stuck.
    roaming = "renewed" in statistics and statistics["renewed"].mean() > 0.3
    if record is None and not n_switches and not roaming:
        problems.append(
            Problem(
                f"'{label}' never switched: the chain is stuck, unless one value truly dominates. "
                f"Compare chains started from different values. {_OWN_MORE}",
                stuck=True,
            )
        )
    if move_rate < MIN_MOVE_RATE:
        problems.append(
            Problem(
                f"The parameters that jump with '{label}' are stuck: they moved on "
                f"{move_rate:.1%} of the draws. Raise candidates, or use CarlinChibStep with "
                "refresh='nuts'.",
                stuck=True,
            )
        )
    return problems
