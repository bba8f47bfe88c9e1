"""Chromatic Gibbs sampling (Gonzalez, Low, Gretton and Guestrin, 2011).

The factor graph is coloured so that no term reads two elements of one colour. Then
``pi(m_C | rest) = prod(pi(m_i | rest) for i in C)`` for each colour ``C``, and one evaluation of
the model weighs a value for all of its elements.
"""

import numpy as np

from pymc_cc._graph import NO_LABEL
from pymc_cc._model import GroupedTarget, Target, index_labels
from pymc_cc._moves.dependent.factor_graph import FactorGraph
from pymc_cc._numerics import Generator

_MAX_COLOURS = 24  # each costs an evaluation for every value
_LEAST_PER_COLOUR = 3  # elements on average; with fewer, visiting them in turn is as fast


def find_colours(target: Target, factor_graph: FactorGraph, rng: Generator) -> list[GroupedTarget]:
    """Return each colour's terms. There are none if the colours are too many, or fail a check."""
    index, n_colours = target.index, factor_graph.colours.max() + 1
    if n_colours > min(_MAX_COLOURS, index.size // _LEAST_PER_COLOUR):
        return []
    colours, no_owners = [], np.full(target.space.dim, NO_LABEL)
    for colour in range(n_colours):
        elements = np.flatnonzero(factor_graph.colours == colour)
        labels = np.full(index.size, NO_LABEL)
        labels[elements] = np.arange(len(elements))
        if (terms := factor_graph.parts.labelled(index_labels(index, labels))) is None:
            return []
        colours.append(GroupedTarget(target, terms, elements, no_owners, factor_graph.function))
    return colours if all(colour.adds_up(rng) for colour in colours) else []
