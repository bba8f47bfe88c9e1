"""The target: the one definition of the density that a step leaves invariant.

    pi(m, z) is proportional to p(y | m, z) p(z | m) p(m),

for the index m and the continuous variables z, in PyMC's unconstrained space. Carlin and Chib
(1995) extend it with a pseudo-prior for each value of m; that is left to the moves.
"""

import copy
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from pymc_cc._model.posterior.density import TermSum, terms_for
from pymc_cc._model.posterior.index import Index
from pymc_cc._model.posterior.space import Space
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Values
from pymc_cc._numerics import Array, zero_where_undefined


class Target:
    """The posterior of the index ``m`` and the vector ``z``, given the conditioning variables.

    Methods take rows of ``m`` and of ``z``; either may have one row, which then serves for all.
    Each chain has its own copy, since the conditioning variables differ between chains.

    Attributes
    ----------
    drawable : ndarray
        Marks the coordinates whose prior may be drawn from, and cancelled.
    fixed : dict
        Values that the target is conditioned on for good.
    context : dict
        The present values of the conditioning variables: those that other steps move, and that this
        density depends on.
    """

    def __init__(
        self,
        graph: ModelGraph,
        index: Index,
        names: Collection[str],
        fixed: Values | None = None,
        term_names: Collection[str] | None = None,
    ):
        self.graph, self.index, self.fixed = graph, index, fixed or {}
        self.space = Space(graph, names)
        self.drawable = self.space.mask_of(graph.drawable)
        self._settled = {*index.names, *names, *self.fixed}
        terms = terms_for(graph, self._settled)
        if term_names is not None:
            terms = {name: term for name, term in terms.items() if name in term_names}
        self.sum = TermSum(graph, self.space, terms)
        self._nothing = np.zeros((1, self.space.dim), bool)
        self.context: Values = {}
        for name in self.terms:
            self.watch(graph.reads[name])
        for name in self.space.names:
            # Drawing from a prior needs its parents on their own scales.
            parents = [graph.parameters[parent].rv for parent in graph.parents(name)]
            self.watch(graph.names_in(graph.in_values(parents)))

    @property
    def terms(self) -> dict[str, Variable]:
        """The log density, term by term. Terms that are constant to this step are left out."""
        return self.sum.terms

    def watch(self, names: Collection[str]) -> None:
        """Add to the conditioning variables, at their initial values."""
        wanted = {*names, *self.context} - self._settled
        self.context.clear()
        self.context.update(
            (name, value) for name, value in self.graph.initial_values().items() if name in wanted
        )

    def part(self, term_names: Collection[str]) -> "Target":
        """Return the sum of some of the terms. It shares this target's `context`."""
        return self.with_terms({name: x for name, x in self.terms.items() if name in term_names})

    def with_terms(self, terms: Mapping[str, Variable]) -> "Target":
        """Return another density of the same variables. It shares this target's `context`."""
        other = copy.copy(self)
        other.__dict__.pop("cost", None)
        other.sum = TermSum(self.graph, self.space, terms)
        return other

    def values(self, m: Array, z: Array) -> Values:
        """Split rows of ``m`` and ``z`` into the model's variables, with the conditioning ones."""
        return self.fixed | self.context | self.index.values(m) | self.space.values(z)

    def with_context(self, x: Array) -> Array:
        """Append the conditioning variables to a vector, as compiled functions take it."""
        return np.concatenate([x, *(value.ravel() for value in self.context.values())])

    def log_density(self, m: Array, z: Array, drawn: Array | None = None) -> Array:
        """Return the log density, less the priors of the coordinates marked ``drawn``.

        A coordinate drawn from its prior has that prior as its pseudo-prior. The two cancel in the
        weight, so neither is computed.
        """
        flags = self.sum.flag_values(self._nothing if drawn is None else drawn)
        (total,) = self.sum.function(self.values(m, z), *flags)
        # Always a new array: callers write to it, and the function may return one of its constants.
        return zero_where_undefined(total).repeat(max(len(m), len(z)) // len(total))

    @cached_property
    def cost(self) -> int:
        """Work for one point, in operations on one element."""
        self.log_density(self.index.initial[None], self.space.initial[None])
        return self.sum.function.cost

    def used(self, m: Array, kept: Collection[str] = ()) -> Array:
        """Mark the coordinates that are not proven unused under one index value.

        The variables in ``kept`` count as used.
        """
        droppable = self.graph.drawable.intersection(self.space.names).difference(kept)
        usage = self.graph.usage(self.fixed | self.index.values(m[None]), droppable)
        return self.space.flatten(usage, bool) | ~self.space.mask_of(droppable)

    def draw_prior(self, m: Array, z: Array, drawn: Array, rng: np.random.Generator) -> None:
        """Overwrite the marked coordinates of ``z`` with prior draws, parents before children."""
        if not np.count_nonzero(drawn):
            return
        values = self.values(m, z)
        for name, place in self.space.slices.items():
            if np.count_nonzero(mask := drawn[..., place]):
                draws = self.graph.scales[name].draw_prior(values, rng, len(z))
                np.copyto(z[:, place], draws.reshape(len(draws), -1), where=mask)
                values[name] = z[:, place].reshape(values[name].shape)

    def to_natural(self, m: Array, z: Array, names: Collection[str]) -> Values:
        """Return some variables on their own scales."""
        values = self.values(m, z)
        return {name: self.graph.scales[name].natural(values)[0] for name in names}

    def from_natural(self, m: Array, z: Array, natural: Values) -> Array:
        """Return a copy of ``z`` with some variables set on their own scales: NaN if outside."""
        n_rows = max(map(len, [z, *natural.values()]))
        z = np.array(np.broadcast_to(z, (n_rows, self.space.dim)))
        for name, place in self.space.slices.items():
            if name in natural:
                (value,) = self.graph.scales[name].unconstrained(self.values(m, z), natural[name])
                z[:, place] = value.reshape(len(value), -1)
        return z

    def log_jacobian(self, m: Array, z: Array, names: Collection[str]) -> Array:
        """Return `Scale.log_jacobian` of some variables, laid out by `Space.spread_terms`."""
        values = self.values(m, z)
        terms = {name: self.graph.scales[name].log_jacobian(values)[0] for name in names}
        return self.space.spread_terms(terms)
