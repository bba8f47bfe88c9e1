"""Random subsets of a large index set that contain the current value.

The kernel is applied within the subset ``S``, with the weight of each member ``j`` multiplied by
``P(S | j)``, the probability of drawing that subset from ``j``.
"""

from collections.abc import Callable, Iterable

import numpy as np

from pymc_cc._model import UNBOUNDED, Index
from pymc_cc._numerics import Array, Generator

Neighbours = Callable[..., Iterable]

WINDOW = 12  # values; one call evaluates this many in about the time of one
_MAX_STRIDE_UNBOUNDED = 16  # a window then spans about 200 values
_SCATTER_PROBABILITY = 0.3  # of values from anywhere, which cross valleys but seldom win
_TUNED_PROBABILITY = 0.7  # of a stride near the one that tuning has found


def _spread_out(
    index: Index, m: Array, offsets: Array, strides: Array | None, rng: Generator
) -> Array:
    """Give each element's window a random stride, or replace it by values from anywhere."""
    is_bounded = index.upper < UNBOUNDED
    for_scatter, for_unit, for_tuned, size = rng.random((4, index.size))
    longest = np.where(is_bounded, index.counts // WINDOW, _MAX_STRIDE_UNBOUNDED)
    stride = np.where(for_unit < 0.5, 1, (longest + 1) ** size)
    is_scattered = is_bounded & (for_scatter < _SCATTER_PROBABILITY)
    if strides is not None:
        is_tuned = for_tuned < _TUNED_PROBABILITY
        stride = np.where(is_tuned, 1 + strides * (0.5 + size), stride)
        is_scattered &= ~is_tuned
    anywhere = index.lower + (index.counts * rng.random(offsets.shape)).astype(np.int64)
    return np.where(is_scattered & (offsets != 0), anywhere, m + offsets * stride.astype(np.int64))


def windows(
    index: Index, m: Array, rng: Generator, width: int | None = None, strides: Array | None = None
) -> tuple[Array, Array]:
    """Return a column of values for each element, its own first, and mark the true members.

    An element with few values gets them all. Any other gets a window placed at random. Each member
    would have drawn it with the same probability, also at the edge of the support, because it is
    placed first and cut afterwards. Unless the width is given, distant values are neighbours too.
    """
    has_few = index.counts <= (width or 2 * WINDOW)
    lengths = np.where(has_few, index.counts, width or WINDOW)
    rows = np.arange(max(lengths.max(), 2))[:, None]
    values = index.lower + (m - index.lower + rows) % index.counts
    if not has_few.all():
        n_below = rng.integers(width or WINDOW, size=index.size)
        offsets = (rows + n_below) % lengths - n_below
        placed = m + offsets if width else _spread_out(index, m, offsets, strides, rng)
        values = np.where(has_few, values, placed)
    is_member = (rows < lengths) & index.allows(values)
    return np.where(is_member, values, m), is_member


def window(index: Index, m: Array, element: int, rng: Generator, width: int | None = None) -> Array:
    """Vary one element over its window, and return the members, one to a row.

    Where elements share a total, another of them makes up the difference.
    """
    values, is_member = windows(index, m, rng, width)
    values = values[is_member[:, element], element]
    members = np.tile(m, (len(values), 1))
    members[:, element] = values
    if not len(others := index.sharing_a_total_with(element)):
        return members
    partner = rng.choice(others)
    members[:, partner] -= index.signs[[element, partner]].prod() * (values - m[element])
    return members[index.allows(members)[:, partner]]


def user_subset(
    index: Index, m: Array, neighbours: Neighbours, rng: Generator
) -> tuple[Array, Array]:
    """Return the neighbours of a random neighbour, and each one's log probability of picking it.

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
