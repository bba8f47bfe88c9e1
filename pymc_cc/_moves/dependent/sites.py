"""Moves that change one element of the index at a time. They assume nothing about the model."""

import numpy as np

from pymc_cc._fitting import fit_pseudo_prior
from pymc_cc._model import Conditional, Density
from pymc_cc._moves.kernel import Generator, Geometry, State, pick, subset_move
from pymc_cc._moves.neighbourhoods import window
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._numerics import Array, Shared

_MAX_FITTED_VALUES = 8
_N_WANDERERS = 8


class Site(Shared):
    """The move of one element, with the coordinates that it acts on."""

    def __init__(self, density: Density, element: int, mask: Array):
        self.density, self.element, self.mask = density, element, mask & density.space.drawable
        self._proposers = [PriorProposer(density, self.mask)] * 3 if self.mask.any() else []

    def fitted(self, state: State, rng: Generator) -> "Site":
        """Return a copy with pseudo-priors fitted while all else stays at ``state``."""
        space, element = self.density.space, self.element
        if not self.mask.any() or space.index.counts[element] > _MAX_FITTED_VALUES:
            return self
        fits = {}
        for m in window(space.index, state.m, element, rng):
            if (free := self.mask & space.used(m)).any():
                target = Conditional(self.density, m, free, self.mask & ~free, state.z)
                fits[int(m[element])] = free, fit_pseudo_prior(target, rng, thorough=False)
        site = Site(self.density, element, self.mask)
        site._proposers[1:] = [PriorProposer(self.density, self.mask, element, fits)] * 4
        return site

    def advance(self, state: State, n_candidates: int, rng: Generator) -> None:
        """Choose at random among holding the coordinates and each way of drawing them."""
        members = window(self.density.space.index, state.m, self.element, rng)
        choice = rng.integers(len(self._proposers) + 1)
        if choice < len(self._proposers):
            subset_move(state, members, self._proposers[choice], n_candidates, rng)
        else:
            hold_move(state, members, self.density, rng)


def hold_move(state: State, members: Array, density: Density, rng: Generator) -> None:
    """Gibbs's move: draw the index among ``members``, given ``z``."""
    state.move_to(members[pick(density(members, state.z[None]), rng)], state.z)


def wander(state: State, density: Density, shape: Geometry, rng: Generator) -> None:
    """Move ``z`` under the same index, among candidates around a random centre near it.

    Any candidate was as likely as the current one to produce the others, so densities are weights.
    """
    if not (dim := int(shape.free.sum())):
        return
    size = np.exp(rng.uniform(-2, 0.7)) / np.sqrt(dim)
    steps = size * shape.colour(rng.standard_normal((_N_WANDERERS, dim)))
    z = np.tile(state.z, (_N_WANDERERS, 1))
    z[:, shape.free] += steps - steps[0]
    if chosen := pick(density(state.m[None], z), rng):
        state.move_to(state.m, z[chosen])


def swap_move(state: State, elements: Array, density: Density, rng: Generator) -> None:
    """Offer to exchange two elements' values, as between change points that are in no order."""
    if len(elements) > 1:
        pair, members = rng.choice(elements, 2, replace=False), np.stack([state.m, state.m])
        members[1, pair] = state.m[pair[::-1]]
        if density.space.index.allows(members).all() and state.m[pair[0]] != state.m[pair[1]]:
            hold_move(state, members, density, rng)
