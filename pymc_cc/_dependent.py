"""The index move for many indices that depend on each other, as in variable selection."""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from pymc_cc._base import Array
from pymc_cc._density import Conditional, Density
from pymc_cc._derivatives import axis_differences
from pymc_cc._kernel import REFIT_ITERATIONS, Generator, Geometry, Move, State, pick, subset_move
from pymc_cc._laplace import maximise
from pymc_cc._links import Structure, find_links
from pymc_cc._neighbourhoods import Neighbours, user_subset
from pymc_cc._proposers import PriorProposer
from pymc_cc._sites import Site, wander
from pymc_cc._surrogate import Surrogate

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
        density: Density,
        n_candidates: int | None,
        neighbourhood: int | Neighbours | None,
        rng: Generator,
        report: Callable[[], None],
    ):
        self.density, self.space = density, (space := density.space)
        self.n_candidates, self.neighbourhood = n_candidates or 5, neighbourhood
        self.links = links = find_links(space)
        self.structure = Structure(density, links)
        self.indicators = np.flatnonzero(self.structure.indicators)
        self.sites = [Site(density, i, mask) for i, mask in enumerate(links.touches)]
        self._single = np.flatnonzero(~self.structure.indicators)
        self._rest = ~(self.structure.free | self.structure.noise)
        self.proposer = PriorProposer(density, space.drawable)
        self.surrogate: Surrogate | None = None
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
        target = Conditional(self.density, m, free, np.zeros_like(free), z)
        mode = maximise(target, z[None, free], 30)
        return State(m, target.embed(mode.location)[0] if mode.converged[0] else z)

    def _pilot(self, rng: Generator, report: Callable[[], None]) -> State | None:
        """Find a typical state: from the empty model by the surrogate's lead, then by sampling."""
        space = self.space
        starts = np.stack(
            [
                np.where(self.structure.indicators, self.links.off, space.index.initial),
                space.index.initial,
            ]
        )
        possible = starts[self.density(starts, space.initial[None]) > -np.inf]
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
        self._refit([state], rng)
        for iteration in range(1, _PILOT_ITERATIONS + 1 if space.dim else 0):
            self.advance(state, rng)
            self.adapt(state, iteration, rng)
            report()
        self._history.clear()
        return State(state.m, state.z)

    def _expand(self, states: list[State]) -> None:
        self.surrogate = self.proposer = Surrogate(self.structure, states, self._scale)
        self._scale = self.surrogate.scale
        self._resize(self._n_blocks)

    def _refit(self, states: list[State], rng: Generator) -> None:
        if len(self.indicators):
            self._expand(states)
        state = states[-1]
        for i in range(len(self.sites)) if self._struggling else self._single:
            self.sites[i] = self.sites[i].fitted(state, rng)
        if (rest := self._rest | (not len(self.indicators))).any():
            target = Conditional(self.density, state.m, rest, np.zeros_like(rest), state.z)
            scale = self._scale = self._scale.copy()
            for _ in range(3):
                curvature = axis_differences(target, state.z[None, rest], scale[None, rest])[1][0]
                scale[rest] /= np.sqrt(
                    np.clip(np.nan_to_num(np.abs(curvature), nan=100), 1e-3, 1e6)
                )

    def _resize(self, n_blocks: int) -> None:
        """Cut the indicators into blocks, in two ways, keeping correlated ones together."""
        assert self.surrogate is not None
        indicators, touches = self.indicators, self.links.touches[self.indicators]
        if self.neighbourhood is not None and not callable(self.neighbourhood):
            n_blocks = -(-len(indicators) // self.neighbourhood)
        else:
            n_blocks = max(n_blocks, int(self.surrogate.typical_size // _MAX_ACTIVE) + 1)
        self._n_blocks = n_blocks = min(n_blocks, len(indicators))
        similarity = self._similarity(touches)
        order = np.arange(len(indicators))
        if n_blocks > 1:
            order = leaves_list(linkage(1 - similarity[np.triu_indices(len(order), 1)], "average"))
        shared = self.structure.free & ~self.structure.gated
        self._partitions = []
        cuts = [
            np.array_split(np.roll(order, shift), n_blocks) for shift in range(min(len(order), 8))
        ]
        cuts.sort(key=lambda cut: -sum((similarity[np.ix_(x, x)] ** 4).sum() for x in cut))
        for cut in (cuts[0], cuts[len(cuts) > 1]):
            blocks = []
            for members in cut:
                close = similarity[np.ix_(members, members)]
                partners = np.argsort(-close, 1)[:, :2]
                pairs = {(i, i) for i in range(len(members))}
                pairs |= {
                    (min(i, j), max(i, j))
                    for i, row in enumerate(partners)
                    for j in row
                    if close[i, j] > 0.4
                }
                level_moves = np.full((3 * self.structure.noise.any(), 2), -1)
                moves = np.vstack([indicators[members][np.array(sorted(pairs))], level_moves])
                blocks.append((np.flatnonzero(touches[members].any(0) | shared), moves))
            self._partitions.append(blocks)

    def _similarity(self, touches: Array) -> Array:
        """Return the absolute correlation between predictors, given the shared coordinates."""
        assert self.surrogate is not None
        precision = self.surrogate.precision
        shared, own = self.structure.free & ~self.structure.gated, touches.argmax(1)
        cross = precision[np.ix_(own, shared)]
        partial = (
            precision[np.ix_(own, own)]
            - cross @ np.linalg.pinv(precision[np.ix_(shared, shared)]) @ cross.T
        )
        unit = np.sqrt(np.abs(np.diag(partial))) + 1e-150
        return np.minimum(np.abs(partial) / np.outer(unit, unit), 1) * (1 - np.eye(len(own)))

    def _block_candidates(
        self, state: State, block: tuple[Array, Array], rng: Generator
    ) -> tuple[Array, Array, Array]:
        assert self.surrogate is not None
        m = state.m[None].repeat(self.n_candidates + 1, 0)
        return self.surrogate.candidates(m, state.z, *block, rng)

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        if callable(self.neighbourhood):
            members, chances = user_subset(self.space.index, state.m, self.neighbourhood, rng)
            subset_move(state, members, self.proposer, self.n_candidates, rng, chances)
            wander(state, self.density, self.geometry(state.m), rng)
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
            wander(state, self.density, self.geometry(state.m), rng)
        return ()

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        self._history.append(State(state.m, state.z))
        if iteration in REFIT_ITERATIONS and self.space.dim:
            self._refit(list(self._history)[len(self._history) // 3 :], rng)
        elif iteration % _RESIZE_EVERY == 0 and self._n_tried:
            rate, self._n_tried, self._n_moved = self._n_moved / self._n_tried, 0, 0
            self._struggling = rate < 0.3 and self._n_blocks == len(self.indicators)
            if not 0.3 <= rate <= 0.7:
                self._resize(2 * self._n_blocks if rate < 0.3 else max(1, self._n_blocks // 2))

    def warm_start(self, state: State, rng: Generator) -> None:
        start = self._start
        if start and self.space.dim and self.density(start.m[None], start.z[None])[0] > -np.inf:
            state.move_to(start.m, start.z)

    def context_changed(self) -> None:
        if self.surrogate is not None:
            self.surrogate.forget()

    def geometry(self, m: Array) -> Geometry:
        free = self.links.active(m)
        return Geometry(None, free, self._scale[free])
