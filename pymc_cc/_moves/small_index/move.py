"""The paper's index move: every value of a small index is a candidate on every draw."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_cc._fitting import Fit, fit_pseudo_prior, local_factor
from pymc_cc._model import Conditional
from pymc_cc._moves.kernel import (
    REFIT_ITERATIONS,
    Generator,
    Geometry,
    Move,
    Proposer,
    Slate,
    State,
    batch_length,
    log_add,
    log_mean_weights,
    pick,
)
from pymc_cc._moves.proposers import Following, PseudoPrior, Strata
from pymc_cc._numerics import Array
from pymc_cc._results import weight_statistics


def choose_candidates(fits: Sequence[Fit], target: Conditional) -> int:
    """Take enough candidates that the parameters move on most draws, even under one value."""
    best, space = max(fit.quality.log_mean for fit in fits), target.space
    share = min(fit.quality.share for fit in fits if fit.quality.log_mean >= best - 10)
    fewest = 4
    if space.context and target.cost < 20_000:
        # Without batches the cost is per call, and more candidates are nearly free.
        fewest = 12
    elif len(space.names) > 3 and target.cost < 2000:
        # Recording many variables costs more than cheap candidates, which sharpen the estimates.
        fewest = 7
    wanted = math.ceil(2.5 / max(share, 0.01) ** 1.5)
    return max(fewest, min(wanted, 64, 2_000_000 // target.cost))


class AllValuesMove(Move):
    """Prepares batches of transitions, which stay valid until another step's variable moves."""

    def __init__(self, targets: list[Conditional], proposer: Proposer, n_candidates: int):
        self.targets, self.proposer, self.n_candidates = targets, proposer, n_candidates
        self.space = space = targets[0].space
        self.values = [target.m[0] for target in targets]
        self._positions = {m.tobytes(): i for i, m in enumerate(self.values)}
        self._log_candidates = math.log(n_candidates)
        self._geometries: list[Geometry] = []
        if space.index.size == 1:
            exact = not (space.context or proposer.uses_state)
            self.statistics = weight_statistics([int(m[0]) for m in self.values], exact)
        self.description = f"all {len(targets)} values, {n_candidates} candidate(s) for each"
        self._length = self._draw = 0

    def context_changed(self) -> None:
        self._length = self._draw = 0

    def _prepare(self, state: State, rng: Generator) -> None:
        n_rows = len(self.values) * self.n_candidates
        self._length = batch_length(
            0 if self.proposer.uses_state else self._length,
            n_rows * (self.space.dim + 4),
            n_rows * self.targets[0].cost,
        )
        shape = (self._length, self.n_candidates)
        found = [
            self.proposer.propose(m[None], math.prod(shape), state.z, rng) for m in self.values
        ]
        log_weights = np.stack([weights.reshape(shape) for _, weights in found], 1)
        slate = self._slate = Slate(log_weights, rng)
        groups = slate.group.ravel()
        rows = (np.arange(self._length)[:, None] * self.n_candidates + slate.replica).ravel()
        self._z = np.empty((len(groups), self.space.dim))
        for group, (z, _) in enumerate(found):
            if len(chosen := z[rows[groups == group]]):
                self.proposer.complete(self.values[group], chosen, rng)
                self._z[groups == group] = chosen
        self._means, self._others = log_mean_weights(log_weights)
        self._draw = 0

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        if self._draw == self._length:
            self._prepare(state, rng)
        slate, draw, position = self._slate, self._draw, self._position_of(state.m)
        self._draw, log_weight = draw + 1, state.weight_under(self.proposer)
        if (winner := slate.winner(draw, position, log_weight)) >= 0:
            m = self.values[slate.group.item(winner)]
            state.move_to(m, self._z[winner], self.proposer, slate.log_weight.item(winner))
        if not self.statistics:
            return ()
        held = log_add(self._others.item(draw, position), log_weight - self._log_candidates)
        return (*self._means[draw].tolist(), held, position, self.n_candidates)

    def advance_many(self, state: State, rng: Generator) -> tuple[Array, Array, Array, list[Array]]:
        """Do what `advance` would for the rest of the batch, if no other step interferes.

        Returns rows of ``m`` and ``z`` from the state onwards, whether each draw moved, and the
        columns of the statistics.
        """
        if self._draw == self._length:
            self._prepare(state, rng)
        slate, draws = self._slate, np.arange(self._draw, self._length)
        position, log_weight = self._position_of(state.m), state.weight_under(self.proposer)
        # The present state goes last among the finalists, where -1 finds it.
        path = np.append(-1, slate.winners(self._draw, position, log_weight))
        positions = np.append(slate.group, position)[path]
        log_weights = np.append(slate.log_weight, log_weight)[path]
        m, z = np.array(self.values)[positions], np.vstack([self._z, state.z])[path]
        state.move_to(self.values[positions[-1]], z[-1].copy(), self.proposer, log_weights[-1])
        self._draw, origins = self._length, positions[:-1]
        held = np.logaddexp(self._others[draws, origins], log_weights[:-1] - self._log_candidates)
        columns = [*self._means[draws].T, held, origins, np.full(len(draws), self.n_candidates)]
        return m, z, np.diff(path) != 0, columns if self.statistics else []

    def _position_of(self, m: Array) -> int:
        return self._positions[m.tobytes()]

    def _better_start(self, state: State, rng: Generator) -> tuple[Array, Conditional] | None:
        z, log_weights = self.proposer.propose(state.m[None], 32, state.z, rng)
        if log_weights.max() == -np.inf:
            return None
        z = z[[pick(log_weights, rng)]]
        self.proposer.complete(state.m, z, rng)
        return z[0], self.targets[self._position_of(state.m)]

    def warm_start(self, state: State, rng: Generator) -> None:
        # The user's pseudo-prior may be far off, so its draw must prove itself.
        if found := self._better_start(state, rng):
            z, target = found
            new, old = target.log_density(np.stack([z, state.z])[:, target.free])
            if new > old:
                state.move_to(state.m, z)

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self.space.context and self._geometries and iteration in REFIT_ITERATIONS:
            self._geometries = []
            self.geometry(state.m)

    def _factor(self, position: int) -> Array:
        return local_factor(self.targets[position])

    def geometry(self, m: Array) -> Geometry:
        self._geometries = self._geometries or [
            Geometry(i, target.free, self._factor(i)) for i, target in enumerate(self.targets)
        ]
        return self._geometries[self._position_of(m)]

    def redraw_unused(self, state: State, rng: Generator) -> None:
        target = self.targets[self._position_of(state.m)]
        if target.drawn.any():
            z = state.z[None].copy()
            self.space.draw_prior(target.m, z, target.drawn, rng)
            state.move_to(state.m, z[0])


