"""Sparse Cholesky factors, in a minimum degree order.

That order eliminates the levels of the largest grouping factor first, and the areas of a map so
that little fills in. The columns that are left become dense, and LAPACK factors those.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spilu

from pymc_cc._numerics.arrays import Array
from pymc_cc._numerics.sharing import Shared
from pymc_cc._numerics.sparse import loops
from pymc_cc._numerics.sparse.patterns import BLAS_SPEED, Pattern, pattern_of
from pymc_cc._numerics.work import spend

_CALL_WORK = 5000  # operations on one element that a call of LAPACK is worth


def _minimum_degree_order(pattern: Pattern, comes_last: Array) -> Array:
    """Take the order that SuperLU would. Very full rows would slow it down, and go late."""
    degree = np.diff(pattern.indptr)
    is_full = degree > min(10 * np.sqrt(len(degree)), len(degree) / 2)
    if len(others := np.flatnonzero(~is_full & ~comes_last)):
        dominant = pattern[others][:, others] + sparse.diags_array(1e3 * (1.0 + degree[others]))
        rough = spilu(sparse.csc_matrix(dominant), 1.0, 1, None, "MMD_AT_PLUS_A", 0.0)
        others = others[np.argsort(rough.perm_c)]
    return np.concatenate([others, *map(np.flatnonzero, (is_full & ~comes_last, comes_last))])


def _filled_columns(upper: Pattern) -> list[Array]:
    """Return the rows of each column of the factor, up to the first that is full."""
    size = upper.shape[0]
    inherited: list[list[Array]] = [[] for _ in range(size)]
    columns = []
    for j in range(size):
        rows = upper.indices[upper.indptr[j] : upper.indptr[j + 1]]
        if inherited[j]:
            rows = np.unique(np.concatenate([rows, *inherited[j]]))
        if len(rows) == size - j:
            break
        spend(_CALL_WORK + 10 * len(rows))
        columns.append(rows)
        if len(rows) > 2:
            inherited[rows[1]].append(rows[1:])
    return columns + [np.arange(j, size) for j in range(len(columns), size)]


class Elimination(Shared):
    """The order and the pattern of the factors of symmetric matrices with one pattern.

    The coordinates that ``comes_last`` marks get the factor of their own marginal distribution.

    Attributes
    ----------
    order : ndarray
        The coordinates in the order in which they are eliminated.
    n_sparse : int
        How many of them come before the dense columns.
    cost : float
        Work for one factor, in operations on one element.
    """

    def __init__(self, pattern: Pattern, comes_last: Array):
        self.size = size = pattern.shape[0]
        pattern = pattern_of(pattern + sparse.eye_array(size))
        self.order = _minimum_degree_order(pattern, comes_last)
        self.position = np.argsort(self.order)
        columns = _filled_columns(pattern_of(sparse.triu(pattern[self.order][:, self.order])))
        lengths, n_left = np.array([0.0, *map(len, columns)]), size - np.arange(size + 1.0)
        dense_work = n_left**3 / 6 / BLAS_SPEED + 3 * n_left**2 + _CALL_WORK * (n_left > 0)
        work = np.cumsum(lengths**2) / 2 + dense_work
        self.n_sparse, self.cost = int(work.argmin()), float(work.min())
        columns[self.n_sparse :] = [np.arange(j, size) for j in range(self.n_sparse, size)]
        self.starts = np.cumsum([0, *map(len, columns)]).astype(np.uint64)
        self.rows = np.concatenate(columns).astype(np.uint32)

    @property
    def n_entries(self) -> int:
        return len(self.rows)

    @property
    def dense_entries(self) -> slice:
        """Where the dense columns lie among the entries."""
        return slice(int(self.starts[self.n_sparse]), None)

    def pattern(self) -> tuple[Array, Array]:
        """Return the starts of the columns, and the rows, of a lower triangle."""
        return self.starts, self.rows

    def identity(self) -> Array:
        """Return the entries of the identity matrix."""
        entries = np.zeros(self.n_entries)
        entries[self.starts[:-1]] = 1.0
        return entries

    def factor(self, stack: Array) -> tuple["CholeskyFactors", Array]:
        """Overwrite lower triangles with their factors. Mark the matrices that have none."""
        spend(len(stack) * self.cost)
        failed, order = np.zeros(len(stack), bool), self.size - self.n_sparse
        loops.eliminate(self.starts, self.rows, stack, self.n_sparse, failed)
        for matrix in np.flatnonzero(~failed) if order else ():
            corner, _ = lapack.dtpttr(order, stack[matrix, self.dense_entries], "L")
            corner, failed[matrix] = lapack.dpotrf(corner, lower=1, clean=0, overwrite_a=1)
            stack[matrix, self.dense_entries] = lapack.dtrttp(corner, "L")[0]
        failed |= ~np.isfinite(stack[:, self.starts[:-1]]).all(1)
        if failed.any():
            stack[failed] = self.identity()
        return CholeskyFactors(self, stack), failed


@dataclass
class CholeskyFactors:
    """Square roots L of precision matrices L L'.

    The methods take vectors by matrix, draw and coordinate, in the coordinates' original order.
    A single matrix serves all the rows.
    """

    elimination: Elimination
    stack: Array

    def log_diagonal(self) -> Array:
        """Return the logs of the diagonal of L."""
        elimination = self.elimination
        return np.log(self.stack[:, elimination.starts[elimination.position]])

    def _apply(self, loop: Callable, x: Array, *options: bool) -> Array:
        elimination = self.elimination
        vectors = x.reshape(len(self.stack), -1, elimination.size).take(elimination.order, 2)
        loop(*elimination.pattern(), self.stack, elimination.n_sparse, vectors, *options)
        return vectors.take(elimination.position, 2).reshape(x.shape)

    def solve(self, gradient: Array) -> Array:
        """Apply the inverse of L, which takes a gradient to standard units."""
        return self._apply(loops.solve_lower, gradient)

    def unwhiten(self, noise: Array) -> Array:
        """Apply the inverse of L', which gives white noise this precision."""
        return self._apply(loops.apply_upper, noise, True)

    def whiten(self, x: Array) -> Array:
        """Undo `unwhiten`."""
        return self._apply(loops.apply_upper, x, False)
