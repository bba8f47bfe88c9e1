"""Tabulate the factors of a density whose terms read a few elements of the index each.

A *factor* is the sum of the terms that read the same elements. A few configurations of the whole
index, chosen as a greedy covering array, give every factor every joint value of its elements. So
one batch of evaluations fills all the tables.
"""

import numpy as np
from scipy import sparse

from pymc_cc._model import Target
from pymc_cc._moves.dependent.factor_graph import FactorGraph
from pymc_cc._numerics import Array, Generator, Shared, zero_where_undefined

_MAX_CELLS = 100  # of one factor's table
_MAX_TERMS = 4e6  # under all the configurations together; this bounds the memory
_N_TRIALS = 32  # random configurations, of which the one that fills most cells is kept
_WORTH_OF_A_TABLE = 4  # sweeps by evaluating the model
_VISIT_WORK = 20  # for each value of an element, beside its factors


class _TableLayout:
    """Where each factor's table lies in one flat array. A *level* is a value less the lowest.

    Attributes
    ----------
    factor_of : ndarray
        For each term.
    strides : sparse matrix
        By factor and element.
    """

    def __init__(self, reads: sparse.csr_array, n_levels: int):
        n_read = np.diff(reads.indptr)
        is_read = np.arange(n_read.max()) < n_read[:, None]
        scopes = np.full(is_read.shape, -1)
        scopes[is_read] = reads.indices
        scopes, self.factor_of = np.unique(scopes, axis=0, return_inverse=True)
        factors, places = np.nonzero(scopes >= 0)
        entries = n_levels**places, (factors, scopes[factors, places])
        self.strides = sparse.csr_array(entries, shape=(len(scopes), reads.shape[1]))
        self.sizes = n_levels ** (scopes >= 0).sum(1)
        self._starts = self.sizes.cumsum() - self.sizes

    def cells(self, levels: Array) -> Array:
        """Return each factor's cell, under one row of levels or several."""
        return self._starts + (self.strides @ levels.T).T


def _covering(
    layout: _TableLayout, colours: Array, n_levels: int, most: int, rng: Generator
) -> tuple[Array, Array] | None:
    """Return at most so many rows of levels, and for each cell a row that shows it."""
    rows: list[Array] = []
    row_of = np.full(layout.sizes.sum(), -1)
    while (is_open := row_of < 0).any():
        if len(rows) == most:
            return None
        trials = rng.integers(n_levels, size=(_N_TRIALS, colours.max() + 1))[:, colours]
        cells = layout.cells(trials)
        best = is_open[cells].sum(1).argmax()
        if len(filled := cells[best, is_open[cells[best]]]):
            row_of[filled] = len(rows)
            rows.append(trials[best])
    return np.array(rows), row_of


class Factors(Shared):
    """The factors of a target.

    Attributes
    ----------
    ruled_out : ndarray
        By level and element: minus infinity outside the support, and else zero.
    edges : tuple of ndarray
        Where each element's entries start, and for each entry a factor and the stride in its table.
    other_terms : set of str
        The names of the target's terms that are in no table.
    sweep_work : int
        Of visiting every element once.
    """

    def __init__(
        self,
        target: Target,
        factor_graph: FactorGraph,
        layout: _TableLayout,
        rows: Array,
        row_of: Array,
    ):
        index, self._terms, self.cells = target.index, factor_graph.terms, layout.cells
        values, self.ruled_out = index.values_from(index.lower, int(index.counts.max()))
        self._settings = np.take_along_axis(values, rows, 0)
        cells = layout.cells(rows)[:, layout.factor_of]
        is_source = row_of[cells] == np.arange(len(rows))[:, None]
        self._sources, self._destinations = np.flatnonzero(is_source), cells[is_source]
        by_element = layout.strides.tocsc()
        parts = by_element.indptr, by_element.indices, by_element.data
        self.edges = tuple(x.astype(np.int64) for x in parts)
        self.other_terms = target.terms.keys() - set(factor_graph.parts.names)
        self.sweep_work = len(values) * (2 * by_element.nnz + _VISIT_WORK * index.size)

    @np.errstate(invalid="ignore")
    def tables(self, target: Target, z: Array) -> Array:
        """Return the log density of every cell, for each row of ``z``."""
        m = np.tile(self._settings, (len(z), 1))
        terms = self._terms(target, m, z if len(z) == 1 else z.repeat(len(self._settings), 0))
        sources = terms.reshape(len(z), -1).take(self._sources, 1)
        return zero_where_undefined(np.array([np.bincount(self._destinations, x) for x in sources]))


def find_factors(target: Target, factor_graph: FactorGraph, rng: Generator) -> Factors | None:
    """Return the tables, if they are small and quickly filled."""
    n_levels, n_colours = int(target.index.counts.max()), int(factor_graph.colours.max()) + 1
    if not 1 < n_levels ** int(np.diff(factor_graph.reads.indptr).max()) <= _MAX_CELLS:
        return None
    layout = _TableLayout(factor_graph.reads, n_levels)
    most = int(min(_WORTH_OF_A_TABLE * n_colours * n_levels, _MAX_TERMS // len(layout.factor_of)))
    covering = _covering(layout, factor_graph.colours, n_levels, most, rng)
    return covering and Factors(target, factor_graph, layout, *covering)
