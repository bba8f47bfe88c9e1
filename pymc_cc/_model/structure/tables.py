"""Evaluate terms under a few settings of the index, and add them up by element of the index."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_cc._graph import gradients
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.structure.groups import GroupSum, LabelledTerm
from pymc_cc._numerics import Array, Shared, zero_where_undefined

# Elements in one call from which code of its own for each setting beats one call for all settings.
_WORTH_A_CALL = 2000
_MOST_FUNCTIONS = 25  # each takes a few hundredths of a second to make


class TermTable(Shared):
    """The log density by setting of the index, row of ``z`` and element of the index.

    Each call takes the chain's own target, for its context.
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
        self._sums = [GroupSum(term.groups, self.n_groups) for term in terms]
        self._outputs = [term.term for term in terms]
        self._function = PointFunction(self.graph, self._outputs)
        self._size = max((len(term.groups) for term in terms), default=0)

    @cached_property
    def _by_setting(self) -> list[PointFunction]:
        """Functions in which all that depends on the index alone is computed once."""
        functions = []
        for m in self.settings:
            values = self.index.values(m[None])
            bound = {p.value: values[p.name] for p in self.index.parameters}
            functions.append(PointFunction(self.graph, self._outputs, bound=bound))
        return functions

    @property
    def cost(self) -> int:
        """Work for one row of ``z``, in operations on one element."""
        self._function(self.graph.initial_values() | self.index.values(self.settings[:1]))
        return self._function.cost * len(self.settings)

    @property
    def is_vectorised(self) -> bool:
        return bool(self.cost) and self._function.function.is_vectorised

    def _add(self, table: Array, terms: list[Array]) -> None:
        for term, add_up in zip(terms, self._sums):
            table += add_up(term)

    @np.errstate(invalid="ignore")
    def at(self, target: Target, m: Array, z: Array) -> Array:
        """Return a column for each element, under any rows of ``m`` and ``z``."""
        table = np.zeros((max(len(m), len(z)), self.n_groups))
        self._add(table, self._function(target.values(m, z)))
        return zero_where_undefined(table)

    def _every_pairing(self, z: Array) -> tuple[Array, Array]:
        if len(z) == 1 or len(self.settings) == 1:
            return self.settings, z
        return self.settings.repeat(len(z), 0), np.tile(z, (len(self.settings), 1))

    def __call__(self, target: Target, z: Array) -> Array:
        shape = (len(self.settings), len(z), self.n_groups)
        if len(z) * self._size < _WORTH_A_CALL or len(self.settings) > _MOST_FUNCTIONS:
            return self.at(target, *self._every_pairing(z)).reshape(shape)
        table, values = np.zeros(shape), target.values(self.settings[:1], z)
        with np.errstate(invalid="ignore"):
            for part, function in zip(table, self._by_setting):
                self._add(part, function(values))
        return zero_where_undefined(table)

    @cached_property
    def _weighted_gradient(self) -> PointFunction | None:
        weights = pt.dvector()
        parts = [weights[term.groups] * term.term.ravel() for term in self.terms]
        total = pt.add(0.0, 0.0, *(part.sum() for part in parts))
        found = gradients(total, [p.value for p in self.space.parameters])
        return None if found is None else PointFunction(self.graph, found, [weights])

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
