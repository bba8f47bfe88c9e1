"""Tell whether a sum that is unchanged between two points could change between two others.

Sums, products and logarithms are analytic, so an identity that holds at random points holds
everywhere. A comparison, a bound or a function that levels off can hide a difference instead.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise

from pymc_cc._graph.function import evaluate_all
from pymc_cc._graph.op_types import from_library, is_scalar_op
from pymc_cc._numerics import Array

_ANALYTIC = (ps.Add, ps.Sub, ps.Neg, ps.Sqr, ps.Sqrt, ps.Reciprocal, ps.Log, ps.Log1p)
_COPIES_AND_NAN_CHECKS = (ps.Identity, ps.Second, ps.IsNan, ps.IsInf)
_HIGHEST_POWER = 4  # a higher one is a soft bound
_TINY = 1e-6  # a factor that can hide another

_Values = Mapping[Variable, Array]


def _is_same(first: Array, second: Array) -> bool:
    if first.dtype == object or first.shape != second.shape:
        return first.shape == second.shape
    return np.allclose(first, second, 1e-7, 1e-9, equal_nan=True)


def _may_hide(node: Apply, before: _Values, after: _Values, moving: set[Variable]) -> bool:
    """Tell whether a node could pass on elsewhere a change of its inputs that it hides here."""
    is_known = from_library(node.op) and not isinstance(node.op, Scan)
    if is_known and not isinstance(node.op, Elemwise):
        return False
    changed = [x for x in node.inputs if not _is_same(before[x], after[x])]
    if not changed or is_scalar_op(node, *_ANALYTIC, *_COPIES_AND_NAN_CHECKS):
        return False
    if is_scalar_op(node, ps.Mul, ps.TrueDiv):
        others = [x for x in node.inputs if x in moving and x not in changed]
        return any((abs(before[x]) < _TINY).any() for x in others)
    if is_scalar_op(node, ps.Switch):
        is_level = all(_is_same(before[x].sum(), after[x].sum()) for x in changed)
        return node.inputs[0] in moving and not is_level
    if is_scalar_op(node, ps.Pow):
        return bool((abs(before[node.inputs[1]]) > _HIGHEST_POWER).any())
    return not (is_scalar_op(node, ps.Cast) and node.outputs[0].dtype.startswith("float"))


@np.errstate(all="ignore")
def may_change(term: Variable, point: _Values, image: _Values, free: Collection[Variable]) -> bool:
    """Tell whether a term's sum differs between a point and its image, or might elsewhere.

    Elsewhere, only the ``free`` inputs have other values.
    """
    before, after, moving = evaluate_all([term], point), evaluate_all([term], image), set(free)
    for node in toposort([term]):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            if _may_hide(node, before, after, moving):
                return True
    return not _is_same(before[term].sum(), after[term].sum())
