"""Zero times anything is zero where the zero comes from an index.

So a branch that the index switches off cannot leak a NaN or an infinity.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle

from pymc_cc._graph.op_types import TAKE_OPS, is_op, is_scalar_op
from pymc_cc._numerics import Array


def _passes_on_zeros(node: Apply) -> Sequence[Variable]:
    """Return the leading inputs whose zeros can make the result zero."""
    if is_scalar_op(node, ps.Mul, ps.Switch):
        return node.inputs
    if is_scalar_op(node, ps.TrueDiv, ps.Neg) or is_op(node, DimShuffle, *TAKE_OPS):
        return node.inputs[:1]
    return []


def gate_positions(nodes: Sequence[Apply], gates: Iterable[Variable]) -> dict[Apply, list[int]]:
    """Find, for each product or quotient, the factors that the index can switch to zero."""
    only_of_gates = set(gates)
    switched = set(only_of_gates)
    positions: dict[Apply, list[int]] = {}
    for node in nodes:
        if switched.isdisjoint(node.inputs):
            continue
        if all(x in only_of_gates or isinstance(x, Constant) for x in node.inputs):
            only_of_gates.update(node.outputs)
            switched.update(node.outputs)
        elif found := [i for i, x in enumerate(_passes_on_zeros(node)) if x in switched]:
            switched.update(node.outputs)
            if is_scalar_op(node, ps.Mul, ps.TrueDiv):
                positions[node] = found
    return positions


def zero_where_off(product: Array, *gates: Array) -> Array:
    """Repair a product in which a factor that is switched off met a NaN or an infinity."""
    flat = product.ravel()
    squares = flat.dot(flat)  # the cheapest way to notice a NaN
    if squares != squares:
        for gate in gates:
            product = np.where(gate == 0, 0.0, product)
    return product


def with_gates_written_out(outputs: Sequence[Variable], gates: Sequence[Variable]) -> list:
    """Copy a graph into one that means the same to PyTensor's own linkers."""
    nodes = list(toposort(outputs))
    gated = gate_positions(nodes, gates)
    copies: dict[Variable, Variable] = {}
    for node in nodes:
        copy = node.clone_with_new_inputs([copies.get(x, x) for x in node.inputs], strict=False)
        copies.update(zip(node.outputs, copy.outputs))
        for position in gated.get(node, ()):
            product, is_off = copies[node.outputs[0]], pt.eq(copy.inputs[position], 0)
            copies[node.outputs[0]] = pt.switch(is_off, np.zeros((), product.dtype), product)
    return [copies.get(x, x) for x in outputs]
