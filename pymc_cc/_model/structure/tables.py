"""Evaluate terms under a few configurations of the index, and add them up by its elements."""

import copy
from functools import cached_property

import numpy as np

from pymc_cc._model.posterior.target import Target
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.structure.group_sums import LabelledTerm, TermsByGroup
from pymc_cc._numerics import Array, Shared, zero_where_undefined

# From this many elements in a call, a function for each configuration beats one function for all.
_WORTH_A_CALL = 2000
_MOST_FUNCTIONS = 25  # each takes a few hundredths of a second to make


class TermTable(Shared):
    """The log density by configuration of the index, row of ``z`` and element of the index.

    Each call takes the chain's own target, for its conditioning variables.
    """

    def __init__(
        self,
        target: Target,
        terms: list[LabelledTerm],
        settings: Array,
        n_groups: int | None = None,
    ):
        self.graph, self.index, self.space = target.graph, target.index, target.space
        self.terms, self.settings, self.n_groups = terms, settings, n_groups or self.index.size
        self._columns = TermsByGroup(self.graph, terms, self.n_groups)
        self._size = max((len(term.groups) for term in terms), default=0)

    def with_settings(self, settings: Array) -> "TermTable":
        """Return a table of the same terms, which shares this one's functions."""
        other = copy.copy(self)
        other.settings = settings
        other.__dict__.pop("_by_configuration", None)
        return other

    @cached_property
    def _by_configuration(self) -> list[TermsByGroup]:
        """Sums in which all that depends on the index alone is computed once."""
        sums, outputs = [], [x.term for x in self.terms]
        for m in self.settings:
            values = self.index.values(m[None])
            bound = {p.value: values[p.name] for p in self.index.parameters}
            function = PointFunction(self.graph, outputs, bound=bound)
            sums.append(TermsByGroup(self.graph, self.terms, self.n_groups, function))
        return sums

    @property
    def cost(self) -> int:
        """Work for one row of ``z``, in operations on one element."""
        function = self._columns.function
        function(self.graph.initial_values() | self.index.values(self.settings[:1]))
        return function.cost * len(self.settings)

    @property
    def is_vectorised(self) -> bool:
        return bool(self.cost) and self._columns.function.function.is_vectorised

    def at(self, target: Target, m: Array, z: Array) -> Array:
        """Return a column for each element, under any rows of ``m`` and ``z``."""
        return self._columns(target.values(m, z), max(len(m), len(z)))

    def by_row(self, target: Target, settings: Array, z: Array) -> Array:
        """Return the table when each row of ``z`` has its own configurations, along axis 1."""
        table = np.empty((len(settings), len(z), self.n_groups))
        is_alike = np.zeros(len(settings), bool)
        if len(z) > 1 and len(z) * self._size >= _WORTH_A_CALL:
            # What depends on the index alone is then computed once for all the rows.
            is_alike = (settings == settings[:, :1]).all((1, 2))
        for i in np.flatnonzero(is_alike):
            table[i] = self.at(target, settings[i, :1], z)
        if len(others := settings[~is_alike]):
            m = np.broadcast_to(others, (len(others), len(z), self.index.size))
            rows = z if len(z) == 1 else np.tile(z, (len(others), 1))
            found = self.at(target, m.reshape(-1, self.index.size), rows)
            table[~is_alike] = found.reshape(len(others), len(z), -1)
        return table

    def _every_pairing(self, z: Array) -> tuple[Array, Array]:
        if len(z) == 1 or len(self.settings) == 1:
            return self.settings, z
        return self.settings.repeat(len(z), 0), np.tile(z, (len(self.settings), 1))

    def __call__(self, target: Target, z: Array) -> Array:
        shape = (len(self.settings), len(z), self.n_groups)
        if len(z) * self._size < _WORTH_A_CALL:
            return self.at(target, *self._every_pairing(z)).reshape(shape)
        if len(self.settings) > _MOST_FUNCTIONS:
            return self.by_row(target, self.settings[:, None], z)
        table, values = np.zeros(shape), target.values(self.settings[:1], z)
        with np.errstate(invalid="ignore"):
            for part, columns in zip(table, self._by_configuration):
                columns.add_to(part, values)
        return zero_where_undefined(table)

    @cached_property
    def _weighted_gradient(self) -> PointFunction | None:
        return self._columns.weighted_gradient(self.space.names)

    @property
    def has_gradient(self) -> bool:
        return self._weighted_gradient is not None

    def gradient(self, target: Target, z: Array, weights: Array) -> Array:
        """Return, for each row of ``z``, the gradient of the table's sum with fixed weights."""
        assert self._weighted_gradient is not None
        n_settings, n_rows = len(self.settings), len(z)
        values = target.values(*self._every_pairing(z))
        parts = self._weighted_gradient(values, weights.reshape(-1, self.n_groups))
        gradient = np.empty((n_settings * n_rows, self.space.dim))
        for part, place in zip(parts, self.space.slices.values()):
            gradient[:, place] = part.reshape(len(part), -1)
        return gradient.reshape(n_settings, n_rows, -1).sum(0)
