"""Prove that, given some hyperparameters, the other coordinates fall into small independent groups.

A group is a person's ability, a site's shares, or an animal's effect together with its summed flag.
"""

import math
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import softmax

from pymc_cc._graph import NO_LABEL, unrolled
from pymc_cc._model.posterior.conditional import Conditional
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.variables import Parameter
from pymc_cc._model.structure.group_sums import GroupSum, LabelledTerm, TermsByGroup
from pymc_cc._model.structure.groups import Addends
from pymc_cc._model.structure.marginal import Marginal
from pymc_cc._numerics import Array, log_sum_exp, zero_where_undefined

NO_GROUP = NO_LABEL
_FEWEST_GROUPS = 3  # that one variable is cut into
_WIDEST = 12  # coordinates in a group; a lattice covers no more
_N_FIRST, _N_JOINED = 3, 12  # variables to start from, and to add; each try traces the graph


class _Pieces:
    """The parts that a log density is the sum of: elements of arrays, and of a summed index."""

    def __init__(self, posterior: Conditional):
        self.posterior, graph = posterior, posterior.target.graph
        point = {p.value: p.initial for p in graph.parameters.values()}
        self.plain = Addends(graph, {"total": unrolled(posterior.total, point)})
        self.marginal = posterior if isinstance(posterior, Marginal) else None
        self._summed_terms = self.marginal.forest.single_terms if self.marginal else []
        self._summed = Addends(graph, {str(i): x.term for i, x in enumerate(self._summed_terms)})

    def _by_variable(self, owner: Array) -> dict[Variable, Array]:
        posterior, space = self.posterior, self.posterior.space
        labels = np.full(space.dim, NO_GROUP)
        labels[posterior.free] = owner
        return {p.value: labels[space.slices[p.name]].reshape(p.shape) for p in space.parameters}

    def _owners_of_elements(self, labels: dict[Variable, Array]) -> Array | None:
        """Return the group that each element of the summed index belongs with."""
        if (by_coordinates := self._summed.labelled(labels)) is None:
            return None
        if [len(x.groups) for x in by_coordinates] != [len(x.groups) for x in self._summed_terms]:
            return None
        pairs = [(x.groups, y.groups) for x, y in zip(self._summed_terms, by_coordinates)]
        owners = np.full(self.posterior.target.index.size, NO_GROUP)
        for elements, groups in pairs:
            np.maximum.at(owners, elements, groups)
        for elements, groups in pairs:
            if ((groups != NO_GROUP) & (groups != owners[elements])).any():
                return None
        return owners

    def owners(self, owner: Array) -> tuple[list[LabelledTerm], Array] | None:
        """Return the groups of the arrays' elements and of the index's; None if one has two."""
        labels = self._by_variable(owner)
        if (terms := self.plain.labelled(labels)) is None:
            return None
        of_elements = self._owners_of_elements(labels)
        return None if of_elements is None else (terms, of_elements)


def _cuts(shape: tuple[int, ...]) -> Iterator[Array]:
    """Number the elements of a variable one by one, then by rows, then by columns."""
    ndim = len(shape)
    kept_axes = [range(n) for n in range(ndim, 0, -1)] + [range(n, ndim) for n in range(1, ndim)]
    for axes in kept_axes:
        lengths = [length if axis in axes else 1 for axis, length in enumerate(shape)]
        if (count := math.prod(lengths)) >= _FEWEST_GROUPS:
            yield np.broadcast_to(np.arange(count).reshape(lengths), shape).ravel()


def _independent_set(pieces: _Pieces, parameters: list[Parameter]) -> Array:
    """Give each variable in turn groups of its own, or a place in earlier ones, or else none."""
    posterior, space = pieces.posterior, pieces.posterior.space
    owner, n_groups = np.full(space.dim, NO_GROUP), 0
    first_of_block: dict[int, int] = {}

    def tries(p: Parameter) -> Iterator[tuple[int, Array]]:
        for cut in _cuts(p.shape):
            yield n_groups, cut
            if (count := cut.max() + 1) in first_of_block:
                yield first_of_block[count], cut

    for p in parameters:
        for first, cut in tries(p):
            trial = owner.copy()
            trial[space.slices[p.name]] = first + cut
            labels = trial[posterior.free]
            is_small = np.bincount(labels[labels != NO_GROUP]).max(initial=0) <= _WIDEST
            if is_small and pieces.owners(labels) is not None:
                first_of_block.setdefault(cut.max() + 1, first)
                owner, n_groups = trial, trial.max() + 1
                break
        if not n_groups:
            break
    return owner[posterior.free]


