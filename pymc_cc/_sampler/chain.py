"""One chain's moving parts, from its start to each transition and its statistics."""

import copy
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np

from pymc_cc._graph import as_row
from pymc_cc._model import bad_start_error
from pymc_cc._moves import AllValuesMove, Generator, State, ever_farther
from pymc_cc._numerics import Array, Point
from pymc_cc._results import COMMON, OTHER_CHANGED, prefix
from pymc_cc._sampler.monitor import Monitor
from pymc_cc._sampler.plan import Plan
from pymc_cc._sampler.points import PointCodec, dicts_by_row, fingerprint


class Chain:
    """All that changes during a chain. Copying it is how a step saves its sampling state."""

    def __init__(self, plan: Plan, n_draws: int | None = None):
        self.plan, self.codec = plan, PointCodec(plan.space)
        self.move, self.refresh = copy.deepcopy((plan.move, plan.refresh))
        self.state = State(plan.index.initial, plan.space.initial)
        self._others = [x for x in plan.space.context if plan.graph.parameters[x].discrete]
        self._others_changed = [False] * len(self._others)
        stem = prefix(plan.index.label)
        names = (*COMMON, *self.move.statistics, *(OTHER_CHANGED + x for x in self._others))
        self.names = [*(stem + name for name in names), "warning"]
        self._monitor = Monitor(plan.index.label, names, n_draws)
        self._context = plan.space.context
        self._seen: bytes | None = None
        self._context_seen: bytes | None = None
        self._n_tuned = self._n_drawn = 0
        self._switches = 0.0
        self._scalar, self._has_block = plan.index.size == 1, plan.space.dim > 0
        self._ahead: Iterator[tuple] | None = None
        batched = isinstance(self.move, AllValuesMove) and not self.move.proposer.uses_state
        if batched and self.refresh is None and not plan.space.context:
            self._ahead = iter(())

    def _read_context(self, point: Point) -> None:
        before, seen = self._context, self._context_seen
        if (found := fingerprint(point, self.codec.context.values())) != seen:
            self._context_seen = found
            self._context = {
                name: as_row(np.array(point[key])) for name, key in self.codec.context.items()
            }
            self.state.proposer = None
            self.move.context_changed()
            if self.refresh is not None:
                self.refresh.context_changed()
        self.plan.space.context = self._context
        self._others_changed = [
            seen is not None and (before[x] != self._context[x]).any() for x in self._others
        ]

    def _is_possible(self, m: Array) -> Array:
        allowed = self.plan.index.allows(m).all(1)
        if allowed.any():
            allowed[allowed] = self.plan.density(m[allowed], self.state.z[None]) > -np.inf
        return allowed

    def _start(self, rng: Generator, tune: bool) -> None:
        plan, state = self.plan, self.state
        # PyMC's default start for the index ignores the data; the user's own start is an order.
        is_default = np.array_equal(state.m, plan.index.initial)
        if not self._is_possible(state.m[None])[0]:
            others = state.m[None]
            if is_default:
                others = np.vstack(
                    [self.move.possible_starts(state), ever_farther(state.m), plan.settings]
                )
            if not (possible := self._is_possible(others)).any():
                raise bad_start_error(
                    plan.graph, plan.index, plan.space.values(state.m[None], state.z[None])
                )
            state.move_to(others[possible.argmax()], state.z)
        if tune and is_default:
            self.move.choose_start(state, rng)
        elif tune:
            self.move.warm_start(state, rng)

    def transition(self, point: Point, rng: Generator, tune: bool) -> tuple[Point, dict[str, Any]]:
        """Return the next point and its statistics, which hold a warning at most once."""
        codec = self.codec
        if codec.context:
            self._read_context(point)
        if fingerprint(point, codec.owned) != self._seen:
            self.state = codec.read(point)
            if self._seen is None:
                self._start(rng, tune)
            else:
                self._ahead = None
        elif self._ahead is not None and self._monitor.finished and not tune:
            values, statistics, self._seen = next(self._ahead, None) or self._run_ahead(rng)
            return point | values, statistics
        state, move = self.state, self.move
        m, z = state.m, state.z
        extra = move.advance(state, rng)
        if self.refresh is not None:
            self.refresh(state, move, rng, tune)
        if self._scalar:
            switched = 0.0 if state.m is m or state.m.item() == m.item() else 1.0
        else:
            switched = np.count_nonzero(state.m != m) / max(len(m), 1)
        if tune:
            count = self._n_tuned = self._n_tuned + 1
            move.adapt(state, count, rng)
        else:
            count = self._n_drawn = self._n_drawn + 1
        self._switches = switched + (self._switches if count > 1 else 0.0)
        statistics = (
            switched,
            self._switches / count,
            state.z is not z or not self._has_block,
            *extra,
            *self._others_changed,
        )
        point, self._seen = codec.write(point, state)
        warning = None if tune or self._monitor.finished else self._monitor.watch(statistics)
        return point, dict(zip(self.names, (*statistics, warning)))

    def _run_ahead(self, rng: Generator) -> tuple:
        """Make many transitions and return the first. The rest are dropped if a step interferes."""
        assert isinstance(self.move, AllValuesMove)
        m, z, moved, columns = self.move.advance_many(self.state, rng)
        switched = (m[1:] != m[:-1]).sum(1) / max(m.shape[1], 1)
        totals = self._switches + switched.cumsum()
        rates = totals / (self._n_drawn + np.arange(1, len(m)))
        self._switches, self._n_drawn = float(totals[-1]), self._n_drawn + len(moved)
        columns = [switched, rates, (moved | (not self._has_block)) * 1.0, *columns]
        values, fingerprints = self.codec.write_many(m[1:], z[1:])
        statistics = dicts_by_row(
            self.names, [*(column.tolist() for column in columns), repeat(None)]
        )
        self._ahead = zip(values, statistics, fingerprints)
        return next(self._ahead)
