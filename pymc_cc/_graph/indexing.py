"""PyTensor's indexing operations on arrays with a leading batch axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_cc._numerics import Array


class NotBatchable(Exception):
    """These inputs need a loop over the rows of the batch."""


def single(value: Array) -> Any:
    """Return the value that all rows of a batch share."""
    if len(value) > 1 and (value != value[:1]).any():
        raise NotBatchable
    return value[0]


def index_entries(op: Any, arguments: Sequence[Array]) -> list[Any]:
    """Rebuild an op's index as slices, ``None`` and batched integer arrays."""
    remaining = iter(arguments)
    entries: list[Any] = []
    # PyTensor 2 passes the slices of an advanced index as arguments.
    for entry in getattr(op, "idx_list", None) or [0] * len(arguments):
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


def pad_left(value: Array, ndim: int) -> Array:
    """Give each row ``ndim`` axes, as broadcasting would without the batch axis."""
    return value.reshape(value.shape[:1] + (1,) * (ndim + 1 - value.ndim) + value.shape[1:])


def _basic(entries: Sequence[Any]) -> tuple | None:
    arrays = [entry for entry in entries if isinstance(entry, np.ndarray)]
    if any(array.shape != (1,) for array in arrays):
        return None
    return (slice(None), *(e.item() if isinstance(e, np.ndarray) else e for e in entries))


def take(x: Array, entries: Sequence[Any]) -> Array:
    """Index each row of ``x`` with its own row of the index."""
    if (basic := _basic(entries)) is not None:
        return x[basic]
    if len(entries) == 1 and len(x) == 1:
        return x[0].take(entries[0], axis=0)
    if len(entries) == 1 and len(entries[0]) == 1:
        return x.take(entries[0][0], axis=1)
    place, ndim = advanced_layout(entries)
    rows = pad_left(np.arange(len(x)), ndim)
    result = x[(rows, *(pad_left(e, ndim) if isinstance(e, np.ndarray) else e for e in entries))]
    return np.moveaxis(result, range(1, ndim + 1), range(place + 1, place + ndim + 1))


def put(x: Array, y: Array, entries: Sequence[Any], replace: bool) -> Array:
    """Return a copy of ``x`` with ``y`` written to, or added to, the indexed elements."""
    n_rows = max(len(x), len(y), *(len(e) for e in entries if isinstance(e, np.ndarray)))
    result = np.empty((n_rows, *x.shape[1:]), np.result_type(x, y))
    result[...] = x
    if (basic := _basic(entries)) is not None:
        view = result[basic]
        y = pad_left(y, view.ndim - 1)
        view[...] = y if replace else view + y
        return result
    positions = take(np.arange(result.size).reshape(result.shape), entries)
    values = np.broadcast_to(pad_left(y, positions.ndim - 1), positions.shape)
    if replace:
        result.reshape(-1)[positions] = values
    else:
        np.add.at(result.reshape(-1), positions.ravel(), values.ravel())
    return result
