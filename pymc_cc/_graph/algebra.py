"""Algebraic simplification of elementwise arithmetic and sums, to save passes over large arrays.

For example, ``sum(c * x)`` becomes ``c * sum(x)``, and ``sum(x * y)`` an inner product. Gradient
graphs in particular are full of broadcast ones and zeros. Removing them here, where shapes are
known, takes a hundredth of the time of PyTensor's rewrites. All slots here have a fixed shape.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from operator import itemgetter

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply

from pymc_cc._graph.gates import zero_where_off
from pymc_cc._graph.op_types import is_scalar_op
from pymc_cc._graph.rows import wide_dtype
from pymc_cc._graph.rules.elemwise import switch
from pymc_cc._graph.rules.reductions import add_up
from pymc_cc._graph.tape import Slot, Tape
from pymc_cc._numerics import Array

_WORTH_A_CALL = 200  # elements in a row; on fewer, saving a pass does not repay another call


def _shape(slot: Slot) -> tuple[int, ...]:
    assert slot.shape is not None
    return slot.shape


def _made_by(slot: Slot, function: Callable) -> Sequence[Slot]:
    """Return the arguments of the call that makes a slot, if that is a call of ``function``."""
    return slot.call.arguments if slot.call and slot.call.function is function else ()


def _is_float(slot: Slot) -> bool:
    return slot.example is not None and slot.example.dtype.kind == "f"


def _scaled(slot: Slot) -> Sequence[Slot]:
    """Return the factors of a product of one number and a large array, or nothing."""
    factors = _made_by(slot, np.multiply)
    is_scaled = factors and factors[0].size == 1 and slot.size >= _WORTH_A_CALL
    return factors if is_scaled and _is_float(slot) else ()


def _combine(tape: Tape, ufunc: np.ufunc, operands: Sequence[Slot]) -> Slot:
    """Add or multiply, beginning with what is small and with what seldom changes."""
    ordered = sorted(operands, key=lambda x: (x.size, x.reads.bit_count(), x.name))
    needed = [x for x in ordered if not x.equals(ufunc.identity)] or ordered[:1]

    def pair(first: Slot, second: Slot) -> Slot:
        if first.equals(ufunc.identity):
            return second
        inner = _made_by(second, ufunc)
        if ufunc is np.multiply and inner and first.reads == 0 and inner[0].reads == 0:
            # Two constants in a row, such as the minus signs of a gradient, make one.
            return _combine(tape, ufunc, [tape.apply(ufunc, first, inner[0]), inner[1]])
        if ufunc is np.multiply and first.size == 1 and (scaled := _scaled(second)):
            return _combine(tape, ufunc, [_combine(tape, ufunc, [first, scaled[0]]), scaled[1]])
        return tape.apply(ufunc, first, second)

    return reduce(pair, needed)


def _number(tape: Tape, number: float, ndim: int) -> Slot:
    return tape.constant(np.full((1,) * (ndim + 1), float(number)))


def _unless_failed(passed: Array, value: Array, otherwise: Array) -> Array:
    """`switch`, for booleans, where the first branch has the full shape. Most are checks."""
    return switch(passed, value, otherwise) if b"\0" in passed.tobytes() else value


def _unless_raised(raised: Array, otherwise: Array, value: Array) -> Array:
    """The same, where the second branch has the full shape."""
    return switch(raised, otherwise, value) if b"\1" in raised.tobytes() else value


_CHOICES = (switch, _unless_failed, _unless_raised)


def _choice(tape: Tape, condition: Slot, yes: Slot, no: Slot) -> Slot:
    shape = np.broadcast_shapes(*map(_shape, (condition, yes, no)))
    function: Callable = switch
    if condition.example is not None and condition.example.dtype == bool:
        if yes.shape == shape and (no.shape != shape or no.known is not None):
            function = _unless_failed
        elif no.shape == shape:
            function = _unless_raised
    return tape.apply(function, condition, yes, no)


def _simplest(tape: Tape, node: Apply, operands: Sequence[Slot]) -> Slot | None:
    """Record an op for which there is a better way than its rule."""
    first = operands[0]
    if is_scalar_op(node, ps.Identity, ps.Second):
        return operands[-1]
    if is_scalar_op(node, ps.Add):
        return _combine(tape, np.add, operands)
    if is_scalar_op(node, ps.Mul):
        return _combine(tape, np.multiply, operands)
    if is_scalar_op(node, ps.Switch) and first.known is not None and first.size == 1:
        return operands[1 if first.known.item() else 2]
    if is_scalar_op(node, ps.Switch):
        return _choice(tape, *operands)
    if is_scalar_op(node, ps.AND) and node.outputs[0].dtype == "bool":
        open_conditions = [x for x in operands if not x.equals(True)] or [first]
        return open_conditions[0] if len(open_conditions) == 1 else None
    if is_scalar_op(node, ps.Neg) and _is_float(first):
        return _combine(tape, np.multiply, [_number(tape, -1, len(_shape(first))), first])
    if is_scalar_op(node, ps.Sub) and operands[1].equals(0):
        return first
    if is_scalar_op(node, ps.TrueDiv) and operands[1].equals(1):
        return first
    if is_scalar_op(node, ps.TrueDiv) and (scaled := _scaled(first)) and operands[1].size == 1:
        ratio = tape.apply(np.true_divide, scaled[0], operands[1])
        return _combine(tape, np.multiply, [ratio, scaled[1]])
    if is_scalar_op(node, ps.Pow) and operands[1].equals(1):
        return first
    if is_scalar_op(node, ps.Pow) and operands[1].equals(2):
        return tape.apply(np.square, first)
    return None


def record_elementwise(
    tape: Tape,
    node: Apply,
    function: Callable,
    key: Hashable,
    arguments: Sequence[Slot],
    gates: Sequence[int],
) -> Slot:
    """Record an elementwise op on its operands as they were before any broadcast."""
    shape = np.broadcast_shapes(*map(_shape, arguments))
    operands = [x.narrow or x for x in arguments]
    if any(operands[i].equals(0) for i in gates):
        zero = np.zeros((1,) * (len(shape) + 1), wide_dtype(node.outputs[0].dtype))
        return tape.broadcast(tape.constant(zero), shape)
    result = _simplest(tape, node, operands) or tape.apply(function, *operands, key=key)
    return tape.broadcast(record_gates(tape, result, [operands[i] for i in gates]), shape)


def record_gates(tape: Tape, product: Slot, gates: Sequence[Slot]) -> Slot:
    """Make a product zero wherever one of its gates is."""
    gates = [gate for gate in gates if gate.known is None or not gate.known.all()]
    if not gates or (product.example is not None and not _is_float(product)):
        return product
    return tape.record(
        zero_where_off, [product, *gates], zero_where_off, [product.shape is not None]
    )[0]


def _inner_products(a: Array, b: Array) -> Array:
    """Multiply along the last axis and add up."""
    if len(b) == 1 and b.ndim == 2:
        return a.dot(b[0])
    if len(a) == 1 and a.ndim == 2:
        return b.dot(a[0])
    return np.vecdot(a, b)


def _is_constant_along(slot: Slot, axes: tuple[int, ...]) -> bool:
    """Tell whether a slot has length 1 along all these axes."""
    return all(_shape(slot)[axis - 1] == 1 for axis in axes)


def _squeezed(tape: Tape, slot: Slot, axes: tuple[int, ...]) -> Slot:
    if not axes:
        return slot
    key = tuple(0 if axis in axes else slice(None) for axis in range(len(_shape(slot)) + 1))
    return tape.apply(itemgetter(key), slot, key=(np.squeeze, axes))


def record_sum(tape: Tape, slot: Slot, axes: tuple[int, ...], shape: tuple[int, ...]) -> Slot:
    """Record the sum over some axes of a float slot, as if it were broadcast to ``shape``.

    What is the same along those axes is taken out of the sum.
    """
    slot = slot.narrow or slot
    kept_shape = tuple(n for axis, n in enumerate(shape, 1) if axis not in axes)
    own_shape = _shape(slot)
    repeats = math.prod(shape[axis - 1] for axis in axes if own_shape[axis - 1] == 1)
    if repeats == 0:
        return tape.constant(np.zeros((1, *kept_shape)))
    if _is_constant_along(slot, axes):
        total = _squeezed(tape, slot, axes)
    else:
        total = _rearranged_sum(tape, slot, axes) or tape.apply(
            partial(add_up, axes), slot, key=(add_up, axes)
        )
    total = _combine(tape, np.multiply, [_number(tape, repeats, len(kept_shape)), total])
    return tape.broadcast(total, kept_shape)


def _rearranged_sum(tape: Tape, slot: Slot, axes: tuple[int, ...]) -> Slot | None:
    shape = _shape(slot)
    if slot.call is None or slot.size == 0 or any(x.shape is None for x in slot.call.arguments):
        return None

    def total(x: Slot) -> Slot:
        summed_shape = tuple(shape[i] if i + 1 in axes else n for i, n in enumerate(_shape(x)))
        return record_sum(tape, x, axes, summed_shape)

    is_constant = partial(_is_constant_along, axes=axes)
    squeezed = partial(_squeezed, tape, axes=axes)
    for ufunc in (np.add, np.subtract):
        # Only if one side is constant: large terms that cancel element by element must do so first.
        if (terms := _made_by(slot, ufunc)) and any(map(is_constant, terms)):
            return tape.apply(ufunc, *map(total, terms))
    if slot.call.function in _CHOICES and is_constant(slot.call.arguments[0]):
        condition, yes, no = slot.call.arguments
        return _choice(tape, squeezed(condition), total(yes), total(no))
    if (ratio := _made_by(slot, np.true_divide)) and is_constant(ratio[1]):
        return tape.apply(np.true_divide, total(ratio[0]), squeezed(ratio[1]))
    factors = _made_by(slot, np.multiply) or 2 * tuple(_made_by(slot, np.square))
    if factors and is_constant(factors[0]):
        return _combine(tape, np.multiply, [squeezed(factors[0]), total(factors[1])])
    if factors and axes == (len(shape),) and all(_shape(x)[-1] == shape[-1] for x in factors):
        return tape.apply(_inner_products, *factors)
    return None
