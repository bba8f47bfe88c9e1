"""Allocations of observations to components: summed out for the walk, and drawn back after it."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._model import (
    Index,
    LabelledTerm,
    Parameter,
    Target,
    TermTable,
    added_by_group,
    label_terms,
)
from pymc_cc._moves.summed_out.conditionals import IndependentGiven
from pymc_cc._numerics import Array, Generator, Shared

_MAX_VALUES = 64  # the sum costs an evaluation for each


class Allocations(Shared):
    """A variable of an index whose elements are independent given all else."""

    def __init__(self, whole: Target, own: Index, terms: list[LabelledTerm]):
        self.graph, self.parameter, self._terms = whole.graph, own.parameters[0], terms
        self._place, self._lower = whole.index.slices[own.label], own.lower
        values = own.lower + np.arange(own.counts.max())[:, None]
        # The model never sees a value outside the support: a possible one stands in for it.
        self._values = np.where(own.allows(values), values, own.initial)
        self._ruled_out = np.where(own.allows(values), 0.0, -np.inf)
        self._table = TermTable(whole, terms, whole.index.initial[None], own.size)

    @classmethod
    def of(cls, whole: Target, parameter: Parameter) -> "Allocations | None":
        """Return None unless the graph shows that the variable can be summed out."""
        own = Index(whole.graph, [parameter])
        if own.counts.max() > _MAX_VALUES:
            return None
        terms = label_terms(whole.graph, own, [], held=whole.index.names)
        return cls(whole, own, terms) if terms else None

    def _by_element(self, values: Variable, start: Variable) -> Variable:
        inputs = {self.parameter.value: values.reshape(self.parameter.shape)}
        return added_by_group(self.graph, self._terms, inputs, start)

    def summed(self, terms: dict[str, Variable]) -> dict[str, Variable]:
        """Replace the terms that read the allocations by their sum over them."""
        name, rows = self.parameter.name, [self._values, self._ruled_out]
        table = pytensor.scan(self._by_element, list(map(pt.constant, rows)), return_updates=False)
        kept = {key: term for key, term in terms.items() if name not in self.graph.reads[key]}
        return kept | {f"sum over {name}": pt.logsumexp(table, 0)}

    def _given(self, whole: Target, m: Array, z: Array) -> IndependentGiven:
        rows = np.tile(m, (len(self._values), 1))
        rows[:, self._place] = self._values
        return IndependentGiven(self._table.at(whole, rows, z[None]) + self._ruled_out)

    def draw(self, whole: Target, m: Array, z: Array, rng: Generator) -> None:
        """Overwrite their part of ``m`` with a draw given the rest."""
        m[self._place] = self._lower + self._given(whole, m, z).draw(rng)

    def log_chance(self, whole: Target, m: Array, z: Array) -> float:
        """Return the log probability that `draw` gives their present values."""
        return self._given(whole, m, z).log_chance(m[self._place] - self._lower)
