"""The names and meanings of our sampler statistics: the one thing that steps and analysis share.

Every name is ``cc_<index>_<statistic>``. Saved results depend on them, so they never change.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_cc._numerics import Array, log_sum_exp

COMMON = ("switched", "switch_rate", "moved")
OTHER_CHANGED = "other_changed_"  # followed by the name of a discrete variable of another step
RESIZED = "resized"  # 1 on draws that changed the number of components, for local jumps
POOR_FIT = "poor_fit"  # 1 on draws made with a fit that drew a PseudoPriorWarning; absent means 0
# The index's own log prior, recorded only when it is fixed: that of the current value, or, followed
# by "_<value>", that of each value of a small scalar index.
LOG_PRIOR = "log_prior"
CHANCE = "chance_"  # followed by an index value
# Followed by a large scalar index's lowest value: one array with the chances of all its values.
CHANCES_FROM = f"{CHANCE}from_"
_EXACT, _CONDITIONAL = "log_weight_", "log_conditional_weight_"
_AFTER_WEIGHTS = ("held_log_weight", "origin", "candidates")


def prefix(index_label: str) -> str:
    """Return what the names of one step's statistics start with."""
    return f"cc_{index_label}_"


def weight_statistics(values: Iterable[int], exact: bool) -> tuple[str, ...]:
    """Name the statistics of a move that weighs every value. ``exact`` as in `WeightRecord`."""
    return (*(f"{_EXACT if exact else _CONDITIONAL}{value}" for value in values), *_AFTER_WEIGHTS)


def chance_statistics(values: Iterable[int]) -> tuple[str, ...]:
    """Name the statistics of a move that knows its elements' conditional probabilities.

    There is one for each value but the lowest, in rising order. Each holds, as float32, every
    element's probability of that value on that draw, or an unbiased estimate of it.

    Elements are flattened in C order, and
    several index variables lie end to end in the order of the step's label.
    """
    return tuple(f"{CHANCE}{value}" for value in sorted(values)[1:])


def by_value(statistics: Mapping[str, Array], stem: str) -> dict[int, Array]:
    """Collect the statistics named by a stem and an index value, in rising order of value."""
    found = {
        int(name.removeprefix(stem)): statistic
        for name, statistic in statistics.items()
        if re.fullmatch(rf"{stem}-?\d+", name)
    }
    return {value: found[value] for value in sorted(found)}


def fit_was_poor(statistics: Mapping[str, Array]) -> bool:
    """Tell whether any draw was made with a pseudo-prior that its own fit found wanting."""
    return POOR_FIT in statistics and bool(statistics[POOR_FIT].any())


@dataclass(frozen=True)
class WeightRecord:
    """The weights of a run, with chains and draws on the first two axes."""

    values: list[int]
    log_weight: Array
    """For each index value, the mean weight of that draw's fresh candidates."""
    held_log_weight: Array
    """The same for the value that the draw started from, with the chain's state among them."""
    origin: Array
    """The position in `values` that the draw started from."""
    n_candidates: int
    exact: bool
    """Whether the fresh weights are independent of the chain, and so estimate the evidence."""

    @classmethod
    def read(cls, statistics: Mapping[str, Array]) -> "WeightRecord | None":
        """Collect the weights from statistics without their prefix, if they are there."""
        exact = by_value(statistics, _EXACT)
        weights = exact or by_value(statistics, _CONDITIONAL)
        if not weights or any(name not in statistics for name in _AFTER_WEIGHTS):
            return None
        return cls(
            values=list(weights),
            log_weight=np.stack(list(weights.values()), -1),
            held_log_weight=statistics["held_log_weight"],
            origin=statistics["origin"].astype(int),
            n_candidates=int(statistics["candidates"].min()),
            exact=bool(exact),
        )

    def log_probabilities(self) -> Array:
        """Return each draw's chance of each value: the Rao-Blackwellised index."""
        is_origin = self.origin[..., None] == np.arange(len(self.values))
        # A state that the pseudo-prior cannot reach has an infinite weight, and a chance of 1.
        held = np.minimum(self.held_log_weight, 1e300)
        log_weight = np.where(is_origin, held[..., None], self.log_weight)
        return log_weight - log_sum_exp(log_weight)[..., None]
