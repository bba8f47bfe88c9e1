"""The names and meanings of our sampler statistics: the one thing that steps and analysis share.

Every name is ``cc_<index>_<statistic>``. Saved results depend on them, so they never change.
Version 2 added the conditional probabilities, stored as ``chance_<value>``. Version 3 added the
tags, the changes and the weights of joint configurations.
"""

import re
from collections.abc import Iterable, Mapping

from pymc_cc._numerics import Array

COMMON = ("switched", "switch_rate", "moved")
CHANGED = "changed_"  # followed by the name of a scalar that is one of several variables of a step
TAG = "tag_"  # followed by the name of a vector; see `elements`
OTHER_CHANGED = "other_changed_"  # followed by the name of a discrete variable of another step
RESIZED = "resized"  # 1 on draws that changed the number of components, for local jumps
DIVERGENT = "divergent"  # 1 on draws whose trajectory diverged, where NUTS does most of the work
POOR_FIT = "poor_fit"  # 1 on draws made with a fit that drew a PseudoPriorWarning; absent means 0
# The index's own log prior, recorded only when it is fixed: that of the current value, or, followed
# by "_<value>", that of each value of a small scalar ("_<name>_<value>" for one of several).
LOG_PRIOR = "log_prior"
CHANCE = "chance_"  # followed by an index value
# Followed by a large scalar index's lowest value: one array of all its values' probabilities.
PROBABILITIES_FROM = f"{CHANCE}from_"


def prefix(index_label: str) -> str:
    """Return what the names of one step's statistics start with."""
    return f"cc_{index_label}_"


def chance_statistics(values: Iterable[int]) -> tuple[str, ...]:
    """Name the statistics of a move that knows its elements' conditional probabilities.

    There is one for each value but the lowest, in rising order. Each holds, as float32, every
    element's probability of that value on that draw, or an unbiased estimate of it.
    Elements are flattened in C order, and several variables lie end to end, as in the step's label.
    """
    return tuple(f"{CHANCE}{value}" for value in sorted(values)[1:])


def by_value(statistics: Mapping[str, Array], stem: str) -> dict[int, Array]:
    """Collect the statistics named by a stem and an index value, in rising order of value."""
    found = {
        int(name.removeprefix(stem)): statistic
        for name, statistic in statistics.items()
        if re.fullmatch(rf"{re.escape(stem)}-?\d+", name)
    }
    return {value: found[value] for value in sorted(found)}


def fit_was_poor(statistics: Mapping[str, Array]) -> bool:
    """Tell whether any draw was made with a pseudo-prior that its own fit found wanting."""
    return POOR_FIT in statistics and bool(statistics[POOR_FIT].any())
