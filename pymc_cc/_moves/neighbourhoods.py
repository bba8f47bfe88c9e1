"""Random subsets of a large index set that contain the current value."""

from collections.abc import Callable, Iterable

import numpy as np

from pymc_cc._model import UNBOUNDED, Index
from pymc_cc._numerics import Array, Generator

Neighbours = Callable[..., Iterable]

WINDOW = 12  # values; one call evaluates this many in about the time of one
_MAX_STRIDE_UNBOUNDED = 16  # a window then spans about 200 values
_SCATTER_CHANCE = 0.3  # of values from anywhere, which cross valleys but seldom win


def _values_around(index: Index, value: int, element: int, rng: Generator) -> Array:
    """Return all the values, values from anywhere, or a window with a random stride."""
    lower, upper, count = index.lower[element], index.upper[element], int(index.counts[element])
    if count <= 2 * WINDOW:
        return np.arange(lower, upper + 1)
    if upper < UNBOUNDED and rng.random() < _SCATTER_CHANCE:
        return np.append(value, lower + rng.integers(count, size=WINDOW - 1))
    longest = count // WINDOW if upper < UNBOUNDED else _MAX_STRIDE_UNBOUNDED
    stride = 1 if rng.random() < 0.5 else int(np.exp(rng.random() * np.log(longest + 1)))
    return value + stride * (np.arange(WINDOW) - rng.integers(WINDOW))


def window(index: Index, m: Array, element: int, rng: Generator, width: int | None = None) -> Array:
    """Vary one element over a window placed at random, and return the members, one to a row.

    Any member would have drawn the same window with the same chance, also at the edge of the
    support, because the window is placed first and cut afterwards. Unless the width is given,
    random strides and uniform draws make distant values neighbours too. Where elements share a
    total, another of them makes up the difference.
    """
    if width is None:
        values = _values_around(index, m[element], element, rng)
    else:
        values = m[element] + np.arange(width) - rng.integers(width)
    members, changed = np.tile(m, (len(values), 1)), [element]
    members[:, element] = values
    if len(others := index.sharing_a_total_with(element)):
        changed.append(partner := rng.choice(others))
        members[:, partner] -= index.signs[changed].prod() * (values - m[element])
    return members[index.allows(members)[:, changed].all(1)]


def user_subset(
    index: Index, m: Array, neighbours: Neighbours, rng: Generator
) -> tuple[Array, Array]:
    """Return the neighbours of a random neighbour, and each one's log chance of picking it.

    The relation need not be symmetric: only values that could have picked the centre are members.
    """

    def around(key: tuple[int, ...]) -> list[tuple[int, ...]]:
        found = neighbours(key[0] if index.size == 1 else np.array(key))
        rows = [np.ravel(value).astype(np.int64) for value in found]
        if any(len(row) != index.size for row in rows):
            raise ValueError(
                f"neighbourhood must return values of '{index.label}', of {index.size} element(s) "
                "each."
            )
        return sorted({key, *(tuple(row.tolist()) for row in rows if index.allows(row).all())})

    own = tuple(m.tolist())
    options = around(own)
    centre = options[rng.integers(len(options))]
    members = {key: found for key in around(centre) if centre in (found := around(key))}
    if own not in members:
        return m[None], np.zeros(1)
    return np.array(list(members)), -np.log([len(found) for found in members.values()])
