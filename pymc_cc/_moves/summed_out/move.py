"""Move the shared variables with the index summed out, then draw the index given them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_cc._fitting import Fit, fit_mixture, marginal_for
from pymc_cc._graph import VectorFunction
from pymc_cc._model import Marginal, Target
from pymc_cc._moves.chances import ChanceRecord
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._moves.refresh import RandomWalkRefresh, Refresh
from pymc_cc._moves.summed_out.beyond_ranges import move_elements
from pymc_cc._moves.summed_out.shared import GradientMoves, Jumps, Place
from pymc_cc._numerics import Array, Generator
from pymc_cc._results import DIVERGENT

# Effective shares of a fit's draws.
_POOR_SHARE = 0.15  # below this NUTS gives more for its cost than jumps do
_FAIR_SHARE = 0.3  # below this its tails need help
_NO_FUNNEL = 0.5  # this shows the data to have filled in any funnel
_HELPING_CHANCE = 0.1  # of NUTS, which uncompiled costs as much as hundreds of candidates
_MAX_WORK = 2e6  # for the candidates of one draw: a few milliseconds
_N_BESIDE_NUTS = 4  # candidates, which then serve to change modes
_FREE_WORK = 20_000  # operations that take less time than PyMC's own work on a draw


def has_hyperparameters(target: Target) -> bool:
    """Tell whether the shared variables may form a funnel."""
    names = target.space.names
    return any(target.graph.parents(name).intersection(names) for name in names)


def chance_of_nuts(marginal: Marginal, fit: Fit | None) -> float:
    """Say on what share of the draws the shared variables need their gradient."""
    if not marginal.dim:
        return 0.0
    if fit is None or marginal.target.context:
        return 1.0
    may_miss_a_neck = fit.nested is None and has_hyperparameters(marginal.target)
    if fit.quality.share < (_NO_FUNNEL if may_miss_a_neck else _POOR_SHARE):
        return 1.0
    return _HELPING_CHANCE if fit.quality.share < _FAIR_SHARE else 0.0


def _first_shape(marginal: Marginal, fit: Fit | None) -> Geometry:
    factor = np.ones(marginal.dim)
    if fit is not None and fit.is_plain:
        factor = fit.mixture.factor[0]
        if fit.n_modes > 1 or fit.flaw:
            factor = np.linalg.norm(factor, axis=1)  # its correlations may not hold elsewhere
    return Geometry(None, marginal.free, factor)


class SummedOutMove(Move):
    """Both stages together are one update of ``z`` and the index, so neither holds the other back.

    Where the sums are cut off, it is an update of the posterior within their ranges. Ordinary moves
    lead in and out of those.
    """

    def __init__(
        self,
        marginal: Marginal,
        fit: Fit | None,
        compiled: VectorFunction | None,
        n_candidates: int | None,
    ):
        self.marginal, self.target = marginal, marginal.target
        self.proposer = PriorProposer(self.target, self.target.drawable)
        self._walk, self._is_cut = RandomWalkRefresh(self.target), marginal.is_cut
        self._jumps = Jumps(marginal, fit) if fit else None
        self._gradient_moves = GradientMoves(_first_shape(marginal, fit), compiled)
        self._nuts_chance = chance_of_nuts(marginal, fit)
        self.n_candidates = n_candidates or self._enough_candidates(fit)
        self._place = Place(marginal.base)
        self._is_tuning = False

        self._record = ChanceRecord(self.target.index)
        if not self._is_cut:
            self.statistics, self.statistic_lengths = self._record.names, self._record.lengths
        if self._nuts_chance == 1:
            self.statistics += (DIVERGENT,)
        what = "in chains or trees" if marginal.forest.pair_terms else "independent"
        how = "by NUTS" if self._nuts_chance == 1 else f"with {self.n_candidates} proposal(s)"
        self.description = f"{self.target.index.size} elements, {what}, summed out and drawn back"
        if marginal.dim:
            self.description += f"; the rest moves {how}"

    def _enough_candidates(self, fit: Fit | None) -> int:
        if fit is None or self._nuts_chance == 1:
            return _N_BESIDE_NUTS
        cost = fit.cost(self.marginal)
        needed = min(0.8 / fit.quality.share**1.5, max(_MAX_WORK / cost, _N_BESIDE_NUTS))
        # After three offers from a good fit, a draw is as good as independent.
        return max(math.ceil(needed), min(1 + int(_FREE_WORK // cost), 3))

    def follow(self, nuts_options: Mapping[str, Any]) -> None:
        self._gradient_moves.nuts.follow(nuts_options)

    def context_changed(self) -> None:
        self._place = Place(self._place.z)
        if self._jumps is not None:
            self._jumps.forget()

    def _place_of(self, state: State) -> Place:
        return self._place if self._place.z is state.z else Place(state.z)

    def _draw_index(self, place: Place, rng: Generator) -> Array:
        return self.marginal.start + place.summed(self.marginal)[1].draw(rng)

    def advance(self, state: State, rng: Generator) -> tuple:
        marginal, gradient_moves = self.marginal, self._gradient_moves
        if self._is_cut:
            state.move_to(move_elements(marginal, state.m, state.z, rng), state.z)
            if not marginal.holds(state.m):
                self._walk(state, self, rng, False)
                return (False,) * len(self.statistics)
        place = self._place_of(state)
        if self._jumps is not None:
            place = self._jumps(place, self.n_candidates, rng)
        if self._nuts_chance and rng.random() < self._nuts_chance:
            place = gradient_moves(marginal, place, rng, self._is_tuning)
        self._place = place
        state.move_to(self._draw_index(place, rng), place.z)

        recorded: tuple = ()
        if self.statistic_lengths:
            recorded = self._record.statistics(place.summed(marginal)[1].chances)
        return (*recorded, gradient_moves.diverged) if self._nuts_chance == 1 else recorded

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        self._is_tuning = True
        if self.target.context and self._jumps is not None and iteration in REFIT_ITERATIONS:
            if self._is_cut and (ranged := marginal_for(self.target, self.marginal.forest, rng)):
                self.marginal = ranged
            fit = fit_mixture(self.marginal, rng, thorough=iteration > REFIT_ITERATIONS[0])
            self._jumps, self._place = Jumps(self.marginal, fit), Place(state.z)

    def finish_tuning(self) -> None:
        self._is_tuning = False

    def warm_start(self, state: State, rng: Generator) -> None:
        if self._jumps is not None:
            place = self._jumps(Place(state.z, -math.inf), 8, rng)
        else:
            place = Place(state.z + rng.uniform(-1, 1, len(state.z)))  # as PyMC starts its NUTS
        if place.summed(self.marginal)[0] > -math.inf:
            state.move_to(self._draw_index(place, rng), place.z)

    def possible_starts(self, state: State) -> Array:
        place = self._place_of(state)
        if place.summed(self.marginal)[0] == -math.inf:
            return state.m[None]
        return self._draw_index(place, np.random.default_rng(0))[None]

    def geometry(self, m: Array) -> Geometry:
        return self._gradient_moves.shape


class MarginalRefresh(Refresh):
    """The same move again: given the index, the shared variables could hardly move."""

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        move.advance(state, rng)
