"""Linear algebra on stacks of matrices, where a bad matrix gives NaN and spares the others.

These functions broadcast over any leading axes, so each serves an op and its ``Blockwise`` alike.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import AllocDiag
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot
from scipy.linalg import blas, lapack

from pymc_cc._graph.op_types import from_library
from pymc_cc._graph.rows import RowByRow, or_row_by_row
from pymc_cc._graph.rules.registry import RULES, Known, Rule, batched_rule
from pymc_cc._graph.upstream import (
    Cholesky,
    CholeskySolve,
    Det,
    MatrixInverse,
    SLogDet,
    Solve,
    SolveTriangular,
)
from pymc_cc._numerics import Array, spend

_LARGE_ORDER = 24  # from here, LAPACK's work on one matrix outweighs the Python call around it
_FEW_SIDES = 200  # numbers to solve for; with more, LAPACK is the faster however small the order
_AT_ONCE = 8  # products that BLAS makes in the time of one operation of NumPy's
_LARGE_MATRIX = 2**17  # elements; below this, looking for zeros costs more than it saves
_SPARSE_SHARE = 1 / 16  # gathering scattered columns is about this much slower than streaming them


def _is_one_matrix(a: Array) -> bool:
    return math.prod(a.shape[:-2]) == 1


def _skipping_zeros(rows: Array, matrix: Array) -> Array:
    """Multiply, skipping what only zeros would multiply, such as predictors that are left out."""
    if matrix.size >= _LARGE_MATRIX:
        used = np.flatnonzero(rows.any(0))
        if len(used) < _SPARSE_SHARE * len(matrix):
            return rows[:, used] @ matrix[used]
    return rows @ matrix


def _product_for(known: Known) -> Callable:
    """Choose how to multiply by one matrix. Skipping zeros must not hide a NaN in it."""
    large = [x for x in known if x is not None and x.size >= _LARGE_MATRIX and _is_one_matrix(x)]
    return _skipping_zeros if large and np.isfinite(large[0].sum()) else np.matmul


def _matmul(product: Callable, a: Array, b: Array) -> Array:
    """Multiply stacks of matrices, in one BLAS call when either side is a single matrix."""
    if a.shape[-1] == 1:
        return a * b
    spend(max(a.size * b.shape[-1], b.size * a.shape[-2]) / (3 * _AT_ONCE))
    # Where both are single, the larger is taken as the matrix and the other as the rows.
    if _is_one_matrix(b) and not (_is_one_matrix(a) and a.size > b.size):
        rows = a.reshape(math.prod(a.shape[:-1]), a.shape[-1])
        return product(rows, b.reshape(b.shape[-2:])).reshape(*a.shape[:-1], b.shape[-1])
    if _is_one_matrix(a) and (b.shape[-1] == 1 or a.shape[-1] >= _LARGE_ORDER):
        return _matmul(product, b.swapaxes(-1, -2), a.swapaxes(-1, -2)).swapaxes(-1, -2)
    return a @ b


def _dot(product: Callable, a: Array, b: Array) -> Array:
    """``dot`` of batched vectors or matrices."""
    found = _matmul(product, a if a.ndim == 3 else a[:, None], b if b.ndim == 3 else b[..., None])
    return found.reshape(len(found), *a.shape[1:-1], *b.shape[2:])


def _each_matrix(function: Callable, *stacks: Array) -> Array:
    """Apply a function of NumPy's, whose result has the shape of its last argument."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        if _is_one_matrix(stacks[0]):
            return np.full(stacks[-1].shape, np.nan)
        return np.stack([_each_matrix(function, *matrices) for matrices in zip(*stacks)])


def _cholesky(lower: bool, a: Array) -> Array:
    spend(a.size * (2 + a.shape[-1] / 3 / _AT_ONCE))
    if a.shape[-1] < _LARGE_ORDER:
        return _each_matrix(partial(np.linalg.cholesky, upper=not lower), a)
    result = np.empty(a.shape)
    for place in np.ndindex(a.shape[:-2]):
        # LAPACK reads columns, so it is given the transpose.
        factor, failed = lapack.dpotrf(a[place].T, lower=not lower)
        result[place] = np.nan if failed else factor.T
    return result


