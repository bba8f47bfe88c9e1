"""The density of the shared variables, with the index summed out."""

import copy
from collections.abc import Callable, Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._model.posterior.conditional import Conditional
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.structure.conditionals import IndependentGiven, TiedGiven
from pymc_cc._model.structure.forest import Forest
from pymc_cc._model.structure.group_sums import LabelledTerm
from pymc_cc._model.structure.tables import TermTable
from pymc_cc._numerics import Array, Generator, spend, zero_where_undefined

_TABLE_MEMORY = 2**19  # numbers; small enough to stay near the processor
_MAX_DIFFERENCED_WORK = 50_000  # operations; up to here differences beat a gradient's graph
_N_CHECKED = 4  # points; a wrong table is wrong nearly everywhere
_TABLE_WORK = 8  # operations on each entry of a table, to sum it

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
        n_entries = index.size * width ** (2 if self._pair else 1)
        self.rows_at_once = max(1, _TABLE_MEMORY // n_entries)
        self._summing_cost = _TABLE_WORK * n_entries

    def _terms_without_index(self) -> list[LabelledTerm]:
        graph, names = self.target.graph, self.target.index.names
        terms = [(x.name, x.term) for x in self.forest.other_terms]
        for name, term in self.target.terms.items():
            if graph.reads[name].isdisjoint(names):
                terms.append((name, term))
        return [LabelledTerm(name, term.sum(), np.zeros(1, int)) for name, term in terms]

    @property
    def is_cut(self) -> bool:
        """Whether some values are left out of the sums."""
        return bool((self.width < self.target.index.counts).any())

    def specialise(self) -> "Marginal":
        return self

    def without_priors(self) -> "Marginal":
        other = copy.copy(self)
        terms = [x for x in self.rest.terms if not self._is_root(x.name)]
        other.rest = TermTable(self.target, terms, self.m, 1)
        return other

    @property
    def total(self) -> Variable:
        """The graph of the terms that do not read the index."""
        return pt.add(0.0, 0.0, *(x.term for x in self.rest.terms))

    @cached_property
    def is_black_box(self) -> bool:
        return not (all(x.is_vectorised for x in self._tables) or self.is_differentiable())

    def draw_index(self, z: Array, rng: Generator) -> Array:
        """Draw the index back, given each row of ``z``."""

        def draw(rows: Array) -> Array:
            given = self.summed(rows).given
            return self.start + np.array([given(i).draw(rng) for i in range(len(rows))])

        return self._in_parts(draw, z)

    def adds_up(self, rng: Generator) -> bool:
        """Check the tables against the target: joint = marginal × conditional, at random points."""
        for row in self.base + 0.3 * rng.standard_normal((_N_CHECKED, 1, self.dim)):
            summed = self.summed(row)
            if summed.log_density[0] > -np.inf:
                given = summed.given(0)
                drawn = given.draw(rng)
                found = summed.log_density[0] + given.log_chance(drawn)
                joint = self.target.log_density((self.start + drawn)[None], row)[0]
                if not np.isclose(found, joint, rtol=1e-7, atol=1e-5):
                    return False
        return True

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
        spend(len(z) * self._summing_cost)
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
        return sum(table.cost for table in self._tables) + self._summing_cost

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
