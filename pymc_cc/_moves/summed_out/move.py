"""Collapsed Gibbs sampling (Liu, 1994), by ``pi(m, z) = pi(z) pi(m | z)``.

The shared variables ``z`` move under their marginal density, with the index summed out. The index
is then drawn from its conditional distribution.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_cc._fitting import Fit, fit_mixture, marginal_for
from pymc_cc._graph import VectorFunction
from pymc_cc._model import Marginal, Target
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State
from pymc_cc._moves.probabilities import ProbabilityRecord
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._moves.refresh import Refresh
from pymc_cc._moves.summed_out.shared import RENEWAL, GradientMoves, Jumps, Place
from pymc_cc._numerics import Array, Generator
from pymc_cc._results import DIVERGENT

# Thresholds on the relative ESS of a fit's draws.
_POOR_ESS = 0.15  # below this NUTS gives more for its cost than jumps do
_FAIR_ESS = 0.3  # below this its tails need help
_NO_FUNNEL = 0.5  # above this, the posterior is unlikely to have a funnel that the fit misses
_HELPING_PROBABILITY = 0.1  # of NUTS, which uncompiled costs as much as hundreds of candidates
_MAX_WORK = 2e6  # for the candidates of one draw: a few milliseconds
_N_BESIDE_NUTS = 4  # candidates, which then serve to change modes
_FREE_WORK = 20_000  # operations that take less time than PyMC's own work on a draw


def has_hyperparameters(target: Target) -> bool:
    """Tell whether the shared variables may form a funnel."""
    names = target.space.names
    return any(target.graph.parents(name).intersection(names) for name in names)


def probability_of_nuts(marginal: Marginal, fit: Fit | None) -> float:
    """Say on what share of the draws the shared variables need their gradient."""
    if not marginal.dim:
        return 0.0
    if fit is None or marginal.target.context:
        return 1.0
    may_miss_a_neck = fit.nested is None and has_hyperparameters(marginal.target)
    if fit.quality.share < (_NO_FUNNEL if may_miss_a_neck else _POOR_ESS):
        return 1.0
    return _HELPING_PROBABILITY if fit.quality.share < _FAIR_ESS else 0.0


def _first_shape(marginal: Marginal, fit: Fit | None) -> Geometry:
    factor = np.ones(marginal.dim)
    if fit is not None and fit.is_plain:
        factor = fit.mixture.factor[0]
        if fit.n_modes > 1 or fit.flaw:
            factor = np.linalg.norm(factor, axis=1)  # its correlations may not hold elsewhere
    return Geometry(None, marginal.free, factor)


class SummedOutMove(Move):
    """Both stages together are one update of ``z`` and the index, so neither holds the other back.

    Counts are drawn from among one value of each stratum, so they reach their whole support.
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
        self._is_exact = marginal.strata.is_exact
        self._jumps = Jumps(marginal, fit) if fit else None
        self._gradient_moves = GradientMoves(_first_shape(marginal, fit), compiled)
        self._nuts_probability = probability_of_nuts(marginal, fit)
        self.n_candidates = n_candidates or self._enough_candidates(fit)
        self._place: Place | None = None
        self._is_tuning = False

        self._record = ProbabilityRecord(self.target.index)
        if self._is_exact:
            self.statistics, self.statistic_lengths = self._record.names, self._record.lengths
        if self._nuts_probability == 1:
            self.statistics += (DIVERGENT,)
        what = "in chains or trees" if marginal.forest.pair_terms else "independent"
        how = "by NUTS" if self._nuts_probability == 1 else f"with {self.n_candidates} proposal(s)"
        self.description = f"{self.target.index.size} elements, {what}, summed out and drawn back"
        if marginal.dim:
            self.description += f"; the rest moves {how}"

    def _enough_candidates(self, fit: Fit | None) -> int:
        if fit is None or self._nuts_probability == 1:
            return _N_BESIDE_NUTS
        cost = fit.cost(self.marginal)
        needed = min(0.8 / fit.quality.share**1.5, max(_MAX_WORK / cost, _N_BESIDE_NUTS))
        # After three offers from a good fit, a draw is as good as independent.
        return max(math.ceil(needed), min(1 + int(_FREE_WORK // cost), 3))

    def follow(self, nuts_options: Mapping[str, Any]) -> None:
        self._gradient_moves.nuts.follow(nuts_options)

    def context_changed(self) -> None:
        self._place = None
        if self._jumps is not None:
            self._jumps.forget()

    def _place_of(self, state: State, rng: Generator) -> Place:
        if (place := self._place) is None or place.z is not state.z:
            return Place(state.z, m=state.m)
        renews = not self._is_exact and (not self.marginal.dim or rng.random() < RENEWAL)
        return Place(state.z, m=state.m) if renews else place

    def advance(self, state: State, rng: Generator) -> tuple:
        marginal, gradient_moves = self.marginal, self._gradient_moves
        place = self._place_of(state, rng)
        if self._jumps is not None:
            place = self._jumps(place, self.n_candidates, rng)
        if self._nuts_probability and rng.random() < self._nuts_probability:
            place = gradient_moves(marginal, place, rng, self._is_tuning)
        self._place, (m, given) = place, place.draw_index(marginal, rng)
        state.move_to(m, place.z)

        recorded = self._record.statistics(given.chances) if self.statistic_lengths else ()
        return (*recorded, gradient_moves.diverged) if self._nuts_probability == 1 else recorded

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        self._is_tuning = True
        if not (self.target.context and iteration in REFIT_ITERATIONS):
            return
        if not self._is_exact:
            marginal, suits = marginal_for(self.target, self.marginal.forest, rng)
            if marginal is not None and suits:
                self.marginal, self._place = marginal, None
        if self._jumps is not None:
            fit = fit_mixture(self.marginal, rng, thorough=iteration > REFIT_ITERATIONS[0])
            self._jumps, self._place = Jumps(self.marginal, fit), None

    def finish_tuning(self) -> None:
        self._is_tuning = False

    def warm_start(self, state: State, rng: Generator) -> None:
        if self._jumps is not None:
            place = self._jumps(Place(state.z, -math.inf), 8, rng)
        else:
            place = Place(state.z + rng.uniform(-1, 1, len(state.z)))  # as PyMC starts its NUTS
        if place.log_density(self.marginal, rng) > -math.inf:
            state.move_to(place.draw_index(self.marginal, rng)[0], place.z)

    def possible_starts(self, state: State) -> Array:
        place, rng = Place(state.z), np.random.default_rng(0)
        if place.log_density(self.marginal, rng) == -math.inf:
            return state.m[None]
        return place.draw_index(self.marginal, rng)[0][None]

    def geometry(self, m: Array) -> Geometry:
        return self._gradient_moves.shape


class MarginalRefresh(Refresh):
    """The same move again: given the index, the shared variables could hardly move."""

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        move.advance(state, rng)
