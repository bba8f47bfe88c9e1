"""Prepare a model's graphs for analysis and for batched evaluation."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._graph.elemwise import scalar_name
from pymc_cc._graph.ops import SOFTMAX_OPS, op_name
from pymc_cc._numerics import Array


def data_variables(outputs: Sequence[Variable]) -> list[SharedVariable]:
    """Return the ``pm.Data`` and other shared variables that a graph reads."""
    shared = (x for x in graph_inputs(outputs) if isinstance(x, SharedVariable))
    return [x for x in shared if not isinstance(x.type, RandomGeneratorType)]


def _rebuild(
    outputs: Sequence[Variable],
    replaced: dict[Variable, Variable],
    expand: Callable[[Apply], Sequence[Variable]],
) -> list[Variable]:
    """Copy a graph node by node. The user's own nodes are never changed."""
    for node in toposort(outputs):
        inputs = [replaced.get(x, x) for x in node.inputs]
        replaced.update(zip(node.outputs, expand(node.clone_with_new_inputs(inputs, strict=False))))
    return [replaced.get(x, x) for x in outputs]


def _inline(node: Apply) -> Sequence[Variable]:
    if op_name(node) == "ValuedRV":
        return node.inputs[1:]
    if not isinstance(node.op, OpFromGraph) or op_name(node) in SOFTMAX_OPS:
        return node.outputs
    inputs, outputs = inner_graph(node.op)
    return _rebuild(outputs, dict(zip(inputs, node.inputs)), lambda copy: copy.outputs)


def inner_graph(op: Any) -> tuple[list[Variable], list[Variable]]:
    """Return the inputs and outputs of an op's own graph, with graphs inside it written out."""
    inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return list(inner.inputs), _rebuild(inner.outputs, {}, _inline)


def _conditions(x: Variable) -> list[Variable]:
    """Take apart the ``all(...)`` that PyMC wraps around parameter checks."""
    if x.owner and op_name(x.owner) in ("All", "MakeVector", "ScalarFromTensor"):
        return [leaf for part in x.owner.inputs for leaf in _conditions(part)]
    return [x]


def with_local_checks(term: Variable, values: Mapping[Variable, Array]) -> Variable:
    """Let a failed parameter check zero only its own element of a log-density term.

    The term's sum is unchanged, but one check no longer ties all the elements together.
    ``values`` holds the graph's values at some point, for their shapes.
    """
    node, shape = term.owner, values[term].shape[1:]
    if node is not None and scalar_name(node) == "Add":
        return pt.add(*(with_local_checks(x, values) for x in node.inputs))
    if node is not None and op_name(node) in ("Alloc", "SpecifyShape"):
        # A variable with dims has its term broadcast to their lengths.
        inputs = [with_local_checks(node.inputs[0], values), *node.inputs[1:]]
        return node.op.make_node(*inputs).outputs[0]
    if node is None or not isinstance(node.op, CheckParameterValue):
        return term
    term = with_local_checks(node.inputs[0], values)
    for condition in (leaf for x in node.inputs[1:] for leaf in _conditions(x)):
        own, condition = values[condition].shape[1:], pt.as_tensor(condition)
        if own[: len(shape)] == shape:
            condition = condition.all(tuple(range(len(shape), len(own))))
        elif len(own) > len(shape) or shape[len(shape) - len(own) :] != own:
            condition = condition.all()
        term = pt.switch(condition, term, -math.inf)
    return term


def flatten_graph(outputs: Sequence[Variable]) -> list[Variable]:
    """Return a copy with today's data as constants and with inner graphs written out."""
    frozen = {x: x.type.make_constant(x.get_value()) for x in data_variables(outputs)}
    return _rebuild(outputs, frozen, _inline)


def _stabilise(node: Apply) -> Sequence[Variable]:
    """Rewrite ``log1p(-1 * sigmoid(x))``, which PyTensor leaves to a stage that we do not run."""
    product = node.inputs[0].owner if scalar_name(node) == "Log1p" else None
    if product is not None and scalar_name(product) == "Mul" and len(product.inputs) == 2:
        sign, chance = product.inputs
        negated = isinstance(sign, Constant) and sign.data.size == 1 and sign.data.item() == -1
        if negated and chance.owner and scalar_name(chance.owner) == "Sigmoid":
            return [-pt.softplus(chance.owner.inputs[0])]
    return _inline(node)


def simplify(outputs: Sequence[Variable]) -> list[Variable]:
    """Apply PyTensor's simplifying and stabilising rewrites to a flattened graph."""
    include = ("canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")
    # Without a compiler, constant folding uses the ops' Python code and starts at once.
    with pytensor.config.change_flags(cxx=""):
        outputs = rewrite_graph(clone_replace(list(outputs)), include=include, clone=False)
    return _rebuild(outputs, {}, _stabilise)
