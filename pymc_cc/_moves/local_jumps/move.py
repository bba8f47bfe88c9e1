"""Many reversible jump steps under an approximate density ``q``, then one exact correction.

The end ``x'`` of the run is accepted with probability ``min(1, w(x') / w(x))``, where
``w = pi / q``. This is the surrogate transition method (Liu, 2001).
"""

from typing import NamedTuple

import numpy as np

from pymc_cc._model import Conditional
from pymc_cc._moves.dependent.parameters import multiple_try_move
from pymc_cc._moves.kernel import Geometry, Move, State, gibbs_move
from pymc_cc._moves.local_jumps.component_map import ComponentMap
from pymc_cc._moves.local_jumps.components import Components, lowest_values
from pymc_cc._moves.local_jumps.counted import CountedTarget
from pymc_cc._moves.local_jumps.density import WalkDensity
from pymc_cc._moves.local_jumps.jumps import Scratch
from pymc_cc._moves.local_jumps.newton import newton_move
from pymc_cc._moves.local_jumps.symmetries import Symmetries
from pymc_cc._moves.local_jumps.tuner import Tuner
from pymc_cc._moves.local_jumps.walk import ONE, walk
from pymc_cc._moves.neighbourhoods import window
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._moves.refresh import accept
from pymc_cc._numerics import Array, Generator
from pymc_cc._results import RESIZED

_MOST_STEPS = 400  # proposals on each draw; they then take longer than all the rest
_FEWEST_STEPS = 100  # for a costly model
_WORK = 15_000_000  # operations on each draw, between those limits
_N_LISTED_VALUES = 1024  # of the index; beyond them only its own prior rules a value out
_PLAIN_PROBABILITY = 0.03  # of a move without the walk, so that a wrong guess cannot hide any state
_NEWTON_PROBABILITY = 0.3  # such a move takes about as long as a walk
_MAX_COEFFICIENTS = 40  # their Hessian costs their square


def _component_map(
    target: CountedTarget, components: Components, symmetries: Symmetries
) -> ComponentMap:
    index = target.index
    values = index.lower + np.arange(min(index.counts[0], _N_LISTED_VALUES) + 1)[:, None]
    return ComponentMap(
        np.ascontiguousarray(components.columns),
        components.carried,
        components.offset,
        components.rank,
        target.lower,
        target.upper,
        target.space.initial,
        np.flatnonzero(components.rank == 0),
        int(index.lower[0]),
        index.allows(values)[:, 0].copy(),
        symmetries,
    )


def _coefficients(target: CountedTarget, components: Components, symmetries: Symmetries) -> Array:
    """Mark, in the whole target's ``z``, any additive columns and what may be tied to them."""
    marked = (components.rank == 0) & ~target.space.transformed & symmetries.additive.any()
    marked[components.columns[:, symmetries.additive]] = True
    return marked[target.in_whole]


class _Weighed(NamedTuple):
    """A state of the whole target, with its translation for the walk and its log weight."""

    m: Array
    z: Array
    x: Array
    log_weight: float


