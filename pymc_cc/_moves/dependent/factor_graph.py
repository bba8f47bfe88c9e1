"""The factor graph of an index: which elements each term reads. It is coloured greedily."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_cc._graph import NO_LABEL
from pymc_cc._model import Addends, PointFunction, Target, index_labels
from pymc_cc._numerics import Array, Generator

_FEWEST_ELEMENTS = 6  # with fewer, one batch holds all their configurations
_MOST_READ = 12  # elements, by one term
_N_CALM = 3  # orders in a row that show no new edge


@dataclass(frozen=True)
class FactorGraph:
    """The terms that read the index, taken apart into single numbers."""

    parts: Addends
    function: PointFunction
    reads: sparse.csr_array
    """By term and element. It is found by trial, and may be incomplete."""
    colours: Array

    def terms(self, target: Target, m: Array, z: Array) -> Array:
        """Return a column for each term, under rows of ``m``, and as many of ``z`` or one."""
        found = self.function(target.values(m, z))
        return np.hstack([x.reshape(len(x), -1).repeat(len(m) // len(x), 0) for x in found])


def _reads(parts: Addends, target: Target, rng: Generator) -> sparse.csr_array | None:
    """In random orders of the elements, note the first and the last that each term reads."""
    index, n_calm, found = target.index, 0, np.zeros(0, np.int64)
    while n_calm < _N_CALM:
        order = rng.permutation(index.size)
        if not (reaches := parts.reach(index_labels(index, np.argsort(order)))):
            return None
        ends = np.hstack([np.stack(reach) for reach in reaches])
        (terms,) = np.nonzero(ends[0] != NO_LABEL)
        merged = np.union1d(found, terms * index.size + order[ends[:, terms]])
        n_calm, found = n_calm + 1 if len(merged) == len(found) else 0, merged
        terms, elements = np.divmod(found, index.size)
        if np.bincount(terms).max(initial=0) > _MOST_READ:
            return None
    shape = ends.shape[1], index.size
    return sparse.csr_array((np.ones(len(found)), (terms, elements)), shape=shape)


def _greedy_colours(reads: sparse.csr_array) -> Array:
    shared = sparse.csr_array(reads.T @ reads)
    colours = np.full(shared.shape[0], -1)
    for element, neighbours in enumerate(np.split(shared.indices, shared.indptr[1:-1])):
        taken = set(colours[neighbours].tolist())
        colours[element] = min(set(range(len(taken) + 1)) - taken)
    return colours


def find_factor_graph(target: Target, rng: Generator) -> FactorGraph | None:
    """Return the factor graph, unless some term reads many elements."""
    graph, index = target.graph, target.index
    if index.size < _FEWEST_ELEMENTS or index.sharing_a_total:
        return None
    terms = {name: x for name, x in target.terms.items() if graph.reads[name] & set(index.names)}
    parts = Addends(graph, terms)
    if parts.may_change_shape or (reads := _reads(parts, target, rng)) is None:
        return None
    return FactorGraph(parts, PointFunction(graph, parts.arrays), reads, _greedy_colours(reads))
