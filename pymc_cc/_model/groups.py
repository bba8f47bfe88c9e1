"""Prove that the pairs (index element, its own coordinates) are independent given the context."""

from collections.abc import Collection

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_cc._graph import NO_LABEL, Dependence, evaluate_all, op_name, scalar_name
from pymc_cc._model.graph import ModelGraph, Parameter, PointFunction
from pymc_cc._model.index import Index
from pymc_cc._model.space import Space
from pymc_cc._numerics import Array, Shared, zero_where_undefined


def group_labels(index: Index, parameter: Parameter) -> Array | None:
    """Guess each element's group from the shapes, if they line up with the index's."""
    shape = index.parameters[0].shape if len(index.parameters) == 1 else (index.size,)
    labels, spare = np.arange(index.size).reshape(shape), len(parameter.shape) - len(shape)
    if parameter.shape[: len(shape)] == shape:
        return np.broadcast_to(labels.reshape(shape + (1,) * spare), parameter.shape)
    if spare > 0 and parameter.shape[spare:] == shape:
        return np.broadcast_to(labels, parameter.shape)
    return None


def _addends(term: Variable) -> list[Variable]:
    """Undo a final summation, as in ``pm.Potential("y", logp.sum())``."""
    node = term.owner
    if node and (op_name(node) == "Sum" or (scalar_name(node) == "Add" and term.ndim == 0)):
        return [addend for x in node.inputs for addend in _addends(x)]
    return [term]


def label_terms(
    graph: ModelGraph, index: Index, names: Collection[str]
) -> list[tuple[str, Variable, Array]] | None:
    """Return the group of each element of each term, or None if some element joins two groups."""
    labels = {
        p.value: np.arange(index.size)[index.slices[p.name]].reshape(p.shape)
        for p in index.parameters
    }
    for name in names:
        if (found := group_labels(index, graph.parameters[name])) is None:
            return None
        labels[graph.parameters[name].value] = found
    owned = {*index.names, *names}
    addends = [
        (name, x)
        for name, term in graph.terms.items()
        if graph.reads[name] & owned
        for x in _addends(term)
    ]
    outputs, last = [x for _, x in addends], index.size - 1
    values = evaluate_all(outputs, {p.value: p.initial for p in graph.parameters.values()})
    highest = Dependence(outputs, values, {x: v[None] for x, v in labels.items()}, False).labels
    lowest = Dependence(
        outputs, values, {x: last - v[None] for x, v in labels.items()}, False
    ).labels
    if any(((highest[x] != NO_LABEL) & (highest[x] != last - lowest[x])).any() for x in outputs):
        return None
    return [(name, x, highest[x].ravel()) for name, x in addends if (highest[x] != NO_LABEL).any()]


class _GroupSum:
    def __init__(self, labels: Array, n_groups: int):
        self._matrix = None
        if not np.array_equal(labels, np.arange(n_groups)):
            (columns,) = np.nonzero(labels != NO_LABEL)
            entries = (np.ones(len(columns)), (labels[columns], columns))
            self._matrix = sparse.csr_array(entries, shape=(n_groups, len(labels)))

    def __call__(self, terms: Array) -> Array:
        terms = terms.reshape(len(terms), -1)
        return terms if self._matrix is None else (self._matrix @ terms.T).T


class GroupDensity(Shared):
    """The log density of each group, for rows that set all groups at once.

    Attributes
    ----------
    owner : ndarray
        The group of each coordinate of ``z``.
    """

    def __init__(self, space: Space, terms: list[tuple[str, Variable, Array]]):
        self.space, index = space, space.index
        self.owner = space.flatten({p.name: group_labels(index, p) for p in space.parameters}, int)
        self.sum_coordinates = _GroupSum(self.owner, index.size)
        self._function = PointFunction(space.graph, [term for _, term, _ in terms])
        self._sums = [_GroupSum(labels, index.size) for _, _, labels in terms]
        self._is_prior = [name in space.names for name, _, _ in terms]

    @np.errstate(invalid="ignore")
    def __call__(self, m: Array, z: Array, with_priors: bool = True) -> Array:
        total = np.zeros((max(len(m), len(z)), self.space.index.size))
        for term, add_up, is_prior in zip(
            self._function(self.space.values(m, z)), self._sums, self._is_prior
        ):
            if with_priors or not is_prior:
                total += add_up(term)
        return zero_where_undefined(total)
