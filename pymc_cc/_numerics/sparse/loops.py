"""The inner loops of sparse algebra, which Numba compiles on first use.

Patterns come as ``starts`` and ``indices``, as in SciPy's compressed formats, with sorted indices.
They are unsigned, so that Numba need not check for negative ones.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np

from pymc_cc._numerics.arrays import Array
from pymc_cc._numerics.numba_cache import compiled

_ONE = np.uint64(1)


def _loop(function: Callable) -> Callable:
    compile_once = cache(lambda: compiled(function, error_model="numpy", fastmath={"reassoc"}))

    @wraps(function)
    def call(*arguments: Any) -> None:
        compile_once()(*arguments)

    return call


@_loop
def colour_greedily(starts: Array, neighbours: Array, colours: Array, taken_by: Array) -> None:
    """Give each vertex the first colour that no earlier neighbour has."""
    for vertex in range(len(colours)):
        for entry in range(starts[vertex], starts[vertex + 1]):
            if neighbours[entry] < vertex:
                taken_by[colours[neighbours[entry]]] = vertex
        while taken_by[colours[vertex]] == vertex:
            colours[vertex] += 1


@_loop
def multiply(
    left_pattern: tuple[Array, Array, Array],
    left: Array,
    right_pattern: tuple[Array, Array],
    right: Array,
    pattern: tuple[Array, Array],
    product: Array,
    n_rows: int,
    is_upper: bool,
    work: Array,
) -> None:
    """Fill the first rows of each product, by Gustavson's method. ``work`` is a row of zeros."""
    left_starts, left_columns, left_entries = left_pattern
    (right_starts, right_columns), (starts, columns) = right_pattern, pattern
    for matrix in range(len(product)):
        a, b, c = left[matrix], right[matrix], product[matrix]
        for row in range(n_rows):
            lowest = row if is_upper else 0
            for i in range(left_starts[row], left_starts[row + 1]):
                factor, middle = a[left_entries[i]], left_columns[i]
                first, k = right_starts[middle], right_starts[middle + 1]
                while k > first and right_columns[k - _ONE] >= lowest:
                    k -= _ONE
                    work[right_columns[k]] += factor * b[k]
            for k in range(starts[row], starts[row + 1]):
                c[k] = work[columns[k]]
                work[columns[k]] = 0.0


@_loop
def transpose_times(starts: Array, columns: Array, stack: Array, x: Array, product: Array) -> None:
    """Add each matrix's transpose times its row of ``x`` to its row of the product."""
    for matrix in range(len(stack)):
        for row in range(x.shape[1]):
            for i in range(starts[row], starts[row + 1]):
                product[matrix, columns[i]] += stack[matrix, i] * x[matrix, row]


@_loop
def eliminate(starts: Array, rows: Array, stack: Array, n_sparse: int, failed: Array) -> None:
    """Factor the first columns of each matrix in place, and update the dense columns after them."""
    for matrix in range(len(stack)):
        values = stack[matrix]
        for column in range(n_sparse):
            first, end = starts[column], starts[column + 1]
            if not 0 < values[first] < np.inf:
                failed[matrix] = True
                break
            pivot = np.sqrt(values[first])
            for i in range(first, end):
                values[i] /= pivot
            for i in range(first + _ONE, end):
                factor, later = values[i], rows[i]
                place = starts[later]
                if later >= n_sparse:
                    place -= later
                    for k in range(i, end):
                        values[place + rows[k]] -= factor * values[k]
                    continue
                for k in range(i, end):
                    while rows[place] != rows[k]:
                        place += _ONE
                    values[place] -= factor * values[k]


@_loop
def solve_lower(starts: Array, rows: Array, stack: Array, n_sparse: int, x: Array) -> None:
    """Apply the inverse of each factor in place, to vectors by matrix, draw and coordinate."""
    for matrix in range(len(stack)):
        values = stack[matrix]
        for draw in range(x.shape[1]):
            vector = x[matrix, draw]
            for column in range(len(vector)):
                first, end = starts[column] + _ONE, starts[column + 1]
                vector[column] = solved = vector[column] / values[starts[column]]
                if column < n_sparse:
                    for i in range(first, end):
                        vector[rows[i]] -= values[i] * solved
                else:
                    below, later = values[first:end], vector[column + 1 :]
                    for k in range(len(below)):
                        later[k] -= below[k] * solved


@_loop
def apply_upper(
    starts: Array, rows: Array, stack: Array, n_sparse: int, x: Array, inverts: bool
) -> None:
    """Apply each factor's transpose in place, or the inverse of that."""
    for matrix in range(len(stack)):
        values = stack[matrix]
        for draw in range(x.shape[1]):
            vector = x[matrix, draw]
            for step in range(len(vector)):
                column = len(vector) - 1 - step if inverts else step
                first, end, rest = starts[column] + _ONE, starts[column + 1], 0.0
                if column < n_sparse:
                    for i in range(first, end):
                        rest += values[i] * vector[rows[i]]
                else:
                    below, later = values[first:end], vector[column + 1 :]
                    for k in range(len(below)):
                        rest += below[k] * later[k]
                own, pivot = vector[column], values[starts[column]]
                vector[column] = (own - rest) / pivot if inverts else own * pivot + rest
