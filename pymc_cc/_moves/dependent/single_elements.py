"""Moves that change one element of the index at a time. They assume nothing about the model."""

import numpy as np

from pymc_cc._fitting import fit_pseudo_prior
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.kernel import Geometry, State, gibbs_move, pick, subset_move
from pymc_cc._moves.neighbourhoods import window
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._numerics import Array, Generator

_MAX_FITTED_VALUES = 8  # each needs a fit of its own, at every refit
_N_TRIES = 8  # a batch of this size costs little more than one candidate
_HOLD_CHANCE = 0.2  # holding the coordinates always works, if slowly, so it is never given up
_FITTED_SHARE = 0.8  # of the draws; the prior covers what a fit has missed


class ElementMove:
    """The move of one element, with the coordinates that it acts on."""

    def __init__(self, target: Target, element: int, mask: Array):
        self.target, self.element, self.mask = target, element, mask & target.drawable
        self._from_prior = PriorProposer(target, self.mask)
        self._from_fits: PriorProposer | None = None

    def fitted(self, state: State, rng: Generator) -> "ElementMove":
        """Return a copy with pseudo-priors fitted while all else stays at ``state``."""
        target, element = self.target, self.element
        if not self.mask.any() or target.index.counts[element] > _MAX_FITTED_VALUES:
            return self
        fits = {}
        for m in window(target.index, state.m, element, rng):
            if (free := self.mask & target.used(m)).any():
                posterior = Conditional(self.target, m, free, self.mask & ~free, state.z)
                fits[int(m[element])] = free, fit_pseudo_prior(posterior, rng, thorough=False)
        move = ElementMove(self.target, element, self.mask)
        move._from_fits = PriorProposer(self.target, self.mask, element, fits)
        return move

    def advance(self, state: State, n_candidates: int, rng: Generator) -> None:
        """Choose at random among holding the coordinates and each way of drawing them."""
        members = window(self.target.index, state.m, self.element, rng)
        if not self.mask.any() or rng.random() < _HOLD_CHANCE:
            gibbs_move(state, members, self.target, rng)
        elif self._from_fits is not None and rng.random() < _FITTED_SHARE:
            subset_move(state, members, self._from_fits, n_candidates, rng)
        else:
            subset_move(state, members, self._from_prior, n_candidates, rng)


def multiple_try_move(state: State, target: Target, shape: Geometry, rng: Generator) -> None:
    """Move ``z`` under the same index, among candidates around a random centre near it.

    Any candidate was as likely as the current one to produce the others, so densities are weights.
    """
    if not (dim := int(shape.free.sum())):
        return
    # The shape is rough, so the step's size varies from a seventh to twice what suits it.
    size = np.exp(rng.uniform(-2, 0.7)) / np.sqrt(dim)
    steps = size * shape.colour(rng.standard_normal((_N_TRIES, dim)))
    z = np.tile(state.z, (_N_TRIES, 1))
    z[:, shape.free] += steps - steps[0]
    if chosen := pick(target.log_density(state.m[None], z), rng):
        state.move_to(state.m, z[chosen])


def swap_move(state: State, elements: Array, target: Target, rng: Generator) -> None:
    """Offer to exchange two elements' values, as between change points that are in no order."""
    if len(elements) > 1:
        pair, members = rng.choice(elements, 2, replace=False), np.stack([state.m, state.m])
        members[1, pair] = state.m[pair[::-1]]
        if target.index.allows(members).all() and state.m[pair[0]] != state.m[pair[1]]:
            gibbs_move(state, members, target, rng)
