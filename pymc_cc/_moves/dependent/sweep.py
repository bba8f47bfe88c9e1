"""The index move that visits the elements in turn, with no fitted pseudo-priors."""

import numpy as np

from pymc_cc._fitting import local_factor
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.dependent.index_modes import find_modes, random_setting
from pymc_cc._moves.dependent.mode_jumps import ModeJumps
from pymc_cc._moves.dependent.single_elements import swap_move
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State, gibbs_move, subset_move
from pymc_cc._moves.neighbourhoods import WINDOW, Neighbours, user_subset, window
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._numerics import Array, Generator


class SweepMove(Move):
    """A sweep over the elements with one proposer: the prior, or the current ``z`` held still."""

    proposer: PriorProposer

    def __init__(
        self,
        target: Target,
        from_prior: bool,
        n_candidates: int,
        neighbourhood: int | Neighbours | None,
    ):
        self.target, self.space = target, target.space
        self.n_candidates, self.neighbourhood = n_candidates, neighbourhood
        self.proposer = PriorProposer(target, np.full(self.space.dim, from_prior))
        self.description = f"one element at a time, among at most {2 * WINDOW} of its values"
        self._shape: Geometry | None = None
        # Gibbs's sampler is a baseline, so it gets no help in changing modes.
        self._explores = from_prior and self.target.index.size > 1
        self._elements = np.arange(self.target.index.size)
        self._jumps: ModeJumps | None = None

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        index = self.target.index
        if callable(self.neighbourhood):
            members, chances = user_subset(index, state.m, self.neighbourhood, rng)
            subset_move(state, members, self.proposer, self.n_candidates, rng, chances)
            return ()
        for element in rng.permutation(index.size):
            members = window(index, state.m, element, rng, self.neighbourhood)
            if self.proposer.mask.any():
                subset_move(state, members, self.proposer, self.n_candidates, rng)
            else:
                gibbs_move(state, members, self.target, rng)
        if self._explores:
            swap_move(state, self._elements, self.target, rng)
        if self._jumps is not None:
            self._jumps.advance(state, self.proposer, self.n_candidates, rng)
        return ()

    def choose_start(self, state: State, rng: Generator) -> None:
        if self._explores:
            state.move_to(random_setting(self.target, state, rng), state.z)

    def _shape_at(self, m: Array, z: Array) -> Geometry:
        free = np.ones(self.space.dim, bool)
        return Geometry(None, free, local_factor(Conditional(self.target, m, free, ~free, z)))

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self._shape is not None and iteration in REFIT_ITERATIONS:
            self._shape = self._shape_at(state.m, state.z)
        searches = REFIT_ITERATIONS if self.target.context else REFIT_ITERATIONS[:1]
        if self._explores and iteration in searches:
            found = find_modes(self.target, self._elements, state, rng)
            self._jumps = found.jumps if found else None

    def geometry(self, m: Array) -> Geometry:
        self._shape = self._shape or self._shape_at(m, self.space.initial)
        return self._shape
