"""Allocations of observations to components: summed out for the walk, and drawn back after it."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._model import (
    IndependentGiven,
    Index,
    LabelledTerm,
    ModelGraph,
    Parameter,
    Target,
    TermsByGroup,
    added_by_group,
    label_terms,
)
from pymc_cc._numerics import Array, Generator, Shared

_MAX_VALUES = 64  # the sum costs an evaluation for each


class Allocations(Shared):
    """A variable of an index whose elements are independent given all else."""

    def __init__(self, whole: Target, own: Index, terms: list[LabelledTerm]):
        self.parameter, self._terms = own.parameters[0], terms
        self._place, self._lower = whole.index.slices[own.label], own.lower
        self._values, self._ruled_out = own.values_from(own.lower, own.counts.max())
        self._by_element = TermsByGroup(whole.graph, terms, own.size)

    @classmethod
    def of(cls, whole: Target, parameter: Parameter) -> "Allocations | None":
        """Return None unless the graph shows that the variable can be summed out."""
        own = Index(whole.graph, [parameter])
        if own.counts.max() > _MAX_VALUES:
            return None
        terms = label_terms(whole.graph, own, [], held=whole.index.names)
        return cls(whole, own, terms) if terms else None

    def summed(self, graph: ModelGraph, terms: dict[str, Variable]) -> dict[str, Variable]:
        """Replace the terms that read the allocations by their sum over them."""
        p, flat = self.parameter, graph.flatten([x.term for x in self._terms])
        own = [x._replace(term=term) for x, term in zip(self._terms, flat)]

        def by_element(values: Variable, start: Variable) -> Variable:
            return added_by_group(graph, own, {p.value: values.reshape(p.shape)}, start)

        rows = [pt.constant(self._values), pt.constant(self._ruled_out)]
        table = pytensor.scan(by_element, rows, return_updates=False)
        kept = {name: term for name, term in terms.items() if p.name not in graph.reads[name]}
        return kept | {f"sum over {p.name}": pt.logsumexp(table, 0)}

    def _given(self, whole: Target, m: Array, z: Array) -> IndependentGiven:
        rows = np.tile(m, (len(self._values), 1))
        rows[:, self._place] = self._values
        table = self._by_element(whole.values(rows, z[None]), len(rows))
        return IndependentGiven(table + self._ruled_out)

    def draw(self, whole: Target, m: Array, z: Array, rng: Generator) -> float:
        """Draw their part of ``m`` in place, given the rest, and return its log probability."""
        given = self._given(whole, m, z)
        m[self._place] = self._lower + (drawn := given.draw(rng))
        return given.log_chance(drawn)

    def log_probability(self, whole: Target, m: Array, z: Array) -> float:
        """Return the log probability that `draw` gives their present values."""
        return self._given(whole, m, z).log_chance(m[self._place] - self._lower)
