"""Keep a branch that the index switches off from costing time or leaking a NaN."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_cc._graph.elemwise import scalar_name
from pymc_cc._graph.ops import TAKE_OPS, op_name
from pymc_cc._numerics import Array


def switched_branch(node: Apply, known: list[Array | None]) -> Variable | None:
    """Return the branch that a ``switch`` comes down to, if its condition is known and uniform."""
    if scalar_name(node) != "Switch" or known[0] is None or known[0].any() != known[0].all():
        return None
    branch, output = node.inputs[1 if known[0].all() else 2], node.outputs[0]
    same = (branch.type.broadcastable, branch.dtype) == (output.type.broadcastable, output.dtype)
    return branch if same else None


def stacked_part(node: Apply, known: list[Array | None]) -> Variable | None:
    """Return the part that ``stack(...)[m]`` picks, with its leading axis, if ``m`` is known."""
    if op_name(node) != "Subtensor" or len(known) != 2 or known[1] is None:
        return None
    stack, entries = node.inputs[0].owner, node.op.idx_list
    if stack is None or op_name(stack) != "Join" or isinstance(entries[0], slice):
        return None
    parts = [x for x in stack.inputs if x.ndim]
    axis = getattr(stack.op, "axis", getattr(stack.inputs[0], "data", None))
    plain = all(x.type.shape[0] == 1 and x.dtype == node.outputs[0].dtype for x in parts)
    return parts[known[1].item()] if axis == 0 and plain else None


def gate_positions(nodes: Sequence[Apply], gates: Iterable[Variable]) -> dict[Apply, list[int]]:
    """Find, for each product, the factors that the index can switch to zero."""
    pure = set(gates)
    switched, positions = set(pure), {}
    for node in nodes:
        varying = [x for x in node.inputs if not isinstance(x, Constant)]
        name = scalar_name(node) or op_name(node)
        factors = node.inputs if name in ("Mul", "Switch") else node.inputs[:1]
        found = [i for i, x in enumerate(factors) if x in switched]
        if varying and all(x in pure for x in varying):
            pure.update(node.outputs)
            switched.update(node.outputs)
        elif found and name in ("Mul", "TrueDiv", "Switch", "Neg", "DimShuffle", *TAKE_OPS):
            switched.update(node.outputs)
            if name in ("Mul", "TrueDiv"):
                positions[node] = found
    return positions


def gated(operation: Callable, gates: list[int], *inputs: Array) -> Array:
    """Multiply or divide so that a factor switched off by the index hides a NaN or infinity."""
    result = operation(*inputs)
    if np.isnan(result.sum()):
        for gate in gates:
            result = np.where(inputs[gate] == 0, 0.0, result)
    return result
