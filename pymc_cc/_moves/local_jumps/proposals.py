"""Reversible changes of one or two components. None has a Jacobian.

Each returns an `Offer`, or None where it does not apply. Sizes are shared out on their log scale
and other coordinates around their weighted mean, and both maps keep volume.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pymc_cc._model import Index
from pymc_cc._moves.local_jumps.components import Components
from pymc_cc._moves.local_jumps.pseudo_priors import Kernels
from pymc_cc._moves.local_jumps.symmetries import Symmetries
from pymc_cc._moves.refresh import StepSizes
from pymc_cc._numerics import Array, Generator

_WALK_ACCEPTANCE = 0.35
_JITTER = 0.7  # deviation of the log step size; one component may be far narrower than another


class Offer(NamedTuple):
    """A proposed state."""

    m: int
    z: Array
    log_ratio: float = 0.0
    """The log chance of proposing the way back, less that of this proposal."""
    step: Hashable = None
    """Names the step size that it used, if any."""


def _below(n: int, rng: Generator) -> int:
    """``rng.integers(n)``, at a quarter of the cost."""
    return int(rng.random() * n)


class Proposals:
    """The proposals, with the pseudo-priors and step sizes that tuning improves."""

    def __init__(
        self,
        index: Index,
        components: Components,
        symmetries: Symmetries,
        births: Kernels,
        splits: Kernels,
    ):
        self.components, self.symmetries = components, symmetries
        self.births, self.splits, self.steps = births, splits, StepSizes(_WALK_ACCEPTANCE)
        self._columns, self._shared = components.columns, np.flatnonzero(~components.spare[0])
        self._index, self._allowed = index, dict[int, bool]()

    def _allows(self, m: int) -> bool:
        if m not in self._allowed:
            self._allowed[m] = bool(self._index.allows(np.array([m]))[0])
        return self._allowed[m]

    def _moved(self, z: Array, source: int, destination: int) -> Array:
        order = list(range(self.components.capacity))
        order.insert(destination, order.pop(source))
        return self.components.reordered(z, order)

    def _any_spare(self, count: int, rng: Generator) -> int:
        return count + _below(self.components.capacity - count, rng)

    def _pair(self, count: int, rng: Generator) -> tuple[int, int]:
        """Choose two components: any two if they are exchangeable, or else neighbours."""
        if not self.symmetries.exchangeable:
            first = _below(count - 1, rng)
            return first, first + 1
        first, second = _below(count, rng), _below(count - 1, rng)
        return first, second + (second >= first)

    def _neighbour(self, m: int, rng: Generator) -> tuple[int, int] | None:
        """Choose a neighbouring value; also return the smaller of the two counts."""
        new = m + 1 if rng.random() < 0.5 else m - 1
        return (new, self.components.count(min(m, new))) if self._allows(new) else None

    def _along_positions(self, z: Array, count: int, place: int, is_birth: bool) -> Array:
        """Move a new component's other columns to the rank of its position, or fetch them back."""
        if (position := self.symmetries.position) is None:
            return z
        positions = z[self._columns[:count, position]]
        rank = int(np.count_nonzero(positions < positions[place]))
        new = self._moved(z, place, rank) if is_birth else self._moved(z, rank, place)
        new[self._columns[:count, position]] = positions
        return new

    def birth_or_death(self, m: int, z: Array, rng: Generator) -> Offer | None:
        """Put a new component anywhere among the others, or take any one away."""
        if (found := self._neighbour(m, rng)) is None:
            return None
        new_m, fewer = found
        if self.components.count(new_m) == self.components.count(m):
            return Offer(new_m, z.copy())
        place, spare = _below(fewer + 1, rng), self._any_spare(fewer, rng)
        if new_m < m:
            z = self._along_positions(z, fewer + 1, place, is_birth=False)
            log_density = float(self.births.log_density(z[self._columns[place]]))
            return Offer(new_m, self._moved(z, place, spare), log_density)
        new = self._moved(z, spare, place)
        new[self._columns[place]], log_density = self.births.draw(rng)
        return Offer(
            new_m, self._along_positions(new, fewer + 1, place, is_birth=True), -log_density
        )

    def _share(self, difference: Array) -> float:
        """Return the first half's share of the size."""
        size = self.symmetries.size
        return 0.5 if size is None else 0.5 + 0.5 * math.tanh(difference[size] / 2)

    def _from_whole(self, difference: Array) -> Array:
        """Return the first half's coordinates less the whole's."""
        offset = (1 - self._share(difference)) * difference
        if (size := self.symmetries.size) is not None:
            offset[size] = -np.logaddexp(0, -difference[size])
        return offset

    def split_or_merge(self, m: int, z: Array, rng: Generator) -> Offer | None:
        """Turn one component into two that do about the same work, or two into one."""
        if (found := self._neighbour(m, rng)) is None:
            return None
        (new_m, fewer), columns = found, self._columns
        if not fewer or self.components.count(new_m) == self.components.count(m):
            return None
        (first, second), spare = self._pair(fewer + 1, rng), self._any_spare(fewer, rng)
        # Relative sizes are all rescaled, so that their mean stays where the prior wants it.
        growth = math.log1p(1 / fewer) if self.symmetries.relative else 0.0
        if new_m > m:
            difference, log_density = self.splits.draw(rng)
            new = self._moved(z, spare, second)
            new[columns[first]] += self._from_whole(difference)
            new[columns[second]] = new[columns[first]] - difference
            log_ratio = -log_density
        else:
            difference, new = z[columns[first]] - z[columns[second]], z.copy()
            new[columns[first]] -= self._from_whole(difference)
            new = self._moved(new, second, spare)
            log_ratio, growth = float(self.splits.log_density(difference)), -growth
        if growth:
            new[columns[:, self.symmetries.size]] += growth
        return Offer(new_m, new, log_ratio)

    def replace(self, m: int, z: Array, rng: Generator) -> Offer | None:
        """Draw one component afresh, which can carry it to another mode."""
        if not (count := self.components.count(m)):
            return None
        own, new = self._columns[_below(count, rng)], z.copy()
        new[own], log_density = self.births.draw(rng)
        return Offer(m, new, float(self.births.log_density(z[own])) - log_density)

    def swap(self, m: int, z: Array, rng: Generator) -> Offer | None:
        """Let two components trade places."""
        if (count := self.components.count(m)) < 2:
            return None
        (first, second), order = self._pair(count, rng), list(range(self.components.capacity))
        order[first], order[second] = second, first
        return Offer(m, self.components.reordered(z, order))

    def _step(self, key: Hashable, rng: Generator) -> float:
        return self.steps.get(key, 1) * math.exp(_JITTER * rng.normal()) * rng.normal()

    def walk(self, m: int, z: Array, rng: Generator) -> Offer | None:
        """Move one coordinate at random, or one column of all the components together."""
        count, width, new = self.components.count(m), self._columns.shape[1], z.copy()
        row, column = divmod(_below((count + 1) * width + len(self._shared), rng), width)
        if row < count:
            key, place = ("one", column), self._columns[row, column]
        elif row == count:
            key, place = ("all", column), self._columns[:count, column]
        else:
            place = self._shared[(row - count - 1) * width + column]
            key = ("shared", int(place))
        new[place] += self._step(key, rng)
        return Offer(m, new, step=key)

    def shift(self, m: int, z: Array, rng: Generator) -> Offer | None:
        """Pass some size from one component to another, which moves a single boundary."""
        if (size := self.symmetries.size) is None or (count := self.components.count(m)) < 2:
            return None
        both, new = self._columns[self._pair(count, rng), size], z.copy()
        difference = z[both[0]] - z[both[1]] + self._step("shift", rng)
        new[both] = np.logaddexp(*z[both]) - np.logaddexp(0, [-difference, difference])
        return Offer(m, new, step="shift")
