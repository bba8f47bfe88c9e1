"""Tabulate a prior over indicators, so that the odds of a flip need no call to the model.

The tables may be incomplete. They only shape proposals.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.math import All, Any, Sum

from pymc_cc._graph import NO_LABEL, Dependence, evaluate_all, is_op, is_scalar_op
from pymc_cc._model.posterior.index import Index
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Values
from pymc_cc._numerics import Array, Shared

_RULE_WIDTH = 4  # indicators; a rule's table has an entry for each of their configurations
_N_ORDERS = 48  # random ones; a member of a rule is missed with probability (3/4)**48 = 1e-6
_N_CONFIGURATIONS = 192  # an entry of a rule is missed with probability (15/16)**192 = 4e-6
_LARGEST_SIZE = 1024  # the table by size is flat beyond this
_FORBIDDEN = -1e4  # in place of minus infinity, so that differences stay defined


class PriorTables(NamedTuple):
    """The log prior of a configuration, up to a constant, is the sum of three parts."""

    log_odds: Array
    """Of each indicator that is on."""
    by_rule: Array
    """Of each rule, at the binary number that its members spell, the first being the lowest."""
    by_size: Array
    """At the number of indicators that are on."""


def _addends(term: Variable) -> list[Variable]:
    """Take a term apart, so that each element reads as few indicators as possible."""
    node = term.owner
    if is_op(node, Sum) or (is_scalar_op(node, ps.Add) and not term.ndim):
        return [addend for x in node.inputs for addend in _addends(x)]
    if term.ndim == 0 and is_scalar_op(node, ps.Mul):
        for i, x in enumerate(node.inputs):
            if is_op(x.owner, Sum):
                return [pt.mul(x.owner.inputs[0], *node.inputs[:i], *node.inputs[i + 1 :])]
    if term.ndim == 0 and is_scalar_op(node, ps.Switch):
        # One penalty for any breach of a rule is taken as a penalty for each.
        condition, yes, no = node.inputs
        if is_op(condition.owner, All):
            return [pt.switch(condition.owner.inputs[0], 0.0, no - yes)]
        if is_op(condition.owner, Any):
            return [pt.switch(condition.owner.inputs[0], yes - no, 0.0)]
    return [term]


class IndicatorPrior(Shared):
    """The terms that read the indicators and no coefficients.

    An element of a term may read one indicator; or a few, as a heredity rule does; or many, and
    then it is tabulated if only their number matters.

    Attributes
    ----------
    rules : ndarray
        The members of each rule; some repeat, to fill the row.
    reads : list of str
        The other variables on which the tables depend.
    """

    def __init__(
        self, graph: ModelGraph, index: Index, on: Array, off: Array, term_names: Collection[str]
    ):
        self.index, self.on, self.off = index, on, off
        addends = [x for name in term_names for x in _addends(graph.terms[name])]
        addends.append(pt.zeros(1))  # a uniform prior has no term at all
        self._function = PointFunction(graph, addends)
        self.reads = [name for name in self._function.names if name not in index.names]
        seen = np.sort(self._first_readers(graph, addends), 1)
        is_new = np.diff(seen, axis=1, prepend=NO_LABEL) != 0
        n_read = is_new.sum(1)
        self._single, self._many = n_read == 1, n_read > _RULE_WIDTH
        self._few = (n_read > 1) & ~self._many
        self._owners = seen[self._single, 0]
        distinct_first = np.argsort(~is_new[self._few], 1, kind="stable")[:, :_RULE_WIDTH]
        self.rules = np.take_along_axis(seen[self._few], distinct_first, 1)

    def _first_readers(self, graph: ModelGraph, addends: list[Variable]) -> Array:
        """Put the indicators in many orders; name the first that each element reads in each."""
        index, rng = self.index, np.random.default_rng(0)
        values = evaluate_all(addends, {p.value: p.initial for p in graph.parameters.values()})

        def first_by(ranks: Array) -> Array:
            by_name = index.values(ranks[None])
            sources = {p.value: by_name[p.name] for p in index.parameters}
            labels = Dependence(addends, values, sources, False).labels
            highest = np.concatenate([labels[x].ravel() for x in addends])
            return np.where(highest == NO_LABEL, NO_LABEL, np.argsort(ranks)[highest])

        found = [first_by(np.arange(index.size)), first_by(np.arange(index.size)[::-1])]
        if np.array_equal(found[0], found[1]):
            return np.tile(found[0][:, None], _RULE_WIDTH)
        found += [first_by(rng.permutation(index.size)) for _ in range(_N_ORDERS)]
        return np.transpose(found)

    def _elements(self, values: Values, bits: Array) -> Array:
        m = np.where(bits, self.on, self.off)
        terms = self._function(values | self.index.values(m[None]))
        return np.fmax(np.concatenate([term.ravel() for term in terms]), _FORBIDDEN)

    def tables(self, values: Values) -> PriorTables:
        """Tabulate the prior, given the variables in `reads`."""
        size = self.index.size
        all_off, all_on = (self._elements(values, np.full(size, bit)) for bit in (False, True))
        log_odds = np.bincount(self._owners, (all_on - all_off)[self._single], size)
        return PriorTables(log_odds.astype(float), self._by_rule(values), self._by_size(values))

    def _by_rule(self, values: Values) -> Array:
        rng, table = np.random.default_rng(0), np.zeros((len(self.rules), 2**_RULE_WIDTH))
        for _ in range(_N_CONFIGURATIONS if len(self.rules) else 0):
            bits = rng.random(self.index.size) < 0.5
            places = bits[self.rules] @ 2 ** np.arange(_RULE_WIDTH)
            table[np.arange(len(table)), places] = self._elements(values, bits)[self._few]
        return table

    def _by_size(self, values: Values) -> Array:
        def total(bits: Array) -> float:
            return self._elements(values, bits)[self._many].sum()

        size = self.index.size
        if not self._many.any():
            return np.zeros(1)
        ranks = np.arange(size)
        table = np.array([total(ranks < count) for count in range(min(size, _LARGEST_SIZE) + 1)])
        shuffled, counts = np.random.default_rng(0).permutation(size), range(min(size, 16))
        only_size_matters = all(np.isclose(total(shuffled < n), table[n]) for n in counts)
        return table if only_size_matters else np.zeros(1)
