"""Jump between the modes of a vector index, which no change of one or two elements connects."""

import numpy as np
from scipy.special import softmax

from pymc_cc._model import Index
from pymc_cc._moves.kernel import Proposer, State, subset_move
from pymc_cc._numerics import Array, Generator, Shared

_MAX_MODES = 24  # a jump weighs every one of them
_NEGLIGIBLE = 12.0  # log mass below the best mode's; the masses are rough, so this is generous
_PLAUSIBLE = 5.0  # the same for a chain's start, where a light mode would raise false alarms
_USUAL_CHANCE, _LEAST_CHANCE = 0.5, 0.05  # of a jump in a draw; it costs as much as the rest of one
_CHANCE_BY_MASS = 20  # the usual chance is reached when modes with 2.5 % of the mass are cut off
_ENOUGH_ARRIVALS = 3  # fewer could be the pilot's way in from its start


def heaviest_distinct(m: Array, log_mass: Array) -> Array:
    """Return the positions of the settings that hold some mass, one for each, heaviest first."""
    order = np.argsort(-log_mass, kind="stable")
    order = order[log_mass[order] > log_mass.max() - _NEGLIGIBLE]
    return order[np.sort(np.unique(m[order], axis=0, return_index=True)[1])][:_MAX_MODES]


class ModeJumps(Shared):
    """Some modes, the heaviest first, each with a typical ``z``.

    A setting is its nearest mode plus an offset. The settings with the same offset form a subset
    that each of its members would have produced, so the kernel needs no correction on it.
    """

    def __init__(self, index: Index, m: Array, z: Array, log_mass: Array):
        self.index, self.m, self.z, self.log_mass = index, m, z, log_mass
        self.chance = _USUAL_CHANCE

    def nearest(self, m: Array) -> Array:
        """Return the position of each row's nearest mode."""
        return np.abs(m[:, None] - self.m).sum(-1).argmin(1)

    def members(self, m: Array) -> Array:
        """Return the settings that lie at the same offset as ``m`` from their own nearest mode."""
        index, moved = self.index, m - self.m[self.nearest(m[None])] + self.m
        moved = np.where(index.counts == 2, index.lower + (moved - index.lower) % 2, moved)
        own = self.nearest(moved) == np.arange(len(moved))
        return moved[own & index.allows(moved).all(1)]

    def economise(self, path: Array) -> None:
        """Jump less often if this path, made without jumps, connects the modes that matter."""
        nearest = self.nearest(path)
        arrivals = np.bincount(nearest[1:][np.diff(nearest) != 0], minlength=len(self.m))
        cut_off = np.minimum(arrivals[1:], arrivals[0]) < _ENOUGH_ARRIVALS
        at_stake = softmax(self.log_mass)[1:][cut_off].sum()
        self.chance = float(np.clip(_CHANCE_BY_MASS * at_stake, _LEAST_CHANCE, _USUAL_CHANCE))

    def advance(self, state: State, proposer: Proposer, n_candidates: int, rng: Generator) -> None:
        """Now and then, weigh all the modes against each other."""
        if len(self.m) > 1 and rng.random() < self.chance:
            subset_move(state, self.members(state.m), proposer, n_candidates, rng)

    def random_mode(self, rng: Generator) -> tuple[Array, Array]:
        """Pick a start. Chains from different modes disagree if the jumps fail, and R-hat tells."""
        position = rng.integers(np.count_nonzero(self.log_mass > self.log_mass[0] - _PLAUSIBLE))
        return self.m[position], self.z[position]