class LocalJumpMove(Move):
    """The walk is reversible for a density that ignores the unused components and the allocations.

    So its end, with fresh draws of those, is a proposal whose weight is the true density over that
    one. The weight is constant if those components truly do not matter.
    """

    statistics = (RESIZED,)

    def __init__(
        self,
        target: CountedTarget,
        components: Components,
        symmetries: Symmetries,
        n_candidates: int | None,
        rng: Generator,
    ):
        self.target, self.components = target, components
        self.proposer = PriorProposer(target.whole, target.whole.drawable)
        self._parts = _component_map(target, components, symmetries)
        self._density = WalkDensity(target, components, rng)
        self._coefficients = _coefficients(target, components, symmetries)
        self._tuner = Tuner(target, components, symmetries, rng)
        self._outcomes = self._tuner.no_outcomes()
        self._held: _Weighed | None = None
        affordable = min(max(_WORK // target.cost, _FEWEST_STEPS), _MOST_STEPS)
        self.n_candidates = n_candidates or affordable
        what = "exchangeable" if symmetries.exchangeable else "ordered"
        self.description = (
            f"births, deaths, splits and merges of up to {components.capacity} {what} components"
        )

    def context_changed(self) -> None:
        self._held = None

    def _weighed(self, m: Array, z: Array, log_probability: float, own: Array) -> _Weighed:
        count = self.target.count_in(m)
        x, unused = self._density.vector(count, own), self.components.unused(count)
        if (log_weight := self.target.true_log_density(m, own, unused)) > -np.inf:
            log_weight -= float(log_probability) + self._density.function(x)
        return _Weighed(m, z, x, log_weight)

    def _walk(self, x: Array, rng: Generator) -> Array:
        end, (capacity, width) = x.copy(), self.components.columns.shape
        self._outcomes = self._tuner.no_outcomes()
        scratch = Scratch(*map(np.empty, (len(x), width, width, capacity)))
        records = self._parts, self._tuner.tuning, scratch
        walk(self._density.function, records, end, self.n_candidates, self._outcomes, rng)
        return end

    def _jump(self, state: State, rng: Generator) -> None:
        target, held, dim = self.target, self._held, self.target.space.dim
        if held is None or held.m is not state.m or held.z is not state.z:
            own = target.from_whole(state.m, state.z, rng)
            held = self._weighed(state.m, state.z, target.log_probability(state.m, state.z), own)
        end = self._walk(held.x, rng)
        count, own = int(end[dim]), end[:dim]
        target.draw_prior(np.array([[count]]), own[None], self.components.unused(count), rng)
        offer = self._weighed(*target.to_whole(count, own, rng), own)
        self._held = offer if accept(offer.log_weight - held.log_weight, rng) else held
        state.move_to(self._held.m, self._held.z)

    def _move_coefficients(self, state: State, rng: Generator) -> None:
        shape = self.geometry(state.m)
        block = shape.free & self._coefficients
        if 1 < block.sum() <= _MAX_COEFFICIENTS:
            posterior = Conditional(
                self.target.whole, state.m, block, np.zeros_like(block), state.z
            )
            if (z := newton_move(posterior, shape.factor[block[shape.free]], rng)) is not None:
                state.move_to(state.m, z)

    def _move_plainly(self, state: State, rng: Generator) -> None:
        whole = self.target.whole
        members = window(whole.index, state.m, int(rng.integers(whole.index.size)), rng)
        gibbs_move(state, members, whole, rng)
        multiple_try_move(state, whole, self.geometry(state.m), rng)

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        count = self.target.count_in(state.m)
        self._jump(state, rng)
        if self._coefficients.any() and rng.random() < _NEWTON_PROBABILITY:
            self._move_coefficients(state, rng)
        if rng.random() < _PLAIN_PROBABILITY:
            self._move_plainly(state, rng)
        return (self.target.count_in(state.m) != count,)

    def choose_start(self, state: State, rng: Generator) -> None:
        """Start the chains with few components or with many, so that they can disagree."""
        target, components = self.target, self.components
        count = rng.choice(lowest_values(target.index, components.capacity + 1))
        z = target.from_whole(state.m, state.z, rng)
        target.draw_prior(count[None], z[None], components.rank > 0, rng)
        if target.log_density(count[None], z[None])[0] > -np.inf:
            m, z, _ = target.to_whole(int(count[0]), z, rng)
            state.move_to(m, z)

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        m, z = self.target.count_in(state.m), self.target.from_whole(state.m, state.z, rng)
        self._tuner.learn(m, z, self._outcomes, iteration, rng)

    def geometry(self, m: Array) -> Geometry:
        target, columns = self.target, self.components.columns
        scales = self._tuner.tuning.step_sizes[ONE] / 2
        scales[columns] = scales[columns[0]]
        free = ~self.components.unused(target.count_in(m))
        return Geometry(None, free[target.in_whole], scales[free & target.in_whole])
