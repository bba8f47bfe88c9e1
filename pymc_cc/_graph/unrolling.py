"""Write a scan that need not be a loop as operations on whole arrays.

The log density of a hidden chain often is such a scan: each step reads the chain's values, and not
what the step before computed, except perhaps to add to a running total.
"""

from collections.abc import Mapping

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import Subtensor

from pymc_cc._graph.function import evaluate_all
from pymc_cc._graph.op_types import TAKE_OPS, is_op, is_scalar_op
from pymc_cc._graph.rewriting import inner_graph, rebuild
from pymc_cc._graph.simplifying import simplify
from pymc_cc._numerics import Array


def _look_up(node: Apply, inputs: list[Variable], stepped: list[bool]) -> Variable | None:
    """Return ``table[i, j]`` for all steps, which PyTensor would do one step at a time."""
    table, *indices = inputs
    entries = getattr(node.op, "idx_list", ())
    if any(isinstance(entry, slice) for entry in entries) or not any(stepped[1:]):
        return None
    if not all(getattr(x, "dtype", "").startswith(("int", "uint")) for x in indices):
        return None
    ndim = max(getattr(x, "ndim", 0) for x in node.inputs[1:])

    def along_steps(x: Variable) -> Variable:
        return pt.expand_dims(x, tuple(range(1, ndim + 2 - x.ndim)))

    keys = [along_steps(x) if by_step else x for x, by_step in zip(indices, stepped[1:])]
    if stepped[0]:
        keys.insert(0, along_steps(pt.arange(table.shape[0])))
    return table[tuple(keys)]


def _for_all_steps(output: Variable, given: dict[Variable, Variable], stepped: set) -> Variable:
    """Give a leading axis to all that depends on the inner inputs in ``stepped``."""
    given, stepped = dict(given), set(stepped)
    for node in toposort([output]):
        inputs = [given.get(x, x) for x in node.inputs]
        by_step = [x in stepped for x in node.inputs]
        if not any(by_step):
            found = node.clone_with_new_inputs(inputs, strict=False).outputs
        elif is_op(node, ScalarFromTensor, TensorFromScalar):
            found = inputs
        elif is_op(node, Shape, Shape_i):
            shape = inputs[0].shape
            given[node.outputs[0]] = shape[1:] if is_op(node, Shape) else shape[node.op.i + 1]
            continue
        elif is_op(node, *TAKE_OPS) and (picked := _look_up(node, inputs, by_step)) is not None:
            found = [picked]
        else:
            fresh = [x.type() if moves else y for x, y, moves in zip(node.inputs, inputs, by_step)]
            batched = {x: y for x, y, moves in zip(fresh, inputs, by_step) if moves}
            found = vectorize_graph(node.clone_with_new_inputs(fresh, False).outputs, batched)
        given.update(zip(node.outputs, found))
        if any(by_step):
            stepped.update(node.outputs)
    if output not in stepped:
        raise NotImplementedError
    return given[output]


def _unrolled_scan(node: Apply) -> tuple[list[Variable], dict[Variable, Variable]]:
    """Return a scan's outputs and, for each running total, the same total as a plain sum."""
    info, (inputs, outputs) = node.op.info, inner_graph(node.op)
    outputs, n_steps, n_states = simplify(outputs), node.inputs[0], info.n_sit_sot
    if info.as_while or info.n_mit_mot or info.n_mit_sot or info.n_untraced_sit_sot:
        raise NotImplementedError
    outer = node.inputs[1:]
    given = {x: y[:n_steps] for x, y in zip(inputs[: info.n_seqs], outer)}
    states = inputs[info.n_seqs : info.n_seqs + n_states]
    starts = [history[:1] for history in outer[info.n_seqs : info.n_seqs + n_states]]
    stepped = set(given)
    given |= dict(zip(inputs[::-1][: info.n_non_seqs], outer[::-1]))

    def for_all_steps(output: Variable) -> Variable:
        if any(x in states and x not in given for x in ancestors([output])):
            raise NotImplementedError
        return _for_all_steps(output, given, stepped)

    histories, totals = {}, {}
    # States that only copy an input come first, since a running total may read them.
    for i in sorted(range(n_states), key=lambda i: states[i] in ancestors([outputs[i]])):
        step, state, start = outputs[i].owner, states[i], starts[i]
        if is_scalar_op(step, ps.Add) and state in step.inputs:
            gains = list(step.inputs)
            gains.remove(state)
            parts = [for_all_steps(gain) for gain in gains]
            histories[i] = pt.concatenate([start, start + pt.cumsum(sum(parts), 0)])
            totals[histories[i]] = pt.add(start[0], *(part.sum(0) for part in parts))
        else:
            histories[i] = pt.concatenate([start, for_all_steps(outputs[i])])
        given[state] = histories[i][:-1]
        stepped.add(state)
    mapped = [for_all_steps(output) for output in outputs[n_states:]]
    return [*(histories[i] for i in range(n_states)), *mapped], totals


def _is_fixed(x: Variable) -> bool:
    """Tell whether an expression reads only constants and the shapes of arrays."""
    if x.owner is None:
        return isinstance(x, Constant)
    return is_op(x.owner, Shape, Shape_i) or all(map(_is_fixed, x.owner.inputs))


def _takes_last(node: Apply, point: Mapping[Variable, Array]) -> bool:
    if len(node.inputs) != 2 or len(node.op.idx_list) != 1:
        return False
    history, place = node.inputs
    if isinstance(node.op.idx_list[0], slice) or not _is_fixed(place):
        return False
    values = evaluate_all([history, place], point)
    return values[place].item() in (-1, values[history].shape[1] - 1)


def unrolled(term: Variable, point: Mapping[Variable, Array]) -> Variable:
    """Return the term without the scans that can be written out. The others stay.

    ``point`` gives the term's inputs some values, for their shapes.
    """
    if not any(is_op(node, Scan) for node in toposort([term])):
        return term
    totals: dict[Variable, Variable] = {}

    def write_out(node: Apply) -> list[Variable]:
        if is_op(node, Subtensor) and node.inputs[0] in totals and _takes_last(node, point):
            return [totals[node.inputs[0]]]
        if not is_op(node, Scan):
            return node.outputs
        try:
            outputs, found = _unrolled_scan(node)
        except (NotImplementedError, TypeError, ValueError):
            # A true recurrence, or a step that PyTensor cannot apply to all steps at once.
            return node.outputs
        totals.update(found)
        return outputs

    return rebuild([term], {}, write_out)[0]
