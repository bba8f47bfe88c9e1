"""Linear algebra on stacks of matrices, where a bad matrix gives NaN and spares the others."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_cc._numerics import Array


def matmul(a: Array, b: Array) -> Array:
    """Multiply stacks of matrices, in one BLAS call when either side is a single matrix."""
    if a.ndim == b.ndim == 3 and len(a) == 1 and b.shape[2] == 1:
        return (b[:, :, 0] @ a[0].T)[:, :, None]
    if a.ndim == b.ndim == 3 and len(b) == 1:
        return (a.reshape(len(a) * a.shape[1], -1) @ b[0]).reshape(*a.shape[:2], b.shape[2])
    return a @ b


def dot(a: Array, b: Array) -> Array:
    """``dot`` of batched vectors or matrices."""
    product = matmul(a if a.ndim == 3 else a[:, None], b if b.ndim == 3 else b[..., None])
    return product.reshape(len(product), *a.shape[1:-1], *b.shape[2:])


def _each_matrix(function: Callable, matrices: Array) -> Array:
    try:
        return function(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full_like(matrices, np.nan)
        return np.stack([_each_matrix(function, matrix) for matrix in matrices])


def _cholesky(lower: bool, a: Array) -> Array:
    return _each_matrix(partial(np.linalg.cholesky, upper=not lower), a)


def _solve_triangular(lower: bool, unit_diagonal: bool, a: Array, b: Array) -> Array:
    """Substitute row by row, so that the Python loop is over the order and not over the stack."""
    order = a.shape[-1]
    x = np.zeros(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:])
    for i in range(order) if lower else reversed(range(order)):
        done = slice(0, i) if lower else slice(i + 1, order)
        row = b[..., i, :] - np.einsum("...j,...jk->...k", a[..., i, done], x[..., done, :])
        x[..., i, :] = row if unit_diagonal else row / a[..., i, i, None]
    return x


def _with_vector(solve: Callable, a: Array, b: Array) -> Array:
    return solve(a, b[..., None])[..., 0]


def linalg_rule(op: Any) -> Callable | None:
    """Return a version of a core op that broadcasts over leading axes, if there is one."""
    name = type(op).__name__
    if name == "Cholesky":
        return partial(_cholesky, op.lower)
    if name == "MatrixInverse":
        return partial(_each_matrix, np.linalg.inv)
    if name == "Det":
        return np.linalg.det
    if name == "SolveTriangular":
        solve = partial(_solve_triangular, op.lower, op.unit_diagonal)
        return partial(_with_vector, solve) if op.b_ndim == 1 else solve
    return None
