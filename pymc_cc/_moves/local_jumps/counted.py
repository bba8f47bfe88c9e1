"""See a target as one count and one real vector, whatever else its index holds.

Allocations are summed out. Any other discrete variable, such as the places of change points, is the
whole part of a real one whose fraction is uniform. Dirichlet weights are Gamma variables.
"""

import numpy as np

from pymc_cc._model import GammaGraph, Index, Parameter, Target, Values, as_simplex
from pymc_cc._moves.local_jumps.allocations import Allocations
from pymc_cc._numerics import Array, Generator, zero_where_undefined


class CountedTarget(Target):
    """Its index is the count alone, and its ``z`` includes the other discrete variables.

    Attributes
    ----------
    in_whole : ndarray
        Marks one coordinate for each of the whole target's.
    lower, upper : ndarray
        Bounds on the coordinates, which lie below the upper ones.
    """

    def __init__(self, whole: Target, count: Parameter, allocations: Allocations | None):
        self.gammas = graph = GammaGraph(whole.graph, whole.space.names)
        summed = [allocations.parameter] if allocations else []
        self.whole, self.allocations = whole, allocations
        others = [p for p in whole.index.parameters if p is not count]
        self.integers = Index(graph, [p for p in others if p not in summed])
        names = [*whole.space.names, *self.integers.names]
        super().__init__(graph, Index(graph, [count, *summed]), names)
        self.context, self._joint = whole.context, self.sum
        self.index = Index(graph, [count])
        if allocations:
            self.sum = self.with_terms(allocations.summed(graph, self.terms)).sum
        # A prior that reads one of those others cannot be drawn from before it.
        free = (x for x in names if graph.parents(x).isdisjoint(p.name for p in others))
        self.drawable = self.space.mask_of(graph.cancellable.intersection(free))
        self.is_integer = self.space.mask_of(self.integers.names)
        self.in_whole = ~self.is_integer
        self.in_whole[[self.space.slices[name].stop - 1 for name in graph.replaced]] = False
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

    def count_in(self, m: Array) -> int:
        """Read this target's index from the whole one."""
        return m[self.whole.index.slices[self.index.label]].item()

    def from_whole(self, m: Array, z: Array, rng: Generator) -> Array:
        """Translate a state of the whole target into this one's ``z``."""
        values = self.gammas.with_gammas(self.whole.values(m[None], z[None]), rng)
        own = self.space.flatten({name: values[name][0] for name in self.space.names}, float)
        self._add_fractions(own, self.is_integer, rng)
        return own

    def to_whole(self, m: int, z: Array, rng: Generator) -> tuple[Array, Array, float]:
        """Translate a state back and draw its allocations. Also return their log probability."""
        whole, values = self.whole, self.graph.initial_values()
        values |= self.values(np.array([[m]]), z[None])
        new_m = np.concatenate([values[name].ravel() for name in whole.index.names])
        reals = {name: values[name][0] for name in whole.space.names}
        reals |= {name: as_simplex(reals[name]) for name in self.gammas.replaced}
        new_z = whole.space.flatten(reals, float)
        log_probability = (
            self.allocations.draw(whole, new_m, new_z, rng) if self.allocations else 0.0
        )
        return new_m, new_z, log_probability

    def log_probability(self, m: Array, z: Array) -> float:
        """Return the log probability that `to_whole` gives a state's allocations."""
        return self.allocations.log_probability(self.whole, m, z) if self.allocations else 0.0

    def true_log_density(self, m: Array, own: Array, drawn: Array) -> float:
        """Evaluate the whole index and a translated ``z``, less the priors of what is ``drawn``."""
        values = self.context | self.space.values(own[None]) | self.whole.index.values(m[None])
        (total,) = self._joint.function(values, *self._joint.flag_values(drawn[None]))
        return float(zero_where_undefined(total)[0])
