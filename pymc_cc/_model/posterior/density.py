"""Sums of log-density terms, as functions of batches of points."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._graph import gradients, specialised
from pymc_cc._model.posterior.space import Space
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Values
from pymc_cc._numerics import Array, Shared


def terms_for(graph: ModelGraph, owned: Collection[str]) -> dict[str, Variable]:
    """Return the terms of the density of some variables, given all the others."""
    terms = {}
    for name, term in graph.terms.items():
        read = graph.reads[name]
        if read and read.isdisjoint(owned):
            continue
        if name in owned and (angle := graph.parameters[name]).is_angle:
            # An angle's density repeats in unconstrained space; one turn holds all of the mass.
            inside = abs(angle.value - angle.centre) <= np.pi
            term = term + pt.switch(inside, 0.0, -np.inf)
        terms[name] = term
    return terms


def _total(terms: Iterable[Variable]) -> Variable:
    sums = [term.sum() if term.ndim else term for term in terms]
    if len(sums) > 1:
        return pt.add(*sums)
    return pt.as_tensor(sums[0] if sums else 0.0)


class LogDensity(Shared):
    """A scalar graph of the model's variables and perhaps of some flags, with its gradients."""

    def __init__(self, graph: ModelGraph, total: Variable, flags: Sequence[Variable] = ()):
        self.graph, self.total, self.flags = graph, total, list(flags)
        self.function = PointFunction(graph, [total], flags)
        self._gradients: dict[tuple[str, ...], PointFunction | None] = {}

    def gradient_in(self, names: tuple[str, ...]) -> PointFunction | None:
        """Return the gradient for each of some variables, if the model has one."""
        if names not in self._gradients:
            found = gradients(self.total, [self.graph.parameters[name].value for name in names])
            self._gradients[names] = PointFunction(self.graph, found, self.flags) if found else None
        return self._gradients[names]


class TermSum(LogDensity):
    """The sum of some terms. A flag for each element of a drawable prior can leave it out."""

    def __init__(self, graph: ModelGraph, space: Space, terms: Mapping[str, Variable]):
        self.space, self.terms = space, dict(terms)
        flags: list[Variable] = []
        self._flag_columns: list[Array] = []
        terms = dict(terms)
        for p in space.parameters:
            if p.name in graph.cancellable and p.name in terms:
                term = terms[p.name]
                flag = pt.tensor(dtype="bool", shape=p.shape[: term.ndim])
                terms[p.name] = pt.switch(flag, np.zeros((), term.dtype), term)
                # A multivariate element takes the flag of its first coordinate.
                columns = np.arange(space.dim)[space.slices[p.name]]
                self._flag_columns.append(columns.reshape(*p.shape[: term.ndim], -1)[..., 0])
                flags.append(flag)
        super().__init__(graph, _total(terms.values()), flags)

    def flag_values(self, drawn: Array) -> list[Array]:
        """Turn rows of a mask over the coordinates into the values of `flags`."""
        return [drawn[:, columns] for columns in self._flag_columns]

    @property
    def gradient(self) -> PointFunction | None:
        """The gradient for each variable of the space, if the model has one."""
        return self.gradient_in(tuple(self.space.names))

    def specialised(self, values: Values, drawn: Array) -> LogDensity:
        """Fold some values and the flags into the graph, so that a dead branch costs nothing."""
        parameters = self.graph.parameters
        bound = {parameters[name].value: value for name, value in values.items()}
        bound.update(zip(self.flags, self.flag_values(drawn[None])))
        gates = [p.value for p in parameters.values() if p.discrete]
        return LogDensity(self.graph, *specialised([self.total], bound, gates))