def _solve_stacks(solve: Callable, b_ndim: int, a: Array, b: Array) -> Array:
    """Gather all right-hand sides that share a matrix, and solve for them together.

    ``solve`` takes ``n`` matrices, and right-hand sides of shape ``(n, count, order)``.
    """
    sides = b[..., None, :] if b_ndim == 1 else b.swapaxes(-1, -2)
    stack_shape = np.broadcast_shapes(a.shape[:-2], sides.shape[:-2])
    if sides.shape[:-2] != stack_shape:
        sides = np.broadcast_to(sides, stack_shape + sides.shape[-2:])
    spend(sides.size * (2 + a.shape[-1] / _AT_ONCE))
    if sides.size == 0:
        solved = np.zeros(sides.shape)
    else:
        own = [axis for axis, length in enumerate(a.shape[:-2]) if length > 1]
        order = own + [axis for axis in range(sides.ndim) if axis not in own]
        gathered, matrices = sides.transpose(order), a.reshape(-1, *a.shape[-2:])
        solved = solve(matrices, gathered.reshape(len(matrices), -1, sides.shape[-1]))
        solved = solved.reshape(gathered.shape).transpose(np.argsort(order))
    return solved[..., 0, :] if b_ndim == 1 else solved.swapaxes(-1, -2)


def _triangular(lower: bool, unit_diagonal: bool, a: Array, sides: Array) -> Array:
    order = a.shape[-1]
    if order < _LARGE_ORDER and len(a) > 4 * order and sides[0].size <= _FEW_SIDES:
        return _substitute(lower, unit_diagonal, a, sides)
    solved = np.empty(sides.shape)
    for k, matrix in enumerate(a):
        # Whichever of the matrix and its transpose lies in columns is passed without a copy.
        flip = not matrix.flags.f_contiguous
        options = {"lower": lower != flip, "trans_a": flip, "diag": unit_diagonal}
        solved[k] = blas.dtrsm(1.0, matrix.T if flip else matrix, sides[k].T, **options).T
    return solved


def _substitute(lower: bool, unit_diagonal: bool, a: Array, sides: Array) -> Array:
    """Solve many small systems, with the Python loop over the order and not over the stack."""
    order, x = a.shape[-1], np.zeros(sides.shape)
    for i in range(order) if lower else reversed(range(order)):
        done = slice(0, i) if lower else slice(i + 1, order)
        rest = sides[..., i] - np.einsum("nj,nkj->nk", a[:, i, done], x[..., done])
        x[..., i] = rest if unit_diagonal else rest / a[:, i, i, None]
    return x


def _from_cholesky(lower: bool, factor: Array, sides: Array) -> Array:
    root = factor if lower else factor.swapaxes(-1, -2)
    return _triangular(False, False, root.swapaxes(-1, -2), _triangular(True, False, root, sides))


def _lu_if_large(a: Array) -> Array:
    """Factorise large matrices, with the pivots as one more row. Small ones stay as they are."""
    order = a.shape[-1]
    if order < _LARGE_ORDER:
        return a
    spend(a.size * order / _AT_ONCE)
    packed = np.empty((*a.shape[:-2], order + 1, order))
    for place in np.ndindex(a.shape[:-2]):
        factors, pivots, singular = lapack.dgetrf(a[place])
        packed[place][:-1] = np.nan if singular else factors.T
        packed[place][-1] = pivots
    return packed


def _from_lu_if_large(a: Array, sides: Array) -> Array:
    if a.shape[-1] < _LARGE_ORDER:
        return _each_matrix(np.linalg.solve, a, sides.swapaxes(-1, -2)).swapaxes(-1, -2)
    solved = np.empty(sides.shape)
    for k, packed in enumerate(a):
        solved[k] = lapack.dgetrs(packed[:-1].T, packed[-1].astype(np.int32), sides[k].T)[0].T
    return solved


def _lu_of_symmetric(lower: bool, a: Array) -> Array:
    """Factorise the symmetric matrices of which one triangle is given."""
    below = np.tri(a.shape[-1], dtype=bool)
    return _lu_if_large(np.where(below if lower else below.T, a, a.swapaxes(-1, -2)))


