"""Find, by trial, the changes of the components that leave the likelihood as it is."""

from typing import NamedTuple

import numpy as np

from pymc_cc._moves.local_jumps.components import (
    Components,
    is_change,
    lowest_values,
    possible_points,
)
from pymc_cc._moves.local_jumps.counted import CountedTarget
from pymc_cc._numerics import Array, Generator

NO_COLUMN = -1


class Symmetries(NamedTuple):
    """Guesses that decide which splits are offered."""

    exchangeable: bool
    additive: Array
    """Marks the columns of which two components that are otherwise alike show only the sum, such
    as coefficients."""
    size: int
    """A column with the log of such a thing, as of a weight or a length."""
    relative: bool
    """Whether only the ratios of the sizes matter."""
    rotatable: bool
    """Whether two components may be turned together, as factors may."""
    position: int
    """A column whose order does not matter, while the others follow it from least to greatest: the
    places of change points, beside the levels of the segments."""

    @property
    def can_stand_in(self) -> bool:
        """Whether one component can do another's work, unlike the terms of a regression."""
        return self.exchangeable or max(self.size, self.position) != NO_COLUMN


class _SymmetryProbe:
    """The likelihood at a few points with at least three components."""

    def __init__(self, target: CountedTarget, components: Components, m: Array, z: Array):
        priors = {*target.space.names, *target.index.names}
        self._likelihood = target.part([name for name in target.terms if name not in priors])
        self._m, self._z, self._columns = m, z, components.columns
        self._carried = components.carried[:, :2]
        self._twins = z.copy()
        self._twins[:, self._columns[1]] = z[:, self._columns[0]]

    def _are_alike(self, old: Array, new: Array) -> bool:
        logps = (self._likelihood.log_density(self._m[None], z) for z in (new, old))
        return not is_change(*logps).any()

    def _keeps_when_added(self, old: Array, places: Array, amounts: Array | float) -> bool:
        new = old.copy()
        new[:, places] += amounts
        return self._are_alike(old, new)

    def _keeps_when_swapped(self, pairs: list[Array]) -> bool:
        new = self._z.copy()
        for pair in pairs:
            new[:, pair] = self._z[:, pair[::-1]]
        return self._are_alike(self._z, new)

    def is_exchangeable(self) -> bool:
        return self._keeps_when_swapped([*self._columns[:2].T, *self._carried])

    def is_position(self, column: int) -> bool:
        return self._keeps_when_swapped([self._columns[:2, column]])

    def is_additive(self, column: int) -> bool:
        both = self._columns[:2, column]
        # A column with no effect would pass for additive.
        matters = not self._keeps_when_added(self._twins, both, 1.5)
        return matters and self._keeps_when_added(self._twins, both, np.array([1.5, -1.5]))

    def is_size(self, column: int) -> bool:
        return self._keeps_when_added(self._twins, self._columns[:2, column], np.log([1.9, 0.1]))

    def is_rotatable(self) -> bool:
        pair = self._columns[:2]
        turned = np.array([[0.6, -0.8], [0.8, 0.6]]) @ self._z[:, pair]
        return self._keeps_when_added(self._z, pair, turned - self._z[:, pair])

    def is_relative(self, column: int) -> bool:
        return self._keeps_when_added(self._z, self._columns[:, column], 1.0)


def find_symmetries(target: CountedTarget, components: Components, rng: Generator) -> Symmetries:
    """Try each change on the first two components."""
    columns, index = range(components.columns.shape[1]), target.index
    values = lowest_values(index, components.capacity + 1)
    m = next((m for m in values if components.count(m[0]) >= 3), None)
    if m is None or not len(z := possible_points(target, m, rng)):
        return Symmetries(False, np.zeros(len(columns), bool), NO_COLUMN, False, False, NO_COLUMN)
    probe = _SymmetryProbe(target, components, m, z)
    exchangeable = probe.is_exchangeable()
    additive = np.array([probe.is_additive(column) for column in columns])
    real = [x for x in columns if np.isinf(target.upper[components.columns[0, x]])]
    size = next(filter(probe.is_size, real), NO_COLUMN)
    relative = size != NO_COLUMN and probe.is_relative(size)
    position = NO_COLUMN
    if not exchangeable and size == NO_COLUMN:
        position = next(filter(probe.is_position, columns), NO_COLUMN)
    return Symmetries(exchangeable, additive, size, relative, probe.is_rotatable(), position)
