"""Find, by trial, the changes of the components that leave the likelihood as it is."""

from typing import NamedTuple

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.local_jumps.components import Components, is_change, possible_points
from pymc_cc._numerics import Array, Generator


class Symmetries(NamedTuple):
    """Guesses that decide which splits are offered."""

    exchangeable: bool
    size: int | None
    """The column with the log of a weight or length, which the two halves of a split share out."""
    relative: bool
    """Whether only the ratios of the sizes matter."""
    position: int | None = None
    """A column whose order does not matter, while the others follow it from least to greatest: the
    places of change points, beside the levels of the segments."""


def find_symmetries(target: Target, components: Components, rng: Generator) -> Symmetries:
    """Try each change on two components."""
    columns, m = components.columns, np.array([2 - components.offset])
    likelihood = target.part([name for name in target.terms if name not in target.graph.parameters])
    if not target.index.allows(np.stack([m, m + 1])).all():
        m = target.index.lower
    count, others = components.count(int(m[0])), list(range(2, components.capacity))
    if count < 2 or not len(z := possible_points(target, m, rng)):
        return Symmetries(False, None, False)
    heights = likelihood.log_density(m[None], z)

    def keeps(new_m: Array, new_z: Array) -> bool:
        return not is_change(likelihood.log_density(new_m[None], new_z), heights).any()

    exchangeable = keeps(m, np.array([components.reordered(row, [1, 0, *others]) for row in z]))
    for size in range(columns.shape[1]):
        halved, scaled = z.copy(), z.copy()
        halved[:, columns[1:]] = z[:, columns[:-1]]
        halved[:, columns[:2, size]] -= np.log(2)
        scaled[:, columns[:, size]] += 1.0
        if keeps(m + 1, halved):
            return Symmetries(exchangeable, size, keeps(m, scaled))
    for position in range(columns.shape[1]) if not exchangeable else ():
        swapped = z.copy()
        swapped[:, columns[:2, position]] = z[:, columns[1::-1, position]]
        if keeps(m, swapped):
            return Symmetries(False, None, False, position)
    return Symmetries(exchangeable, None, False)
