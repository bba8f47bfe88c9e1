"""Where the parts of a regression lie in the step's vectors ``m`` and ``z``."""

from typing import NamedTuple

import numpy as np

from pymc_cc._model import Regression, Space
from pymc_cc._moves.kernel import State
from pymc_cc._moves.selection.walk import MAX_COLUMNS, Lists, Wiring
from pymc_cc._numerics import Array, Shared


class Subset(NamedTuple):
    """A choice of predictors."""

    bits: Array
    """Marks the indicators that are on."""
    active: Array
    """Marks the columns that are in."""

    @property
    def columns(self) -> Array:
        return self.active.nonzero()[0]


def _lists_by_member(members: Array, owners: Array, n_lists: int) -> Lists:
    """List, for each indicator, the owners of the rows of ``members`` in which it appears."""
    n_owners = int(owners.max(initial=0)) + 1
    member, owner = np.divmod(np.unique(members * n_owners + owners[:, None]), n_owners)
    return Lists(np.searchsorted(member, np.arange(n_lists + 1)), owner)


def _variable_of_each(slices: dict[str, slice]) -> Array:
    return np.repeat(np.arange(len(slices)), [x.stop - x.start for x in slices.values()])


class ColumnMap(Shared):
    """Translates between the step's state and the regression's indicators and columns.

    Attributes
    ----------
    places : ndarray
        Where each column's coefficient lies in ``z``.
    scalars : ndarray
        The places of all that is not a coefficient, such as scales and the inclusion rate.
    variable : ndarray
        Which of the regression's variables each column belongs to. Spikes count apart.
    n_columns : ndarray
        How many columns each indicator acts on.
    """

    def __init__(self, regression: Regression, space: Space):
        self.regression, index = regression, regression.index
        self._is_coefficient = space.mask_of(regression.space.names)
        self.places = np.flatnonzero(self._is_coefficient)[regression.coordinates]
        self.scalars = np.flatnonzero(~self._is_coefficient)
        self.variable = _variable_of_each(regression.space.slices)[regression.coordinates]
        self.variable += len(regression.space.names) * regression.is_spike
        gated, rules = np.flatnonzero(regression.gated), regression.indicator_prior.rules
        columns_of = _lists_by_member(regression.gates[gated], gated, index.size)
        self.n_columns = np.diff(columns_of.starts)
        most_entering = max(self.n_columns.max(), MAX_COLUMNS // 2)
        self.wiring = Wiring(
            gates=regression.gates,
            is_spike=regression.is_spike,
            columns_of=columns_of,
            rules=np.ascontiguousarray(rules),
            rules_of=_lists_by_member(rules, np.arange(len(rules)), index.size),
            variable=_variable_of_each(index.slices),
            room=int(min(MAX_COLUMNS + most_entering, len(self.places))),
        )

    def subset(self, bits: Array) -> Subset:
        """Work out which columns these indicators let in."""
        return Subset(bits, self.regression.active(bits))

    def subset_of(self, state: State) -> Subset:
        """Read the predictors of a state."""
        return self.subset(state.m == self.regression.on)

    def setting(self, bits: Array) -> Array:
        """Return the value of the index."""
        return np.where(bits, self.regression.on, self.regression.off)

    def left_out(self, subset: Subset) -> Array:
        """Mark the coordinates of ``z`` that only their prior is thought to read."""
        mask = self._is_coefficient.copy()
        mask[self.places[subset.active]] = False
        return mask
