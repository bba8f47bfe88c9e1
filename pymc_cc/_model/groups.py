"""Prove that the pairs (index element, its own coordinates) are independent given the context."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_cc._graph import NO_LABEL, Dependence, evaluate_all, op_name, scalar_name
from pymc_cc._model.density import terms_for
from pymc_cc._model.graph import ModelGraph, PointFunction
from pymc_cc._model.index import Index
from pymc_cc._model.target import Target
from pymc_cc._model.variables import Parameter
from pymc_cc._numerics import Array, Shared, zero_where_undefined


class LabelledTerm(NamedTuple):
    """A term of the log density, with the group of each of its elements."""

    name: str
    term: Variable
    groups: Array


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
) -> list[LabelledTerm] | None:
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
    addends = [(name, x) for name, term in terms_for(graph, owned).items() for x in _addends(term)]
    outputs, last = [x for _, x in addends], index.size - 1
    values = evaluate_all(outputs, {p.value: p.initial for p in graph.parameters.values()})
    highest = Dependence(outputs, values, {x: v[None] for x, v in labels.items()}, False).labels
    lowest = Dependence(
        outputs, values, {x: last - v[None] for x, v in labels.items()}, False
    ).labels
    if any(((highest[x] != NO_LABEL) & (highest[x] != last - lowest[x])).any() for x in outputs):
        return None
    return [
        LabelledTerm(name, x, highest[x].ravel())
        for name, x in addends
        if (highest[x] != NO_LABEL).any()
    ]


class _GroupSum(Shared):
    """Adds up the elements that belong to each group."""

    def __init__(self, labels: Array, n_groups: int):
        self._matrix = None
        if not np.array_equal(labels, np.arange(n_groups)):
            (columns,) = np.nonzero(labels != NO_LABEL)
            entries = (np.ones(len(columns)), (labels[columns], columns))
            self._matrix = sparse.csr_array(entries, shape=(n_groups, len(labels)))

    def __call__(self, terms: Array) -> Array:
        terms = terms.reshape(len(terms), -1)
        return terms if self._matrix is None else (self._matrix @ terms.T).T


class GroupedTarget:
    """The target's log density by group, for rows that set all groups at once.

    Attributes
    ----------
    owner : ndarray
        The group of each coordinate of ``z``.
    """

    def __init__(self, target: Target, terms: list[LabelledTerm]):
        self.target, space, index = target, target.space, target.index
        self.owner = space.flatten({p.name: group_labels(index, p) for p in space.parameters}, int)
        self.sum_coordinates = _GroupSum(self.owner, index.size)
        self._function = PointFunction(target.graph, [term.term for term in terms])
        self._sums = [_GroupSum(term.groups, index.size) for term in terms]
        self._is_prior = [term.name in space.names for term in terms]

    @np.errstate(invalid="ignore")
    def log_density(self, m: Array, z: Array, with_priors: bool = True) -> Array:
        """Return a column for each group. A ``z`` drawn from its priors needs none of them."""
        total = np.zeros((max(len(m), len(z)), self.target.index.size))
        for term, add_up, is_prior in zip(
            self._function(self.target.values(m, z)), self._sums, self._is_prior
        ):
            if with_priors or not is_prior:
                total += add_up(term)
        return zero_where_undefined(total)