def _solve_rule(op: Any) -> Rule | None:
    if op.assume_a == "pos":
        solve, factorise = partial(_from_cholesky, op.lower), partial(_cholesky, op.lower)
        return Rule(partial(_solve_stacks, solve, op.b_ndim), {0: factorise})
    solve = partial(_solve_stacks, _from_lu_if_large, op.b_ndim)
    if op.assume_a in ("sym", "her"):
        return Rule(solve, {0: partial(_lu_of_symmetric, op.lower)})
    return Rule(solve, {0: _lu_if_large}) if op.assume_a == "gen" else None


def _diagonal_matrices(x: Array) -> Array:
    return np.where(np.eye(x.shape[-1], dtype=bool), x[..., None], x.dtype.type(0))


_FOR_STACKS: dict[type, Callable] = {
    Cholesky: lambda op: partial(_cholesky, op.lower),
    CholeskySolve: lambda op: partial(_solve_stacks, partial(_from_cholesky, op.lower), op.b_ndim),
    Det: lambda op: np.linalg.det,
    MatrixInverse: lambda op: partial(_each_matrix, np.linalg.inv),
    SLogDet: lambda op: np.linalg.slogdet,
    Solve: _solve_rule,
    SolveTriangular: lambda op: partial(
        _solve_stacks, partial(_triangular, op.lower, op.unit_diagonal), op.b_ndim
    ),
}


@RULES.register(*_FOR_STACKS)
def _one_matrix_a_row(node: Apply, known: Known) -> Callable | None:
    return _FOR_STACKS[type(node.op)](node.op) if type(node.op) in _FOR_STACKS else None


@RULES.register(Dot)
def _dot_rule(node: Apply, known: Known) -> Rule:
    return Rule(partial(_dot, _product_for(known)), _casts_for_blas(node))


def _casts_for_blas(node: Apply) -> dict[int, Callable]:
    if not node.outputs[0].dtype.startswith("float"):
        return {}
    exact = [i for i, x in enumerate(node.inputs) if not x.dtype.startswith("float")]
    return dict.fromkeys(exact, _as_float)


def _as_float(x: Array) -> Array:
    return x.astype(float)


@RULES.register(Blockwise)
def _blockwise(node: Apply, known: Known) -> Rule | Callable | None:
    core_op = node.op.core_op
    if not from_library(core_op):
        return None
    if type(core_op) in _FOR_STACKS:
        return _FOR_STACKS[type(core_op)](core_op)
    if isinstance(core_op, Dot):
        return Rule(partial(_matmul, _product_for(known)), _casts_for_blas(node))
    if isinstance(core_op, AllocDiag) and node.op.signature.count(",") == 1 and not core_op.offset:
        return _diagonal_matrices
    return _stack_as_rows(node)


def _stack_as_rows(node: Apply) -> Callable | None:
    """Use the core op's own rule, with the whole stack laid out as one longer batch."""
    n_axes = node.op.batch_ndim(node)
    core_inputs = [pt.tensor(dtype=x.dtype, shape=x.type.shape[n_axes:]) for x in node.inputs]
    rule = batched_rule(node.op.core_op.make_node(*core_inputs))
    if isinstance(rule.function, RowByRow):
        return None

    def run(*inputs: Array) -> Any:
        stack_shape = np.broadcast_shapes(*(x.shape[: n_axes + 1] for x in inputs))

        def as_rows(x: Array) -> Array:
            core_shape = x.shape[n_axes + 1 :]
            if math.prod(x.shape[: n_axes + 1]) == 1:
                return x.reshape(1, *core_shape)
            x = np.broadcast_to(x, stack_shape + core_shape)
            return x.reshape(math.prod(stack_shape), *core_shape)

        def as_stack(x: Array) -> Array:
            x = np.broadcast_to(x, (math.prod(stack_shape), *x.shape[1:]))
            return x.reshape(stack_shape + x.shape[1:])

        found = rule(*map(as_rows, inputs))
        return list(map(as_stack, found)) if len(node.outputs) > 1 else as_stack(found)

    return or_row_by_row(node, run)
