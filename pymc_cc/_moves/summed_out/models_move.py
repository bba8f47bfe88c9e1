"""Carlin and Chib's move among models whose latent states are summed out, and then drawn back."""

import math

import numpy as np

from pymc_cc._fitting import Fit, PseudoPrior
from pymc_cc._model import Conditional, Marginal, Target
from pymc_cc._moves.chances import ChanceRecord
from pymc_cc._moves.kernel import Geometry, Move, State
from pymc_cc._moves.proposers import ByValueProposer, PriorProposer
from pymc_cc._moves.refresh import RandomWalkRefresh
from pymc_cc._moves.small_index.move import AllValuesMove, choose_candidates, spread_of
from pymc_cc._moves.summed_out.beyond_ranges import move_elements
from pymc_cc._numerics import Array, Generator
from pymc_cc._results import weight_statistics


class _SummedFit(PseudoPrior):
    """A fit that weighs by the marginal density, whichever posterior it is asked about."""

    def __init__(self, fit: Fit, marginal: Marginal):
        self.fit, self.marginal = fit, marginal

    def draw(self, rng: Generator, n: int) -> tuple[Array, Array]:
        return self.fit.draw(rng, n)

    def log_density(self, x: Array) -> Array:
        return self.fit.log_density(x)

    def candidates(self, posterior: Conditional, rng: Generator, n: int) -> tuple[Array, Array]:
        return self.fit.candidates(self.marginal, rng, n)

    def log_weights(self, posterior: Conditional, x: Array, rng: Generator) -> Array:
        return self.fit.log_weights(self.marginal, x, rng)


class ModelsMove(Move):
    """``posteriors`` give each model's setting and the coordinates that its marginal covers."""

    def __init__(
        self,
        target: Target,
        posteriors: list[Conditional],
        marginals: list[Marginal],
        fits: list[Fit],
        n_candidates: int | None,
    ):
        self.target, self._marginals, self._fits = target, marginals, fits
        self.proposer = PriorProposer(target, target.drawable)
        self.n_candidates = n_candidates or choose_candidates(fits, marginals)
        proposer = ByValueProposer(posteriors, list(map(_SummedFit, fits, marginals)))
        self._among_models = AllValuesMove(posteriors, proposer, self.n_candidates)
        index, models = target.index, posteriors[0].target.index
        self._is_model = np.repeat(
            [p.name in models.names for p in index.parameters], [p.size for p in index.parameters]
        )
        self._model_state = State(models.initial, target.space.initial)
        self._walk, self._is_cut = RandomWalkRefresh(target), any(x.is_cut for x in marginals)

        places = [models.slices.get(name, slice(0)) for name in index.names]
        settings = [[x.m[0, place].tolist() for place in places] for x in posteriors]
        self.statistics, self.weighed = weight_statistics(settings, exact=True), models.names
        self._record = ChanceRecord(index)
        if not self._is_cut:
            self.statistics += self._record.names
            self.statistic_lengths = self._record.lengths
        self.description = (
            f"all {len(posteriors)} values of '{models.label}', {self.n_candidates} proposal(s) "
            f"for each, with '{marginals[0].target.index.label}' summed out and drawn back"
        )

    def _model_of(self, m: Array) -> tuple[Conditional, Marginal]:
        position = self._among_models.position_of(m[self._is_model])
        return self._among_models.posteriors[position], self._marginals[position]

    def _with_states_drawn(self, setting: Array, z: Array, rng: Generator) -> tuple[Array, Array]:
        """Return a whole value of the index, and the chances of its states."""
        m = self.target.index.initial.copy()
        m[self._is_model] = setting
        posterior, marginal = self._model_of(m)
        given = marginal.summed(z[None, posterior.free]).given(0)
        m[~self._is_model] = marginal.start + given.draw(rng)
        return m, given.chances

    def _is_within_ranges(self, state: State, rng: Generator) -> bool:
        """Let the states leave the ranges, or come back, and say where they are."""
        (posterior, marginal), m = self._model_of(state.m), state.m.copy()
        states = move_elements(marginal, m[~self._is_model], state.z[posterior.free], rng)
        m[~self._is_model] = states
        state.move_to(m, state.z)
        return marginal.holds(states)

    def _recorded_chances(self, m: Array, of_states: Array) -> tuple[Array, ...]:
        index = self.target.index
        chances = 1.0 * (index.lower + np.arange(index.counts.max())[:, None] == m)
        chances[: len(of_states), ~self._is_model] = of_states
        return self._record.statistics(chances)

    def advance(self, state: State, rng: Generator) -> tuple:
        among_models, setting = self._among_models, state.m[self._is_model]
        if self._is_cut and not self._is_within_ranges(state, rng):
            # An infinite weight keeps the model, while its rivals' weights are still recorded.
            kept = State(setting, state.z)
            kept.move_to(setting, state.z, among_models.proposer, math.inf)
            self._walk(state, self, rng, False)
            return among_models.advance(kept, rng)

        own = self._model_state
        if own.z is not state.z or not np.array_equal(own.m, setting):
            own.move_to(setting, state.z)
        weights = among_models.advance(own, rng)
        m, chances = self._with_states_drawn(own.m, own.z, rng)
        state.move_to(m, own.z)
        return weights + (self._recorded_chances(m, chances) if self.statistic_lengths else ())

    def warm_start(self, state: State, rng: Generator) -> None:
        own = State(state.m[self._is_model], state.z)
        if (z := self._among_models.typical_candidate(own, rng)) is not None:
            state.move_to(self._with_states_drawn(own.m, z, rng)[0], z)

    def possible_starts(self, state: State) -> Array:
        rng, settings = np.random.default_rng(0), self._among_models.values
        return np.array([self._with_states_drawn(x, state.z, rng)[0] for x in settings])

    def geometry(self, m: Array) -> Geometry:
        position = self._among_models.position_of(m[self._is_model])
        free = self._among_models.posteriors[position].free
        return Geometry(position, free, spread_of(self._fits[position]))

    def redraw_unused(self, state: State, rng: Generator) -> None:
        own = State(state.m[self._is_model], state.z)
        self._among_models.redraw_unused(own, rng)
        state.move_to(state.m, own.z)
