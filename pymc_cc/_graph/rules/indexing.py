"""Reading and writing through an index."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import sparse

from pymc_cc._graph.op_types import PUT_OPS, TAKE_OPS
from pymc_cc._graph.rows import or_row_by_row, pad_left, single
from pymc_cc._graph.rules.registry import RULES, Known
from pymc_cc._graph.upstream import index_layout
from pymc_cc._numerics import Array


def index_entries(node: Apply, arguments: Sequence[Any]) -> list[Any]:
    """Rebuild an op's index as slices, ``None`` and batched integer arrays."""
    remaining = iter(arguments)
    entries: list[Any] = []
    for entry in index_layout(node, len(arguments)):
        if isinstance(entry, slice):
            parts = (entry.start, entry.stop, entry.step)
            entries.append(slice(*(p if p is None else single(next(remaining)) for p in parts)))
            continue
        value = next(remaining)
        if value.dtype == object:
            entries.append(single(value))
        elif value.dtype == bool:
            entries.extend(positions[None] for positions in single(value).nonzero())
        else:
            entries.append(value)
    return entries


def advanced_layout(entries: Sequence[Any]) -> tuple[int, int]:
    """Return where NumPy puts the axes of the integer indices, and how many there are."""
    places = [i for i, entry in enumerate(entries) if isinstance(entry, np.ndarray)]
    adjacent = places[-1] - places[0] == len(places) - 1
    return places[0] if adjacent else 0, max(entries[i].ndim for i in places) - 1


def _view_key(entries: Sequence[Any]) -> tuple | None:
    """Return the index of a view, if there are only slices and integers that all rows share."""
    if any(isinstance(entry, np.ndarray) and entry.shape != (1,) for entry in entries):
        return None
    return (slice(None), *(e.item() if isinstance(e, np.ndarray) else e for e in entries))


def take(x: Array, entries: Sequence[Any]) -> Array:
    """Index each row of ``x`` with its own row of the index."""
    if (key := _view_key(entries)) is not None:
        return x[key]
    if len(entries) == 1 and len(x) == 1:
        return x[0].take(entries[0], axis=0)
    if len(entries) == 1 and len(entries[0]) == 1:
        return x.take(entries[0][0], axis=1)
    place, ndim = advanced_layout(entries)
    rows = pad_left(np.arange(len(x)), ndim)
    result = x[(rows, *(pad_left(e, ndim) if isinstance(e, np.ndarray) else e for e in entries))]
    if place == 0:
        return result
    return np.moveaxis(result, range(1, ndim + 1), range(place + 1, place + ndim + 1))


def _writable_copy(x: Array, y: Array, n_rows: int) -> Array:
    result = np.empty((n_rows, *x.shape[1:]), np.result_type(x, y))
    result[...] = x
    return result


def _put(x: Array, y: Array, entries: Sequence[Any], replace: bool) -> Array:
    """Return a copy of ``x`` with ``y`` written to, or added to, the indexed elements."""
    n_rows = max(len(x), len(y), *(len(e) for e in entries if isinstance(e, np.ndarray)))
    result = _writable_copy(x, y, n_rows)
    if (key := _view_key(entries)) is not None:
        view = result[key]
        if replace:
            view[...] = pad_left(y, view.ndim - 1)
        else:
            view += pad_left(y, view.ndim - 1)
        return result
    positions = take(np.arange(result.size).reshape(result.shape), entries)
    values = np.broadcast_to(pad_left(y, positions.ndim - 1), positions.shape)
    if replace:
        result.reshape(-1)[positions] = values
    else:
        np.add.at(result.reshape(-1), positions.ravel(), values.ravel())
    return result


class _FixedIndex:
    """An index that never changes, as positions in a flattened row of a given shape."""

    def __init__(self, entries: Sequence[Any], shape: tuple[int, ...]):
        self.size = math.prod(shape)
        self.positions = take(np.arange(self.size).reshape(1, *shape), entries)[0].copy()

    def take(self, x: Array) -> Array:
        # The positions are valid, so NumPy need not check them.
        return x.reshape(len(x), self.size).take(self.positions, axis=1, mode="wrap")

    def replace(self, x: Array, y: Array) -> Array:
        result = _writable_copy(x, y, max(len(x), len(y)))
        flat = result.reshape(len(result), self.size)
        flat[:, self.positions] = pad_left(y, self.positions.ndim)
        return result

    def add(self, x: Array, y: Array) -> Array:
        if y.shape[1:] != self.positions.shape:
            y = np.broadcast_to(pad_left(y, self.positions.ndim), (len(y), *self.positions.shape))
        y = y.reshape(len(y), self.positions.size)
        totals = self._adder @ y[0] if len(y) == 1 else (self._adder @ y.T).T
        return x + totals.reshape(len(y), *x.shape[1:])

    @cached_property
    def _adder(self) -> sparse.csr_array:
        """The matrix that adds up the values sent to each position."""
        n_values = self.positions.size
        entries = (np.ones(n_values), (self.positions.ravel(), np.arange(n_values)))
        return sparse.csr_array(entries, shape=(self.size, n_values))


def _fixed_entries(node: Apply, known: Known) -> list[Any] | None:
    return None if any(value is None for value in known) else index_entries(node, known)


@RULES.register(*TAKE_OPS)
def _take_rule(node: Apply, known: Known) -> Callable:
    entries = _fixed_entries(node, known[1:])
    if entries is None:
        return or_row_by_row(node, lambda x, *index: take(x, index_entries(node, index)))
    if (key := _view_key(entries)) is not None:
        return lambda x, *_: x[key]
    if known[0] is not None:
        return lambda x, *_: take(x, entries)
    index_for = lru_cache(maxsize=4)(partial(_FixedIndex, entries))
    return lambda x, *_: index_for(x.shape[1:]).take(x)


@RULES.register(*PUT_OPS)
def _put_rule(node: Apply, known: Known) -> Callable | None:
    replace = node.op.set_instead_of_inc
    if getattr(node.op, "ignore_duplicates", False) and not replace:
        return None
    entries = _fixed_entries(node, known[2:])
    if entries is None:
        return or_row_by_row(node, lambda x, y, *i: _put(x, y, index_entries(node, i), replace))
    if _view_key(entries) is not None or not node.outputs[0].dtype.startswith("float"):
        return lambda x, y, *_: _put(x, y, entries, replace)
    index_for = lru_cache(maxsize=4)(partial(_FixedIndex, entries))
    if replace:
        return lambda x, y, *_: index_for(x.shape[1:]).replace(x, y)
    return lambda x, y, *_: index_for(x.shape[1:]).add(x, y)
