"""Weigh at once the elements of one colour, which share no term, as on a chessboard.

They are independent given the rest, and one evaluation serves them all.
"""

import numpy as np

from pymc_cc._graph import NO_LABEL
from pymc_cc._model import GroupSum, Target, index_labels, reaches_one_at_most
from pymc_cc._moves.dependent.ties import Ties
from pymc_cc._numerics import Array, Generator, Shared, zero_where_undefined

_MAX_COLOURS = 24  # each costs an evaluation for every value
_LEAST_PER_COLOUR = 3  # elements on average; with fewer, visiting them in turn is as fast


class Colouring(Shared):
    """The elements of each colour, and the part of the log density that each of them changes."""

    def __init__(self, ties: Ties, classes: list[Array], sums: list[GroupSum]):
        self._ties, self.classes, self._sums = ties, classes, sums

    @np.errstate(invalid="ignore")
    def log_weights(self, target: Target, colour: int, m: Array, z: Array) -> Array:
        """Return a column for each element of a colour. The rows of ``m`` differ only in those."""
        return zero_where_undefined(self._sums[colour](self._ties.terms(target, m, z[None])))

    @np.errstate(invalid="ignore")
    def adds_up(self, target: Target, rng: Generator) -> bool:
        """Check the proof: changing many elements at once must have the sum of their effects."""
        index, z = target.index, target.space.initial + rng.normal(0, 0.1, target.space.dim)
        others = index.initial + np.where(index.allows(index.initial + 1), 1, -1)
        others = np.where(index.allows(others), others, index.initial)
        for colour, elements in enumerate(self.classes):
            m = np.tile(index.initial, (2, 1))
            m[1, elements] = others[elements]
            (effects,) = np.diff(self.log_weights(target, colour, m, z), axis=0)
            kept = np.isfinite(effects) & (rng.random(len(elements)) < 0.7)
            m[1, elements[~kept]] = m[0, elements[~kept]]
            before, after = target.log_density(m, z[None])
            if before > -np.inf and not np.isclose(after, before + effects[kept].sum(), 1e-7, 1e-5):
                return False
        return True


def find_colouring(target: Target, ties: Ties, rng: Generator) -> Colouring | None:
    """Return a proven colouring, or None if the elements are tied too closely to gain by one."""
    index, colours = target.index, ties.colours
    if colours.max() >= min(_MAX_COLOURS, index.size // _LEAST_PER_COLOUR):
        return None
    classes, sums = [np.flatnonzero(colours == x) for x in range(colours.max() + 1)], []
    for elements in classes:
        labels = np.full(index.size, NO_LABEL)
        labels[elements] = np.arange(len(elements))
        reaches = ties.parts.reach(index_labels(index, labels))
        if reaches is None or not reaches_one_at_most(reaches):
            return None
        sums.append(GroupSum(np.concatenate([x.highest for x in reaches]), len(elements)))
    colouring = Colouring(ties, classes, sums)
    return colouring if colouring.adds_up(target, rng) else None
