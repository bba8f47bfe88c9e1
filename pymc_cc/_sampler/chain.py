"""One chain's moving parts, from its start to each transition and its statistics."""

import copy
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np

from pymc_cc._graph import as_row
from pymc_cc._model import bad_start_error, ever_farther
from pymc_cc._moves import AllValuesMove, State
from pymc_cc._numerics import Array, Generator, Point
from pymc_cc._results import COMMON, OTHER_CHANGED, POOR_FIT, prefix
from pymc_cc._sampler.monitor import Monitor
from pymc_cc._sampler.plan import Plan
from pymc_cc._sampler.points import PointCodec, dicts_by_row, fingerprint

_PreparedDraw = tuple[Point, dict[str, Any], bytes]
"""The step's part of a point, its statistics and its fingerprint."""


class Chain:
    """All that changes during a chain. Copying it is how a step saves its sampling state."""

    def __init__(self, plan: Plan, n_draws: int | None = None):
        self.plan, self.codec = plan, PointCodec(plan.target)
        # Copied together, so that the move and the refresh share this chain's target.
        self.target, self.move, self.refresh = copy.deepcopy((plan.target, plan.move, plan.refresh))
        index, space, context = self.target.index, self.target.space, self.target.context
        self.state = State(index.initial, space.initial)
        self._other_indices = [name for name in context if plan.graph.parameters[name].discrete]
        self._others_changed = [False] * len(self._other_indices)
        # With conditioning variables, a refit during tuning may turn out poor.
        self._records_fit = self.move.poor_fit or bool(context)
        names = [*COMMON, *self.move.statistics]
        names += [OTHER_CHANGED + name for name in self._other_indices]
        names += plan.prior.names + plan.elements.names
        if self._records_fit:
            names.append(POOR_FIT)
        self.names = [*(prefix(index.label) + name for name in names), "warning"]
        self._monitor = Monitor(index.names, names, n_draws)
        self._seen: bytes | None = None
        self._conditioning_seen: bytes | None = None
        self._n_tuned = self._n_drawn = 0
        self._switches = 0.0
        self._is_scalar, self._has_block = index.size == 1, space.dim > 0
        self._ahead: Iterator[_PreparedDraw] | None = None
        if self.move.runs_ahead and self.refresh is None and not context:
            self._ahead = iter(())

    def _read_conditioning(self, point: Point) -> None:
        found = fingerprint(point, self.codec.context.values())
        self._others_changed = [False] * len(self._other_indices)
        if found == self._conditioning_seen:
            return
        context = self.target.context
        new = {name: as_row(np.array(point[key])) for name, key in self.codec.context.items()}
        if self._conditioning_seen is not None:
            self._others_changed = [(new[x] != context[x]).any() for x in self._other_indices]
        self._conditioning_seen = found
        context.update(new)
        self.state.forget_weight()
        self.move.context_changed()
        if self.refresh is not None:
            self.refresh.context_changed()

    def _is_possible(self, m: Array) -> Array:
        allowed = self.target.index.allows(m).all(1)
        if allowed.any():
            allowed[allowed] = self.target.log_density(m[allowed], self.state.z[None]) > -np.inf
        return allowed

    def _start(self, rng: Generator, tune: bool) -> None:
        target, state = self.target, self.state
        # PyMC's default start ignores the data, so it may be replaced. The user's own is kept.
        is_default = np.array_equal(state.m, target.index.initial)
        if not self._is_possible(state.m[None])[0]:
            others = state.m[None]
            if is_default:
                suggested = self.move.possible_starts(state)
                others = np.vstack([suggested, ever_farther(state.m), self.plan.settings])
            if not (possible := self._is_possible(others)).any():
                values = target.values(state.m[None], state.z[None])
                raise bad_start_error(target.graph, target.index, values)
            state.move_to(others[possible.argmax()], state.z)
        if tune and is_default:
            self.move.choose_start(state, rng)
        elif tune:
            self.move.warm_start(state, rng)

    def transition(self, point: Point, rng: Generator, tune: bool) -> tuple[Point, dict[str, Any]]:
        """Return the next point and its statistics, which hold a warning at most once."""
        codec = self.codec
        if codec.context:
            self._read_conditioning(point)
        if fingerprint(point, codec.owned) != self._seen:
            self.state = codec.read(point)
            if self._seen is None:
                self._start(rng, tune)
            else:
                # Another step moves our variables too, so draws made ahead would be wasted.
                self._ahead = None
        elif self._ahead is not None and self._monitor.finished and not tune:
            values, statistics, self._seen = next(self._ahead, None) or self._run_ahead(rng)
            return point | values, statistics
        row = self._advance(rng, tune)
        point, self._seen = codec.write(point, self.state)
        warning = None if tune or self._monitor.finished else self._monitor.watch(row)
        return point, dict(zip(self.names, (*row, warning)))

    def _advance(self, rng: Generator, tune: bool) -> tuple:
        """Move the state, and return the statistics in the order of `names`."""
        state, move = self.state, self.move
        m, z = state.m, state.z
        if self._n_tuned and not (tune or self._n_drawn):
            move.finish_tuning()
        of_move = move.advance(state, rng)
        if self.refresh is not None:
            self.refresh(state, move, rng, tune)
        if self._is_scalar:
            switched = 0.0 if state.m is m or state.m.item() == m.item() else 1.0
        else:
            switched = np.count_nonzero(state.m != m) / max(len(m), 1)
        if tune:
            count = self._n_tuned = self._n_tuned + 1
            move.adapt(state, count, rng)
        else:
            count = self._n_drawn = self._n_drawn + 1
        # The rate starts afresh when tuning ends.
        self._switches = switched if count == 1 else self._switches + switched
        moved = state.z is not z or not self._has_block
        row = (switched, self._switches / count, moved, *of_move, *self._others_changed)
        row += self.plan.prior.statistics(state.m)
        if not self._is_scalar:
            row += tuple(self.plan.elements.statistics(m, state.m))
        return (*row, move.poor_fit) if self._records_fit else row

    def _run_ahead(self, rng: Generator) -> _PreparedDraw:
        """Make many transitions and return the first. The rest are dropped if a step interferes."""
        assert isinstance(self.move, AllValuesMove)
        path = self.move.advance_many(self.state, rng)
        n_draws = len(path.moved)
        switched = (path.m[1:] != path.m[:-1]).sum(1) / max(path.m.shape[1], 1)
        totals = self._switches + switched.cumsum()
        rates = totals / (self._n_drawn + np.arange(1, n_draws + 1))
        self._switches, self._n_drawn = float(totals[-1]), self._n_drawn + n_draws
        moved = path.moved.astype(float) if self._has_block else np.ones(n_draws)
        columns = [switched, rates, moved, *path.statistics]
        columns += self.plan.prior.columns(path.m[1:])
        columns += self.plan.elements.statistics(path.m[:-1], path.m[1:])
        if self._records_fit:
            columns.append(np.full(n_draws, float(self.move.poor_fit)))
        values, fingerprints = self.codec.write_many(path.m[1:], path.z[1:])
        no_warning = repeat(None)
        statistics = dicts_by_row(self.names, [*(x.tolist() for x in columns), no_warning])
        self._ahead = zip(values, statistics, fingerprints)
        return next(self._ahead)
