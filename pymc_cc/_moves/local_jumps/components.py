"""Find, by trial, the coordinates that each further value of an index brings into use.

What is found here is a guess. It shapes proposals, and the true density judges them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_cc._model import UNBOUNDED, Index, Parameter, Target
from pymc_cc._numerics import Array, Generator, Shared

_N_TRIALS = 4  # points at which a coordinate is tried; at one alone it may happen not to matter
_N_LOWEST = 8  # values of the index, among which the prior should allow a few
_ROUNDING = 1e-11  # relative change in a log density that counts as none
_MOST = 200  # components; the trial costs an evaluation for each
_FEWEST = 3  # components; with fewer, each value can have a fit of its own


@dataclass(frozen=True, eq=False)
class Components(Shared):
    """Where the components lie in ``z``. The first `count` are in use, and the rest are unused."""

    columns: Array
    """A row of coordinates for each component. Unused ones are drawn from their prior."""
    carried: Array
    """A row for each vector whose unused elements have no prior of their own to be drawn from. They
    only change places."""
    offset: int
    rank: Array
    """For each coordinate, the least count under which it is in use."""
    lengths: dict[int, int]
    """For each length of an axis that the index counts along, the part in use less the index."""

    @property
    def capacity(self) -> int:
        return len(self.columns)

    def count(self, m: int) -> int:
        """Return the number of components in use."""
        return min(max(m + self.offset, 0), self.capacity)

    def unused(self, m: int) -> Array:
        """Mark the coordinates that one value is guessed not to use."""
        return self.rank > self.count(m)

    def moving_with(self, m: int) -> Array:
        """Mark the coordinates of the components in use, and all that are carried."""
        marked = (self.rank > 0) & ~self.unused(m)
        marked[self.carried] = True
        return marked


class _Growing(NamedTuple):
    """A variable of which ``m + offset`` slices are in use."""

    slices: Array
    """The coordinates of each slice."""
    offset: int
    is_drawn: bool


def counting_axes(index: Index, parameter: Parameter) -> list[int]:
    """List a variable's axes that have a length which the index could count."""
    needed = index.counts[0] - 2 if index.upper[0] < UNBOUNDED else _FEWEST
    return [axis for axis, n in enumerate(parameter.shape) if max(needed, 2) <= n <= _MOST]


def is_change(new: Array, old: Array) -> Array:
    """Tell which log densities differ by more than rounding."""
    return ~np.isclose(new, old, rtol=_ROUNDING, atol=_ROUNDING)


def possible_points(target: Target, m: Array, rng: Generator) -> Array:
    """Return a few points with some density: near the initial one if possible, else prior draws."""
    z = target.space.initial + 0.3 * rng.standard_normal((16 * _N_TRIALS, target.space.dim))
    target.draw_prior(m[None], z[2 * _N_TRIALS :], target.drawable, rng)
    return z[target.log_density(m[None], z) > -np.inf][:_N_TRIALS]


def _slices_in_use(rest: Target, slices: Array, m: Array, points: Array, rng: Generator) -> int:
    """Count the slices up to the last one that the terms of ``rest`` respond to."""
    matters = np.zeros(len(slices), bool)
    for point in points:
        other = point[None] + rng.standard_normal(len(point))
        rest.draw_prior(m[None], other, rest.drawable, rng)
        z = np.tile(point, (len(slices) + 1, 1))
        z[np.arange(len(slices))[:, None], slices] = other[0, slices]
        logps = rest.log_density(m[None], z)
        matters |= is_change(logps[:-1], logps[-1])
    return int(np.flatnonzero(matters).max(initial=-1)) + 1


def _growing(
    target: Target, parameter: Parameter, points: dict[int, Array], rng: Generator
) -> _Growing | None:
    name, space = parameter.name, target.space
    coordinates = np.arange(space.dim)[space.slices[name]].reshape(parameter.shape)
    rest = target.part([term for term in target.terms if term != name])
    for axis in counting_axes(target.index, parameter):
        slices = np.moveaxis(coordinates, axis, 0).reshape(parameter.shape[axis], -1)
        (low, n_low), (high, n_high) = (
            (m, _slices_in_use(rest, slices, np.array([m]), z, rng)) for m, z in points.items()
        )
        is_drawn = bool(target.drawable[slices].all()) and axis < target.graph.terms[name].ndim
        if n_high - n_low == high - low and (is_drawn or len(parameter.shape) == 1):
            return _Growing(slices, n_low - low, is_drawn)
    return None


def _all_growing(target: Target, values: Array, rng: Generator) -> list[_Growing]:
    """List the variables that grow between two values of the index."""
    points = {int(m[0]): possible_points(target, m, rng) for m in values}
    if len(points) < 2 or not all(map(len, points.values())):
        return []
    candidates = (p for p in target.space.parameters if counting_axes(target.index, p))
    return [x for p in candidates if (x := _growing(target, p, points, rng)) is not None]


def lowest_values(index: Index, n: int) -> Array:
    """List, one to a row, the values that the prior allows among the lowest ``n``."""
    values = index.lower + np.arange(n)[:, None]
    return values[index.allows(values)[:, 0]]


def find_components(target: Target, rng: Generator) -> Components | None:
    """Return the components, or None if no variable grows by one slice with each value."""
    index, space, values = target.index, target.space, lowest_values(target.index, _N_LOWEST)
    # Under a low value a lone weight may cancel, and under a high one a short variable is used up.
    found = max((_all_growing(target, values[i : i + 2], rng) for i in (1, 2)), key=len)
    if not (drawn := [x for x in found if x.is_drawn]):
        return None
    # With m change points and m + 1 levels, the first level belongs to no component.
    offset = min(x.offset for x in found)
    own = [x.slices[x.offset - offset :] for x in drawn]
    if (capacity := min(int(index.upper[0]) + offset, *map(len, own))) < _FEWEST:
        return None
    rank = np.zeros(space.dim, np.int64)
    for slices in own:
        rank[slices] = 1 + np.arange(len(slices))[:, None]
    others = [x.slices[x.offset - offset :, 0][:capacity] for x in found if not x.is_drawn]
    carried = np.array([x for x in others if len(x) == capacity], np.int64).reshape(-1, capacity)
    lengths = {len(x.slices): x.offset for x in sorted(found, key=lambda x: x.offset)}
    return Components(np.hstack([x[:capacity] for x in own]), carried, offset, rank, lengths)
