"""Weigh at once the elements of one colour, which share no term, as on a chessboard.

They are independent given the rest, and one evaluation serves them all.
"""

import numpy as np

from pymc_cc._graph import NO_LABEL
from pymc_cc._model import GroupedTarget, Target, index_labels
from pymc_cc._moves.dependent.ties import Ties
from pymc_cc._numerics import Generator

_MAX_COLOURS = 24  # each costs an evaluation for every value
_LEAST_PER_COLOUR = 3  # elements on average; with fewer, visiting them in turn is as fast


def find_colours(target: Target, ties: Ties, rng: Generator) -> list[GroupedTarget]:
    """Return the proven colours, or none if the elements are tied too closely to gain by them."""
    index, n_colours = target.index, ties.colours.max() + 1
    if n_colours > min(_MAX_COLOURS, index.size // _LEAST_PER_COLOUR):
        return []
    colours, no_owners = [], np.full(target.space.dim, NO_LABEL)
    for colour in range(n_colours):
        elements = np.flatnonzero(ties.colours == colour)
        labels = np.full(index.size, NO_LABEL)
        labels[elements] = np.arange(len(elements))
        if (terms := ties.parts.labelled(index_labels(index, labels))) is None:
            return []
        colours.append(GroupedTarget(target, terms, elements, no_owners, ties.function))
    return colours if all(colour.adds_up(rng) for colour in colours) else []
