"""The marginal density of the continuous variables, with the index summed out.

    p(z, y) = sum over m of p(m, z, y)

The sum is a product of short sums for independent elements, and comes from the sum-product
algorithm for chains and trees. For counts it is estimated without bias over `Strata`, as in
pseudo-marginal methods (Andrieu and Roberts 2009). The gradient comes from Fisher's identity:

    grad log p(z, y) = E[grad log p(m, z, y) | z, y].
"""

import copy
from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._model.posterior.conditional import Conditional
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.structure.conditionals import IndependentGiven, TiedGiven
from pymc_cc._model.structure.forest import Forest
from pymc_cc._model.structure.group_sums import LabelledTerm
from pymc_cc._model.structure.strata import Strata
from pymc_cc._model.structure.tables import TermTable
from pymc_cc._numerics import Array, Generator, log_sum_exp, spend, zero_where_undefined

_TABLE_MEMORY = 2**19  # numbers; small enough to stay near the processor
_MAX_DIFFERENCED_WORK = 50_000  # operations; up to here differences beat a gradient's graph
_N_CHECKED = 4  # points; a few will do, as a fault in a table shows at almost any point
_TABLE_WORK = 8  # operations on each entry of a table, to sum it
_DRAW_WORK = 20  # to pick the value of a stratum

Given = IndependentGiven | TiedGiven


class Summed:
    """The index summed out under some rows of ``z``.

    Attributes
    ----------
    log_density : ndarray
    values, log_weights : ndarray
        What was summed over, by stratum, row and element. One row may serve for all.
    """

    def __init__(
        self,
        forest: Forest,
        values: Array,
        log_weights: Array,
        rest: Array,
        single: Array,
        pair: Array | None,
    ):
        self.values, self.log_weights, self._single = values, log_weights, single
        self._chains: list[TiedGiven] = []
        if pair is None:
            self.log_density = rest + IndependentGiven.log_sums(single)
        else:
            self._chains = [TiedGiven(forest, single[:, i], pair[:, i]) for i in range(len(rest))]
            self.log_density = zero_where_undefined(rest + [x.log_sum for x in self._chains])

    def given(self, row: int) -> Given:
        """Return the distribution over the strata, given one of the rows."""
        return self._chains[row] if self._chains else IndependentGiven(self._single[:, row].copy())

    def values_at(self, row: int) -> Array:
        """Return the values that stand for the strata in one of the rows."""
        return self.values[:, row % self.values.shape[1]]

    @np.errstate(divide="ignore", invalid="ignore")
    def log_probabilities(self) -> Array:
        """Return those of the strata, by stratum, row and element."""
        if self._chains:
            return np.log(np.stack([x.chances for x in self._chains], 1))
        return zero_where_undefined(self._single - log_sum_exp(self._single, 0))

    def draw(self, rng: Generator) -> Array:
        """Draw the index given each row."""
        if self._chains:
            strata = np.array([x.draw(rng) for x in self._chains])
        else:
            strata = IndependentGiven(self._single.reshape(len(self._single), -1)).draw(rng)
        return np.take_along_axis(self.values, strata.reshape(1, *self._single.shape[1:]), 0)[0]


