"""Stacks of symmetric matrices that are banded but for a few dense rows, and their factors.

The precision of a model's effects has this shape once they are ordered well: groups and time series
give the band, and whatever touches them all gives the dense rows, which come last.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_cc._numerics.arrays import Array

_DAMPINGS = (1e-4, 1e-2, 0.3, 3.0)  # shares of the diagonal added to a matrix that is indefinite
_LARGEST = 1e100  # squares of anything larger overflow
_SMALL_ORDER = 24  # up to here, NumPy's loop over a stack beats a Python loop over LAPACK


@dataclass(frozen=True)
class Arrow:
    """Symmetric matrices, one for each entry of the first axis."""

    band: Array
    """By matrix, diagonal and column: LAPACK's storage of the lower band."""
    dense: Array
    """By matrix, dense row and column. The rows are complete."""

    def __getitem__(self, rows: Array | slice) -> "Arrow":
        return Arrow(self.band[rows], self.dense[rows])

    @property
    def n_banded(self) -> int:
        return self.band.shape[2]

    def diagonal(self) -> Array:
        """Return the diagonals."""
        corner = self.dense[:, :, self.n_banded :]
        return np.hstack([self.band[:, 0], np.diagonal(corner, 0, 1, 2)])

    def with_diagonal(self, diagonal: Array, off_diagonal_share: float = 1.0) -> "Arrow":
        """Return matrices with another diagonal, and the other entries scaled."""
        band, dense = self.band * off_diagonal_share, self.dense * off_diagonal_share
        rows = np.arange(dense.shape[1])
        band[:, 0] = diagonal[:, : self.n_banded]
        dense[:, rows, self.n_banded + rows] = diagonal[:, self.n_banded :]
        return Arrow(band, dense)

    def times(self, x: Array) -> Array:
        """Multiply each matrix by one vector."""
        n = self.n_banded
        head = self.band[:, 0] * x[:n] + x[n:] @ self.dense[:, :, :n]
        for k in range(1, self.band.shape[1]):
            head[:, k:] += self.band[:, k, : n - k] * x[: n - k]
            head[:, : n - k] += self.band[:, k, : n - k] * x[k:n]
        return np.hstack([head, self.dense @ x])


def _bounded(x: Array) -> Array:
    """Stacked bands are solved as one, so a NaN would spread to the next matrix."""
    if np.abs(x).max(initial=0.0) < _LARGEST:
        return x
    return np.clip(np.nan_to_num(x), -_LARGEST, _LARGEST)


def _end_to_end(band: Array) -> Array:
    """Lay a stack of bands along one diagonal, so that a single LAPACK call serves them all."""
    return band.transpose(0, 2, 1).reshape(-1, band.shape[1]).T


def _factor_bands(band: Array) -> tuple[Array, Array]:
    """Return the Cholesky factors, with the identity for a matrix that has none, and mark those."""
    n_matrices, width, n = band.shape
    if width == 1:
        failed = ~(band > 0).all((1, 2))
        return np.sqrt(np.where(failed[:, None, None], 1.0, band)), failed
    factors, failed = np.zeros_like(band), np.zeros(n_matrices, bool)
    start = 0
    while start < n_matrices:
        found, bad_column = lapack.dpbtrf(_end_to_end(band[start:]), lower=1)
        factors[start:] = found.T.reshape(-1, n, width).transpose(0, 2, 1)
        if not bad_column:
            break
        bad = start + (bad_column - 1) // n
        factors[bad], failed[bad] = 0.0, True
        factors[bad, 0] = 1.0
        start = bad + 1
    return factors, failed


def _solve_bands(factors: Array, x: Array, transposed: bool = False) -> Array:
    if factors.shape[1] == 1 or not x.size:
        return x / factors[:, :1]
    n_matrices, n_vectors, n = x.shape
    columns = _bounded(x).transpose(1, 0, 2).reshape(n_vectors, -1).T
    found, _ = lapack.dtbtrs(_end_to_end(factors), columns, "L", "T" if transposed else "N")
    return found.T.reshape(n_vectors, n_matrices, n).transpose(1, 0, 2)


