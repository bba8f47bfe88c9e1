"""The index move for many indices that depend on each other, where they are not a regression's."""

from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_cc._fitting import axis_differences, maximise
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.dependent.blocks import Blocks
from pymc_cc._moves.dependent.index_modes import ModeProposer, find_modes, random_setting
from pymc_cc._moves.dependent.mode_jumps import ModeJumps
from pymc_cc._moves.dependent.single_elements import ElementMove, multiple_try_move, swap_move
from pymc_cc._moves.dependent.surrogate import Surrogate
from pymc_cc._moves.dependent.surrogate_sweeps import Block
from pymc_cc._moves.dependent.switches import Structure, find_switches
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State, pick, subset_move
from pymc_cc._moves.neighbourhoods import Neighbours, user_subset
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._numerics import Array, Generator

_MAX_ACTIVE = 40  # coordinates in a block: the cost of a flip grows as its cube
_N_CANDIDATES = 5  # a batch of this size costs little more than one
_N_GREEDY_ROUNDS = 5  # expansions on the way from the empty model to a typical one
_PILOT_ITERATIONS = 125  # past the second refit, with one resizing of the blocks after it
_HISTORY = 100  # states that a refit looks back on
_RESIZE_EVERY = 25  # draws; enough to tell the rates below apart
_TOO_RARE, _AMPLE = 0.3, 0.7  # rates of moving, at which blocks are halved and doubled
_CHECK_CHANCE = 0.05  # of a move without the surrogate, so that a wrong one cannot trap the chain


