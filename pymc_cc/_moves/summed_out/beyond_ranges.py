"""Lead a chain in and out of the ranges over which counts are summed, so that none is truncated."""

import numpy as np

from pymc_cc._model import Marginal
from pymc_cc._numerics import Array, Generator

_CHANCE = 0.1  # the ranges hold all but 0.1% of the mass, so the move is seldom needed
_LONGEST_STRIDE = 64


def move_elements(marginal: Marginal, m: Array, z: Array, rng: Generator) -> Array:
    """Now and then, make a symmetric Metropolis move of each element, which can reach any value.

    Of tied elements only every other one moves.
    """
    if rng.random() >= _CHANCE:
        return m
    index, forest = marginal.target.index, marginal.forest
    strides = (_LONGEST_STRIDE ** (rng.random(index.size) ** 2)).astype(np.int64)
    if forest.pair_terms:
        strides *= forest.is_odd == (rng.random() < 0.5)
    offered = m + strides * rng.choice([-1, 1], index.size)
    both = np.stack([m, np.where(index.allows(offered), offered, m)])
    old, new = marginal.by_element(both, z[None])
    return np.where(new - old > -rng.standard_exponential(index.size), both[1], m)
