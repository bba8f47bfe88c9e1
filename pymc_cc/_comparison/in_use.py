"""Which parameters the data bear on, under each value of an index."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pymc_cc._comparison.zeros import Likelihood, absence_means_zero
from pymc_cc._graph import Dependence, evaluate_all
from pymc_cc._model import ModelGraph, PointFunction, Values, read_potentials
from pymc_cc._numerics import Array

_N_CHECKS = 20  # configurations at which switches must explain what is in use


def _on_own_scale(marks: Array, shape: tuple[int, ...]) -> Array:
    """Spread marks over the axes whose length a transform changes."""
    same = 0
    while same < min(marks.ndim, len(shape)) and marks.shape[same] == shape[same]:
        same += 1
    marks = marks.any(tuple(range(same, marks.ndim)))
    return np.broadcast_to(np.expand_dims(marks, tuple(range(same, len(shape)))), shape)


class InUse:
    """An element is in use if the likelihood depends on it, or the prior of one that is in use.

    That differs from what a step may draw from its prior: a coefficient that is switched off is not
    in use, even if a joint prior or a constraint ties it to the others.

    Attributes
    ----------
    slices : dict
        Where each variable lies in a row of marks: the free ones, then some Deterministics.
    """

    def __init__(self, graph: ModelGraph, indices: Sequence[str], deterministics: Sequence[str]):
        self.graph, self.indices = graph, indices
        self.likelihood = Likelihood.of(graph, read_potentials(graph.model, None))
        self.free = {name: p for name, p in graph.parameters.items() if name not in indices}
        outputs = graph.flatten(graph.in_values([graph.model[name] for name in deterministics]))
        self.derived = dict(zip(deterministics, outputs))
        self._derive = PointFunction(graph, outputs)
        self.shapes = {name: graph.natural_shape(name) for name in self.free}
        values = self._derive(graph.initial_values()) if outputs else []
        self.shapes |= {name: x.shape[1:] for name, x in zip(self.derived, values)}
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        self.slices = {name: slice(*x) for name, x in zip(self.shapes, pairwise(ends))}

    def _index_values(self, configuration: Array) -> Values:
        parameters = [self.graph.parameters[name] for name in self.indices]
        parts = np.split(configuration, np.cumsum([p.size for p in parameters])[:-1])
        return {p.name: x.reshape(1, *p.shape).astype(np.int64) for p, x in zip(parameters, parts)}

    def _free_in_use(self, fixed: Values) -> dict[str, Array]:
        graph = self.graph
        sources = {p.value: np.zeros((1, *p.shape), np.int8) for p in self.free.values()}
        dependence = Dependence(list(graph.terms.values()), graph.evaluate(fixed), sources, True)
        used = {name: np.zeros(p.shape, bool) for name, p in self.free.items()}

        def add_inputs_of(name: str, elements: Array) -> None:
            needed = dependence.needed_by({graph.terms[name]: elements})
            for other, parameter in self.free.items():
                if other != name and parameter.value in needed:
                    used[other] = used[other] | needed[parameter.value][0]

        for name in (*self.likelihood.term_names, *self.indices):
            add_inputs_of(name, np.array(True))
        for name in reversed(self.free):
            if used[name].any() and graph.reads[name] - {name}:
                # One element of a multivariate prior covers the trailing axes of the value.
                trailing = tuple(range(graph.terms[name].ndim, used[name].ndim))
                add_inputs_of(name, np.asarray(used[name].any(trailing))[None])
        return used

    def _derived_in_use(self, fixed: Values, used: dict[str, Array]) -> list[Array]:
        """A Deterministic is in use if it depends on something in use, and on nothing else."""
        outputs, point = list(self.derived.values()), self.graph.initial_values() | fixed
        values = evaluate_all(
            outputs, {p.value: point[x][0] for x, p in self.graph.parameters.items()}
        )
        is_unused = {p.value: (~used[name])[None].astype(np.int8) for name, p in self.free.items()}
        labels = Dependence(outputs, values, is_unused, True).labels
        return [
            np.broadcast_to(labels[x][0] == 0 if self._reads(name) else True, self.shapes[name])
            for name, x in self.derived.items()
        ]

    def _reads(self, name: str) -> set[str]:
        return self.graph.names_in([self.derived[name]]).intersection(self.free)

    def at(self, configuration: Array) -> Array:
        """Mark the elements in use under one joint value of the indices."""
        fixed = self._index_values(configuration)
        used = self._free_in_use(fixed)
        marks = [_on_own_scale(x, self.shapes[name]) for name, x in used.items()]
        marks += self._derived_in_use(fixed, used) if self.derived else []
        return np.concatenate([np.zeros(0, bool), *(x.ravel() for x in marks)])

    def as_switches(self, configurations: Array) -> tuple[Array, Array] | None:
        """Return the configurations with at most one indicator on, and their marks, if enough.

        They are if an element is in use whenever some indicator that is on would alone bring it in.
        Then thousands of configurations need not each be traced.
        """
        if not np.isin(configurations, (0, 1)).all():
            return None
        ever_on = np.flatnonzero(configurations.any(0))
        singles = np.zeros((1 + len(ever_on), configurations.shape[1]), np.int8)
        singles[1 + np.arange(len(ever_on)), ever_on] = 1
        marks = np.array([self.at(configuration) for configuration in singles])
        by_size = np.argsort(configurations.sum(1), kind="stable")
        places = np.unique(np.linspace(0, len(configurations) - 1, _N_CHECKS).astype(int))
        for configuration in (*configurations[by_size[places]], configurations.max(0)):
            if (
                self.at(configuration) != marks[0] | marks[1:][configuration[ever_on] == 1].any(0)
            ).any():
                return None
        return (singles, marks) if (marks >= marks[0]).all() else None

    def means_zero(self, configurations: Array, marks: Array, point: Array) -> Array:
        """Mark the elements that are zero where not in use, as seen at some configurations."""
        n_free = sum(math.prod(self.shapes[name]) for name in self.free)

        def natural(position: int, row: Array) -> dict[str, Array]:
            values = {name: row[self.slices[name]].reshape(self.shapes[name]) for name in self.free}
            return values | {
                x: m[0] for x, m in self._index_values(configurations[position]).items()
            }

        found = marks.all(0)
        found[:n_free] = absence_means_zero(
            marks[:, :n_free], point, lambda *pair: self.likelihood(natural(*pair))
        )
        # A Deterministic is zero if what it is computed from is, and it then vanishes.
        for position, name in enumerate(self.derived):
            place, vanishes = self.slices[name], np.True_
            for i in np.argsort(marks.sum(1))[:_N_CHECKS]:
                zeroed = np.where(marks[i, :n_free] | ~found[:n_free], point, 0.0)
                with np.errstate(all="ignore"):
                    value = self._derive(self.likelihood.values(natural(i, zeroed)))[position]
                vanishes = vanishes & (marks[i, place] | (value.ravel() == 0))
            found[place] = vanishes
        return found