class FittedValuesMove(AllValuesMove):
    """The same move with fitted pseudo-priors, which follow other steps' variables."""

    def __init__(self, targets: list[Conditional], fits: list[Fit], n_candidates: int | None):
        self.targets = targets
        self._use(fits)
        super().__init__(
            targets, self.proposer, n_candidates or choose_candidates(fits, targets[0])
        )

    def _use(self, fits: list[Fit]) -> None:
        self.fits = fits
        pseudo_priors: list[PseudoPrior] = [
            Following(fit, target)
            if target.space.context and target.dim and not fit.nested
            else fit
            for fit, target in zip(fits, self.targets)
        ]
        self._followers = [p for p in pseudo_priors if isinstance(p, Following)]
        self.proposer = Strata(self.targets, pseudo_priors)

    def context_changed(self) -> None:
        super().context_changed()
        for follower in self._followers:
            follower.forget()

    def warm_start(self, state: State, rng: Generator) -> None:
        if found := self._better_start(state, rng):
            state.move_to(state.m, found[0])

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self.space.context and iteration in REFIT_ITERATIONS:
            thorough = iteration > REFIT_ITERATIONS[0]
            self._use([fit_pseudo_prior(target, rng, thorough) for target in self.targets])
            self.context_changed()
        super().adapt(state, iteration, rng)

    def _factor(self, position: int) -> Array:
        fit = self.fits[position]
        if fit.nested is None:
            return fit.mixture.factor[0]
        quartiles = np.quantile(fit.draw(np.random.default_rng(0), 200)[0], [0.25, 0.75], 0)
        return np.ptp(quartiles, axis=0) / 1.35
