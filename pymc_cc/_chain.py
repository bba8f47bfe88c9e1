"""One chain's moving parts, and their translation to and from PyMC's points."""

import copy
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_cc._all_values import AllValuesMove
from pymc_cc._base import Array, Shared
from pymc_cc._batch_ops import as_row
from pymc_cc._kernel import Generator, State
from pymc_cc._model_checks import bad_start_error
from pymc_cc._model_graph import Parameter
from pymc_cc._neighbourhoods import ever_farther
from pymc_cc._planning import Plan
from pymc_cc._statistics import COMMON, from_rows, prefix
from pymc_cc._verdict import run_problems

Point = dict[str, Array]

_CHECKPOINTS = (200, 500, 1000)  # draws after tuning; PyMC does not say when a chain ends
_SHORTEST_CHECKED = 50
_WRITABLE: Any = ["readwrite"]


def _views(parameters: list[Parameter], slices: dict[str, slice]) -> list[tuple[str, Any]]:
    """Say how to cut each variable out of a flat vector; a scalar must stay an array."""
    return [
        (p.value.name, slices[p.name] if p.shape else (slices[p.name].start, ...))
        for p in parameters
    ]


def _dicts(names: list[str], columns: Iterable[Iterable]) -> list[dict]:
    return list(map(dict, map(zip, repeat(names), zip(*columns))))


def _fingerprint(point: Point, names: Iterable[str]) -> bytes:
    try:
        return b"".join([point[name].tobytes() for name in names])
    except AttributeError:
        return b"".join([np.asarray(point[name]).tobytes() for name in names])


class PointCodec(Shared):
    """Reads and writes the variables of one step in PyMC's points."""

    def __init__(self, plan: Plan):
        self.space = space = plan.space
        parameters = plan.graph.parameters
        owned = [*space.index.parameters, *space.parameters]
        self.owned = [p.value.name for p in owned]
        self._recast = [
            (p.value.name, p.initial)
            for p in owned
            if len(p.shape) > 1 or p.initial.dtype not in (np.float64, np.int64)
        ]
        self.context = {name: parameters[name].value.name for name in space.context}
        self._index_views = _views(space.index.parameters, space.index.slices)
        self._block_views = _views(space.parameters, space.slices)
        self._angles = space.mask_of(
            [p.name for p in space.parameters if p.transform_name == "circular"]
        )

    def read(self, point: Point) -> State:
        """Copy the step's variables out of a point."""
        space = self.space
        m = np.concatenate(
            [np.zeros(0), *(np.ravel(point[p.value.name]) for p in space.index.parameters)]
        )
        z = space.flatten({p.name: point[p.value.name] for p in space.parameters}, float)
        z[self._angles] = (z[self._angles] + np.pi) % (2 * np.pi) - np.pi
        return State(m.astype(np.int64), z)

    def write(self, point: Point, state: State) -> tuple[Point, bytes]:
        """Return a new point, in the same order, and the fingerprint of the step's part of it."""
        point, m, z = point.copy(), state.m.copy(), state.z
        for name, key in self._index_views:
            point[name] = m[key]
        for name, key in self._block_views:
            point[name] = z[key]
        if not self._recast:
            return point, m.tobytes() + z.tobytes()
        for name, like in self._recast:
            point[name] = point[name].astype(like.dtype).reshape(like.shape)
        return point, _fingerprint(point, self.owned)

    def write_many(self, m: Array, z: Array) -> tuple[list[Point], list[bytes]]:
        """Return, for each row, the step's part of a point and its fingerprint."""
        space, columns, raw = self.space, [], []
        for flat, part in ((m, space.index), (z, space)):
            for p in part.parameters:
                values = flat[:, part.slices[p.name]].astype(p.initial.dtype, order="C")
                raw.append(values.view(np.uint8))
                shaped = values.reshape(len(flat), *p.shape)
                # Iterating over a vector would give NumPy scalars, and PyMC needs arrays.
                columns.append(shaped if p.shape else np.nditer(shaped, op_flags=_WRITABLE))
        joined = np.hstack(raw)
        return _dicts(self.owned, columns), joined.view(f"V{joined.shape[1]}").ravel().tolist()