class Marginal(Conditional):
    """Sums each element over its strata.

    As a density it uses their midpoint rule, which is smooth in ``z`` and serves to fit and to
    propose. Unless the strata are exact, weights must come from `estimated`.

    Attributes
    ----------
    ruled_out : ndarray
        The log weights of the midpoint rule, by row of the tables and element: minus infinity for
        a value that is ruled out, and zero for one that stands for itself alone.
    """

    def __init__(self, target: Target, forest: Forest, strata: Strata):
        index, everything = target.index, np.ones(target.space.dim, bool)
        super().__init__(target, index.initial, everything, ~everything, target.space.initial)
        self.forest = forest
        self.single = TermTable(target, forest.single_terms, self.m)
        self._pair = TermTable(target, forest.pair_terms, self.m) if forest.pair_terms else None
        self.rest = TermTable(target, self._terms_without_index(), self.m, 1)
        self._use(strata)

    def _use(self, strata: Strata) -> None:
        self.strata, size, power = strata, self.target.index.size, 2 if self._pair else 1
        values, self.ruled_out = strata.midpoint_rule()
        self.width, self._is_weighted = len(values), self.ruled_out.any()
        self.single = self.single.with_settings(values)
        if self._pair is not None:
            self._pair = self._pair.with_settings(self._pairs_of(values))
        self.rows_at_once = max(1, _TABLE_MEMORY // (size * len(strata) ** power))
        self._summing_cost = _TABLE_WORK * size * self.width**power

    def with_strata(self, strata: Strata) -> "Marginal":
        """Return the same sum over other strata."""
        other = copy.copy(self)
        for name in ("cost", "has_gradient"):
            other.__dict__.pop(name, None)
        other._use(strata)
        return other

    def _pairs_of(self, values: Array) -> Array:
        """Return configurations in which each element meets every value of its neighbours."""
        settings = np.where(self.forest.is_odd, values[None], values[:, None])
        return settings.reshape(-1, *values.shape[1:])

    def _terms_without_index(self) -> list[LabelledTerm]:
        graph, names = self.target.graph, self.target.index.names
        terms = [(x.name, x.term) for x in self.forest.other_terms]
        for name, term in self.target.terms.items():
            if graph.reads[name].isdisjoint(names):
                terms.append((name, term))
        return [LabelledTerm(name, term.sum(), np.zeros(1, int)) for name, term in terms]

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

    def adds_up(self, rng: Generator) -> bool:
        """Check the tables against the target: joint = marginal × conditional, at random points."""
        for row in self.base + 0.3 * rng.standard_normal((_N_CHECKED, 1, self.dim)):
            summed = self.summed(row)
            if summed.log_density[0] > -np.inf:
                given = summed.given(0)
                drawn = given.draw(rng)
                m, log_weights = (x[drawn, np.arange(len(drawn))] for x in self._midpoints)
                found = summed.log_density[0] + given.log_chance(drawn) - log_weights.sum()
                joint = self.target.log_density(m[None], row)[0]
                if not np.isclose(found, joint, rtol=1e-7, atol=1e-5):
                    return False
        return True

    @property
    def _midpoints(self) -> tuple[Array, Array]:
        return self.single.settings, self.ruled_out

    def summed(self, z: Array) -> Summed:
        """Apply the midpoint rule under each of at most `rows_at_once` rows."""
        spend(len(z) * self._summing_cost)
        single, rest = self.single(self.target, z), self.rest(self.target, z)[0, :, 0]
        values, log_weights = (x[:, None] for x in self._midpoints)
        if self._is_weighted:
            single += log_weights
        pair = None if self._pair is None else self._pair(self.target, z)
        return Summed(self.forest, values, log_weights, rest, single, pair)

    def estimated(self, z: Array, rng: Generator, m: Array | None = None) -> Summed:
        """Like `summed`, but over the whole support and without bias, by random values.

        A state's own index ``m`` is made one of those, so that a chain stays exact.
        """
        if self.strata.is_exact:
            return self.summed(z)
        target, (values, log_weights) = self.target, self.strata.draw(len(z), rng, m)
        single = self.single.by_row(target, values, z) + log_weights
        pair = None if self._pair is None else self._pair.by_row(target, self._pairs_of(values), z)
        spend(_DRAW_WORK * single.size + _TABLE_WORK * (single if pair is None else pair).size)
        return Summed(self.forest, values, log_weights, self.rest(target, z)[0, :, 0], single, pair)

    def batches(self, z: Array) -> list[Array]:
        """Cut rows into runs of at most `rows_at_once`."""
        return [z[i : i + self.rows_at_once] for i in range(0, len(z), self.rows_at_once)]

    def _in_parts(self, function: Callable[[Array], Array], x: Array) -> Array:
        return np.concatenate([function(z) for z in self.batches(x)] or [x[:, 0]])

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
            weights = [x.pair_probabilities for x in given if isinstance(x, TiedGiven)]
            gradient += self._pair.gradient(target, z, np.stack(weights, 1))
        return gradient

    @np.errstate(invalid="ignore")
    def exact_gradient(
        self, x: Array, names: tuple[str, ...] | None = None, constant: Collection[str] = ()
    ) -> Array:
        return self._in_parts(self._gradient, x)
