"""Prove that, given all else, each index element is tied only to its neighbours in a chain or tree.

Independent elements are the case with no ties, and several series are several trees.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_cc._graph import NO_LABEL, unrolled
from pymc_cc._model.posterior.index import Index
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.structure.group_sums import LabelledTerm
from pymc_cc._model.structure.groups import Addends, index_labels
from pymc_cc._numerics import Array, Shared

ROOT = -1


@dataclass(frozen=True, eq=False)
class Forest(Shared):
    """The ties between the elements of an index, and the terms that read it.

    Each element of a term belongs to one element of the index, and reads at most that one and its
    parent. One that reads none belongs to the first.
    """

    parent: Array
    """`ROOT` for an element that has none."""
    order: Array
    """The elements, each after its parent."""
    is_odd: Array
    """Whether an element lies an odd number of ties from its root. Neighbours differ in this."""
    single_terms: list[LabelledTerm]
    pair_terms: list[LabelledTerm]
    other_terms: list[LabelledTerm]
    """Parts of those terms that turn out to read no element."""


def _hang(size: int, first: Array, second: Array) -> tuple[Array, Array] | None:
    """Return each element's parent and depth, or None if the ties form a loop."""
    ties = sparse.csr_matrix((np.ones(len(first)), (first, second)), shape=(size, size))
    n_trees, tree = csgraph.connected_components(ties, directed=False)
    if ties.nnz != size - n_trees:
        return None
    roots = np.unique(tree, return_index=True)[1]
    depth, parent, _ = csgraph.dijkstra(
        ties,
        directed=False,
        indices=roots,
        unweighted=True,
        min_only=True,
        return_predecessors=True,
    )
    return np.maximum(parent, ROOT).astype(np.int64), depth.astype(np.int64)


def find_forest(
    graph: ModelGraph, index: Index, term_names: Collection[str] | None = None
) -> Forest | None:
    """Return the forest of all terms or of some, or None if the graph does not prove one."""
    point = {p.value: p.initial for p in graph.parameters.values()}
    terms = {
        name: unrolled(term, point)
        for name, term in graph.terms.items()
        if not graph.reads[name].isdisjoint(index.names) and name in (term_names or graph.terms)
    }
    parts, elements = Addends(graph, terms), np.arange(index.size)
    if (reaches := parts.reach(index_labels(index, elements))) is None:
        return None
    lowest, highest = np.hstack([np.zeros((2, 0), int), *map(np.array, reaches)])
    tied = lowest != highest
    if (hung := _hang(index.size, lowest[tied], highest[tied])) is None:
        return None
    parent, depth = hung
    is_odd = depth % 2 == 1
    # What reads at most one odd and one even element reads none between its lowest and highest.
    for half in (is_odd, ~is_odd) if tied.any() else ():
        labels = index_labels(index, np.where(half, elements, NO_LABEL))
        if parts.labelled(labels) is None:
            return None
    forest = Forest(parent, np.argsort(depth, kind="stable"), is_odd, [], [], [])
    for name, x, reach in zip(parts.names, parts.arrays, reaches):
        low, high = np.maximum(reach, 0)
        term = LabelledTerm(name, x, np.where(parent[low] == high, low, high))
        if (low != high).any():
            forest.pair_terms.append(term)
        elif (reach.highest != NO_LABEL).any():
            forest.single_terms.append(term)
        else:
            forest.other_terms.append(term)
    return forest
