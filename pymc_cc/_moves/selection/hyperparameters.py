"""Tabulate the hyperparameters: the scales of the noise and the slabs, and the inclusion rate.

The walk can then move them along with the indicators, with the coefficients integrated out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_cc._model import PriorTables, Target
from pymc_cc._moves.kernel import State
from pymc_cc._moves.selection.expansion import ExpansionPoint
from pymc_cc._moves.selection.factor import Expansion, Shifts
from pymc_cc._moves.selection.walk import KNOT_SPACING, HyperTables, Walker, transform
from pymc_cc._numerics import Array, Shared

REACH = 6.0  # of a table, either way; a factor of 400 in a scale
_OFFSETS = np.arange(-REACH, REACH + KNOT_SPACING / 2, KNOT_SPACING)
_TOLERANCE = 1e-3  # in the log density of one observation, coefficient or indicator


@dataclass(frozen=True)
class Hyperparameters(Shared):
    """The hyperparameters' places in ``z``, and their tables."""

    places: Array
    tables: HyperTables


def _mean_by(groups: Array, x: Array, n_groups: int) -> Array:
    return np.bincount(groups, x, n_groups) / np.maximum(np.bincount(groups, None, n_groups), 1)


class _Tabulator:
    """Compares the expansion at a state with that after one scalar has been shifted."""

    def __init__(self, target: Target, point: ExpansionPoint, state: State):
        self.target, self.point, self.state, self.column_map = (
            target,
            point,
            state,
            point.column_map,
        )
        self._values = target.values(state.m[None], state.z[None])
        self.expansion = point.expansion(self._values)
        self.prior = self.column_map.regression.indicator_prior.tables(self._values)
        self.edges = np.cumsum([0, *map(len, self._shifts(self.expansion, self.prior))])

    def _measure(self, z: Array) -> tuple[Expansion, PriorTables]:
        values = self.target.values(self.state.m[None], z[None])
        prior = self.column_map.regression.indicator_prior
        same = all(np.array_equal(values[name], self._values[name]) for name in prior.reads)
        return self.point.expansion(values), self.prior if same else prior.tables(values)

    def _moved(self, place: int, offset: float) -> Array:
        z = self.state.z.copy()
        z[place] += offset
        return z

    def _changes(self, expansion: Expansion, prior: PriorTables) -> Shifts:
        """Return the shifts for each column and each indicator."""
        before = self.expansion
        return Shifts(
            constant=np.zeros(1),
            sharpness=np.log([expansion.sharpness / before.sharpness]),
            log_odds=prior.log_odds - self.prior.log_odds,
            scale=np.log(expansion.scale / before.scale),
            peak=expansion.peak - before.peak,
            precision=np.log(expansion.precision / before.precision),
        )

    def _groups(self) -> Shifts:
        """Say which entries of `_changes` must share a shift."""
        one, columns = np.zeros(1, int), self.column_map.variable
        return Shifts(one, one, self.column_map.wiring.variable, columns, columns, columns)

    def _shifts(self, expansion: Expansion, prior: PriorTables) -> Shifts:
        pairs = zip(self._groups(), self._changes(expansion, prior))
        return Shifts(*(_mean_by(groups, x, groups.max() + 1) for groups, x in pairs))

    def _errors(self, place: int, offset: float) -> Iterator[Array]:
        """Yield all that shifts cannot describe."""
        expansion, prior = self._measure(self._moved(place, offset))
        changes, shifts = self._changes(expansion, prior), self._shifts(expansion, prior)
        for groups, change, shift in zip(self._groups(), changes, shifts):
            yield change - shift[groups]
        before, weights = self.expansion, self.point.gram.weights
        yield (expansion.response - before.response) / np.sqrt(weights)
        yield (expansion.mean - before.mean) * np.sqrt(before.precision)
        yield prior.by_rule - self.prior.by_rule
        yield prior.by_size[-1:] - self.prior.by_size[-1:]

    def is_hyperparameter(self, place: int) -> bool:
        """Tell whether shifts describe all that a scalar does, whatever the others' values."""
        graph, regression = self.target.graph, self.column_map.regression
        (name,) = self.target.space.names_of(np.arange(len(self.state.z)) == place)
        expanded = {*regression.space.names, *regression.index.names}
        others = [read for read in graph.reads.values() if read.isdisjoint(expanded)]
        if graph.parameters[name].size > 1 or any(name in x and len(x) > 1 for x in others):
            return False
        errors = self._errors(place, 2 * KNOT_SPACING)
        return all(np.abs(error).max(initial=0) < _TOLERANCE for error in errors)

    def _constant(self, z: Array, shifts: Shifts) -> float:
        """Return what the surrogate lacks of the true density, with the predictor held still."""
        column_map, subset = self.column_map, self.column_map.subset_of(self.state)
        columns = subset.columns
        z[column_map.places[columns]] /= np.exp(shifts.scale[column_map.variable[columns]])
        table = np.tile(np.concatenate(shifts), (1, 4, 1))
        fixed = HyperTables(np.zeros(1), table, self.edges, np.zeros(1, bool))
        walker = Walker.of(column_map.wiring, self.prior, fixed, self.point.gram, self.expansion)
        surrogate = sum(
            transform(walker, columns, np.zeros(1), z[column_map.places[columns]], True)
        )
        surrogate += shifts.log_odds[column_map.wiring.variable[subset.bits]].sum()
        left_out = column_map.left_out(subset)[None]
        return self.target.log_density(self.state.m[None], z[None], left_out)[0] - surrogate

    def table(self, place: int) -> Array:
        """Return the shifts at each knot."""
        rows = []
        for offset in _OFFSETS:
            z = self._moved(place, offset)
            shifts = self._shifts(*self._measure(z))
            shifts.constant[0] = self._constant(z, shifts)
            rows.append(np.concatenate(shifts))
        return np.array(rows) - rows[len(rows) // 2]


@np.errstate(all="ignore")
def find_hyperparameters(target: Target, point: ExpansionPoint, state: State) -> Hyperparameters:
    """Tabulate each scalar that can be, around its value in ``state``."""
    tabulator = _Tabulator(target, point, state)
    found = {
        x: tabulator.table(x)
        for x in point.column_map.scalars.tolist()
        if tabulator.is_hyperparameter(x)
    }
    found = {place: table for place, table in found.items() if np.isfinite(table).all()}
    places, edges = np.array(list(found), np.int64), tabulator.edges
    shifts = np.array(list(found.values())).reshape(len(found), len(_OFFSETS), edges[-1])
    by_field = Shifts(*np.split(shifts, edges[1:-1], -1))
    reshaping = np.concatenate([by_field.sharpness, by_field.scale, by_field.precision], -1)
    return Hyperparameters(
        places, HyperTables(state.z[places], shifts, edges, reshaping.any((1, 2)))
    )
