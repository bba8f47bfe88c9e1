"""The index move for variable selection: what a draw does, and what tuning learns."""

from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_cc._display import PseudoPriorWarning, warn
from pymc_cc._model import Regression, Target
from pymc_cc._moves.index_search import PLAUSIBLE
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State, gibbs_move
from pymc_cc._moves.kind import Unsuitable
from pymc_cc._moves.neighbourhoods import window
from pymc_cc._moves.refresh import Refresh
from pymc_cc._moves.selection.adaptation import Adaptation, Outcomes
from pymc_cc._moves.selection.column_map import ColumnMap
from pymc_cc._moves.selection.expansion import ExpansionPoint, Visit
from pymc_cc._moves.selection.hyperparameters import find_hyperparameters
from pymc_cc._moves.selection.proposals import (
    Mode,
    between_modes,
    favourite_columns,
    make_proposals,
    stand_ins,
)
from pymc_cc._moves.selection.search import forward_selection, newton_step, rival_subsets
from pymc_cc._moves.selection.surrogate import Surrogate
from pymc_cc._moves.selection.transitions import Position
from pymc_cc._moves.selection.walk import MAX_COLUMNS
from pymc_cc._numerics import Array, Generator
from pymc_cc._results import chance_statistics

_PILOT_STAGES = (25, 50)  # draws before each refit; the chains' own tuning does the rest
_HISTORY = 100  # draws that a refit looks back on
_UNAIDED_PROBABILITY = (
    0.03  # of moves that need no surrogate, so that a wrong one cannot trap the chain
)
_N_SCALAR_STEPS = 2  # a draw, for each scalar that the walk cannot move
_N_LOOKS = 500  # predictors whose odds a draw works out; more would cost more than its walk
_LEAST_LOOK = 1 / 16  # the share of draws on which even a rare predictor's odds are worked out
_OLD_DRAWS = 10  # the weight of the estimates from before a refit, in draws
_POOR_ACCEPTANCE = 0.1  # of walks, although tuning has shortened them


