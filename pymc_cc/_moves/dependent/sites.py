"""Moves that change one element of the index at a time. They assume nothing about the model."""

import numpy as np

from pymc_cc._fitting import fit_pseudo_prior
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.kernel import Geometry, State, pick, subset_move
from pymc_cc._moves.neighbourhoods import window
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._numerics import Array, Generator

_MAX_FITTED_VALUES = 8
_N_WANDERERS = 8


class Site:
    """The move of one element, with the coordinates that it acts on."""

    def __init__(self, target: Target, element: int, mask: Array):
        self.target, self.element, self.mask = target, element, mask & target.drawable
        self._proposers = [PriorProposer(target, self.mask)] * 3 if self.mask.any() else []

    def fitted(self, state: State, rng: Generator) -> "Site":
        """Return a copy with pseudo-priors fitted while all else stays at ``state``."""
        target, element = self.target, self.element
        if not self.mask.any() or target.index.counts[element] > _MAX_FITTED_VALUES:
            return self
        fits = {}
        for m in window(target.index, state.m, element, rng):
            if (free := self.mask & target.used(m)).any():
                posterior = Conditional(self.target, m, free, self.mask & ~free, state.z)
                fits[int(m[element])] = free, fit_pseudo_prior(posterior, rng, thorough=False)
        site = Site(self.target, element, self.mask)
        site._proposers[1:] = [PriorProposer(self.target, self.mask, element, fits)] * 4
        return site

    def advance(self, state: State, n_candidates: int, rng: Generator) -> None:
        """Choose at random among holding the coordinates and each way of drawing them."""
        members = window(self.target.index, state.m, self.element, rng)
        choice = rng.integers(len(self._proposers) + 1)
        if choice < len(self._proposers):
            subset_move(state, members, self._proposers[choice], n_candidates, rng)
        else:
            hold_move(state, members, self.target, rng)


def hold_move(state: State, members: Array, target: Target, rng: Generator) -> None:
    """Gibbs's move: draw the index among ``members``, given ``z``."""
    state.move_to(members[pick(target.log_density(members, state.z[None]), rng)], state.z)


def wander(state: State, target: Target, shape: Geometry, rng: Generator) -> None:
    """Move ``z`` under the same index, among candidates around a random centre near it.

    Any candidate was as likely as the current one to produce the others, so densities are weights.
    """
    if not (dim := int(shape.free.sum())):
        return
    size = np.exp(rng.uniform(-2, 0.7)) / np.sqrt(dim)
    steps = size * shape.colour(rng.standard_normal((_N_WANDERERS, dim)))
    z = np.tile(state.z, (_N_WANDERERS, 1))
    z[:, shape.free] += steps - steps[0]
    if chosen := pick(target.log_density(state.m[None], z), rng):
        state.move_to(state.m, z[chosen])


def swap_move(state: State, elements: Array, target: Target, rng: Generator) -> None:
    """Offer to exchange two elements' values, as between change points that are in no order."""
    if len(elements) > 1:
        pair, members = rng.choice(elements, 2, replace=False), np.stack([state.m, state.m])
        members[1, pair] = state.m[pair[::-1]]
        if target.index.allows(members).all() and state.m[pair[0]] != state.m[pair[1]]:
            hold_move(state, members, target, rng)
