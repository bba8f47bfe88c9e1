"""Recognise the ops whose meaning we know."""

from typing import Any

from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.sparse.type import SparseTensorType
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)

from pymc_cc._graph.upstream import AdvancedIncSubtensor1, AdvancedSubtensor1, LogSumExp

TAKE_OPS = (Subtensor, AdvancedSubtensor, AdvancedSubtensor1)
PUT_OPS = (IncSubtensor, AdvancedIncSubtensor, AdvancedIncSubtensor1)
VIEW_OPS = (SpecifyShape, ScalarFromTensor, TensorFromScalar, TypeCastingOp, DeepCopyOp)
SOFTMAX_OPS = (Softmax, LogSoftmax, LogSumExp)
SHAPE_OPS = (Shape, Shape_i)


def from_library(op: Any) -> bool:
    """Tell whether PyMC or PyTensor defines an op. A user's subclass may compute anything."""
    return type(op).__module__.partition(".")[0] in ("pymc", "pytensor")


def _is_familiar(node: Apply) -> bool:
    if not from_library(node.op):
        return False
    if type(node.op).__module__.startswith("pytensor.sparse"):
        return True
    # What we know of a dense op does not hold when it is given a sparse matrix.
    return not any(isinstance(x.type, SparseTensorType) for x in (*node.inputs, *node.outputs))


def is_op(node: Apply | None, *op_types: type) -> bool:
    """Tell whether a node applies one of these ops, as PyMC or PyTensor defines it."""
    return node is not None and isinstance(node.op, op_types) and _is_familiar(node)


def is_scalar_op(node: Apply | None, *scalar_op_types: type) -> bool:
    """Tell whether a node applies one of these scalar ops, element by element."""
    if node is None or not isinstance(node.op, Elemwise):
        return False
    scalar_op = node.op.scalar_op
    return isinstance(scalar_op, scalar_op_types) and from_library(scalar_op) and _is_familiar(node)


def is_core_op(node: Apply | None, *op_types: type) -> bool:
    """Tell whether a node applies one of these ops, alone or to each matrix of a stack."""
    if node is not None and is_op(node, Blockwise):
        return isinstance(node.op.core_op, op_types) and from_library(node.op.core_op)
    return is_op(node, *op_types)


class ByOpType:
    """A table from op types to functions. The entry for the nearest base class applies."""

    def __init__(self) -> None:
        self._entries: dict[type, Any] = {}

    def register(self, *op_types: type) -> Any:
        """Return a decorator that enters a function for these op types."""

        def enter(function: Any) -> Any:
            self._entries.update(dict.fromkeys(op_types, function))
            return function

        return enter

    def get(self, node: Apply) -> Any:
        """Return the entry for a node, or None."""
        for op_type in type(node.op).__mro__:
            if op_type in self._entries:
                return self._entries[op_type] if _is_familiar(node) else None
        return None
