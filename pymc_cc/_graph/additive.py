"""Take a log-density term apart into arrays whose elements add up to the same total.

A final ``sum``, or a parameter check over a whole array, makes every element of a term depend on
every other. Undoing them shows which elements are truly tied.
"""

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.basic import Alloc, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Any, Dot, Sum

from pymc_cc._graph.op_types import VIEW_OPS, is_op, is_scalar_op

_SAME_ELEMENTS = (DimShuffle, *VIEW_OPS)


def _is_minus_infinity(x: Variable) -> bool:
    return isinstance(x, Constant) and bool(np.all(x.data == -np.inf))


def _is_broadcast(x: Variable, node: Apply) -> bool:
    """Tell whether a node repeats the elements of one of its inputs."""
    return x.type.broadcastable != node.outputs[0].type.broadcastable


def requirements(condition: Variable, holds: bool) -> list[tuple[Variable, bool]]:
    """Split "this is true throughout", or false, into arrays that must each be true, or false."""
    node = condition.owner
    if is_op(node, *_SAME_ELEMENTS):
        return requirements(node.inputs[0], holds)
    pairwise, reduction = (ps.AND, All) if holds else (ps.OR, Any)
    is_logical = is_scalar_op(node, pairwise) and condition.dtype == "bool"
    if is_logical or is_op(node, reduction, MakeVector):
        return [found for x in node.inputs for found in requirements(x, holds)]
    return [(condition, holds)]


def as_check(term: Variable) -> tuple[Variable, list[tuple[Variable, bool]]] | None:
    """Read ``switch(condition, x, -inf)``, either way round, as ``x`` and its `requirements`."""
    if not is_scalar_op(term.owner, ps.Switch):
        return None
    condition, yes, no = term.owner.inputs
    if _is_minus_infinity(no):
        return yes, requirements(condition, True)
    if _is_minus_infinity(yes):
        return no, requirements(condition, False)
    return None


def _penalty(condition: Variable, holds: bool) -> Variable:
    zero, impossible = np.float64(0.0), np.float64(-np.inf)
    return pt.switch(condition, *((zero, impossible) if holds else (impossible, zero)))


def _has_reduction(condition: Variable) -> bool:
    node = condition.owner
    if is_scalar_op(node, ps.AND, ps.OR) or is_op(node, *_SAME_ELEMENTS):
        return any(map(_has_reduction, node.inputs))
    return is_op(node, All, Any)


def _of_check(term: Variable) -> list[Variable]:
    if (check := as_check(term)) is None or _is_broadcast(check[0], term.owner):
        return [term]
    inner, required = check
    parts = addends(inner)
    if parts == [inner] and not _has_reduction(term.owner.inputs[0]):
        return [term]
    return [*parts, *(_penalty(*requirement) for requirement in required)]


def _negated(x: Variable) -> Variable:
    """PyTensor subtracts a boolean, as in ``1 - is_ordered``, but cannot negate one."""
    return -(x.astype("int64") if x.dtype == "bool" else x)


def _of_sum(term: Variable) -> list[Variable]:
    node = term.owner
    if any(_is_broadcast(x, node) for x in node.inputs):
        return [term]
    parts = [addends(x) for x in node.inputs]
    if term.ndim and all(found == [x] for found, x in zip(parts, node.inputs)):
        return [term]
    if is_scalar_op(node, ps.Sub):
        # A negated penalty would be +inf, so the subtracted side keeps its checks.
        parts[1] = [_negated(x) for x in _unsummed(node.inputs[1])]
    return [x for found in parts for x in found]


def _unsummed(x: Variable) -> list[Variable]:
    if is_op(x.owner, Sum) or (is_scalar_op(x.owner, ps.Add) and not x.ndim):
        return [part for y in x.owner.inputs for part in _unsummed(y)]
    if is_scalar_op(x.owner, ps.Sub) and not x.ndim:
        added, subtracted = map(_unsummed, x.owner.inputs)
        return [*added, *map(_negated, subtracted)]
    if is_scalar_op(x.owner, ps.Mul, ps.Neg) and not x.ndim:
        return _of_scalar_product(x)
    return [x]


def _of_scalar_product(term: Variable) -> list[Variable]:
    """Take a factor inside a sum, as in ``strength * pt.eq(m[1:], m[:-1]).sum()``."""
    factors = term.owner.inputs
    for i, factor in enumerate(factors):
        if (parts := _unsummed(factor)) != [factor]:
            return [term.owner.op(*factors[:i], part, *factors[i + 1 :]) for part in parts]
    return [term]


def addends(term: Variable) -> list[Variable]:
    """Return arrays whose elements, all together, have the same sum as the term's."""
    node = term.owner
    if is_op(node, Sum, *_SAME_ELEMENTS):
        return addends(node.inputs[0])
    if is_op(node, Alloc) and not _is_broadcast(node.inputs[0], node):
        return addends(node.inputs[0])
    if is_scalar_op(node, ps.Add, ps.Sub):
        return _of_sum(term)
    if is_scalar_op(node, ps.Mul, ps.Neg) and not term.ndim:
        return _of_scalar_product(term)
    if is_op(node, Dot) and all(term.type.broadcastable):
        return [node.inputs[0] * node.inputs[1].T]
    return _of_check(term)
