"""Moves that change one element of the index at a time. They assume nothing about the model."""

import numpy as np

from pymc_cc._base import Array, Shared
from pymc_cc._density import Conditional, Density
from pymc_cc._fitting import fit_pseudo_prior
from pymc_cc._kernel import REFIT_ITERATIONS, Generator, Geometry, Move, State, pick, subset_move
from pymc_cc._laplace import local_factor
from pymc_cc._neighbourhoods import WINDOW, Neighbours, user_subset, window
from pymc_cc._proposers import PriorProposer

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


class SweepMove(Move):
    """A sweep over the elements with one proposer: the prior, or the current ``z`` held still."""

    proposer: PriorProposer

    def __init__(
        self,
        density: Density,
        from_prior: bool,
        n_candidates: int,
        neighbourhood: int | Neighbours | None,
    ):
        self.density, self.space = density, density.space
        self.n_candidates, self.neighbourhood = n_candidates, neighbourhood
        self.proposer = PriorProposer(density, np.full(self.space.dim, from_prior))
        self.description = f"one element at a time, among at most {2 * WINDOW} of its values"
        self._shape: Geometry | None = None

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        index = self.space.index
        if callable(self.neighbourhood):
            members, chances = user_subset(index, state.m, self.neighbourhood, rng)
            subset_move(state, members, self.proposer, self.n_candidates, rng, chances)
            return ()
        for element in rng.permutation(index.size):
            members = window(index, state.m, element, rng, self.neighbourhood)
            if self.proposer.mask.any():
                subset_move(state, members, self.proposer, self.n_candidates, rng)
            else:
                hold_move(state, members, self.density, rng)
        return ()

    def _shape_at(self, m: Array, z: Array) -> Geometry:
        free = np.ones(self.space.dim, bool)
        return Geometry(None, free, local_factor(Conditional(self.density, m, free, ~free, z)))

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self._shape is not None and iteration in REFIT_ITERATIONS:
            self._shape = self._shape_at(state.m, state.z)

    def geometry(self, m: Array) -> Geometry:
        self._shape = self._shape or self._shape_at(m, self.space.initial)
        return self._shape
