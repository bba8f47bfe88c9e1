"""See a target as one count and one real vector, whatever else its index holds.

Allocations are summed out. Any other discrete variable, such as the places of change points, is the
whole part of a real one whose fraction is uniform.
"""

import numpy as np

from pymc_cc._model import Index, Parameter, Target, Values
from pymc_cc._moves.local_jumps.allocations import Allocations
from pymc_cc._numerics import Array, Generator, zero_where_undefined


class CountedTarget(Target):
    """Its index is the count alone, and its ``z`` includes the other discrete variables.

    Attributes
    ----------
    lower, upper : ndarray
        Bounds on the coordinates, which lie below the upper ones.
    """

    def __init__(self, whole: Target, count: Parameter, allocations: Allocations | None):
        graph, summed = whole.graph, [allocations.parameter] if allocations else []
        self.whole, self.allocations = whole, allocations
        others = [p for p in whole.index.parameters if p is not count]
        self.integers = Index(graph, [p for p in others if p not in summed])
        names = [*whole.space.names, *self.integers.names]
        super().__init__(graph, Index(graph, [count, *summed]), names)
        self.context, self._joint = whole.context, self.sum
        self.index = Index(graph, [count])
        if allocations:
            self.sum = self.with_terms(allocations.summed(self.terms)).sum
        # A prior that reads one of those others cannot be drawn from before it.
        free = (x for x in names if graph.parents(x).isdisjoint(p.name for p in others))
        self.drawable = self.space.mask_of((graph.normalised - graph.imputed).intersection(free))
        self.is_integer = self.space.mask_of(self.integers.names)
        self.lower, self.upper = np.full(self.space.dim, -np.inf), np.full(self.space.dim, np.inf)
        for name, place in self.integers.slices.items():
            self.lower[self.space.slices[name]] = self.integers.lower[place]
            self.upper[self.space.slices[name]] = self.integers.upper[place] + 1

    def values(self, m: Array, z: Array) -> Values:
        values = super().values(m, z)
        for name in self.integers.names:
            place = self.space.slices[name]
            inside = np.floor(z[:, place]).clip(self.lower[place], self.upper[place] - 1)
            values[name] = inside.astype(np.int64).reshape(values[name].shape)
        return values

    def draw_prior(self, m: Array, z: Array, drawn: Array, rng: Generator) -> None:
        super().draw_prior(m, z, drawn, rng)
        self._add_fractions(z, drawn, rng)

    def _add_fractions(self, z: Array, marked: Array, rng: Generator) -> None:
        if self.integers.size:
            z += (marked & self.is_integer) * rng.random(z.shape)

    def from_whole(self, m: Array, z: Array, rng: Generator) -> tuple[int, Array]:
        """Translate a state of the whole target."""
        values = self.whole.values(m[None], z[None])
        own = self.space.flatten({name: values[name][0] for name in self.space.names}, float)
        self._add_fractions(own, self.is_integer, rng)
        return values[self.index.label].item(), own

    def to_whole(self, m: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        """Translate a state back, with allocations drawn given it."""
        whole, values = self.whole, self.graph.initial_values()
        values |= self.values(np.array([[m]]), z[None])
        new_m = np.concatenate([values[name].ravel() for name in whole.index.names])
        new_z = z[~self.is_integer]
        if self.allocations:
            self.allocations.draw(whole, new_m, new_z, rng)
        return new_m, new_z

    def true_log_density(self, m: Array, z: Array, drawn: Array) -> float:
        """Evaluate a state of the whole target, less the log chances of all that is drawn.

        That is the allocations, and the coordinates of this target that are marked.
        """
        values = self.whole.values(m[None], z[None])
        (total,) = self._joint.function(values, *self._joint.flag_values(drawn[None]))
        log_density = float(zero_where_undefined(total)[0])
        if self.allocations and log_density > -np.inf:
            log_density -= self.allocations.log_chance(self.whole, m, z)
        return log_density
