"""Changes of label and of sign, as signed permutations of the coordinates."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator, Shared, spend

_ZERO_SUM = ("simplex", "zerosum")


def _basis(transform: str, length: int) -> Array:
    """Return the matrix that takes the coordinates along a variable's last axis to its elements."""
    if transform == "simplex":
        return np.hstack([np.eye(length), -np.ones((length, 1))])
    if transform == "zerosum":
        root = math.sqrt(length + 1)
        return np.hstack([np.eye(length) - 1 / (root + root**2), np.full((length, 1), -1 / root)])
    return np.eye(length)


@dataclass(frozen=True)
class Lift(Shared):
    """Adds the last element that PyMC leaves out of a simplex or a zero sum: it has a label too."""

    blocks: tuple[tuple[str, int, int], ...]
    """For each variable its transform, and the number and length of its rows."""

    @classmethod
    def for_(cls, posterior: Conditional) -> "Lift":
        blocks = []
        for p in posterior.space.parameters:
            n_free = int(posterior.free[posterior.space.slices[p.name]].sum())
            if p.transform_name in _ZERO_SUM and n_free == p.size > 0:
                blocks.append((p.transform_name, n_free // p.shape[-1], p.shape[-1]))
            elif n_free:
                blocks.append(("", n_free, 1))
        return cls(tuple(blocks))

    def up(self, x: Array) -> Array:
        """Lift rows of coordinates."""
        return self._multiplied(x, self._bases)

    def down(self, lifted: Array) -> Array:
        """Undo `up`."""
        return self._multiplied(lifted, self._inverses)

    def gradient(self, slope: Array) -> Array:
        """Lift rows of a gradient."""
        return self._multiplied(slope, [inverse.T for inverse in self._inverses])

    @cached_property
    def is_in_a_sum(self) -> Array:
        """Marks the lifted coordinates that add up to zero with others."""
        sizes = [n_rows * basis.shape[1] for (_, n_rows, _), basis in zip(self.blocks, self._bases)]
        return np.repeat([bool(transform) for transform, _, _ in self.blocks], sizes)

    @cached_property
    def _bases(self) -> list[Array]:
        return [_basis(transform, length) for transform, _, length in self.blocks]

    @cached_property
    def _inverses(self) -> list[Array]:
        return list(map(np.linalg.pinv, self._bases))

    def _multiplied(self, x: Array, matrices: list[Array]) -> Array:
        parts, start = [], 0
        for (transform, n_rows, _), matrix in zip(self.blocks, matrices):
            part = x[:, start : (start := start + n_rows * len(matrix))]
            if transform:
                part = (part.reshape(-1, len(matrix)) @ matrix).reshape(
                    len(x), n_rows * len(matrix.T)
                )
            parts.append(part)
        return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class Relabelling(Shared):
    """All the permutations of some labels. A change of sign has two labels, plus and minus.

    Row ``j`` of the arrays exchanges label ``j`` with label 0: ``x`` becomes ``sign * x[source]``.
    """

    source: Array
    sign: Array

    @property
    def n_labels(self) -> int:
        return len(self.source)

    @cached_property
    def is_flip(self) -> bool:
        """Whether it only changes signs."""
        return bool((self.source == self.source[0]).all())

    @cached_property
    def moved(self) -> Array:
        """Marks the coordinates that it changes."""
        return ((self.source != self.source[0]) | (self.sign < 0)).any(0)

    def acts_within(self, other: "Relabelling") -> bool:
        """Tell whether it exchanges two coordinates that another changes together."""
        return bool(
            (other.moved & other.moved[self.source] & (self.source != self.source[0])).any()
        )

    def exchange(self, x: Array, labels: Array | int) -> Array:
        """Exchange label 0 with another one in each row."""
        spend(3 * x.size)
        labels = np.broadcast_to(labels, len(x))
        return self.sign[labels] * np.take_along_axis(x, self.source[labels], 1)

    @cached_property
    def of_first_label(self) -> Array:
        """Marks the coordinates of label 0 alone, unlike a probability of going from it."""
        probe, own = 1.0 + self.source[:1], self.moved.copy()
        for label in range(2, self.n_labels):
            image = self.exchange(self.exchange(self.exchange(probe, 1), label), 1)
            own &= (image == probe)[0]
        return own

    def permute(self, x: Array, order: Array) -> Array:
        """Give each row's label ``order[i]`` the number ``i``."""
        if self.is_flip:
            return np.where(self.moved & (order[:, :1] == 1), -x, x)
        holder, rows = np.tile(np.arange(self.n_labels), (len(x), 1)), np.arange(len(x))
        for label in range(self.n_labels - 1, 0, -1):
            # The wanted label goes to place 0, and from there to its own.
            for place in ((holder == order[:, [label]]).argmax(1), label):
                x = self.exchange(x, place)
                holder[rows, 0], holder[rows, place] = holder[rows, place], holder[rows, 0]
        return x


@dataclass(frozen=True, eq=False)
class Symmetry(Shared):
    """The relabellings of one posterior, with changes of sign last."""

    lift: Lift
    relabellings: tuple[Relabelling, ...] = ()

    @property
    def size(self) -> int:
        """The number of images of a point."""
        return math.prod(math.factorial(x.n_labels) for x in self.relabellings)

    @property
    def has_labels(self) -> bool:
        return any(not x.is_flip for x in self.relabellings)

    def joined_by(self, new: Relabelling) -> "Symmetry":
        """Return a larger symmetry. The new one replaces any that has only some of its labels."""
        kept = [x for x in self.relabellings if x.is_flip or (x.moved & ~new.moved).any()]
        labels = [x for x in (*kept, new) if not x.is_flip]
        # Labels are told apart without their signs, which fails if one sign covers several.
        flips = [x for x in (*kept, new) if x.is_flip and not any(y.acts_within(x) for y in labels)]
        return Symmetry(self.lift, (*labels, *flips))

    def neighbours(self, x: Array) -> list[Array]:
        """Return the rows with each pair of labels exchanged in turn."""
        lifted = self.lift.up(x)
        return [
            self.lift.down(one.exchange(one.exchange(one.exchange(lifted, i), j), i))
            for one in self.relabellings
            for i, j in combinations(range(one.n_labels), 2)
        ]

    def with_a_label_split(self, x: Array, rng: Generator) -> Array:
        """Put one label of each row close beside another."""
        labels, lifted = self.relabellings[0], self.lift.up(self.random_images(x, rng))
        beside = labels.exchange(lifted, 1)
        beside += 0.05 * np.abs(beside - lifted) * rng.standard_normal(lifted.shape)
        return self.lift.down(np.where(labels.of_first_label, beside, lifted))

    def random_images(self, x: Array, rng: Generator) -> Array:
        """Relabel each row at random."""
        lifted = self.lift.up(x)
        for relabelling in reversed(self.relabellings):
            order = rng.random((len(x), relabelling.n_labels)).argsort(1)
            lifted = relabelling.permute(lifted, order)
        return self.lift.down(lifted)
