"""Prove that, given all else, the factor graph of the index is a forest: chains or trees.

Two elements are joined by an edge if some term of the log density reads both. A graph has no cycle
if its number of edges is that of its nodes less that of its components. Independent elements are
the case with no edges, and several series are several trees.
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
    """The edges between the elements of an index, and the terms that read it.

    Each element of a term belongs to one element of the index, and reads at most that one and its
    parent. One that reads none belongs to the first.
    """

    parent: Array
    """`ROOT` for an element that has none."""
    order: Array
    """The elements, each after its parent."""
    is_odd: Array
    """Whether an element lies an odd number of edges from its root. Neighbours differ in this."""
    single_terms: list[LabelledTerm]
    pair_terms: list[LabelledTerm]
    other_terms: list[LabelledTerm]
    """Parts of those terms that turn out to read no element."""


def _rooted(size: int, first: Array, second: Array) -> tuple[Array, Array] | None:
    """Return each element's parent and depth, or None if the edges form a cycle."""
    edges = sparse.csr_matrix((np.ones(len(first)), (first, second)), shape=(size, size))
    n_trees, tree = csgraph.connected_components(edges, directed=False)
    if edges.nnz != size - n_trees:
        return None
    roots = np.unique(tree, return_index=True)[1]
    depth, parent, _ = csgraph.dijkstra(
        edges,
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
    if (rooted := _rooted(index.size, lowest[tied], highest[tied])) is None:
        return None
    parent, depth = rooted
    is_odd = depth % 2 == 1
    # So far only the lowest and the highest element that a term reads are known. It reads no third
    # one if it reads at most one element of odd depth, and one of even depth.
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
