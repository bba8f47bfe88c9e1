"""Gradient graphs for batched evaluation."""

import warnings
from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.sparse.math import Dot as SparseDot
from pytensor.tensor.math import Sum

from pymc_cc._graph.op_types import is_core_op, is_op, is_scalar_op
from pymc_cc._graph.rewriting import flatten_graph, rebuild, with_body
from pymc_cc._graph.simplifying import simplify
from pymc_cc._graph.upstream import CholeskySolve, SLogDet


def _is_minus_infinity(x: Variable) -> bool:
    return isinstance(x, Constant) and bool(np.all(x.data == -np.inf))


def _inside_support(term: Variable) -> Variable:
    """Drop the checks that can only make the whole sum minus infinity, where no gradient exists."""
    node = term.owner
    if is_op(node, Sum) or is_scalar_op(node, ps.Add):
        return node.op(*map(_inside_support, node.inputs))
    if is_scalar_op(node, ps.Switch):
        _, yes, no = node.inputs
        for kept, dropped in ((yes, no), (no, yes)):
            if _is_minus_infinity(dropped) and kept.type.broadcastable == term.type.broadcastable:
                return _inside_support(kept)
    return term


def _differentiable(node: Apply) -> Sequence[Variable]:
    """Respell the ops whose own gradient is missing, or would not be stable."""
    if is_op(node, Scan):
        return with_body(node, lambda body: _prepared(simplify(flatten_graph(body))))
    if is_core_op(node, SLogDet):
        (matrix,) = node.inputs
        fixed = disconnected_grad(matrix)
        sign, log_size = node.op(fixed)
        # This term is zero, and its gradient is that of the log determinant.
        grad = ((matrix - fixed) * pt.linalg.inv(fixed).mT).sum((-2, -1))
        return [sign, log_size + grad]
    # PyTensor 2 cannot differentiate the next two.
    if is_core_op(node, CholeskySolve):
        op, (factor, b) = getattr(node.op, "core_op", node.op), node.inputs
        root = factor if op.lower else factor.mT
        half = pt.linalg.solve_triangular(root, b, lower=True, b_ndim=op.b_ndim)
        return [pt.linalg.solve_triangular(root.mT, half, lower=False, b_ndim=op.b_ndim)]
    if is_op(node, SparseDot) and node.outputs[0].ndim == 1:
        a, b = node.inputs
        return [node.op(a, b[:, None])[:, 0] if b.ndim == 1 else node.op(a[None], b)[0]]
    return node.outputs


def _prepared(outputs: list[Variable]) -> list[Variable]:
    if any(is_core_op(node, CholeskySolve, Scan, SLogDet, SparseDot) for node in toposort(outputs)):
        return rebuild(outputs, {}, _differentiable)
    return outputs


def gradients(total: Variable, variables: Sequence[Variable]) -> list[Variable] | None:
    """Return the gradient of a log density for each variable, or None if there is not one for all.

    Where ``total`` is minus infinity the values mean nothing. The graphs are not rewritten:
    `BatchFunction` tidies them at far less cost.
    """
    if not variables:
        return []
    try:
        with warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
            # These concern how an op spells its gradient, which is not the user's question here.
            warnings.simplefilter("ignore", FutureWarning)
            (total,) = _prepared([_inside_support(total)])
            found = pytensor.grad(total, list(variables), disconnected_inputs="ignore")
    except Exception:
        # An op may decline in any way. The density is still good, and can be used without.
        return None
    return flatten_graph(found)
