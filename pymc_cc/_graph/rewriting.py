"""Copy a model's graphs into plain form: data as constants, inner graphs written out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pytensor
from pymc.logprob.abstract import ValuedRV
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._graph.op_types import SOFTMAX_OPS, is_op
from pymc_cc._graph.upstream import own_graph


def data_variables(outputs: Sequence[Variable]) -> list[SharedVariable]:
    """Return the ``pm.Data`` and other shared variables that a graph reads."""
    shared = (x for x in graph_inputs(outputs) if isinstance(x, SharedVariable))
    return [x for x in shared if not isinstance(x.type, RandomGeneratorType)]


def data_as_constants(outputs: Sequence[Variable]) -> dict[Variable, Variable]:
    """Return a constant with today's value for each of a graph's `data_variables`."""
    return {x: x.type.make_constant(x.get_value()) for x in data_variables(outputs)}


def rebuild(
    outputs: Sequence[Variable],
    replaced: Mapping[Variable, Variable],
    expand: Callable[[Apply], Sequence[Variable]] = lambda copy: copy.outputs,
) -> list[Variable]:
    """Copy a graph node by node, and let ``expand`` replace each copy's outputs.

    The user's own nodes are never changed.
    """
    copies = dict(replaced)
    for node in toposort(outputs, blockers=list(replaced)):
        inputs = [copies.get(x, x) for x in node.inputs]
        copies.update(zip(node.outputs, expand(node.clone_with_new_inputs(inputs, strict=False))))
    return [copies.get(x, x) for x in outputs]


def inline(node: Apply, kept: tuple[type, ...] = SOFTMAX_OPS) -> Sequence[Variable]:
    """Write out the graph inside an op, unless its type is among those ``kept``."""
    if is_op(node, ValuedRV):
        return node.inputs[1:]
    if not isinstance(node.op, OpFromGraph) or is_op(node, *kept):
        return node.outputs
    inputs, outputs = own_graph(node.op)
    return rebuild(outputs, dict(zip(inputs, node.inputs)), lambda copy: inline(copy, kept))


def inner_graph(op: Any) -> tuple[list[Variable], list[Variable]]:
    """Return the inputs and outputs of an op's own graph, with graphs inside it written out."""
    inputs, outputs = own_graph(op)
    return inputs, rebuild(outputs, {}, inline)


def with_body(
    node: Apply, change: Callable[[list[Variable]], list[Variable]], mode: Any = None
) -> list[Variable]:
    """Return the outputs of a ``Scan`` like this one, whose inner outputs have been changed."""
    op = node.op
    inputs, outputs = own_graph(op)
    fresh = [x.type() for x in inputs]
    changed = change(rebuild(outputs, dict(zip(inputs, fresh))))
    changed = [old.type.filter_variable(new) for old, new in zip(outputs, changed)]
    scan = Scan(fresh, changed, op.info, mode or op.mode, truncate_gradient=op.truncate_gradient)
    return scan.make_node(*node.inputs).outputs


def has_dims(x: Variable) -> bool:
    """Tell whether a variable has labelled axes, as those of ``pymc.dims`` do."""
    return hasattr(x.type, "dims")


def as_plain(x: Variable) -> Variable:
    """Return a variable as a plain tensor, with its axes in their present order."""
    return x.values if has_dims(x) else x


def without_dims(copies: Sequence[Variable]) -> list[Variable]:
    """Turn the labelled ops of a graph into plain ones, in place. Its inputs stay the same."""
    with pytensor.config.change_flags(cxx=""):
        return rewrite_graph(list(map(as_plain, copies)), ("lower_xtensor",), clone=False)


def flatten_graph(outputs: Sequence[Variable]) -> list[Variable]:
    """Return a copy with today's data as constants, plain tensors and inner graphs written out."""
    copies = rebuild(outputs, data_as_constants(outputs), inline)
    if not any(map(has_dims, ancestors(copies))):
        return copies
    return rebuild(without_dims(copies), {}, inline)
