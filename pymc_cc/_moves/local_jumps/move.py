"""The move for an index that counts components: many local steps, then one exact correction."""

from collections import deque

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.kernel import Geometry, Move, State
from pymc_cc._moves.local_jumps.components import Components
from pymc_cc._moves.local_jumps.proposals import Proposals
from pymc_cc._moves.local_jumps.pseudo_priors import for_births, for_splits, spread
from pymc_cc._moves.local_jumps.symmetries import Symmetries
from pymc_cc._moves.local_jumps.walker import Spot, Walker
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._numerics import Array, Generator

_N_STEPS = 32  # proposals on each draw; the number of components then changes about four times
_REFITS = (5, 15, 40, 80, 150, 300, 600)  # tuning iterations; each fit speeds up the next stretch
_SETTLED = 80  # tuning iterations after which the scales can be believed
_N_REMEMBERED = 150  # states
_N_PRIOR_DRAWS = 600


class LocalJumpMove(Move):
    """The walker's steps are reversible for a density that ignores the spare components.

    So their end, with fresh prior draws for the spare components, is a proposal whose weight is the
    true density over that one. The weight is constant if the spare components are truly unused.
    """

    def __init__(
        self,
        target: Target,
        components: Components,
        symmetries: Symmetries,
        n_candidates: int | None,
        rng: Generator,
    ):
        self.target, self.components = target, components
        self.proposer = PriorProposer(target, target.drawable)
        self.n_candidates = n_candidates or _N_STEPS
        self._history: deque[Spot] = deque(maxlen=_N_REMEMBERED)
        self._known: tuple[Array, Array, Spot, float] | None = None
        start = Spot(int(target.index.initial[0]), target.space.initial, 0.0)
        from_prior = self._prior_components([start], rng)
        births, splits = (
            for_births(from_prior, from_prior[:0], rng),
            for_splits(np.diff(from_prior, axis=0)),
        )
        self.proposals = Proposals(target.index, components, symmetries, births, splits)
        self.walker = Walker(target, self.proposals)
        what = "exchangeable" if symmetries.exchangeable else "ordered"
        self.description = (
            f"births, deaths, splits and merges of up to {components.capacity} {what} components"
        )

    def _prior_components(self, spots: list[Spot], rng: Generator) -> Array:
        """Draw components from their prior, given the other variables of some states."""
        chosen = [spots[i] for i in rng.integers(len(spots), size=_N_PRIOR_DRAWS)]
        m, z = np.array([[spot.m] for spot in chosen]), np.array([spot.z for spot in chosen])
        self.target.draw_prior(m, z, self.components.spare[0], rng)
        which = [
            rng.integers(min(self.components.count(x.m) + 1, self.components.capacity))
            for x in chosen
        ]
        return np.take_along_axis(z, self.components.columns[which], 1)

    def context_changed(self) -> None:
        self._known = None

    def _log_weight(self, spot: Spot, z: Array) -> float:
        spare = self.walker.spare(spot.m)
        return self.target.log_density(np.array([[spot.m]]), z[None], spare[None])[0] - spot.height

    def _weighed(self, state: State) -> tuple[Spot, float]:
        if self._known is not None and self._known[0] is state.m and self._known[1] is state.z:
            return self._known[2:]
        m, z = int(state.m[0]), state.z[None].copy()
        height = float(self.walker.heights([m], z)[0])
        spot = Spot(m, z[0], height)
        return spot, self._log_weight(spot, state.z)

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        walker, (spot, log_weight) = self.walker, self._weighed(state)
        walker.forget_outcomes()
        # The order reads the same backwards, so the whole is reversible too.
        half = -(-self.n_candidates // 2)
        if walker.glides:
            end = walker.walk(walker.glide(walker.walk(spot, half, rng), rng), half, rng)
        else:
            end = walker.walk(spot, 3 * half, rng)
        m, z = np.array([end.m]), end.z[None].copy()
        self.target.draw_prior(m[None], z, walker.spare(end.m), rng)
        new_log_weight = self._log_weight(end, z[0])
        if new_log_weight - log_weight > -rng.standard_exponential():
            state.move_to(m, z[0])
            spot, log_weight = end, new_log_weight
        self._known = state.m, state.z, spot, log_weight
        return ()

    def _differences(self, held: list[Array], unit: Array) -> list[Array]:
        """List each component less its neighbour: the nearest one, if their order means nothing."""
        found = []
        for components in (x for x in held if len(x) > 1):
            if self.proposals.symmetries.exchangeable:
                distances = (((components - components[:, None]) / unit) ** 2).sum(2)
                np.fill_diagonal(distances, np.inf)
                found.append(components - components[distances.argmin(1)])
            else:
                found.append(np.diff(components, axis=0))
        return found

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        self.walker.learn()
        self._history.append(self._weighed(state)[0])
        if iteration not in _REFITS:
            return
        spots, columns = list(self._history)[-(iteration // 2) :], self.components.columns
        held = [spot.z[columns[: self.components.count(spot.m)]] for spot in spots]
        from_prior = self._prior_components(spots, rng)
        self.proposals.births = for_births(from_prior, np.vstack(held), rng)
        if differences := self._differences(held, spread(from_prior)):
            self.proposals.splits = for_splits(np.vstack(differences))
        self.walker.refit(spots, iteration >= _SETTLED)

    def geometry(self, m: Array) -> Geometry:
        free = ~self.walker.spare(int(m[0]))
        return Geometry(None, free, self.walker.scale[free])
