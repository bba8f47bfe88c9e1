"""Prove that the pairs (index element, its own coordinates) are independent given the context."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_cc._graph import NO_LABEL, Dependence, addends, evaluate_all
from pymc_cc._model.posterior.density import terms_for
from pymc_cc._model.posterior.index import Index
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Parameter
from pymc_cc._numerics import Array, Generator, Shared, zero_where_undefined

_N_CHECKED = 4  # states; a wrong proof is wrong at nearly all of them


class LabelledTerm(NamedTuple):
    """A term of the log density, with the group of each of its elements."""

    name: str
    term: Variable
    groups: Array


class Reach(NamedTuple):
    """The lowest and the highest label that each element of a term depends on."""

    lowest: Array
    highest: Array


class Addends:
    """Log-density terms taken apart, and what their elements depend on."""

    def __init__(
        self, graph: ModelGraph, terms: Mapping[str, Variable], held: Collection[str] = ()
    ):
        self._held = [graph.parameters[name].value for name in held]
        found = [(name, x) for name, term in terms.items() for x in addends(term)]
        self.names, self.arrays = [name for name, _ in found], [x for _, x in found]
        point = {p.value: p.initial for p in graph.parameters.values()}
        self._values = evaluate_all(self.arrays, point)

    def _trace(self, labels: Mapping[Variable, Array]) -> Dependence:
        sources = {x: label[None] for x, label in labels.items()}
        return Dependence(self.arrays, self._values, sources, prune=False, held=self._held)

    @property
    def may_change_shape(self) -> bool:
        """Whether any array's shape depends on a variable."""
        return not self._trace({}).changing.isdisjoint(self.arrays)

    def reach(self, labels: Mapping[Variable, Array]) -> list[Reach] | None:
        """Trace labels of the variables' elements. `NO_LABEL` stands for none, in and out.

        There is no answer if an array that they reach can change its shape.
        """
        last = max(label.max(initial=0) for label in labels.values())

        def mirrored(label: Array) -> Array:
            return np.where(label == NO_LABEL, NO_LABEL, last - label)

        up = self._trace(labels)
        if any(x in up.changing and (up.labels[x] != NO_LABEL).any() for x in self.arrays):
            return None
        down = self._trace({x: mirrored(label) for x, label in labels.items()})
        return [Reach(mirrored(down.labels[x].ravel()), up.labels[x].ravel()) for x in self.arrays]


def reaches_one_at_most(reaches: list[Reach] | None) -> bool:
    """Tell whether it is proven that no element depends on two labels."""
    return reaches is not None and all((x.lowest == x.highest).all() for x in reaches)


def index_labels(index: Index, labels: Array) -> dict[Variable, Array]:
    """Lay one label for each element of the index out over its variables."""
    return {p.value: labels[index.slices[p.name]].reshape(p.shape) for p in index.parameters}


def group_labels(index: Index, parameter: Parameter) -> Array | None:
    """Guess each element's group from the shapes, if they line up with the index's."""
    shape = index.parameters[0].shape if len(index.parameters) == 1 else (index.size,)
    labels, spare = np.arange(index.size).reshape(shape), len(parameter.shape) - len(shape)
    if parameter.shape[: len(shape)] == shape:
        return np.broadcast_to(labels.reshape(shape + (1,) * spare), parameter.shape)
    if spare > 0 and parameter.shape[spare:] == shape:
        return np.broadcast_to(labels, parameter.shape)
    return None


def label_terms(
    graph: ModelGraph, index: Index, names: Collection[str], held: Collection[str] = ()
) -> list[LabelledTerm] | None:
    """Return the group of each element of each term, or None if some element joins two groups.

    If a ``held`` variable changes any shape, this is proven only for its initial value.
    """
    labels = index_labels(index, np.arange(index.size))
    for name in names:
        if (found := group_labels(index, graph.parameters[name])) is None:
            return None
        labels[graph.parameters[name].value] = found
    parts = Addends(graph, terms_for(graph, {*index.names, *names}), held)
    reaches = parts.reach(labels)
    if reaches is None or not reaches_one_at_most(reaches):
        return None
    return [
        LabelledTerm(name, x, reach.highest)
        for name, x, reach in zip(parts.names, parts.arrays, reaches)
        if (reach.highest != NO_LABEL).any()
    ]


class GroupSum(Shared):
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
        self.sum_coordinates = GroupSum(self.owner, index.size)
        self._function = PointFunction(target.graph, [term.term for term in terms])
        self._sums = [GroupSum(term.groups, index.size) for term in terms]
        drawable = target.graph.drawable.intersection(space.names)
        self._is_prior = [term.name in drawable for term in terms]

    @np.errstate(invalid="ignore")
    def log_density(self, m: Array, z: Array, with_priors: bool = True) -> Array:
        """Return a column for each group. Priors that ``z`` was drawn from can be left out."""
        total = np.zeros((max(len(m), len(z)), self.target.index.size))
        for term, add_up, is_prior in zip(
            self._function(self.target.values(m, z)), self._sums, self._is_prior
        ):
            if with_priors or not is_prior:
                total += add_up(term)
        return zero_where_undefined(total)

    def adds_up(self, rng: Generator) -> bool:
        """Check the proof: a column follows its own group alone, and their sum the target.

        Each trial state takes each group from one of a few random states.
        """
        target, index = self.target, self.target.index
        m = index.initial + rng.integers(-2, 3, (_N_CHECKED, index.size))
        m = np.where(index.allows(m), m, index.initial)
        z = target.space.initial + 0.3 * rng.standard_normal((_N_CHECKED, target.space.dim))
        columns, total = self.log_density(m, z), target.log_density(m, z)
        source = rng.integers(_N_CHECKED, size=(_N_CHECKED, index.size))
        mixed_m = np.take_along_axis(m, source, 0)
        mixed_z = np.take_along_axis(z, source[:, self.owner], 0)
        expected = np.take_along_axis(columns, source, 0)
        if not np.allclose(self.log_density(mixed_m, mixed_z), expected):
            return False
        possible = total > -np.inf
        rest = total[possible] - columns[possible].sum(1)
        return np.allclose(rest, rest[:1], atol=1e-7 * (1 + np.abs(total[possible]).max(initial=0)))
