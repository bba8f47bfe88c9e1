"""The matrices A' W A of weighted least squares, for a sparse design A and sparse weights W."""

import numpy as np
from scipy import sparse

from pymc_cc._numerics.arrays import Array
from pymc_cc._numerics.sharing import Shared
from pymc_cc._numerics.sparse import loops
from pymc_cc._numerics.sparse.cholesky import CholeskyFactors, Elimination
from pymc_cc._numerics.sparse.patterns import (
    BLAS_SPEED,
    Pattern,
    compressed,
    pattern_of,
    product_pattern,
    row_of_entries,
)
from pymc_cc._numerics.work import spend


def _with_entries(numbered: sparse.sparray) -> tuple[Array, Array, Array]:
    """Read a rearranged matrix whose values are the entries' old numbers, counted from one."""
    numbered = sparse.csr_array(numbered)
    return *compressed(numbered), (numbered.data - 1).astype(np.uint32)


def _numbered(pattern: Pattern) -> sparse.csr_array:
    numbers = np.arange(1, pattern.nnz + 1)
    return sparse.csr_array((numbers, pattern.indices, pattern.indptr), pattern.shape)


class NormalEquations(Shared):
    """Products and factors for stacks of A and W, whose entries lie as in the two patterns.

    Attributes
    ----------
    rows, columns : ndarray
        Where each entry of A lies.
    cost : float
        Work for one factor.
    """

    def __init__(self, design: Pattern, weights: Pattern, comes_last: Array):
        pattern = product_pattern(design.T, product_pattern(weights, design))
        self.elimination = Elimination(pattern, comes_last)
        order, n_sparse = self.elimination.order, self.elimination.n_sparse
        design = pattern_of(design[:, order])
        weighted = product_pattern(weights, design)
        self.rows, self.columns = row_of_entries(design), order[design.indices]
        self._design, self._weighted = compressed(design), compressed(weighted)
        self._transpose = _with_entries(_numbered(design).T)
        self._weights = _with_entries(_numbered(weights))

        # Where the last columns of A are well filled, as in a spline, BLAS multiplies those.
        left, right = (_numbered(x)[:, n_sparse:] for x in (design, weighted))
        is_used = (np.diff(left.indptr) > 0) & (np.diff(right.indptr) > 0)
        sparse_work = np.diff(left.indptr) @ np.diff(weighted.indptr).astype(float)
        dense_work = is_used.sum() * left.shape[1] * (4 + left.shape[1] / BLAS_SPEED)
        self._dense: list[Array] = []
        self.cost = self.elimination.cost + np.diff(design.indptr) @ np.diff(weighted.indptr)
        self.cost += 2 * np.diff(design.indptr)[weights.indices].sum()
        if dense_work < sparse_work / 2:
            self._dense = [x[is_used].toarray() for x in (left, right)]
            self.cost += dense_work - sparse_work

    def transpose_times(self, design: Array, x: Array) -> Array:
        """Return A' x for each matrix and its row of ``x``."""
        spend(design.size)
        product = np.zeros((len(x), self.elimination.size))
        loops.transpose_times(*self._design, design, np.ascontiguousarray(x), product)
        return product.take(self.elimination.position, 1)

    def factor(self, design: Array, weights: Array) -> tuple[CholeskyFactors, Array]:
        """Factor each A' W A, and mark those that are not positive definite."""
        elimination, n_matrices = self.elimination, len(design)
        spend(n_matrices * (self.cost - elimination.cost))
        design, weights = np.ascontiguousarray(design), np.ascontiguousarray(weights)
        work, n_rows = np.zeros(elimination.size), len(self._design[0]) - 1
        weighted = np.empty((n_matrices, len(self._weighted[1])))
        loops.multiply(
            self._weights,
            weights,
            self._design,
            design,
            self._weighted,
            weighted,
            n_rows,
            False,
            work,
        )
        stack = np.empty((n_matrices, elimination.n_entries))
        loops.multiply(
            self._transpose,
            design,
            self._weighted,
            weighted,
            elimination.pattern(),
            stack,
            elimination.n_sparse if self._dense else elimination.size,
            True,
            work,
        )
        if self._dense:
            stack[:, elimination.dense_entries] = self._dense_corner(design, weighted)
        return elimination.factor(stack)

    def _dense_corner(self, design: Array, weighted: Array) -> Array:
        # Entry number zero stands for a zero.
        left, right = (
            np.pad(stack, [(0, 0), (1, 0)]).take(numbers, 1)
            for stack, numbers in zip((design, weighted), self._dense)
        )
        corner = left.swapaxes(1, 2) @ right
        return corner[:, ~np.tri(corner.shape[1], k=-1, dtype=bool)]
