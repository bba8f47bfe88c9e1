"""Keep PyMC's parameter checks from tying the elements of a log-density term together."""

import math
from collections.abc import Collection, Mapping

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor
from pytensor.tensor.math import All
from pytensor.tensor.shape import SpecifyShape

from pymc_cc._graph.op_types import is_op, is_scalar_op
from pymc_cc._graph.shapes import changing_shapes, free_inputs
from pymc_cc._numerics import Array


def _conditions(x: Variable) -> list[Variable]:
    """Take apart the ``all(...)`` that PyMC wraps around parameter checks."""
    if is_op(x.owner, All, MakeVector, ScalarFromTensor):
        return [leaf for part in x.owner.inputs for leaf in _conditions(part)]
    return [x]


def _for_each_element(condition: Variable, own: tuple, shape: tuple) -> Variable:
    """Reduce a condition of shape ``own`` until it lines up with a term of some ``shape``."""
    if own[: len(shape)] == shape:
        return condition.all(tuple(range(len(shape), len(own))))
    is_trailing = len(own) <= len(shape) and shape[len(shape) - len(own) :] == own
    return condition if is_trailing else condition.all()


def _localised(
    term: Variable, values: Mapping[Variable, Array], changing: Collection[Variable]
) -> Variable:
    node = term.owner
    if is_scalar_op(node, ps.Add):
        return pt.add(*(_localised(x, values, changing) for x in node.inputs))
    if is_op(node, Alloc, SpecifyShape):
        # A variable with dims has its term broadcast to their lengths.
        inputs = [_localised(node.inputs[0], values, changing), *node.inputs[1:]]
        return node.op.make_node(*inputs).outputs[0]
    if not is_op(node, CheckParameterValue):
        return term
    checked = _localised(node.inputs[0], values, changing)
    for condition in (leaf for x in node.inputs[1:] for leaf in _conditions(x)):
        if term in changing or condition in changing:
            passed = pt.as_tensor(condition).all()
        else:
            own, shape = values[condition].shape[1:], values[term].shape[1:]
            passed = _for_each_element(pt.as_tensor(condition), own, shape)
        checked = pt.switch(passed, checked, -math.inf)
    return checked


def with_local_checks(term: Variable, values: Mapping[Variable, Array]) -> Variable:
    """Let a failed parameter check zero only its own element of a log-density term.

    The term's sum is unchanged, but one check no longer ties all the elements together.
    ``values`` holds the graph's values at some point, for their shapes.
    """
    nodes = list(toposort([term]))
    return _localised(term, values, changing_shapes(nodes, free_inputs(nodes)))