class Chain:
    """All that changes during a chain. Copying it is how a step saves its sampling state."""

    def __init__(self, plan: Plan, n_draws: int | None = None):
        self.plan, self.codec = plan, PointCodec(plan)
        self.move, self.refresh = copy.deepcopy((plan.move, plan.refresh))
        self.state = State(plan.index.initial, plan.space.initial)
        stem = prefix(plan.index.label)
        self.names = [*(stem + name for name in (*COMMON, *self.move.statistics)), "warning"]
        self._context = plan.space.context
        self._seen: bytes | None = None
        self._context_seen: bytes | None = None
        self._n_tuned = self._n_drawn = 0
        self._switches = 0.0
        self._scalar, self._has_block = plan.index.size == 1, plan.space.dim > 0
        self._rows: list[tuple] | None = [] if plan.index.size else None
        self._ahead: Iterator[tuple] | None = None
        batched = isinstance(self.move, AllValuesMove) and not self.move.proposer.uses_state
        if batched and self.refresh is None and not plan.space.context:
            self._ahead = iter(())
        self._checkpoints = list(_CHECKPOINTS)
        if n_draws is not None and _SHORTEST_CHECKED <= n_draws < _CHECKPOINTS[-1]:
            self._checkpoints = [n_draws]

    def _read_context(self, point: Point) -> None:
        if (found := _fingerprint(point, self.codec.context.values())) != self._context_seen:
            self._context_seen = found
            self._context = {
                name: as_row(np.array(point[key])) for name, key in self.codec.context.items()
            }
            self.state.proposer = None
            self.move.context_changed()
            if self.refresh is not None:
                self.refresh.context_changed()
        self.plan.space.context = self._context

    def _is_possible(self, m: Array) -> Array:
        allowed = self.plan.index.allows(m).all(1)
        if allowed.any():
            allowed[allowed] = self.plan.density(m[allowed], self.state.z[None]) > -np.inf
        return allowed

    def _start(self, rng: Generator, tune: bool) -> None:
        plan, state = self.plan, self.state
        if not self._is_possible(state.m[None])[0]:
            # PyMC's default start for the index ignores the data; the user's own start is an order.
            others = state.m[None]
            if np.array_equal(state.m, plan.index.initial):
                others = np.vstack(
                    [self.move.possible_starts(state), ever_farther(state.m), plan.settings]
                )
            if not (possible := self._is_possible(others)).any():
                raise bad_start_error(
                    plan.graph, plan.index, plan.space.values(state.m[None], state.z[None])
                )
            state.move_to(others[possible.argmax()], state.z)
        if tune:
            self.move.warm_start(state, rng)

    def transition(self, point: Point, rng: Generator, tune: bool) -> tuple[Point, dict[str, Any]]:
        """Return the next point and its statistics, which hold a warning at most once."""
        codec = self.codec
        if codec.context:
            self._read_context(point)
        if _fingerprint(point, codec.owned) != self._seen:
            self.state = codec.read(point)
            if self._seen is None:
                self._start(rng, tune)
            else:
                self._ahead = None
        elif self._ahead is not None and self._rows is None and not tune:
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
        )
        point, self._seen = codec.write(point, state)
        warning = None if tune or self._rows is None else self._watch(self._rows, statistics)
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
        statistics = _dicts(self.names, [*(column.tolist() for column in columns), repeat(None)])
        self._ahead = zip(values, statistics, fingerprints)
        return next(self._ahead)

    def _watch(self, rows: list[tuple], statistics: tuple) -> SamplerWarning | None:
        """Judge the chain so far. Early on, only a chain that has never switched is judged."""
        rows.append(statistics)
        if len(rows) not in self._checkpoints:
            return None
        last = len(rows) == self._checkpoints[-1]
        problems = []
        if last or len(rows) > _CHECKPOINTS[0] or not self._switches:
            problems = run_problems(
                self.plan.index.label, from_rows((*COMMON, *self.move.statistics), rows)
            )
        stuck = [problem for problem in problems if "stuck" in problem]
        if last or stuck:
            self._rows = None
        return SamplerWarning(WarningType.CONVERGENCE, " ".join(stuck), "warn") if stuck else None
