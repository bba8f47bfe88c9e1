"""A record of NumPy calls, made while they run on one example row."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pymc_cc._graph.rows import broadcast_rows
from pymc_cc._numerics import Array

_SMALL_CONSTANT = 64  # elements; equal constants up to this size are recognised as one


@dataclass(eq=False)
class Slot:
    """One batched array of a program.

    Attributes
    ----------
    example : ndarray or None
        Its value in the example row; None if that could not be computed.
    reads : int
        One bit for each input that it depends on. A constant has none.
    shape : tuple or None
        The shape of a row, if that is the same at all points.
    call : Call or None
        What computes it, unless it is an input or a constant.
    narrow : Slot or None
        A smaller array of which it is a broadcast.
    """

    name: str
    example: Array | None
    reads: int
    shape: tuple[int, ...] | None
    call: "Call | None" = None
    narrow: "Slot | None" = None

    @property
    def known(self) -> Array | None:
        """The value of a constant."""
        return self.example if self.reads == 0 else None

    @property
    def size(self) -> int:
        """The number of elements in the example row."""
        return 1 if self.example is None else self.example.size

    def equals(self, number: float) -> bool:
        """Tell whether this is a constant with that number in every place."""
        value = (self.narrow or self).known
        return value is not None and value.size == 1 and value.item() == number


@dataclass(eq=False)
class Call:
    """One line of a program."""

    function: Callable
    arguments: Sequence[Slot]
    results: list[Slot] = field(default_factory=list)


class Tape:
    """Records calls. Those on constants are made at once, and none is recorded twice."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self._seen: dict[Hashable, list[Slot]] = {}
        self._n_slots = 0

    def slot(self, example: Array | None, reads: int, steady: bool = True) -> Slot:
        """Make a slot. ``steady`` says that its shape is the same at all points."""
        self._n_slots += 1
        shape = example.shape[1:] if steady and example is not None else None
        return Slot(f"v{self._n_slots}", example, reads, shape)

    def constant(self, value: Array) -> Slot:
        """Return the slot of a batch of one that never changes."""
        if value.dtype == object:
            return self.slot(value, 0)
        key = None
        if value.size <= _SMALL_CONSTANT:
            key = (value.dtype, value.shape, value.tobytes())
            if key in self._seen:
                return self._seen[key][0]
        slot = self.slot(value, 0)
        if value.size > 1:
            first = value[(slice(1),) * value.ndim]
            if value.flat[-1] == value.flat[0] and (value == first).all():
                slot.narrow = self.constant(first.copy())
        if key is not None:
            self._seen[key] = [slot]
        return slot

    def record(
        self, function: Callable, arguments: Sequence[Slot], key: Hashable, steady: Sequence[bool]
    ) -> list[Slot]:
        """Record a call with one result for each entry of ``steady``.

        Calls with equal arguments and an equal ``key`` are the same call, unless the key is None.
        """
        identity = (key, *arguments)
        if key is not None and identity in self._seen:
            return self._seen[identity]
        reads = 0
        for argument in arguments:
            reads |= argument.reads
        examples = _try_call(function, arguments, len(steady))
        if examples is not None and reads == 0:
            results = [self.constant(example) for example in examples]
        else:
            call = Call(function, arguments)
            for i, is_steady in enumerate(steady):
                call.results.append(self.slot(examples[i] if examples else None, reads, is_steady))
                call.results[-1].call = call
            self.calls.append(call)
            results = call.results
        self._seen[identity] = results
        return results

    def apply(self, function: Callable, *arguments: Slot, key: Hashable = None) -> Slot:
        """Record a pure function whose one result has a shape that follows from the arguments'."""
        steady = all(argument.shape is not None for argument in arguments)
        return self.record(function, arguments, key or function, [steady])[0]

    def broadcast(self, slot: Slot, shape: tuple[int, ...]) -> Slot:
        """Broadcast the rows of a slot. That costs nothing if only its `Slot.narrow` is used."""
        if slot.shape == shape:
            return slot
        narrow = slot.narrow or slot
        wide = self.apply(partial(broadcast_rows, shape), narrow, key=(broadcast_rows, shape))
        wide.narrow = narrow
        return wide


def _try_call(function: Callable, arguments: Sequence[Slot], n_results: int) -> list[Array] | None:
    if any(argument.example is None for argument in arguments):
        return None
    try:
        found = function(*(argument.example for argument in arguments))
    except Exception:
        # The call may lie in a dead branch. If not, running the program raises the error.
        return None
    return [np.asarray(x) for x in (found if n_results > 1 else [found])]
