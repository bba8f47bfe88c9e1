"""Sums of log-density terms, as functions of batches of points."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_cc._graph import flatten_graph, op_name
from pymc_cc._model.graph import ModelGraph, PointFunction
from pymc_cc._model.space import Space
from pymc_cc._numerics import Array, Shared


def terms_for(graph: ModelGraph, owned: Collection[str]) -> dict[str, Variable]:
    """Return the terms of the density of some variables, given all the others."""
    terms = {}
    for name, term in graph.terms.items():
        read = graph.reads[name]
        if read and read.isdisjoint(owned):
            continue
        if name in owned and graph.parameters[name].is_angle:
            # An angle's density repeats in unconstrained space; one turn holds all of the mass.
            inside = abs(graph.parameters[name].value) <= np.pi
            term = term + pt.switch(inside, 0.0, -np.inf)
        terms[name] = term
    return terms


def _total(terms: Iterable[Variable]) -> Variable:
    sums = [term.sum() if term.ndim else term for term in terms]
    if len(sums) > 1:
        return pt.add(*sums)
    return pt.as_tensor(sums[0] if sums else 0.0)


class TermSum(Shared):
    """The sum of some terms. A flag for each element of a drawable prior can leave it out."""

    def __init__(self, graph: ModelGraph, space: Space, terms: Mapping[str, Variable]):
        self.graph, self.space = graph, space
        self.flags: list[Variable] = []
        self._flag_columns: list[Array] = []
        terms = dict(terms)
        for p in space.parameters:
            if p.name in graph.drawable and p.name in terms:
                term = terms[p.name]
                flag = pt.tensor(dtype="bool", shape=p.shape[: term.ndim])
                terms[p.name] = pt.switch(flag, np.zeros((), term.dtype), term)
                # A multivariate element takes the flag of its first coordinate.
                columns = np.arange(space.dim)[space.slices[p.name]]
                self._flag_columns.append(columns.reshape(*p.shape[: term.ndim], -1)[..., 0])
                self.flags.append(flag)
        self.total = _total(terms.values())
        self.function = PointFunction(graph, [self.total], self.flags)

    def flag_values(self, drawn: Array) -> list[Array]:
        """Turn rows of a mask over the coordinates into the values of `flags`."""
        return [drawn[:, columns] for columns in self._flag_columns]

    @cached_property
    def gradient(self) -> PointFunction | None:
        """The gradient for each variable of the space, if the model has one."""
        if any(op_name(node) == "Scan" for node in toposort([self.total])):
            # A scan's gradient would run row by row, which is slower than differencing.
            return None
        values = [p.value for p in self.space.parameters]
        try:
            gradients = pytensor.grad(self.total, values, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return None
        return PointFunction(self.graph, flatten_graph(gradients), self.flags)
