"""The density of the shared variables, with the index summed out."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cc._model.posterior.conditional import Conditional
from pymc_cc._model.posterior.density import terms_for
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.structure.conditionals import IndependentGiven, TiedGiven
from pymc_cc._model.structure.forest import Forest
from pymc_cc._model.structure.groups import LabelledTerm
from pymc_cc._model.structure.tables import TermTable
from pymc_cc._numerics import Array, zero_where_undefined

_TABLE_MEMORY = 2**19  # numbers; small enough to stay near the processor
_MAX_DIFFERENCED_WORK = 50_000  # operations; up to here differences beat a gradient's graph

Given = IndependentGiven | TiedGiven


class Summed(NamedTuple):
    """The result for some rows of ``z``."""

    log_density: Array
    given: Callable[[int], Given]
    """Returns the distribution of the index given one of the rows."""


class Marginal(Conditional):
    """Sums each element over ``width`` values from its own ``start``."""

    def __init__(self, target: Target, forest: Forest, start: Array, width: int):
        index, everything = target.index, np.ones(target.space.dim, bool)
        super().__init__(target, index.initial, everything, ~everything, target.space.initial)
        self.forest, self.start, self.width = forest, start, width
        values, self.ruled_out = index.values_from(start, width)
        self._allows_all = not self.ruled_out.any()
        self.single = TermTable(target, forest.single_terms, values)
        self._pair = None
        if forest.pair_terms:
            settings = np.where(forest.is_odd, values[None], values[:, None])
            self._pair = TermTable(target, forest.pair_terms, settings.reshape(-1, index.size))
        self.rest = TermTable(target, self._terms_without_index(), index.initial[None], 1)
        self.rows_at_once = max(
            1, _TABLE_MEMORY // (index.size * width ** (2 if self._pair else 1))
        )

    def _terms_without_index(self) -> list[LabelledTerm]:
        graph, names = self.target.graph, self.target.index.names
        terms = [(x.name, x.term) for x in self.forest.other_terms]
        for name, term in terms_for(graph, self.space.names).items():
            if graph.reads[name].isdisjoint(names):
                terms.append((name, term))
        return [LabelledTerm(name, term.sum(), np.zeros(1, int)) for name, term in terms]

    def holds(self, m: Array) -> bool:
        """Tell whether a value of the index is among those that are summed."""
        return bool(((m >= self.start) & (m < self.start + self.width)).all())

    def by_element(self, m: Array, z: Array) -> Array:
        """Add up, under some rows of ``m``, all the terms that read each element."""
        table = self.single.at(self.target, m, z)
        if self._pair is not None:
            ties, parent = self._pair.at(self.target, m, z), self.forest.parent
            table += ties
            np.add.at(table.T, parent[parent >= 0], ties.T[parent >= 0])
        return table

    def summed(self, z: Array) -> Summed:
        """Sum the index out under each of at most `rows_at_once` rows."""
        single, rest = self.single(self.target, z), self.rest(self.target, z)[0, :, 0]
        if not self._allows_all:
            single += self.ruled_out[:, None]
        if self._pair is None:
            log_density = rest + IndependentGiven.log_sums(single)
            return Summed(log_density, lambda row: IndependentGiven(single[:, row].copy()))
        pair = self._pair(self.target, z)
        chains = [TiedGiven(self.forest, single[:, row], pair[:, row]) for row in range(len(z))]
        log_density = rest + [chain.log_sum for chain in chains]
        return Summed(zero_where_undefined(log_density), chains.__getitem__)

    def _in_parts(self, function: Callable[[Array], Array], x: Array) -> Array:
        starts = range(0, len(x), self.rows_at_once)
        return np.concatenate([function(x[i : i + self.rows_at_once]) for i in starts] or [x[:, 0]])

    def unchecked_log_density(self, x: Array, constant: Collection[str] = ()) -> Array:
        return self._in_parts(lambda z: self.summed(z).log_density, x)

    @property
    def _tables(self) -> list[TermTable]:
        return [table for table in (self.rest, self.single, self._pair) if table is not None]

    @cached_property
    def cost(self) -> int:
        return sum(table.cost for table in self._tables)

    def is_differentiable(self, names: tuple[str, ...] | None = None) -> bool:
        return all(table.has_gradient for table in self._tables)

    @cached_property
    def has_gradient(self) -> bool:  # type: ignore[override]
        # One gradient costs about as much as six densities.
        if self.dim <= 3 or 2 * self.dim * self.cost <= _MAX_DIFFERENCED_WORK:
            return False
        return self.is_differentiable()

    def _gradient(self, z: Array) -> Array:
        """Fisher's identity: the mean gradient of the joint log density, given ``z``."""
        target, given = self.target, list(map(self.summed(z).given, range(len(z))))
        gradient = self.rest.gradient(target, z, np.ones((1, len(z), 1)))
        gradient += self.single.gradient(target, z, np.stack([x.chances for x in given], 1))
        if self._pair is not None:
            weights = [x.pair_chances for x in given if isinstance(x, TiedGiven)]
            gradient += self._pair.gradient(target, z, np.stack(weights, 1))
        return gradient

    @np.errstate(invalid="ignore")
    def exact_gradient(
        self, x: Array, names: tuple[str, ...] | None = None, constant: Collection[str] = ()
    ) -> Array:
        return self._in_parts(self._gradient, x)
