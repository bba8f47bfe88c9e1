"""Carlin and Chib's move among models whose latent states are summed out, and then drawn back.

A candidate ``u`` for model ``j`` has the weight ``sum(pi(j, s, u) for all states s) / rho_j(u)``.
"""

import math

import numpy as np

from pymc_cc._fitting import Fit
from pymc_cc._model import Conditional, Marginal, Target
from pymc_cc._moves.kernel import Geometry, Move, State, pick
from pymc_cc._moves.probabilities import ProbabilityRecord
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._moves.small_index.move import choose_candidates, spread_of
from pymc_cc._moves.summed_out.shared import RENEWAL, Jumps, Place
from pymc_cc._numerics import Array, Generator
from pymc_cc._results import weight_statistics

_N_FOR_A_START = 32  # candidates


class ModelsMove(Move):
    """``posteriors`` give each model's index value and the coordinates that its marginal covers."""

    def __init__(
        self,
        target: Target,
        posteriors: list[Conditional],
        marginals: list[Marginal],
        fits: list[Fit],
        n_candidates: int | None,
    ):
        self.target, self._posteriors = target, posteriors
        self._jumps = list(map(Jumps, marginals, fits))
        self._positions = {x.m.tobytes(): i for i, x in enumerate(posteriors)}
        self.proposer = PriorProposer(target, target.drawable)
        self.n_candidates = n_candidates or choose_candidates(fits, marginals)
        index, models = target.index, posteriors[0].target.index
        self._is_model = np.repeat(
            [p.name in models.names for p in index.parameters], [p.size for p in index.parameters]
        )
        self._is_exact = all(x.strata.is_exact for x in marginals)
        self._place: Place | None = None
        self._z = target.space.initial

        places = [models.slices.get(name, slice(0)) for name in index.names]
        settings = [[x.m[0, place].tolist() for place in places] for x in posteriors]
        self.statistics, self.weighed = weight_statistics(settings, exact=True), models.names
        self._record = ProbabilityRecord(index)
        if self._is_exact:
            self.statistics += self._record.names
            self.statistic_lengths = self._record.lengths
        self.description = (
            f"all {len(posteriors)} values of '{models.label}', {self.n_candidates} proposal(s) "
            f"for each, with '{marginals[0].target.index.label}' summed out and drawn back"
        )

    def _position_of(self, m: Array) -> int:
        return self._positions[m[self._is_model].tobytes()]

    def _place_of(self, state: State, rng: Generator) -> Place:
        is_known = state.z is self._z and (self._is_exact or rng.random() >= RENEWAL)
        if is_known and self._place is not None:
            return self._place
        free = self._posteriors[self._position_of(state.m)].free
        return Place(state.z[free], m=state.m[~self._is_model])

    def _with_states_drawn(
        self, position: int, place: Place, rng: Generator
    ) -> tuple[Array, Array]:
        """Return a whole value of the index, and the probabilities of its states."""
        states, given = place.draw_index(self._jumps[position].marginal, rng)
        m = np.empty(len(self._is_model), np.int64)
        m[self._is_model], m[~self._is_model] = self._posteriors[position].m[0], states
        return m, given.chances

    def _completed(self, position: int, x: Array, rng: Generator) -> Array:
        """Draw the coordinates that a model does not use from their prior."""
        posterior = self._posteriors[position]
        z = posterior.embed(x[None]).copy()
        posterior.target.draw_prior(posterior.m, z, posterior.drawn, rng)
        return z[0]

    def _recorded_probabilities(self, m: Array, of_states: Array) -> tuple[Array, ...]:
        index = self.target.index
        probabilities = 1.0 * (index.lower + np.arange(index.counts.max())[:, None] == m)
        probabilities[: len(of_states), ~self._is_model] = of_states
        return self._record.statistics(probabilities)

    def advance(self, state: State, rng: Generator) -> tuple:
        n, position, own = self.n_candidates, self._position_of(state.m), self._place_of(state, rng)
        places = [list(jumps.candidates(n, rng)) for jumps in self._jumps]
        log_weights = np.array([[x.log_weight for x in row] for row in places], float)
        means = np.logaddexp.reduce(log_weights, 1) - math.log(n)
        # The state takes the place of its own model's first candidate.
        own_weight = self._jumps[position].log_weight(own, rng)
        log_weights[position, 0] = -math.inf if math.isnan(own_weight) else own_weight
        held = np.logaddexp.reduce(log_weights[position]).item() - math.log(n)

        chosen, replica = divmod(pick(log_weights.ravel(), rng), n)
        if (chosen, replica) == (position, 0) or log_weights[chosen, replica] == -math.inf:
            chosen, self._place, self._z = position, own, state.z
        else:
            self._place = places[chosen][replica]
            self._z = self._completed(chosen, self._place.z, rng)
        m, probabilities = self._with_states_drawn(chosen, self._place, rng)
        state.move_to(m, self._z)
        recorded = self._recorded_probabilities(m, probabilities) if self.statistic_lengths else ()
        return (*means.tolist(), held, position, n, *recorded)

    def warm_start(self, state: State, rng: Generator) -> None:
        position = self._position_of(state.m)
        places = list(self._jumps[position].candidates(_N_FOR_A_START, rng))
        if (log_weights := np.array([x.log_weight for x in places], float)).max() > -math.inf:
            place = places[pick(log_weights, rng)]
            m, _ = self._with_states_drawn(position, place, rng)
            state.move_to(m, self._completed(position, place.z, rng))

    def possible_starts(self, state: State) -> Array:
        rng, places = np.random.default_rng(0), [Place(state.z[x.free]) for x in self._posteriors]
        return np.array([self._with_states_drawn(i, x, rng)[0] for i, x in enumerate(places)])

    def geometry(self, m: Array) -> Geometry:
        position = self._position_of(m)
        return Geometry(
            position, self._posteriors[position].free, spread_of(self._jumps[position].fit)
        )

    def redraw_unused(self, state: State, rng: Generator) -> None:
        position = self._position_of(state.m)
        if (posterior := self._posteriors[position]).drawn.any():
            is_known = state.z is self._z
            state.move_to(state.m, self._completed(position, state.z[posterior.free], rng))
            if is_known:
                self._z = state.z