class DependentMove(Move):
    """Blocks of spike-and-slab indicators jump with all their coefficients; the rest go one by one.

    Sweeps over the surrogate are reversible, so they supply a valid subset of models, in which
    correlated predictors have traded places. Blocks shrink until the true weights accept them.
    """

    def __init__(
        self,
        target: Target,
        n_candidates: int | None,
        neighbourhood: int | Neighbours | None,
        rng: Generator,
        report: Callable[[], None],
    ):
        self.target, self.space = target, (space := target.space)
        self.n_candidates, self.neighbourhood = n_candidates or _N_CANDIDATES, neighbourhood
        self.switches = switches = find_switches(target)
        self.structure = Structure(target, switches)
        self.indicators = np.flatnonzero(self.structure.indicators)
        self.element_moves = [
            ElementMove(target, i, mask) for i, mask in enumerate(switches.touches)
        ]
        self._single = np.flatnonzero(~self.structure.indicators)
        self._rest = ~(self.structure.free | self.structure.noise)
        self.proposer = PriorProposer(target, target.drawable)
        self.surrogate: Surrogate | None = None
        self._jumps: ModeJumps | None = None  # between the indicators' modes
        self._modes: ModeProposer | None = None  # those of the other elements
        self._scale, self._n_blocks, self._struggling = np.ones(space.dim), 1, False
        self._history: deque[State] = deque(maxlen=_HISTORY)
        self._n_tried = self._n_moved = 0
        self._start = self._pilot(rng, report)
        self.description = (
            f"{len(self.indicators)} spike-and-slab indicators in {self._n_blocks} block(s), "
            f"{len(self._single)} elements one at a time"
        )

    def _climb(self, m: Array, z: Array) -> State:
        free = (self.structure.free | self.structure.noise) & self.switches.active(m)
        posterior = Conditional(self.target, m, free, np.zeros_like(free), z)
        mode = maximise(posterior, z[None, free], 30)
        return State(m, posterior.embed(mode.location)[0] if mode.converged[0] else z)

    def _pilot(self, rng: Generator, report: Callable[[], None]) -> State | None:
        """Find a typical state: from the empty model by the surrogate's lead, then by sampling."""
        target, space = self.target, self.space
        starts = np.stack(
            [
                np.where(self.structure.indicators, self.switches.off, target.index.initial),
                target.index.initial,
                random_setting(self.target, State(target.index.initial, space.initial), rng),
            ]
        )
        possible = starts[self.target.log_density(starts, space.initial[None]) > -np.inf]
        if not len(possible):
            return None
        state = self._climb(possible[0], space.initial)
        for _ in range(_N_GREEDY_ROUNDS if len(self.indicators) else 0):
            self._expand([state])
            for block in self._partitions[0]:
                m, z, log_weights = self._block_candidates(state, block, rng)
                if len(usable := np.flatnonzero(np.isfinite(log_weights))):
                    state = State(m[usable[-1]], z[usable[-1]])
            state = self._climb(state.m, state.z)
            report()
        # Predictors that only work together are out of reach from the empty model.
        if len(self.indicators) and (jumps := Blocks(self._expand([state])).find_modes(state, rng)):
            state = self._climb(jumps.m[0], jumps.z[0])
        self._refit([state], rng)
        for iteration in range(1, _PILOT_ITERATIONS + 1 if space.dim else 0):
            self.advance(state, rng)
            self.adapt(state, iteration, rng)
            report()
        self._search(state, rng)
        if self._jumps is not None and not target.context:
            self._jumps.economise(np.array([past.m for past in self._history]))
        self._history.clear()
        return State(state.m, state.z)

    def _expand(self, states: list[State]) -> Surrogate:
        self.surrogate = self.proposer = Surrogate(self.structure, states, self._scale)
        self._scale = self.surrogate.scale
        self._resize(self._n_blocks)
        return self.surrogate

    def _refit(self, states: list[State], rng: Generator) -> None:
        if len(self.indicators):
            self._expand(states)
        state = states[-1]
        for i in range(len(self.element_moves)) if self._struggling else self._single:
            self.element_moves[i] = self.element_moves[i].fitted(state, rng)
        rest = self._rest if len(self.indicators) else np.ones_like(self._rest)
        if rest.any():
            posterior = Conditional(self.target, state.m, rest, np.zeros_like(rest), state.z)
            scale = self._scale = self._scale.copy()
            for _ in range(3):
                _, (curvature,) = axis_differences(
                    posterior, state.z[None, rest], scale[None, rest]
                )
                scale[rest] /= np.sqrt(
                    np.clip(np.nan_to_num(np.abs(curvature), nan=100), 1e-3, 1e6)
                )

    def _resize(self, n_blocks: int) -> None:
        assert self.surrogate is not None
        if self.neighbourhood is not None and not callable(self.neighbourhood):
            n_blocks = -(-len(self.indicators) // self.neighbourhood)
        else:
            n_blocks = max(n_blocks, int(self.surrogate.typical_size // _MAX_ACTIVE) + 1)
        self._n_blocks = min(n_blocks, len(self.indicators))
        self._partitions = Blocks(self.surrogate).partitions(self._n_blocks)

    def _search(self, state: State, rng: Generator) -> None:
        """Look for the modes of the index from this state and from random ones."""
        if self.surrogate is not None:
            self._jumps = Blocks(self.surrogate).find_modes(state, rng)
        self._modes = find_modes(self.target, self._single, state, rng)

    def _block_candidates(
        self, state: State, block: Block, rng: Generator
    ) -> tuple[Array, Array, Array]:
        assert self.surrogate is not None
        m = state.m[None].repeat(self.n_candidates + 1, 0)
        return self.surrogate.candidates(m, state.z, block, rng)

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        if callable(self.neighbourhood):
            members, chances = user_subset(self.target.index, state.m, self.neighbourhood, rng)
            subset_move(state, members, self.proposer, self.n_candidates, rng, chances)
            multiple_try_move(state, self.target, self.geometry(state.m), rng)
            return ()
        if self.surrogate is not None:
            for block in self._partitions[rng.integers(len(self._partitions))]:
                m, z, log_weights = self._block_candidates(state, block, rng)
                if chosen := pick(log_weights, rng):
                    state.move_to(m[chosen], z[chosen])
                    self._n_moved += 1
                self._n_tried += 1
        everything = self._struggling or self.surrogate is None
        elements = list(range(len(self.element_moves))) if everything else self._single.tolist()
        checking = rng.random() < _CHECK_CHANCE
        if checking:
            elements.append(int(rng.integers(len(self.element_moves))))
        for element in elements:
            self.element_moves[element].advance(state, self.n_candidates, rng)
        if everything or checking or self._rest.any():
            multiple_try_move(state, self.target, self.geometry(state.m), rng)
        swap_move(state, self._single, self.target, rng)
        if self._jumps is not None:
            self._jumps.advance(state, self.proposer, self.n_candidates, rng)
        if self._modes is not None:
            self._modes.jumps.advance(state, self._modes, self.n_candidates, rng)
        return ()

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        self._history.append(State(state.m, state.z))
        if iteration in REFIT_ITERATIONS and self.space.dim:
            self._refit(list(self._history)[len(self._history) // 3 :], rng)
            if self.target.context and iteration > REFIT_ITERATIONS[0]:
                self._search(state, rng)
        elif iteration % _RESIZE_EVERY == 0 and self._n_tried:
            rate, self._n_tried, self._n_moved = self._n_moved / self._n_tried, 0, 0
            self._struggling = rate < _TOO_RARE and self._n_blocks == len(self.indicators)
            if rate < _TOO_RARE:
                self._resize(2 * self._n_blocks)
            elif rate > _AMPLE:
                self._resize(max(1, self._n_blocks // 2))

    def warm_start(self, state: State, rng: Generator) -> None:
        if self.surrogate is not None:
            state.move_to(state.m, self._climb(state.m, state.z).z)

    def choose_start(self, state: State, rng: Generator) -> None:
        if jumps := self._jumps or (self._modes.jumps if self._modes else None):
            m, z = jumps.random_mode(rng)
        elif self._start is not None and self.surrogate is not None:
            m, z = self._start.m, self._start.z
        else:
            m, z = random_setting(self.target, state, rng), state.z
        if self.target.log_density(m[None], z[None])[0] > -np.inf:
            state.move_to(m, z)

    def context_changed(self) -> None:
        if self.surrogate is not None:
            self.surrogate.forget()

    def geometry(self, m: Array) -> Geometry:
        free = self.switches.active(m)
        return Geometry(None, free, self._scale[free])
