"""The discrete index: its elements and the values that each can take."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from pymc_cc._model.distributions.supports import (
    Supports,
    has_fixed_total,
    has_moving_bounds,
    is_elementwise,
    total_of,
)
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Parameter, Values, slices_of
from pymc_cc._numerics import Array, Shared

UNBOUNDED = 2**53
FEW_COUNTS = 32
"""An element with no more values than this is always summed in full."""
_MAX_TABULATED = 2**20  # values times elements; a megabyte


def ever_farther(m: Array) -> Array:
    """Return rows that shift all of ``m`` up and down by growing amounts, the nearest first."""
    steps = np.unique(np.geomspace(1, 1e6, 80).astype(np.int64))
    return m + np.stack([steps, -steps], 1).reshape(-1, 1)


class Index(Shared):
    """One or more discrete variables, seen as a flat integer vector.

    Attributes
    ----------
    lower, upper : ndarray
        Each element's bounds, whatever values the other variables take.
    sharing_a_total : list of ndarray
        Sets of elements whose sum is fixed, as in a multinomial, once each is given its sign.
    signs : ndarray
        Minus one for an element that is the total of some others, and else one.
    may_have_far_parts : ndarray
        Marks the elements that have many values, and a prior that is a mixture or the user's own.
    has_tied_supports : bool
        Whether a total or another variable rules out some values within the bounds.
    """

    def __init__(self, graph: ModelGraph, parameters: Sequence[Parameter]):
        self.parameters, self.slices = list(parameters), slices_of(parameters)
        self.names = [p.name for p in parameters]
        self.label = ",".join(self.names)
        self.size = sum(p.size for p in parameters)
        self.initial, self.lower, self.upper = np.zeros((3, self.size), np.int64)
        self.sharing_a_total: list[Array] = []
        self.signs = np.ones(self.size, np.int64)
        self._gaps: list[tuple[slice, float, float]] = []
        supports = Supports(graph)
        for p in parameters:
            place = self.slices[p.name]
            self.initial[place] = p.initial.ravel()
            support = supports.of_index(p, graph.terms[p.name])
            for bounds, found in zip((self.lower, self.upper), support):
                bounds[place] = np.broadcast_to(np.minimum(found, UNBOUNDED), p.shape).ravel()
            self._gaps += [(place, *gap) for gap in supports.gaps(p.rv)]
            if has_fixed_total(p.rv):
                self.sharing_a_total += list(self._parts_and_totals(p))
        self.has_tied_supports = any(
            has_fixed_total(p.rv) or has_moving_bounds(p.rv) for p in parameters
        )
        self.counts = self.upper - self.lower + 1
        is_plain = [is_elementwise(p.rv) or has_fixed_total(p.rv) for p in parameters]
        is_other = np.repeat(np.logical_not(is_plain), np.array([p.size for p in parameters], int))
        self.may_have_far_parts = is_other & (self.counts > FEW_COUNTS)
        self._allowed = self._tabulate(graph)

    def _parts_and_totals(self, parameter: Parameter) -> Array:
        """Return a row for each multinomial: its elements and, if that is unknown, its total."""
        elements = np.arange(self.size)
        parts = elements[self.slices[parameter.name]].reshape(-1, parameter.shape[-1])
        if not has_moving_bounds(parameter.rv):
            return parts
        name = next((p.name for p in self.parameters if p.rv is total_of(parameter.rv)), None)
        totals = elements[self.slices[name]] if name else elements[:0]
        if len(totals) != len(parts) or (self.signs[totals] < 0).any():
            raise ValueError(
                f"The total of the index '{parameter.name}' is unknown, so the two must move "
                "together. Give each multinomial a discrete variable of its own as its total, and "
                "pass that in vars too."
            )
        self.signs[totals] = -1
        return np.column_stack([parts, totals])

    def _tabulate(self, graph: ModelGraph) -> Array | None:
        """Mark the values that a fixed prior allows, by offset and element."""
        width = int(self.counts.max(initial=1))
        if not 0 < width * self.size <= _MAX_TABULATED:
            return None
        values = self.values(np.minimum(self.lower + np.arange(width)[:, None], self.upper))
        allowed = np.ones((width, self.size), bool)
        for p in self.parameters:
            name = p.name
            if graph.reads[name] == {name} and (p.size == 1 or is_elementwise(p.rv)):
                (log_prior,) = PointFunction(graph, [graph.terms[name]])(values)
                allowed[:, self.slices[name]] = log_prior.reshape(len(log_prior), -1) > -np.inf
        return None if allowed.all() else allowed

    def values(self, m: Array) -> Values:
        """Split rows of the flat vector into the model's variables."""
        return {
            p.name: m[:, self.slices[p.name]].reshape(len(m), *p.shape) for p in self.parameters
        }

    def allows(self, m: Array) -> Array:
        """Tell, element by element, whether values are in the support for some other values."""
        inside = (m >= self.lower) & (m <= self.upper)
        for place, first, last in self._gaps:
            inside[..., place] &= (m[..., place] < first) | (m[..., place] > last)
        if self._allowed is None:
            return inside
        return inside & self._allowed[np.where(inside, m - self.lower, 0), np.arange(self.size)]

    def values_from(self, start: Array, width: int) -> tuple[Array, Array]:
        """List ``width`` values of each element, and give those ruled out a log weight of -inf.

        The model never sees a value outside the support: a possible one stands in for it.
        """
        values = start + np.arange(width)[:, None]
        allowed = self.allows(values)
        return np.where(allowed, values, self.initial), np.where(allowed, 0.0, -np.inf)

    def sharing_a_total_with(self, element: int) -> Array:
        """List the other elements whose sum with this one is fixed."""
        found = next((x for x in self.sharing_a_total if element in x), np.zeros(0, int))
        return found[found != element]

    @property
    def n_settings(self) -> int:
        """The number of joint values, capped at `UNBOUNDED`."""
        return min(math.prod(self.counts[self.counts > 1][:64].tolist()), UNBOUNDED)

    def settings(self) -> Array:
        """List every joint value that the prior allows, one to a row."""
        ranges = map(range, self.lower, self.upper + 1)
        every = np.array(list(product(*ranges)), np.int64).reshape(self.n_settings, self.size)
        for elements in self.sharing_a_total:
            every = every[(every - self.initial)[:, elements] @ self.signs[elements] == 0]
        return every[self.allows(every).all(1)]

    def extreme_settings(self) -> Array:
        """Return a low and a high joint value: typically everything off, and everything on."""
        low, high = self.lower, np.where(self.upper < UNBOUNDED, self.upper, self.initial + 1)
        both = np.stack([low, high])
        return np.where(self.allows(both), both, self.initial)

    def key(self, m: Array) -> int | tuple[int, ...]:
        """Return a joint value as users write it."""
        return int(m[0]) if self.size == 1 else tuple(m.tolist())

    def describe(self, m: Array) -> str:
        """Write a joint value for a message."""
        return f"{self.label} = {self.key(m)}" if self.size else "the model"
