"""Find which entries of a Jacobian are not zero, and measure them all with few evaluations.

Columns that share no row can be moved together (Curtis, Powell and Reid 1974), so a Jacobian takes
one evaluation for each colour of a graph colouring. The pattern is found in the same way, by
halving blocks of columns (after Griewank and Mitev 2002).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pymc_cc._numerics.arrays import Array
from pymc_cc._numerics.sparse import loops
from pymc_cc._numerics.work import spend

Pattern: TypeAlias = sparse.csr_array
"""Its entries are all one, and its indices are sorted."""

_CHUNK_ELEMENTS = 2**21  # bounds the memory of one call
_SPARSE_WORK = 3  # operations on one element, for a multiplication in a sparse product
BLAS_SPEED = 20  # multiplications in a dense product, for one operation on one element


def pattern_of(matrix: sparse.sparray) -> Pattern:
    """Return the pattern of a sparse matrix."""
    pattern = sparse.csr_array(matrix, dtype=np.float32, copy=True)
    pattern.sum_duplicates()
    pattern.data[:] = 1
    return pattern


def product_pattern(left: sparse.sparray, right: Pattern) -> Pattern:
    """Return the pattern of a product."""
    left = sparse.csr_array(left)
    sparse_work = _SPARSE_WORK * np.diff(right.indptr)[left.indices].sum()
    dense_work = left.shape[0] * right.shape[0] * right.shape[1] / BLAS_SPEED
    is_dense = dense_work + right.shape[0] * (left.shape[0] + right.shape[1]) < sparse_work
    spend(dense_work if is_dense else sparse_work)
    return pattern_of(left.toarray() @ right.toarray() if is_dense else left @ right)


def compressed(pattern: Pattern) -> tuple[Array, Array]:
    """Return the starts of the rows, and the columns, as the compiled loops take them."""
    return pattern.indptr.astype(np.uint64), pattern.indices.astype(np.uint32)


def row_of_entries(pattern: Pattern) -> Array:
    """Return the row in which each entry lies."""
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))


def colours_of(conflicts: Pattern) -> Array:
    """Colour a graph, given its symmetric pattern, so that neighbours differ."""
    colours = np.zeros(conflicts.shape[0], np.int64)
    loops.colour_greedily(*compressed(conflicts), colours, np.full(len(colours) + 1, -1))
    return colours


def column_colours(pattern: Pattern) -> Array:
    """Colour the columns so that no row has two entries of one colour."""
    return colours_of(product_pattern(pattern.T, pattern))


def find_pattern(
    responds: Callable[[Array], Array], shape: tuple[int, int], max_colours: float = np.inf
) -> Pattern | None:
    """Return a Jacobian's pattern, or None if it needs too many colours.

    ``responds`` takes rows that each mark some inputs. It marks the outputs that notice them.
    """
    n_outputs, n_inputs = shape
    n_halvings = max(n_inputs - 1, 1).bit_length()
    pattern = pattern_of(sparse.csr_array(np.ones((n_outputs, 1))))  # outputs by blocks of inputs
    for shift in reversed(range(n_halvings)):
        colours = column_colours(pattern)
        if (n_colours := colours.max() + 1) > max_colours:
            return None
        half = np.arange(n_inputs) >> shift
        probe = 2 * colours[half // 2] + half % 2
        n_chunks = min(1 + 2 * n_colours * sum(shape) // _CHUNK_ELEMENTS, 2 * n_colours)
        chunks = np.array_split(np.arange(2 * n_colours), n_chunks)
        noticed = np.vstack([responds(probe == chunk[:, None]) for chunk in chunks])
        rows = row_of_entries(pattern).repeat(2)
        halves = (2 * pattern.indices[:, None] + [0, 1]).ravel()
        kept = noticed[2 * colours[halves // 2] + halves % 2, rows] & (halves <= half[-1])
        entries = np.ones(kept.sum()), (rows[kept], halves[kept])
        pattern = pattern_of(sparse.coo_array(entries, (n_outputs, half[-1] + 1)))
    return pattern
