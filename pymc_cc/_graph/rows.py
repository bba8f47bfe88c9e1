"""Batches of rows, and running an op that has no batched rule on each row in turn.

Every value has a leading batch axis. Its length is 1 when all rows share the value, so broadcasting
does the batching and work on shared values is done once.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.basic import Apply, Variable
from scipy import sparse

from pymc_cc._graph.op_types import from_library
from pymc_cc._graph.upstream import own_implementation
from pymc_cc._numerics import Array

ROW_MAP: ContextVar[Callable[[Callable, list], list] | None] = ContextVar("row_map", default=None)
"""If set, it applies a function to each row of a batch for the user's ops, perhaps elsewhere."""


class RaggedBatch(Exception):
    """The rows of a batch have different shapes, as in ``x[:m]``."""


class NotBatchable(Exception):
    """These inputs need a loop over the rows of the batch."""


def wide_dtype(dtype: str) -> str:
    """Floats are always computed in double precision, whatever the model's ``floatX``."""
    return "float64" if dtype.startswith("float") else dtype


def as_row(value: Any) -> Array:
    """Turn one value into a batch of one."""
    if not isinstance(value, np.ndarray | np.generic | int | float):
        boxed = np.empty(1, object)
        boxed[0] = value
        return boxed
    array = np.asarray(value)
    return (array.astype(float, copy=False) if array.dtype.kind == "f" else array)[None]


def generator_rows(rng: np.random.Generator, n_rows: int) -> Array:
    """Return the input that makes a function's random variables draw ``n_rows`` times."""
    rows = np.empty(n_rows, object)
    rows.fill(rng)
    return rows


def single(value: Array) -> Any:
    """Return the value that all rows of a batch share."""
    if len(value) > 1 and (value != value[:1]).any():
        raise NotBatchable
    return value[0]


def pad_left(value: Array, ndim: int) -> Array:
    """Give each row ``ndim`` axes, as broadcasting would without the batch axis."""
    if value.ndim > ndim:
        return value
    return value.reshape(value.shape[:1] + (1,) * (ndim + 1 - value.ndim) + value.shape[1:])


def broadcast_rows(shape: tuple[int, ...], value: Array) -> Array:
    """Broadcast each row to a shape with as many axes."""
    result = np.empty((len(value), *shape), value.dtype)
    result[...] = value
    return result


def private_copy(variable: Variable, value: Any) -> Any:
    """Copy what goes to or comes from a black box, which may alter or reuse its arrays."""
    if sparse.issparse(value):
        return value.copy()
    if hasattr(variable.type, "shape") and value is not None:
        return np.array(value, getattr(variable.type, "dtype", None))
    return value


def is_users_op(op: Any) -> bool:
    """Tell whether an op runs the user's own Python, which may be slow."""
    op = getattr(op, "core_op", op)
    is_ours = type(op).__module__.partition(".")[0] == "pymc_cc"
    return isinstance(op, FromFunctionOp) or not (from_library(op) or is_ours)


class RowByRow:
    """Run a node's own implementation on each row: black boxes and rare ops."""

    def __init__(self, node: Apply):
        self._node = node.clone_with_new_inputs([x.type() for x in node.inputs])
        self._storage: dict[Any, list] = {x: [None] for x in self._node.inputs + self._node.outputs}
        self._thunk: Callable | None = None
        self._undefined: list[Array] | None = None

    def __reduce__(self) -> tuple:
        return RowByRow, (self._node,)

    def _run(self, values: Sequence[Any]) -> list[Array]:
        for variable, value in zip(self._node.inputs, values):
            if isinstance(value, np.random.Generator):
                # The op draws from a copy, so each row needs a stream of its own.
                value = np.random.default_rng(value.integers(2**63))
            self._storage[variable][0] = private_copy(variable, value)
        for variable in self._node.outputs:
            self._storage[variable][0] = None
        self._thunk = self._thunk or own_implementation(self._node, self._storage)
        self._thunk()
        return [as_row(private_copy(x, self._storage[x][0])) for x in self._node.outputs]

    def _outcome(self, values: Sequence[Any]) -> list[Array] | Exception:
        try:
            return self._run(values)
        except (ArithmeticError, ValueError) as error:
            # A black box may raise outside its domain: that point has no density.
            return error

    def _outcomes(self, rows: list[list]) -> list[list[Array] | Exception]:
        row_map = ROW_MAP.get() if len(rows) > 1 and is_users_op(self._node.op) else None
        # A random op takes its streams from one generator, in order.
        if row_map is None or np.random.Generator in map(type, rows[0]):
            return [self._outcome(values) for values in rows]
        return row_map(self._outcome, rows)

    def __call__(self, *inputs: Array) -> Any:
        n_rows = max(map(len, inputs), default=1)
        defined: dict[int, list[Array]] = {}
        shapes, failure = None, None
        arguments = [[x[row % len(x)] for x in inputs] for row in range(n_rows)]
        for row, outcome in enumerate(self._outcomes(arguments)):
            if isinstance(outcome, Exception):
                failure = outcome
                continue
            defined[row] = outcome
            own_shapes = [x.shape for x in defined[row]]
            if shapes is None:
                shapes = own_shapes
                self._note_undefined(defined[row])
            elif own_shapes != shapes:
                raise RaggedBatch
        if failure is not None and self._undefined is None:
            raise failure
        rows = [defined.get(row) or self._undefined or [] for row in range(n_rows)]
        outputs = [np.concatenate(column) for column in zip(*rows)]
        return outputs if len(outputs) > 1 else outputs[0]

    def _note_undefined(self, example: list[Array]) -> None:
        """Keep the outputs that stand for a failure: NaN, in the shapes of a success."""
        if all(x.dtype.kind in "fO" for x in example):
            self._undefined = [x if x.dtype == object else x * math.nan for x in example]


def or_row_by_row(node: Apply, function: Callable) -> Callable:
    """Guard a rule that may raise `NotBatchable`."""
    fallback: RowByRow | None = None

    def run(*inputs: Array) -> Any:
        nonlocal fallback
        try:
            return function(*inputs)
        except NotBatchable:
            fallback = fallback or RowByRow(node)
            return fallback(*inputs)

    return run
