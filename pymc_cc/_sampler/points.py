"""Translate between PyMC's points and the flat vectors that the moves work on."""

from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np

from pymc_cc._model import Parameter, Target
from pymc_cc._moves import State
from pymc_cc._numerics import Array, Point, Shared

_WRITABLE: Any = ["readwrite"]


def _views(parameters: list[Parameter], slices: dict[str, slice]) -> list[tuple[str, Any]]:
    """Say how to cut each variable out of a flat vector; a scalar must stay an array."""
    return [
        (p.value.name, slices[p.name] if p.shape else (slices[p.name].start, ...))
        for p in parameters
    ]


def dicts_by_row(names: list[str], columns: Iterable[Iterable]) -> list[dict]:
    """Turn named columns into one dict for each row."""
    return list(map(dict, map(zip, repeat(names), zip(*columns))))


def fingerprint(point: Point, names: Iterable[str]) -> bytes:
    """Return bytes that change whenever one of the named values does."""
    try:
        return b"".join([point[name].tobytes() for name in names])
    except AttributeError:
        return b"".join([np.asarray(point[name]).tobytes() for name in names])


class PointCodec(Shared):
    """Reads and writes the variables of one step in PyMC's points."""

    def __init__(self, target: Target):
        space, parameters = target.space, target.graph.parameters
        self.index, self.space = target.index, space
        owned = [*target.index.parameters, *space.parameters]
        self.owned = [p.value.name for p in owned]
        self._recast = [
            (p.value.name, p.initial)
            for p in owned
            if len(p.shape) > 1 or p.initial.dtype not in (np.float64, np.int64)
        ]
        self.context = {name: parameters[name].value.name for name in target.context}
        self._index_views = _views(target.index.parameters, target.index.slices)
        self._block_views = _views(space.parameters, space.slices)

    def read(self, point: Point) -> State:
        """Copy the step's variables out of a point."""
        space = self.space
        m = np.concatenate(
            [np.zeros(0), *(np.ravel(point[p.value.name]) for p in self.index.parameters)]
        )
        z = space.flatten({p.name: point[p.value.name] for p in space.parameters}, float)
        z = space.wrapped(z)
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
        return point, fingerprint(point, self.owned)

    def write_many(self, m: Array, z: Array) -> tuple[list[Point], list[bytes]]:
        """Return, for each row, the step's part of a point and its fingerprint."""
        space, columns, raw = self.space, [], []
        for flat, part in ((m, self.index), (z, space)):
            for p in part.parameters:
                values = flat[:, part.slices[p.name]].astype(p.initial.dtype, order="C")
                raw.append(values.view(np.uint8))
                shaped = values.reshape(len(flat), *p.shape)
                # Iterating over a vector would give NumPy scalars, and PyMC needs arrays.
                columns.append(shaped if p.shape else np.nditer(shaped, op_flags=_WRITABLE))
        joined = np.hstack(raw)
        return dicts_by_row(self.owned, columns), joined.view(
            f"V{joined.shape[1]}"
        ).ravel().tolist()