class SelectionMove(Move):
    """Spike-and-slab indicators jump with their coefficients, the noise scale and the like."""

    def __init__(
        self,
        target: Target,
        regression: Regression,
        n_walks: int | None,
        rng: Generator,
        report: Callable[[], None],
    ):
        self.target, self.column_map = target, ColumnMap(regression, target.space)
        index, self._n_walks = target.index, n_walks
        self.statistics = chance_statistics([int(index.lower[0]), int(index.upper[0])])
        self.statistic_lengths = {self.statistics[0]: index.size}
        self.adaptation, self._outcomes = Adaptation(target.space.dim), Outcomes()
        self._visits: deque[Visit] = deque(maxlen=_HISTORY)
        self._here: Position | None = None
        self._modes: list[Mode] = []
        self._widened: Surrogate | None = None
        self._start = self._pilot(rng, report)
        self.description = (
            f"selection among {index.size} spike-and-slab indicators, "
            f"{self.adaptation.walk_length} moves for each proposal"
        )

    # A draw

    def _position(self, state: State) -> Position:
        here = self._here
        if here is None or here.m is not state.m or here.z is not state.z:
            here = self._here = Position(state, self.surrogate)
        n_in = np.count_nonzero(here.subset.active)
        if len(self.column_map.places) > MAX_COLUMNS and n_in > 0.95 * MAX_COLUMNS:
            raise ValueError(
                f"'{self.target.index.label}' lets {n_in} predictors in at once, and the limit is "
                f"about {MAX_COLUMNS}. If that is only the start, pass initvals with fewer of "
                "them, or keep some tuning draws. If the posterior is there, this step cannot "
                "sample it."
            )
        return here

    def advance(self, state: State, rng: Generator) -> tuple[Array]:
        adaptation, self._outcomes = self.adaptation, Outcomes()
        unaided = rng.random() < _UNAIDED_PROBABILITY
        if unaided:
            element = int(rng.integers(len(state.m)))
            gibbs_move(state, window(self.target.index, state.m, element, rng), self.target, rng)
        here = self._position(state)
        self._move_scalars(here, self.surrogate.held.repeat(_N_SCALAR_STEPS), rng)
        if unaided or adaptation.is_cautious:
            self._move_scalars(here, self.surrogate.hypers.places, rng)
            here.offer(here.random_walk(rng), rng)
        if adaptation.renewal < 1:
            self._outcomes.renewals.append(here.offer(here.renewal(adaptation.renewal, rng), rng))
        for _ in range(self.n_candidates):
            self._walk(here, self.surrogate, self._outcomes, rng)
        if self._widened is not None:
            self._walk(here, self._widened, Outcomes(), rng)
        state.move_to(here.m, here.z)
        return (self._probabilities(here, rng),)

    def _move_scalars(self, here: Position, places: Array, rng: Generator) -> None:
        for place in places:
            acceptance = here.offer(here.scalar_step(place, self.adaptation.steps[place], rng), rng)
            if place not in here.surrogate.hypers.places:
                self._outcomes.steps.append((place, acceptance))

    def _walk(
        self, here: Position, surrogate: Surrogate, outcomes: Outcomes, rng: Generator
    ) -> None:
        candidate = here.walk(surrogate, self.proposals, self.adaptation, outcomes, rng)
        if candidate is not None:
            outcomes.walks.append(here.offer(candidate, rng))

    def _probabilities(self, here: Position, rng: Generator) -> Array:
        """Return each indicator plus its expected change in a move, whose mean is zero."""
        flows, bits = here.flows(self._looks, self.adaptation.n_checks, rng), here.subset.bits
        self._outcomes.checks += flows.acceptances.tolist()
        self._outcomes.flow = flows.unchecked.sum()
        self._rough_probabilities = np.where(bits, 1 - flows.unchecked, flows.unchecked)
        change = self.adaptation.trust * flows.checked
        is_upper = here.m == self.target.index.upper
        return np.where(is_upper, 1 - change, change).astype(np.float32)

    def renew(self, state: State, rng: Generator) -> None:
        """Offer coefficients drawn afresh from the surrogate."""
        here = self._position(state)
        here.offer(here.renewal(1.0, rng), rng)
        state.move_to(here.m, here.z)

    def context_changed(self) -> None:
        self._here = None
        self.surrogate.forget()
        if self._widened is not None:
            self._widened.forget()

    def geometry(self, m: Array) -> Geometry:
        column_map, spreads = self.column_map, self.adaptation.steps / 2
        subset = column_map.subset(m == column_map.regression.on)
        spreads[column_map.places[subset.active]] = self._spreads[subset.active]
        free = ~column_map.left_out(subset)
        return Geometry(None, free, spreads[free])

    # Tuning

    def _pilot(self, rng: Generator, report: Callable[[], None]) -> State:
        """Find a typical state: by forward selection, and then by sampling."""
        target, initial = self.target, self.target.space.initial
        if self.column_map.wiring.room > 2 * MAX_COLUMNS:
            raise Unsuitable(f"one indicator switches more than {MAX_COLUMNS} predictors")
        starts = np.stack([self.column_map.regression.off, target.index.initial])
        possible = starts[target.log_density(starts, initial[None]) > -np.inf]
        if not len(possible):
            raise Unsuitable("its starting point has no density")

        def move_scalars(surrogate: Surrogate, state: State) -> None:
            here = Position(state, surrogate)
            for place in surrogate.held.repeat(10 * _N_SCALAR_STEPS):
                self._outcomes = Outcomes()
                self._move_scalars(here, place[None], rng)
                self.adaptation.learn(self._outcomes, 1.0)
            state.move_to(here.m, here.z)
            report()

        start = State(possible[0], initial)
        state, self._mean_probabilities = forward_selection(
            target, self.column_map, start, move_scalars, rng
        )
        self._visits.append(Visit.to(state, target, self.column_map))
        self._refit(state, rng, search=False)
        for stage, n_draws in enumerate(_PILOT_STAGES):
            for iteration in range(n_draws):
                self.advance(state, rng)
                self._learn(state, iteration, rng)
                report()
            self._refit(state, rng, search=True)
            if stage == 0 and self._modes:
                self._go_to(self._modes[0], state)
        if self.adaptation.acceptance < _POOR_ACCEPTANCE:
            self.poor_fit = True
            warn(
                f"The posterior of the coefficients that '{target.index.label}' selects is far "
                "from normal, so the chain may mix slowly. Run several long chains, and check "
                "cc.diagnose.",
                PseudoPriorWarning,
            )
        self._visits.clear()
        return state

    def _learn(self, state: State, iteration: int, rng: Generator) -> None:
        here = self._position(state)
        if not self._outcomes.renewals:
            # Tried but not taken, so that tuning sees when fresh coefficients stop being good.
            self._outcomes.renewals += here.acceptances([here.renewal(1.0, rng)], rng).tolist()
        self.adaptation.learn(self._outcomes, 3 / (iteration + 9) ** 0.5)
        self._visits.append(Visit.to(state, self.target, self.column_map))
        self._n_averaged += 1
        self._mean_probabilities += (
            self._rough_probabilities - self._mean_probabilities
        ) / self._n_averaged

    def _refit(self, state: State, rng: Generator, search: bool) -> None:
        """Expand around the recent draws, and spend the moves where they were needed."""
        target, column_map = self.target, self.column_map
        probabilities, visits = np.clip(self._mean_probabilities, 0, 1), list(self._visits)
        visits = visits[len(visits) // 4 :]  # the earliest may still be on their way
        values = target.values(state.m[None], state.z[None])
        point = ExpansionPoint.around(
            column_map, values, visits, favourite_columns(column_map, probabilities)
        )
        self.surrogate = Surrogate(target, point, find_hyperparameters(target, point, state))
        wide_point = point.widened(values)
        self._widened = Surrogate(target, wide_point, self.surrogate.hypers) if wide_point else None
        self._here, self._n_averaged = None, _OLD_DRAWS
        if search:
            self._modes = rival_subsets(self._widened or self.surrogate, state, probabilities, rng)
        self.proposals = make_proposals(
            column_map,
            probabilities,
            [*stand_ins(point, probabilities), *between_modes(self._modes)],
        )
        n_in = float(np.mean([len(visit.columns) for visit in visits]))
        self.adaptation.size_up(
            probabilities.sum(), n_in, point.gram.design, len(self.surrogate.hypers.places)
        )
        self.n_candidates = self._n_walks or self.adaptation.n_walks
        doubt = np.sqrt(np.diff(self.proposals.additions))
        self._looks = np.clip(_N_LOOKS * doubt / doubt.sum(), _LEAST_LOOK, 1)
        expansion = self.surrogate.walker(state.z).factor.expansion
        information = expansion.sharpness * expansion.scale**2 * point.squares
        self._spreads = (information + expansion.precision) ** -0.5

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        self._learn(state, iteration + sum(_PILOT_STAGES) // 2, rng)
        self.n_candidates = self._n_walks or self.adaptation.n_walks
        if iteration in REFIT_ITERATIONS:
            self._refit(state, rng, search=bool(self.target.context))

    # A chain's start

    def _go_to(self, mode: Mode, state: State) -> None:
        subset = self.column_map.subset(mode.bits)
        found = newton_step(self.surrogate, state, subset, state.z)
        state.move_to(found.m, found.z)

    def warm_start(self, state: State, rng: Generator) -> None:
        found = newton_step(
            self.surrogate, self._start, self._position(state).subset, self._start.z
        )
        if np.array_equal(found.m, state.m):
            state.move_to(state.m, found.z)

    def choose_start(self, state: State, rng: Generator) -> None:
        """Start in a random mode, so that chains which cannot leave theirs disagree."""
        start = self._start
        if self.target.log_density(start.m[None], start.z[None])[0] > -np.inf:
            state.move_to(start.m, start.z)
        plausible = [x for x in self._modes if x.log_mass > self._modes[0].log_mass - PLAUSIBLE]
        if plausible:
            self._go_to(plausible[rng.integers(len(plausible))], state)


class SurrogateRefresh(Refresh):
    """Independence Metropolis-Hastings, with the surrogate as the pseudo-prior."""

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        assert isinstance(move, SelectionMove)
        move.renew(state, rng)
