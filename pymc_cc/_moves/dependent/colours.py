"""Colour the elements of an index so that those of one colour share no term, as on a chessboard.

They are then independent given the rest, and one evaluation serves them all.
"""

import numpy as np
from scipy import sparse

from pymc_cc._graph import NO_LABEL
from pymc_cc._model import (
    Addends,
    GroupSum,
    PointFunction,
    Target,
    index_labels,
    reaches_one_at_most,
)
from pymc_cc._numerics import Array, Generator, Shared, zero_where_undefined

_MAX_COLOURS = 24  # each costs an evaluation for every value
_LEAST_PER_COLOUR = 3  # elements on average; with fewer, visiting them in turn is as fast
_N_CALM = 3  # orders in a row that show no new tie


def _shared_terms(parts: Addends, target: Target, rng: Generator) -> sparse.csr_array | None:
    """Mark the pairs that share a term: in random orders, note the first and last that it reads."""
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
        if np.bincount(terms).max(initial=0) > _MAX_COLOURS // 2:
            return None
    shape = ends.shape[1], index.size
    reads = sparse.csr_array((np.ones(len(found)), (terms, elements)), shape=shape)
    return sparse.csr_array(reads.T @ reads)


def _greedy_colours(ties: sparse.csr_array) -> Array:
    colours = np.full(ties.shape[0], -1)
    for element, neighbours in enumerate(np.split(ties.indices, ties.indptr[1:-1])):
        taken = set(colours[neighbours].tolist())
        colours[element] = min(set(range(len(taken) + 1)) - taken)
    return colours


class Colouring(Shared):
    """The elements of each colour, and the part of the log density that each of them changes."""

    def __init__(self, function: PointFunction, classes: list[Array], sums: list[GroupSum]):
        self._function, self.classes, self._sums = function, classes, sums

    @np.errstate(invalid="ignore")
    def log_weights(self, target: Target, colour: int, m: Array, z: Array) -> Array:
        """Return a column for each element of a colour. The rows of ``m`` differ only in those."""
        terms = self._function(target.values(m, z[None]))
        flat = [x.reshape(len(x), -1).repeat(len(m) // len(x), 0) for x in terms]
        return zero_where_undefined(self._sums[colour](np.hstack(flat)))

    @np.errstate(invalid="ignore")
    def adds_up(self, target: Target, rng: Generator) -> bool:
        """Check the proof: changing many elements at once must have the sum of their effects."""
        index, z = target.index, target.space.initial + rng.normal(0, 0.1, target.space.dim)
        others = index.initial + np.where(index.allows(index.initial + 1), 1, -1)
        others = np.where(index.allows(others), others, index.initial)
        for colour, elements in enumerate(self.classes):
            m = np.tile(index.initial, (2, 1))
            m[1, elements] = others[elements]
            (effects,) = np.diff(self.log_weights(target, colour, m, z), axis=0)
            kept = np.isfinite(effects) & (rng.random(len(elements)) < 0.7)
            m[1, elements[~kept]] = m[0, elements[~kept]]
            before, after = target.log_density(m, z[None])
            if before > -np.inf and not np.isclose(after, before + effects[kept].sum(), 1e-7, 1e-5):
                return False
        return True


def find_colouring(target: Target, rng: Generator) -> Colouring | None:
    """Return a proven colouring, or None if the elements are tied too closely to gain by one."""
    graph, index = target.graph, target.index
    if index.size < 2 * _LEAST_PER_COLOUR or index.sharing_a_total:
        return None
    terms = {name: x for name, x in target.terms.items() if graph.reads[name] & set(index.names)}
    parts = Addends(graph, terms)
    if (ties := _shared_terms(parts, target, rng)) is None:
        return None
    colours = _greedy_colours(ties)
    if colours.max() >= min(_MAX_COLOURS, index.size // _LEAST_PER_COLOUR):
        return None
    classes, sums = [np.flatnonzero(colours == x) for x in range(colours.max() + 1)], []
    for elements in classes:
        labels = np.full(index.size, NO_LABEL)
        labels[elements] = np.arange(len(elements))
        reaches = parts.reach(index_labels(index, labels))
        if reaches is None or not reaches_one_at_most(reaches):
            return None
        sums.append(GroupSum(np.concatenate([x.highest for x in reaches]), len(elements)))
    colouring = Colouring(PointFunction(graph, parts.arrays), classes, sums)
    return colouring if colouring.adds_up(target, rng) else None
