"""What a step's own statistics show to be wrong. These checks also run during sampling."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_cc._numerics import Array, WeightQuality
from pymc_cc._results.problem import MIN_SWITCHES, OWN_MORE, Problem
from pymc_cc._results.statistics import CHANGED, DIVERGENT, OTHER_CHANGED, fit_was_poor
from pymc_cc._results.weights import WeightRecord

MIN_MOVE_RATE = 0.02  # a move in 50 draws leaves 20 distinct points in a chain of 1,000
_NEGLIGIBLE = 25.0  # log odds that no error in a tolerable estimate could undo
_TOLERABLE_EFFECTIVE = 10  # with fewer effective weights, not even the size of the error is known
_FAR_ABOVE = 3.0  # in log weight: 20 times the largest fresh weight
_UNLUCKY_DRAWS, _UNLUCKY_FRACTION = 5, 0.02  # one unlucky state may be held this long
_MIN_FRACTION_OF_SWITCHES = 0.05  # of those that independent draws of the index would make
_MAX_DIVERGENT = 0.005  # of the draws; a few come by chance even where the answer is right
_ROAMING = 0.3  # the fraction of draws that take a candidate from the whole support

_REFIT = (
    "Raise candidates=, the step's proposals on each draw. If the pseudo-priors are your own, "
    "widen them or let the step fit them; if they are fitted, reparametrise or use less vague "
    "priors."
)


def weight_qualities(record: WeightRecord) -> list[WeightQuality]:
    """Judge each value's weights: the fresh ones if exact, else its conditional probabilities."""
    if record.exact:
        by_value = np.moveaxis(record.log_weight, -1, 0)
        return [WeightQuality.of(x.ravel(), record.n_candidates) for x in by_value]
    by_value = np.moveaxis(record.log_probabilities(), -1, 0)
    return [WeightQuality.of(x.ravel()) for x in by_value]


def _misses_mass(record: WeightRecord, position: int) -> bool:
    """Tell whether a value's posterior has mass where its pseudo-prior does not go.

    The chain's own states are posterior draws. If it keeps reaching states whose weights are far
    above those of all fresh candidates, the pseudo-prior seldom proposes them.
    """
    held = record.held_log_weight[record.origin == position]
    largest_fresh = record.log_weight[..., position].max()
    n_far_above = np.count_nonzero(held > largest_fresh + _FAR_ABOVE)
    return bool(n_far_above > max(_UNLUCKY_DRAWS, _UNLUCKY_FRACTION * len(held)))


def _arrivals(record: WeightRecord) -> Array:
    """Count the times that the chains entered each value."""
    before, after = record.origin[:, :-1], record.origin[:, 1:]
    return np.bincount(after[after != before], minlength=len(record.values))


def supported_values(record: WeightRecord, qualities: list[WeightQuality]) -> list[bool]:
    """Mark the values whose probability, however small, the run has measured."""
    if record.exact:
        return [
            quality.reliable(record.n_candidates) and not _misses_mass(record, position)
            for position, quality in enumerate(qualities)
        ]
    # Probabilities are bounded, so frequent visits suffice whatever the Pareto shape is.
    return [
        quality.reliable() or bool(n_arrivals >= MIN_SWITCHES)
        for quality, n_arrivals in zip(qualities, _arrivals(record))
    ]


def _unmeasured(record: WeightRecord, qualities: list[WeightQuality]) -> dict[int, WeightQuality]:
    """Return the values that are possible, but whose weights cannot be believed."""
    supported = supported_values(record, qualities)
    return {
        value: quality
        for value, quality, is_supported in zip(record.values, qualities, supported)
        if not is_supported and quality.log_mean > -np.inf
    }


def _conditional_weight_problems(
    record: WeightRecord, n_switches: int, describe_value: Callable[[Any], str]
) -> list[Problem]:
    if n_switches >= MIN_SWITCHES:
        return []
    return [
        Problem(
            f"The chain is stuck or {describe_value(value)} is very unlikely: its weights vary "
            f"too much with the other variables to tell which. {OWN_MORE}",
            stuck=True,
        )
        for value in _unmeasured(record, weight_qualities(record))
    ]


