"""Products of a dense batch with one sparse matrix, such as a design or an adjacency matrix."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.sparse.math import Dot, StructuredDot
from pytensor.sparse.type import SparseTensorType

from pymc_cc._graph.rows import NotBatchable, or_row_by_row
from pymc_cc._graph.rules.registry import RULES, Known
from pymc_cc._numerics import Array


def _shared_matrix(boxed: Array) -> Any:
    if len(boxed) > 1:
        raise NotBatchable
    return boxed[0]


def _along(axis: int, matrix: Any, dense: Array) -> Array:
    """Multiply every vector along one axis of ``dense`` by a sparse matrix."""
    columns = np.moveaxis(dense, axis, 0)
    product = matrix @ columns.reshape(len(columns), math.prod(columns.shape[1:]))
    return np.moveaxis(product.reshape(len(product), *columns.shape[1:]), 0, axis)


@RULES.register(Dot, StructuredDot)
def _product(node: Apply, known: Known) -> Callable | None:
    left, right, result = (
        isinstance(x.type, SparseTensorType) for x in (*node.inputs, *node.outputs)
    )
    if result or left == right:
        return None
    if left:
        return or_row_by_row(node, lambda a, b: _along(1, _shared_matrix(a), b))
    return or_row_by_row(node, lambda a, b: _along(-1, _shared_matrix(b).T, a))
