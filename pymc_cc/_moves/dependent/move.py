"""The index move for many indices that depend on each other, as in variable selection."""

from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_cc._fitting import axis_differences, maximise
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.dependent.blocks import Block, Blocks
from pymc_cc._moves.dependent.index_modes import ModeProposer, find_leaps, random_setting
from pymc_cc._moves.dependent.leaps import Leaps
from pymc_cc._moves.dependent.links import Structure, find_links
from pymc_cc._moves.dependent.sites import Site, swap_move, wander
from pymc_cc._moves.dependent.surrogate import Surrogate
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State, pick, subset_move
from pymc_cc._moves.neighbourhoods import Neighbours, user_subset
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._numerics import Array, Generator

_MAX_ACTIVE = 40  # coordinates in a block: the cost of a flip grows as its cube
_PILOT_ITERATIONS = 125
_RESIZE_EVERY = 25
_CHECK_CHANCE = 0.05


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
        self.n_candidates, self.neighbourhood = n_candidates or 5, neighbourhood
        self.links = links = find_links(target)
        self.structure = Structure(target, links)
        self.indicators = np.flatnonzero(self.structure.indicators)
        self.sites = [Site(target, i, mask) for i, mask in enumerate(links.touches)]
        self._single = np.flatnonzero(~self.structure.indicators)
        self._rest = ~(self.structure.free | self.structure.noise)
        self.proposer = PriorProposer(target, target.drawable)
        self.surrogate: Surrogate | None = None
        self._leaps: Leaps | None = None  # between the indicators' modes
        self._modes: ModeProposer | None = None  # those of the other elements
        self._scale, self._n_blocks, self._struggling = np.ones(space.dim), 1, False
        self._history: deque[State] = deque(maxlen=100)
        self._n_tried = self._n_moved = 0
        self._start = self._pilot(rng, report)
        self.description = (
            f"{len(self.indicators)} spike-and-slab indicators in {self._n_blocks} block(s), "
            f"{len(self._single)} elements one at a time"
        )

    def _climb(self, m: Array, z: Array) -> State:
        free = (self.structure.free | self.structure.noise) & self.links.active(m)
        posterior = Conditional(self.target, m, free, np.zeros_like(free), z)
        mode = maximise(posterior, z[None, free], 30)
        return State(m, posterior.embed(mode.location)[0] if mode.converged[0] else z)

    def _pilot(self, rng: Generator, report: Callable[[], None]) -> State | None:
        """Find a typical state: from the empty model by the surrogate's lead, then by sampling."""
        target, space = self.target, self.space
        starts = np.stack(
            [
                np.where(self.structure.indicators, self.links.off, target.index.initial),
                target.index.initial,
                random_setting(self.target, State(target.index.initial, space.initial), rng),
            ]
        )
        possible = starts[self.target.log_density(starts, space.initial[None]) > -np.inf]
        if not len(possible):
            return None
        state = self._climb(possible[0], space.initial)
        for _ in range(5 if len(self.indicators) else 0):
            self._expand([state])
            for block in self._partitions[0]:
                m, z, log_weights = self._block_candidates(state, block, rng)
                if len(usable := np.flatnonzero(np.isfinite(log_weights))):
                    state = State(m[usable[-1]], z[usable[-1]])
            state = self._climb(state.m, state.z)
            report()
        # Predictors that only work together are out of reach from the empty model.
        if len(self.indicators) and (leaps := Blocks(self._expand([state])).find_leaps(state, rng)):
            state = self._climb(leaps.m[0], leaps.z[0])
        self._refit([state], rng)
        for iteration in range(1, _PILOT_ITERATIONS + 1 if space.dim else 0):
            self.advance(state, rng)
            self.adapt(state, iteration, rng)
            report()
        self._search(state, rng)
        if self._leaps is not None and not target.context:
            self._leaps.economise(np.array([past.m for past in self._history]))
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
        for i in range(len(self.sites)) if self._struggling else self._single:
            self.sites[i] = self.sites[i].fitted(state, rng)
        if (rest := self._rest | (not len(self.indicators))).any():
            posterior = Conditional(self.target, state.m, rest, np.zeros_like(rest), state.z)
            scale = self._scale = self._scale.copy()
            for _ in range(3):
                curvature = axis_differences(posterior, state.z[None, rest], scale[None, rest])[1][
                    0
                ]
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
            self._leaps = Blocks(self.surrogate).find_leaps(state, rng)
        self._modes = find_leaps(self.target, self._single, state, rng)

    def _block_candidates(
        self, state: State, block: Block, rng: Generator
    ) -> tuple[Array, Array, Array]:
        assert self.surrogate is not None
        m = state.m[None].repeat(self.n_candidates + 1, 0)
        return self.surrogate.candidates(m, state.z, *block, rng)

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        if callable(self.neighbourhood):
            members, chances = user_subset(self.target.index, state.m, self.neighbourhood, rng)
            subset_move(state, members, self.proposer, self.n_candidates, rng, chances)
            wander(state, self.target, self.geometry(state.m), rng)
            return ()
        if self.surrogate is not None:
            for block in self._partitions[rng.random() < 0.5]:
                m, z, log_weights = self._block_candidates(state, block, rng)
                if chosen := pick(log_weights, rng):
                    state.move_to(m[chosen], z[chosen])
                self._n_tried, self._n_moved = self._n_tried + 1, self._n_moved + (chosen > 0)
        everything = self._struggling or self.surrogate is None
        elements = list(range(len(self.sites))) if everything else self._single.tolist()
        # Now and then one element moves without the surrogate, so that it cannot trap the chain.
        checking = rng.random() < _CHECK_CHANCE
        for element in elements + [int(rng.integers(len(self.sites)))] * checking:
            self.sites[element].advance(state, self.n_candidates, rng)
        if everything or checking or self._rest.any():
            wander(state, self.target, self.geometry(state.m), rng)
        swap_move(state, self._single, self.target, rng)
        if self._leaps is not None:
            self._leaps.advance(state, self.proposer, self.n_candidates, rng)
        if self._modes is not None:
            self._modes.leaps.advance(state, self._modes, self.n_candidates, rng)
        return ()

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        self._history.append(State(state.m, state.z))
        if iteration in REFIT_ITERATIONS and self.space.dim:
            self._refit(list(self._history)[len(self._history) // 3 :], rng)
            if self.target.context and iteration > REFIT_ITERATIONS[0]:
                self._search(state, rng)
        elif iteration % _RESIZE_EVERY == 0 and self._n_tried:
            rate, self._n_tried, self._n_moved = self._n_moved / self._n_tried, 0, 0
            self._struggling = rate < 0.3 and self._n_blocks == len(self.indicators)
            if not 0.3 <= rate <= 0.7:
                self._resize(2 * self._n_blocks if rate < 0.3 else max(1, self._n_blocks // 2))

    def warm_start(self, state: State, rng: Generator) -> None:
        if self.surrogate is not None:
            state.move_to(state.m, self._climb(state.m, state.z).z)

    def choose_start(self, state: State, rng: Generator) -> None:
        if leaps := self._leaps or (self._modes.leaps if self._modes else None):
            m, z = leaps.random_mode(rng)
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
        free = self.links.active(m)
        return Geometry(None, free, self._scale[free])
