"""The index move that works for any model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.dependent.colouring import find_colours
from pymc_cc._moves.dependent.counts import CountMove
from pymc_cc._moves.dependent.dragging import Dragging
from pymc_cc._moves.dependent.factor_graph import find_factor_graph
from pymc_cc._moves.dependent.factors import find_factors
from pymc_cc._moves.dependent.far_values import FarValues
from pymc_cc._moves.dependent.modes import IndexModes
from pymc_cc._moves.dependent.owners import Owners
from pymc_cc._moves.dependent.parameters import ParameterMove
from pymc_cc._moves.dependent.pseudo_priors import OwnedPseudoPriors
from pymc_cc._moves.dependent.swaps import Swaps
from pymc_cc._moves.dependent.sweep import Sweep
from pymc_cc._moves.index_search import find_index_modes, random_setting
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, Proposer, State, subset_move
from pymc_cc._moves.neighbourhoods import user_subset
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._moves.request import Request, Source
from pymc_cc._moves.subsets.table import TableProposer
from pymc_cc._numerics import Array, Generator

_REFITS = (1, 4, 12, 30, 80, 200, 400, 800)  # tuning iterations
_N_CANDIDATES = 3  # for each value, where there are fits to learn
# The shares of the sweeps. The prior covers what a fit has missed, and holding always works.
_PRIOR_SHARE, _HELD_SHARE = 0.1, 0.1
_TABLE_PROBABILITY = 0.98  # the other sweeps reach whatever a wrong table would rule out
_JUMP_PROBABILITY = (
    0.5  # of a jump between modes, and of swaps; each costs about as much as a sweep
)
_RARE_PROBABILITY = 0.1  # of swaps, beside a sweep by colours or tables, which costs far less


class DependentMove(Move):
    """A sweep over the elements, swaps, jumps between modes, and moves of ``z`` and of counts.

    Without fitted pseudo-priors, ``z`` only jumps with the elements or is held. Gibbs's sampler is
    a baseline, so it gets nothing but the sweep.
    """

    def __init__(self, target: Target, request: Request):
        self.target, self.source, index, rng = target, request.source, target.index, request.rng
        self.n_candidates = request.candidates or 1
        if self._is_fitted:
            # A fit learns by comparing two candidates at least.
            self.n_candidates = max(request.candidates or _N_CANDIDATES, 2)
        self.proposer = PriorProposer(target, target.drawable & (self.source is not Source.HELD))
        self._neighbours = request.neighbourhood if callable(request.neighbourhood) else None
        width = None if callable(request.neighbourhood) else request.neighbourhood
        self._owners = Owners(target)
        self._pseudo_priors = OwnedPseudoPriors(target, self._owners, self._is_fitted, rng)
        factor_graph = None if self._neighbours else find_factor_graph(target, rng)
        colours = find_colours(target, factor_graph, rng) if factor_graph else []
        self._dragging: Dragging | None = None
        if factor_graph and self._is_fitted and not (width or len(self._owners.owned)):
            factors = find_factors(target, factor_graph, rng)
            self._dragging = Dragging(target, factors) if factors else None
        moves_shared = self.source is Source.PRIOR and target.space.dim > 0
        self._sweep = Sweep(
            target, self._pseudo_priors, colours, self.n_candidates, width, moves_shared
        )
        self._parameters = ParameterMove(target, self._pseudo_priors)
        self._counts: CountMove | None = None
        if self._is_fitted:
            self._counts = CountMove.of(target, ~self._pseudo_priors.has_fit)
        has_far_parts = self._is_fitted and index.may_have_far_parts.any() and not self._neighbours
        self._far_values = FarValues(target, rng) if has_far_parts else None
        self._explores = self.source is not Source.HELD and index.size > 1 and not self._neighbours
        self._swaps = Swaps(target, self._owners)
        self._swap_probability = self._explores * (
            _RARE_PROBABILITY if colours or self._dragging else _JUMP_PROBABILITY
        )
        self._modes: IndexModes | None = None
        start = State(index.initial, target.space.initial)
        self._parameters.fit(start)
        if self._explores and not target.context:
            self._search(start, rng, request.progress)
        self.description = "its elements in turn"
        if self._dragging:
            self.description = "its elements in turn, under tables of their terms"
        elif colours:
            self.description = f"its elements in {len(colours)} independent sets"

    @property
    def _is_fitted(self) -> bool:
        return self.source is Source.FITTED

    def _search(
        self, state: State, rng: Generator, report: Callable[[], None] = lambda: None
    ) -> None:
        found = find_index_modes(self.target, state, rng, report)
        self._modes = IndexModes(self.target.index, *found) if found else None

    def follow(self, nuts_options: Mapping[str, Any]) -> None:
        self._parameters.trajectories.follow(nuts_options)
        if self._counts is not None:
            self._counts.trajectories.follow(nuts_options)

    def _source_for_a_sweep(self, rng: Generator) -> Source:
        if not self._is_fitted:
            return self.source if self.target.space.dim else Source.HELD
        level = rng.random()
        if level < _HELD_SHARE or not len(self._owners.owned):
            return Source.HELD
        return Source.PRIOR if level < _HELD_SHARE + _PRIOR_SHARE else Source.FITTED

    def _jump_between_modes(self, modes: IndexModes, state: State, rng: Generator) -> None:
        proposer: Proposer = self.proposer
        if self._is_fitted:
            proposer = TableProposer(self.target, modes.table)
        subset_move(state, modes.members(state.m), proposer, self.n_candidates, rng)

    def advance(self, state: State, rng: Generator) -> tuple[()]:
        self._pseudo_priors.forget()
        source = self._source_for_a_sweep(rng)
        if self._neighbours:
            members, probabilities = user_subset(self.target.index, state.m, self._neighbours, rng)
            self._sweep.among(state, members, source, rng, probabilities)
        elif self._dragging and rng.random() < _TABLE_PROBABILITY:
            self._dragging.run(state, rng)
        else:
            self._sweep.run(state, source, rng)
        if self._far_values is not None:
            self._far_values.run(state, rng)
        if rng.random() < self._swap_probability:
            self._swaps.run(state, rng)
        if self._modes and len(self._modes.table.m) > 1 and rng.random() < _JUMP_PROBABILITY:
            self._jump_between_modes(self._modes, state, rng)
        if self._is_fitted and self.target.space.dim:
            self._parameters.run(state, rng)
        if self._counts is not None:
            self._counts.run(state, rng)
        return ()

    def _learn_continuous_moves(self, state: State, refits: bool) -> None:
        self._parameters.learn()
        if refits:
            self._parameters.fit(state)
        if self._counts is not None:
            self._counts.learn()
            if refits:
                self._counts.fit(state)
        if self._dragging is not None and self.target.space.dim:
            self._dragging.learn(state)
            if refits:
                self._dragging.fit(self._parameters.spread)

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        self._pseudo_priors.learn(iteration)
        self._learn_continuous_moves(state, iteration in _REFITS)
        if self._far_values is not None and iteration in _REFITS:
            self._far_values.fit(state, rng)
        self._sweep.learn()
        self._swaps.learn()
        if self._explores and self.target.context and iteration == REFIT_ITERATIONS[1]:
            self._search(state, rng)

    def warm_start(self, state: State, rng: Generator) -> None:
        if self._is_fitted:
            state.move_to(state.m, self._parameters.fit(state))

    def choose_start(self, state: State, rng: Generator) -> None:
        if self._modes:
            m, z = self._modes.random_mode(rng)
            if self.target.log_density(m[None], z[None])[0] > -np.inf:
                state.move_to(m, z)
        elif self._explores and not len(self._owners.owned):
            # With hundreds of slabs switched on at random, a chain would be slow to find its way.
            state.move_to(random_setting(self.target, state, rng), state.z)
        self.warm_start(state, rng)

    def geometry(self, m: Array) -> Geometry:
        return self._parameters.geometry(m)
