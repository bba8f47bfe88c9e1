"""Prove that the pairs (index element, its own coordinates) are conditionally independent.

Each pair gets an integer label, and the lowest and the highest label are propagated through the
graph. If the two are equal for every element of every term, the log density is a sum over pairs.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_cc._graph import NO_LABEL, Dependence, addends, evaluate_all
from pymc_cc._model.posterior.density import terms_for
from pymc_cc._model.posterior.index import Index
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Parameter
from pymc_cc._model.structure.group_sums import LabelledTerm
from pymc_cc._numerics import Array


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

    def labelled(self, labels: Mapping[Variable, Array]) -> list[LabelledTerm] | None:
        """Give each element the label that it depends on. None unless each has one at most."""
        reaches = self.reach(labels)
        if reaches is None or any((x.lowest != x.highest).any() for x in reaches):
            return None
        groups = [x.highest for x in reaches]
        return list(map(LabelledTerm, self.names, self.arrays, groups))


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
    terms = Addends(graph, terms_for(graph, {*index.names, *names}), held).labelled(labels)
    return None if terms is None else [x for x in terms if (x.groups != NO_LABEL).any()]
