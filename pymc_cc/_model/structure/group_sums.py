"""Add up the elements of some terms by the group that each belongs to.

A group may be an element of the index, some coordinates, or both. Every sum by group is this one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_cc._graph import NO_LABEL, gradients
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Values
from pymc_cc._numerics import Array, Shared, zero_where_undefined


class LabelledTerm(NamedTuple):
    """A term of the log density, with the group of each of its elements."""

    name: str
    term: Variable
    groups: Array


class GroupSum(Shared):
    """Adds up the numbers that belong to each group, row by row."""

    def __init__(self, labels: Array, n_groups: int):
        self._matrix = None
        if not np.array_equal(labels, np.arange(n_groups)):
            (columns,) = np.nonzero(labels != NO_LABEL)
            entries = (np.ones(len(columns)), (labels[columns], columns))
            self._matrix = sparse.csr_array(entries, shape=(n_groups, len(labels)))

    def __call__(self, terms: Array) -> Array:
        terms = terms.reshape(len(terms), -1)
        return terms if self._matrix is None else (self._matrix @ terms.T).T


class TermsByGroup(Shared):
    """The sum of some terms, as a column for each group.

    Pass the ``function`` of the terms if there is one already.
    """

    def __init__(
        self,
        graph: ModelGraph,
        terms: Sequence[LabelledTerm],
        n_groups: int,
        function: PointFunction | None = None,
    ):
        self._graph, self._terms, self.n_groups = graph, terms, n_groups
        self.function = function or PointFunction(graph, [x.term for x in terms])
        self._sums = [GroupSum(x.groups, n_groups) for x in terms]

    def add_to(self, table: Array, values: Values) -> None:
        """Add the columns to a table, which may become NaN where they are undefined."""
        for term, add_up in zip(self.function(values), self._sums):
            table += add_up(term)

    @np.errstate(invalid="ignore")
    def __call__(self, values: Values, n_rows: int) -> Array:
        table = np.zeros((n_rows, self.n_groups))
        self.add_to(table, values)
        return zero_where_undefined(table)

    def weighted_gradient(self, names: Sequence[str]) -> PointFunction | None:
        """Differentiate the columns' weighted sum. The function takes values, then weights."""
        graph, weights = self._graph, pt.dvector()
        parts = [(weights[x.groups] * x.term.ravel()).sum() for x in self._terms]
        variables = [graph.parameters[name].value for name in names]
        found = gradients(pt.add(0.0, 0.0, *parts), variables)
        return None if found is None else PointFunction(graph, found, [weights])
