"""Move the shared variables with the index summed out, then draw the index given them."""

import math

import numpy as np

from pymc_cc._fitting import Fit, marginal_for
from pymc_cc._model import Marginal
from pymc_cc._moves.chances import ChanceRecord
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._moves.refresh import RandomWalkRefresh, Refresh
from pymc_cc._moves.summed_out.fit import fit_marginal
from pymc_cc._moves.summed_out.shared import Place, SharedMoves
from pymc_cc._moves.summed_out.slope import compiled_slope
from pymc_cc._numerics import Array, Generator

_FAIR_SHARE = 0.3  # effective share of a fit's draws below which its tails need help
_HELPING_CHANCE = 0.2  # of a Hamiltonian move, where jumps still do most of the work
_N_COMPILED_GLIDES = 3  # together they take about as long as a draw of PyMC's NUTS
_MAX_CANDIDATES = 24  # one Hamiltonian move costs about as much
_FREE_WORK = 20_000  # operations that take less time than PyMC's own work on a draw
_STRAY_CHANCE = 0.1  # of offering values beyond the ranges, which hold all but 0.1% of the mass
_LONGEST_STRAY = 64


class SummedOutMove(Move):
    """Both stages together are one update of ``z`` and the index, so neither holds the other back.

    Where the sums are cut off, it is an update of the posterior within their ranges. Ordinary moves
    lead in and out of those.
    """

    def __init__(self, marginal: Marginal, fit: Fit, n_candidates: int | None):
        self.target = target = marginal.target
        self.proposer = PriorProposer(target, target.drawable)
        self._asked_candidates, self._walk = n_candidates, RandomWalkRefresh(target)
        self._is_cut = bool((marginal.width < target.index.counts).any())
        self._record = ChanceRecord(target.index)
        if not self._is_cut:
            self.statistics, self.statistic_lengths = self._record.names, self._record.lengths
        self._use(marginal, fit)
        if self._glide_chance == 1 and marginal.is_differentiable():
            self.shared.slope = compiled_slope(marginal, fit.mixture.location[:2])
        what = "in chains or trees" if marginal.forest.pair_terms else "independent"
        how = (
            "by gradients" if self._glide_chance == 1 else f"with {self.n_candidates} candidate(s)"
        )
        self.description = f"{target.index.size} elements, {what}, summed out and drawn back"
        if marginal.dim:
            self.description += f"; the rest moves {how}"

    def _use(self, marginal: Marginal, fit: Fit) -> None:
        self.marginal, self.shared = marginal, SharedMoves(marginal, fit)
        self._place: Place | None = None
        share = fit.quality.share
        needed = math.ceil(0.8 / max(share, 0.01) ** 1.5)
        # After three offers from a good fit, a draw is as good as independent.
        usual = max(needed, min(1 + _FREE_WORK // marginal.cost, 3))
        self._glide_chance = 0.0 if share >= _FAIR_SHARE else _HELPING_CHANCE
        if marginal.dim and (needed > _MAX_CANDIDATES or self.target.context):
            # A few jumps remain, to change modes.
            usual, self._glide_chance = 4, 1.0
        self.n_candidates = self._asked_candidates or usual

    def context_changed(self) -> None:
        self._place = None
        self.shared.forget()

    def _place_of(self, state: State) -> Place:
        if self._place is None or self._place.z is not state.z:
            self._place = self.shared.place(state.z)
        return self._place

    def _draw_back(self, state: State, place: Place, rng: Generator) -> None:
        self._place = place
        state.move_to(self.marginal.start + place.given.draw(rng), place.z)

    def _stray(self, state: State, rng: Generator) -> None:
        """Make a symmetric Metropolis move of each element, which can reach any value.

        Of tied elements only every other one moves.
        """
        index, forest = self.target.index, self.marginal.forest
        strides = (_LONGEST_STRAY ** (rng.random(index.size) ** 2)).astype(np.int64)
        if forest.pair_terms:
            strides *= forest.is_odd == (rng.random() < 0.5)
        offered = state.m + strides * rng.choice([-1, 1], index.size)
        both = np.stack([state.m, np.where(index.allows(offered), offered, state.m)])
        old, new = self.marginal.by_element(both, state.z[None])
        accepted = new - old > -rng.standard_exponential(index.size)
        state.move_to(np.where(accepted, both[1], state.m), state.z)

    def advance(self, state: State, rng: Generator) -> tuple:
        if self._is_cut:
            if rng.random() < _STRAY_CHANCE:
                self._stray(state, rng)
            if not self.marginal.holds(state.m):
                self._walk(state, self, rng, False)
                return ()
        place = self._place_of(state)
        if self.marginal.dim:
            place = self.shared.jump(place, self.n_candidates, rng)
        if self._glide_chance and rng.random() < self._glide_chance:
            for _ in range(1 if self.shared.slope is None else _N_COMPILED_GLIDES):
                place = self.shared.glide(place, rng)
        self._draw_back(state, place, rng)
        return self._record.statistics(place.given.chances) if self.statistics else ()

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        self.shared.learn(state.z, iteration)
        if self.target.context and self.marginal.dim and iteration in REFIT_ITERATIONS:
            marginal = marginal_for(self.target, self.marginal.forest, rng) or self.marginal
            thorough = iteration > REFIT_ITERATIONS[0]
            slope = self.shared.slope
            self._use(marginal, fit_marginal(marginal, rng, thorough, lambda: None))
            self.shared.slope = slope

    def warm_start(self, state: State, rng: Generator) -> None:
        nowhere = self._place_of(state)._replace(log_weight=-math.inf)
        place = self.shared.jump(nowhere, 8, rng) if self.marginal.dim else nowhere
        if place.log_weight > -math.inf:
            self._draw_back(state, place, rng)

    def possible_starts(self, state: State) -> Array:
        place = self._place_of(state)
        if place.log_density == -math.inf:
            return state.m[None]
        return (self.marginal.start + place.given.draw(np.random.default_rng(0)))[None]

    def geometry(self, m: Array) -> Geometry:
        return Geometry(None, self.marginal.free, self.shared.factors[0])


class MarginalRefresh(Refresh):
    """The same move again: given the index, the shared variables could hardly move."""

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        move.advance(state, rng)