def _factor_dense(matrices: Array) -> tuple[Array, Array, Array]:
    """Return the Cholesky factors and their inverses, and mark the matrices that have none."""
    failed, order = np.zeros(len(matrices), bool), matrices.shape[1]
    if order <= _SMALL_ORDER:
        try:
            factors = np.linalg.cholesky(matrices)
            return factors, np.linalg.inv(factors), failed
        except np.linalg.LinAlgError:
            pass
    factors, inverses = np.empty_like(matrices), np.empty_like(matrices)
    for i, matrix in enumerate(matrices):
        factor, failed[i] = lapack.dpotrf(matrix, lower=1, clean=1)
        factors[i] = factor = np.eye(order) if failed[i] else factor
        inverses[i] = lapack.dtrtri(factor, lower=1)[0]
    return factors, inverses, failed


@dataclass
class ArrowFactor:
    """Lower Cholesky factors L of an `Arrow`.

    Its methods take vectors by matrix, draw and coordinate. A single matrix serves all the rows.
    """

    band: Array
    cross: Array
    """The dense rows of L, under the band."""
    corner: Array
    corner_inverse: Array

    @classmethod
    def _attempt(cls, matrices: Arrow) -> tuple["ArrowFactor", Array]:
        n = matrices.n_banded
        band, band_failed = _factor_bands(matrices.band)
        cross = _solve_bands(band, matrices.dense[:, :, :n])
        complement = matrices.dense[:, :, n:] - cross @ cross.swapaxes(1, 2)
        corner, inverse, corner_failed = _factor_dense(_bounded(complement))
        return cls(band, cross, corner, inverse), band_failed | corner_failed

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, matrices: Arrow) -> "ArrowFactor":
        """Factor the matrices. One that is indefinite gets a heavier diagonal, or that alone."""
        matrices = Arrow(_bounded(matrices.band), _bounded(matrices.dense))
        factor, failed = cls._attempt(matrices)
        rows = np.flatnonzero(failed)
        for damping in (*_DAMPINGS, None):
            if not len(rows):
                break
            diagonal = np.abs(matrices[rows].diagonal()) + 1 / _LARGEST
            if damping is None:
                repaired = matrices[rows].with_diagonal(diagonal, off_diagonal_share=0.0)
            else:
                repaired = matrices[rows].with_diagonal((1 + damping) * diagonal)
            factor[rows], failed = cls._attempt(repaired)
            rows = rows[failed]
        return factor

    def __len__(self) -> int:
        return len(self.band)

    def __getitem__(self, rows: Array | slice) -> "ArrowFactor":
        return ArrowFactor(*(part[rows] for part in vars(self).values()))

    def __setitem__(self, rows: Array, other: "ArrowFactor") -> None:
        for part, new in zip(vars(self).values(), vars(other).values()):
            part[rows] = new

    def log_determinant(self) -> Array:
        """Return log |L|."""
        corner = np.diagonal(self.corner, 0, 1, 2)
        return np.log(self.band[:, 0]).sum(1) + np.log(corner).sum(1)

    def _split(self, x: Array) -> tuple[Array, Array]:
        x = x.reshape(len(self), -1, x.shape[-1])
        return x[..., : self.band.shape[2]], x[..., self.band.shape[2] :]

    def solve(self, x: Array) -> Array:
        """Apply the inverse of L, which takes a gradient to standard units."""
        head, tail = self._split(x)
        head = _solve_bands(self.band, head)
        tail = (tail - head @ self.cross.swapaxes(1, 2)) @ self.corner_inverse.swapaxes(1, 2)
        return np.concatenate([head, tail], -1).reshape(x.shape)

    def colour(self, x: Array) -> Array:
        """Apply the inverse of L's transpose, which gives white noise this precision."""
        head, tail = self._split(x)
        tail = tail @ self.corner_inverse
        head = _solve_bands(self.band, head - tail @ self.cross, transposed=True)
        return np.concatenate([head, tail], -1).reshape(x.shape)

    def whiten(self, x: Array) -> Array:
        """Undo `colour`."""
        head, tail = self._split(x)
        n, white = head.shape[-1], tail @ self.cross
        for k in range(self.band.shape[1]):
            white[..., : n - k] += self.band[:, None, k, : n - k] * head[..., k:]
        return np.concatenate([white, tail @ self.corner], -1).reshape(x.shape)
