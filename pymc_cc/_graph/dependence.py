"""Prove which elements of a graph depend on which.

Both directions are conservative: an op that is not understood ties all of its outputs to all of its
inputs. So an element reported as independent is independent at every point, not just at the one
whose shapes and index values are used. All arrays here are batches of one.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.math import Dot

from pymc_cc._graph.elemwise import scalar_name
from pymc_cc._graph.indexing import advanced_layout, index_entries, pad_left, take
from pymc_cc._graph.ops import (
    PUT_OPS,
    SOFTMAX_OPS,
    TAKE_OPS,
    VIEW_OPS,
    axes_of,
    batched_rule,
    op_name,
)
from pymc_cc._numerics import Array

Arrays = dict[Variable, Array]
NO_LABEL = -1


def _copied_inputs(node: Apply) -> list[int]:
    """Return the inputs whose elements a node only rearranges. The others say how."""
    name, every = op_name(node), list(range(len(node.inputs)))
    if name in (*TAKE_OPS, *VIEW_OPS, "Alloc", "DimShuffle", "ExtractDiag", "Reshape"):
        return [0]
    if name in PUT_OPS and node.op.set_instead_of_inc:
        return [] if getattr(node.op, "ignore_duplicates", False) else [0, 1]
    if name == "MakeVector" or (name == "Join" and hasattr(node.op, "axis")):
        return every
    if name == "Join" or (name == "IfElse" and len(node.outputs) == 1):
        return every[1:]
    return []


def _is_product(node: Apply) -> bool:
    core_op = getattr(node.op, "core_op", node.op)
    return isinstance(core_op, Dot) and all(x.ndim >= 2 for x in node.inputs)


def _mixed_axes(node: Apply) -> tuple[int, ...] | None:
    """Return the axes along which a node mixes its one input, if it keeps the others apart."""
    cumulative = op_name(node) == "CumOp" and node.op.axis is not None
    along_axes = op_name(node) in SOFTMAX_OPS or cumulative
    if isinstance(node.op, CAReduce) or along_axes:
        return axes_of(node)
    return None


def _collapse(needed: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting."""
    axes = tuple(i for i, length in enumerate(shape) if length == 1)
    return np.broadcast_to(needed.any(axes, keepdims=True), shape)


