"""Run an operation that has no batched rule on each row of a batch in turn."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply

from pymc_cc._graph.elemwise import wide_dtype
from pymc_cc._numerics import Array


class RaggedBatch(Exception):
    """The rows of a batch have different shapes, as in ``x[:m]``."""


def as_row(value: Any) -> Array:
    """Turn one value into a batch of one."""
    if not isinstance(value, np.ndarray | np.generic | int | float):
        boxed = np.empty(1, object)
        boxed[0] = value
        return boxed
    array = np.asarray(value)
    return array.astype(wide_dtype(array.dtype.name), copy=False)[None]


class RowByRow:
    """Run a node's own implementation on each row: black boxes, ``Scan`` and rare ops."""

    def __init__(self, node: Apply):
        self.node = node.clone_with_new_inputs([x.type() for x in node.inputs])
        self.storage: dict[Any, list] = {x: [None] for x in self.node.inputs + self.node.outputs}
        self.thunk: Callable | None = None
        self.undefined: list[Array] | None = None

    def _make_thunk(self) -> Callable:
        computed = {x: [True] for x in self.storage}
        make = partial(self.node.op.make_thunk, self.node, self.storage, computed, [])
        if self.node.op.perform.__qualname__.startswith("_NoPython"):
            return make()
        with pytensor.config.change_flags(cxx=""):
            return make(impl="py")

    def _run(self, values: list[Any]) -> list[Array] | None:
        for variable, value in zip(self.node.inputs, values):
            if isinstance(value, np.random.Generator):
                # The op draws from a copy, so each row needs a stream of its own.
                value = np.random.default_rng(value.integers(2**63))
            elif isinstance(value, np.ndarray | np.generic) and hasattr(variable.type, "shape"):
                value = np.array(value, variable.dtype)
            self.storage[variable][0] = value
        for variable in self.node.outputs:
            self.storage[variable][0] = None
        self.thunk = self.thunk or self._make_thunk()
        try:
            self.thunk()
        except (ArithmeticError, ValueError) as error:
            # A black box may raise outside its domain: that point has no density.
            self.error = error
            return None
        return [as_row(self.storage[variable][0]) for variable in self.node.outputs]

    def __call__(self, *inputs: Array) -> Any:
        n_rows = max(map(len, inputs), default=1)
        rows = [self._run([x[i % len(x)] for x in inputs]) for i in range(n_rows)]
        example = next(filter(None, rows), None)
        if example and all(x.dtype.kind in "fO" for x in example):
            self.undefined = [x if x.dtype == object else x * math.nan for x in example]
        if not all(rows) and self.undefined is None:
            raise self.error
        columns = list(zip(*(row or self.undefined or [] for row in rows)))
        if any(len({x.shape for x in column}) > 1 for column in columns):
            raise RaggedBatch
        outputs = [np.concatenate(column) for column in columns]
        return outputs if len(outputs) > 1 else outputs[0]