def _exact_weight_problems(
    label: str, record: WeightRecord, n_switches: int, describe_value: Callable[[Any], str]
) -> list[Problem]:
    qualities = weight_qualities(record)
    log_means = np.array([quality.log_mean for quality in qualities])
    stuck = n_switches < MIN_SWITCHES
    problems = []
    for value, quality in _unmeasured(record, qualities).items():
        is_negligible = quality.log_mean <= log_means.max() - _NEGLIGIBLE
        if is_negligible and quality.n_effective >= _TOLERABLE_EFFECTIVE:
            continue
        start = "The chain may be stuck: the" if stuck else "The"
        text = (
            f"{start} pseudo-prior for {describe_value(value)} fits badly (relative ESS "
            f"{quality.share:.2g}; Pareto shape {quality.pareto_k:.2f}). {_REFIT}"
        )
        problems.append(Problem(text, stuck))
    if problems or log_means.max() == -np.inf:
        return problems

    probability_of_switch = 1 - np.sum(softmax(log_means) ** 2)
    expected = record.origin.size * probability_of_switch
    if expected > MIN_SWITCHES and n_switches < _MIN_FRACTION_OF_SWITCHES * expected:
        text = (
            f"The chain is stuck: '{label}' switched {n_switches} times where its weights call "
            f"for about {expected:.0f}. {_REFIT}"
        )
        return [Problem(text, stuck=True)]
    return []


def is_roaming(statistics: Mapping[str, Array]) -> bool:
    """A chain that keeps taking candidates drawn from the whole support is not stuck."""
    return "renewed" in statistics and bool(statistics["renewed"].mean() > _ROAMING)


def _never_switched(label: str, statistics: Mapping[str, Array]) -> list[Problem]:
    if statistics["switched"].any() or is_roaming(statistics):
        return []
    text = (
        f"'{label}' never switched: the chain is stuck, unless one value truly dominates. "
        f"Compare chains started from different values. {OWN_MORE}"
    )
    return [Problem(text, stuck=True)]


def _parameters_stand_still(label: str, statistics: Mapping[str, Array]) -> list[Problem]:
    move_rate = statistics["moved"].mean()
    if move_rate >= MIN_MOVE_RATE:
        return []
    text = (
        f"The parameters that jump with '{label}' are stuck: they moved on {move_rate:.1%} of the "
        "draws. Raise candidates=, the step's proposals on each draw, or use CarlinChibStep with "
        "refresh='nuts'."
    )
    return [Problem(text, stuck=True)]


def run_problems(
    label: str,
    statistics: Mapping[str, Array],
    record: WeightRecord | None,
    describe_value: Callable[[Any], str],
) -> list[Problem]:
    """Say what a step's statistics, and one variable's weights, show to be wrong."""
    n_switches = int(np.count_nonzero(statistics.get(CHANGED + label, statistics["switched"])))
    if record is None:
        problems = _never_switched(label, statistics)
    elif record.exact:
        problems = _exact_weight_problems(label, record, n_switches, describe_value)
    else:
        problems = _conditional_weight_problems(record, n_switches, describe_value)
    return problems + _parameters_stand_still(label, statistics)


def poor_fit(label: str, statistics: Mapping[str, Array]) -> list[Problem]:
    """Carry a fit's warning into the result: the draws cannot show what the fit left out."""
    if not fit_was_poor(statistics):
        return []
    text = (
        f"'{label}' was sampled with a pseudo-prior that fits poorly, so the chains may all miss "
        "the same part of the posterior, however well they agree. Try a non-centred or ordered "
        "parametrisation, and compare runs whose steps were built with different values of rng."
    )
    return [Problem(text)]


def divergences(label: str, statistics: Mapping[str, Array]) -> list[Problem]:
    """Report trajectories that broke down, as PyMC does for its own NUTS."""
    if DIVERGENT not in statistics or statistics[DIVERGENT].mean() <= _MAX_DIVERGENT:
        return []
    text = (
        f"NUTS diverged on {statistics[DIVERGENT].mean():.1%} of the draws of the parameters that "
        f"move with '{label}', so part of the posterior may be missed. Pass target_accept=0.95 to "
        "pm.sample, or try a non-centred parametrisation."
    )
    return [Problem(text)]


def stuck_neighbours(label: str, statistics: Mapping[str, Array]) -> list[Problem]:
    """Notice a discrete variable of another step that the index depends on, and that sticks."""
    return [
        Problem(
            f"'{label}' depends on '{name.removeprefix(OTHER_CHANGED)}', which another step "
            "samples and which never changed: it is stuck, unless one value truly dominates. "
            "Pass it in vars too.",
            stuck=True,
        )
        for name, changed in statistics.items()
        if name.startswith(OTHER_CHANGED) and not changed.any()
    ]