def find_small_groups(posterior: Conditional) -> Array | None:
    """Return the group of each coordinate, or `NO_GROUP`, for the largest set that is found."""
    if isinstance(posterior, Marginal) and posterior.forest.pair_terms:
        return None
    space, names = posterior.space, posterior.space.names_of(posterior.free)
    large = [p for p in space.parameters if p.name in names and p.size >= _FEWEST_GROUPS]
    if not (large := sorted(large, key=lambda p: -p.size)[:_N_JOINED]):
        return None
    pieces, best = _Pieces(posterior), np.full(posterior.dim, NO_GROUP)
    for first in large[:_N_FIRST]:
        if first.name not in posterior.names_at(np.flatnonzero(best != NO_GROUP)):
            found = _independent_set(pieces, [first, *(p for p in large if p is not first)])
            best = max(best, found, key=lambda owner: np.count_nonzero(owner != NO_GROUP))
    if (best == NO_GROUP).all():
        return None
    best[best != NO_GROUP] = np.unique(best[best != NO_GROUP], return_inverse=True)[1]
    return best


class DensityByGroup:
    """A log density as one column for each group, and a last one for what reads no group."""

    def __init__(self, posterior: Conditional, owner: Array):
        self.posterior, self.n_groups = posterior, int(owner.max()) + 1
        pieces = _Pieces(posterior)
        if (owners := pieces.owners(owner)) is None:
            raise ValueError(
                "The saved pseudo_priors take some variables for independent groups, which they "
                "are not in this model. Fit them again with pseudo_priors=None."
            )
        (terms, of_elements), n_columns = owners, self.n_groups + 1
        terms = [x._replace(groups=x.groups % n_columns) for x in terms]
        self._plain = TermsByGroup(posterior.target.graph, terms, n_columns)
        self._marginal, self._column_of_element = pieces.marginal, of_elements % n_columns
        self._sum_elements = GroupSum(self._column_of_element, n_columns)
        self._hyper_names = posterior.names_at(np.flatnonzero(owner == NO_GROUP))
        self.only_hyper = set(self._hyper_names) - {
            *posterior.names_at(np.flatnonzero(owner != NO_GROUP))
        }
        """The variables that have no coordinate in any group."""

    def _table(self, marginal: Marginal, x: Array) -> Array:
        return marginal.single(marginal.target, x) + marginal.ruled_out[:, None]

    @np.errstate(invalid="ignore")
    def __call__(self, x: Array, constant: Collection[str] = ()) -> Array:
        total = np.zeros((len(x), self.n_groups + 1))
        self._plain.add_to(total, self.posterior.values(x, constant))
        if self._marginal is not None:
            total += self._sum_elements(log_sum_exp(self._table(self._marginal, x), 0))
        return zero_where_undefined(total)

    @cached_property
    def _gradient(self) -> PointFunction | None:
        return self._plain.weighted_gradient(self._hyper_names) if self._hyper_names else None

    @property
    def has_gradient(self) -> bool:
        return self._gradient is not None and self.posterior.is_differentiable()

    @np.errstate(invalid="ignore")
    def hyper_gradient(self, x: Array, weights: Array, constant: Collection[str] = ()) -> Array:
        """Return the gradient of the columns' weighted sum. It is complete outside the groups."""
        assert self._gradient is not None
        posterior, marginal = self.posterior, self._marginal
        gradient = np.zeros((len(x), posterior.space.dim))
        parts = self._gradient(posterior.values(x, constant), weights)
        for name, part in zip(self._hyper_names, parts):
            gradient[:, posterior.space.slices[name]] = part.reshape(len(part), -1)
        if marginal is not None:
            chances = softmax(self._table(marginal, x), 0) * weights[:, self._column_of_element]
            gradient += marginal.single.gradient(marginal.target, x, chances)
        return gradient[:, posterior.free]