class Dependence:
    """Dependence in one graph, traced from labelled inputs.

    Parameters
    ----------
    outputs : sequence of Variable
    values : mapping
        The value of every variable at some point, from `evaluate_all`.
    sources : mapping
        A non-negative integer label for each element of the inputs of interest.
    prune : bool
        Whether all other inputs keep their values, so that a branch they switch off is ignored.

    Attributes
    ----------
    labels : dict
        For each element of each variable, the largest label among the inputs it depends on.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        values: Mapping[Variable, Array],
        sources: Mapping[Variable, Array],
        prune: bool,
    ):
        self.values, self.prune = values, prune
        self.labels: Arrays = {x: np.broadcast_to(NO_LABEL, v.shape) for x, v in values.items()}
        self.labels.update(sources)
        self._varying = set(sources)
        self._shape_varies: set[Variable] = set()
        self._nodes = list(toposort(outputs))
        for node in self._nodes:
            if self._varying.isdisjoint(node.inputs):
                continue
            if self._may_change_shape(node):
                self._shape_varies.update(node.outputs)
            label = self._forward(node)
            for output in node.outputs:
                self.labels[output] = np.broadcast_to(label, values[output].shape)
                if (label > NO_LABEL).any():
                    self._varying.add(output)

    def _may_change_shape(self, node: Apply) -> bool:
        if not self._shape_varies.isdisjoint(node.inputs):
            return True
        name = op_name(node)
        if name in ("Elemwise", "Shape", "Shape_i") or _mixed_axes(node) is not None:
            return False
        copied = _copied_inputs(node)
        steering = [x for i, x in enumerate(node.inputs) if i not in copied and x in self._varying]
        if name in TAKE_OPS:
            bounds = [s for s in getattr(node.op, "idx_list", ()) if isinstance(s, slice)]
            sliced = any(s != slice(None) for s in bounds)
            return any(sliced or self.values[x].dtype.kind not in "iu" for x in steering)
        return any(self.values[x].dtype.kind != "f" for x in steering)

    def _known_zero(self, x: Variable) -> Array:
        return (self.labels[x] == NO_LABEL) & (self.values[x] == 0) & self.prune

    def _live_inputs(self, node: Apply) -> list[Array]:
        """For an elementwise node, say where each input can change the result."""
        name = scalar_name(node)
        live = [np.array(True)] * len(node.inputs)
        if name == "Second":
            live[0] = np.array(False)
        elif name == "Switch" and self.prune:
            fixed = self.labels[node.inputs[0]] == NO_LABEL
            first = self.values[node.inputs[0]] != 0
            live[1:] = ~(fixed & ~first), ~(fixed & first)
        elif name in ("Mul", "TrueDiv"):
            factors = node.inputs if name == "Mul" else node.inputs[:1]
            live = [~reduce(np.logical_or, map(self._known_zero, factors))] * len(live)
        return live

    def _rearranged(self, node: Apply) -> list[int]:
        """Return the inputs that a node copies, if it does so in a fixed way."""
        copied = _copied_inputs(node)
        steering = [x for i, x in enumerate(node.inputs) if i not in copied]
        if op_name(node) in VIEW_OPS or (self.prune and self._varying.isdisjoint(steering)):
            return copied
        # Without pruning, other inputs may change between draws, and with them the arrangement.
        return copied if all(map(self._is_constant, steering)) else []

    def _is_constant(self, x: Variable) -> bool:
        if x.owner is None:
            return hasattr(x, "data")
        if op_name(x.owner) in ("Shape", "Shape_i"):
            return x not in self._varying
        return all(map(self._is_constant, x.owner.inputs))

    def _forward(self, node: Apply) -> Array:
        labels, name = [self.labels[x] for x in node.inputs], op_name(node)
        if node.outputs[0] in self._shape_varies:
            return np.array(max(label.max(initial=NO_LABEL) for label in labels))
        if name in ("Shape", "Shape_i"):
            return np.array(NO_LABEL)
        if name == "Elemwise":
            live = self._live_inputs(node)
            return reduce(np.maximum, (np.where(k, x, NO_LABEL) for k, x in zip(live, labels)))
        if (axes := _mixed_axes(node)) is not None:
            keep = node.outputs[0].ndim == node.inputs[0].ndim
            return labels[0].max(axes, keepdims=keep, initial=NO_LABEL)
        if copied := self._rearranged(node):
            arguments = [self.values[x] for x in node.inputs]
            for i in copied:
                arguments[i] = labels[i]
            return batched_rule(node)(*arguments)
        if name in TAKE_OPS and (found := self._look_up(node)) is not None:
            return found
        if _is_product(node):
            rows = labels[0].max(-1, keepdims=True, initial=NO_LABEL)
            return np.maximum(rows, labels[1].max(-2, keepdims=True, initial=NO_LABEL))
        if name == "Blockwise" and len(node.outputs) == 1:
            kept = node.op.batch_ndim(node) + 1
            label = reduce(np.maximum, (x.max(tuple(range(kept, x.ndim))) for x in labels))
            return label.reshape(label.shape + (1,) * (node.outputs[0].ndim + 1 - kept))
        return np.array(max(label.max(initial=NO_LABEL) for label in labels))

    def _look_up(self, node: Apply) -> Array | None:
        """Label ``table[m]``: an element depends on its index and on all that it could pick."""
        table, *index = node.inputs
        is_array = [self.values[x].dtype.kind in "iu" for x in index]
        entries = index_entries(node.op, [self.values[x] for x in index])
        arrays = [entry for entry in entries if isinstance(entry, np.ndarray)]
        if len(arrays) != sum(is_array) or not all(
            found or self._is_constant(x) for x, found in zip(index, is_array)
        ):
            return None
        pickers = iter(x for x, found in zip(index, is_array) if found)
        place, ndim = advanced_layout(entries)
        source, picked = self.labels[table], np.array([NO_LABEL])
        for axis, entry in enumerate(e for e in entries if e is not None):
            if isinstance(entry, np.ndarray) and not self._is_constant(picker := next(pickers)):
                source = np.broadcast_to(source.max(axis + 1, keepdims=True), source.shape)
                picked = np.maximum(pad_left(picked, ndim), pad_left(self.labels[picker], ndim))
        result, picked = take(source, entries), pad_left(picked, ndim)
        shape = (1,) * (place + 1) + picked.shape[1:]
        return np.maximum(result, picked.reshape(shape + (1,) * (result.ndim - len(shape))))

    def minus_infinite(self, x: Variable) -> Array:
        """Mark the elements that are minus infinity whatever the labelled inputs are."""
        found, node = self.values[x] == -np.inf, x.owner
        if node is None or not found.any():
            return found & (self.labels[x] == NO_LABEL)
        name, inherited = scalar_name(node) or op_name(node), np.array(False)
        if name == "Switch":
            yes, no = map(self.minus_infinite, node.inputs[1:])
            _, yes_live, no_live = self._live_inputs(node)
            inherited = (yes | ~yes_live) & (no | ~no_live)
        elif name == "Add":
            inherited = reduce(np.logical_or, map(self.minus_infinite, node.inputs))
        elif name == "Sum":
            inherited = self.minus_infinite(node.inputs[0]).any(axes_of(node))
        elif copied := self._rearranged(node):
            arguments = [self.values[y] for y in node.inputs]
            for i in copied:
                arguments[i] = self.minus_infinite(node.inputs[i])
            inherited = batched_rule(node)(*arguments)
        return found & (inherited | (self.labels[x] == NO_LABEL))

    def needed_by(self, roots: Mapping[Variable, Array]) -> Arrays:
        """Mark the elements that the marked elements of ``roots`` depend on."""
        needed = {x: np.broadcast_to(mask, self.values[x].shape) for x, mask in roots.items()}
        for node in reversed(self._nodes):
            masks = [
                needed[x] & (self.labels[x] > NO_LABEL)
                for x in node.outputs
                if x in needed and x in self._varying
            ]
            if not any(mask.any() for mask in masks):
                continue
            for x, mask in zip(node.inputs, self._backward(node, masks[0])):
                if x in self._varying:
                    mask = np.broadcast_to(mask, self.values[x].shape)
                    needed[x] = needed[x] | mask if x in needed else mask
        return needed

    def _backward(self, node: Apply, needed: Array) -> list[Array]:
        shapes = [self.values[x].shape for x in node.inputs]
        everything = [np.array(True)] * len(shapes)
        if len(node.outputs) > 1 or node.outputs[0] in self._shape_varies:
            return everything
        if op_name(node) == "Elemwise":
            return [_collapse(needed & k, s) for k, s in zip(self._live_inputs(node), shapes)]
        if (axes := _mixed_axes(node)) is not None:
            same_shape = needed.ndim == len(shapes[0])
            return [needed.any(axes, keepdims=True) if same_shape else np.expand_dims(needed, axes)]
        if copied := self._rearranged(node):
            arguments, count, ranges = [self.values[x] for x in node.inputs], 0, {}
            for i in copied:
                ranges[i] = slice(count, count := count + arguments[i].size)
                arguments[i] = np.arange(ranges[i].start, count).reshape(shapes[i])
            reached = np.zeros(count, bool)
            reached[batched_rule(node)(*arguments)[needed]] = True
            return [
                reached[ranges[i]].reshape(shape) if i in copied else np.array(False)
                for i, shape in enumerate(shapes)
            ]
        if _is_product(node):
            left, right = (np.swapaxes(~self._known_zero(x), -1, -2) * 1.0 for x in node.inputs)
            return [
                _collapse(needed @ right > 0, shapes[0]),
                _collapse(left @ needed > 0, shapes[1]),
            ]
        return everything
