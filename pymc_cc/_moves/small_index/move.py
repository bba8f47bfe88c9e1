"""Carlin and Chib's move for a small index: every value has candidates on every draw.

Value ``j`` gets ``R`` draws ``u`` from its pseudo-prior, each with the weight
``pi(j, u) / rho_j(u)``. The current state replaces the first draw of its own value.
"""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting import (
    NEGLIGIBLE,
    Fit,
    PseudoPrior,
    fit_pseudo_prior,
    local_factor,
    typical_states,
)
from pymc_cc._model import Conditional
from pymc_cc._moves.finalists import Finalists, batch_length, log_add, log_mean_weights
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, Proposer, State, pick
from pymc_cc._moves.proposers import ByValueProposer
from pymc_cc._moves.shifted_fit import ShiftedFit
from pymc_cc._numerics import Array, Generator
from pymc_cc._results import weight_statistics

_COSTLY = 2e6  # work for a candidate, in operations on one element, beyond which few are taken
_MAX_CANDIDATES, _WORK_PER_VALUE = 64, 2e6  # keep a draw to a few milliseconds
_BATCH_WORK = 2e9  # of costly candidates, all wasted if the chain ends
_ALWAYS_BATCHED = 32  # draws that a batch may hold, however costly they are
_EVEN = 0.75  # a relative ESS; below it, the mean of two weights is too uneven to be trusted
_MOST_ALONE = 4  # draws in which no other step's variable moves; a batch then repays itself


def choose_candidates(fits: Sequence[Fit], posteriors: Sequence[Conditional]) -> int:
    """Take enough candidates that the parameters move on most draws, even under one value."""
    best, target = max(fit.quality.log_mean for fit in fits), posteriors[0].target
    share = min(fit.quality.share for fit in fits if fit.quality.log_mean >= best - NEGLIGIBLE)
    cost = max(fit.cost(posterior) for fit, posterior in zip(fits, posteriors))
    fewest = 4
    if cost > _COSTLY and share > _EVEN:
        # With one, the parameters would stand still for as long as the index does.
        fewest = 2
    elif target.context and cost < 20_000:
        # Without batches the cost is per call, and more candidates are nearly free.
        fewest = 12
    elif len(target.space.names) > 3 and cost < 2000:
        # Recording many variables costs more than cheap candidates, which sharpen the estimates.
        fewest = 7
    wanted = math.ceil(2.5 / max(share, 0.01) ** 1.5)
    return max(fewest, min(wanted, _MAX_CANDIDATES, int(_WORK_PER_VALUE // cost)))


def spread_of(fit: Fit) -> Array:
    """Return a square root of a fit's rough covariance, as `Geometry` takes it."""
    if fit.is_plain:
        return fit.mixture.factor[0]
    quartiles = np.quantile(fit.draw(np.random.default_rng(0), 200)[0], [0.25, 0.75], 0)
    return np.ptp(quartiles, axis=0) / 1.35


class Path(NamedTuple):
    """Several transitions, one to a row."""

    m: Array
    z: Array
    """Like ``m``, it starts with the state before the first transition."""
    moved: Array
    statistics: list[Array]


class AllValuesMove(Move):
    """Prepares batches of transitions, which stay valid until another step's variable moves."""

    _longest_batch = sys.maxsize

    def __init__(self, posteriors: list[Conditional], proposer: Proposer, n_candidates: int):
        self.posteriors, self.proposer, self.n_candidates = posteriors, proposer, n_candidates
        self.target = target = posteriors[0].target
        self.space = target.space
        self.runs_ahead = not proposer.uses_state
        self.values = [posterior.m[0] for posterior in posteriors]
        self._positions = {m.tobytes(): i for i, m in enumerate(self.values)}
        self._log_candidates = math.log(n_candidates)
        self._geometries: list[Geometry] = []
        places, self.weighed = target.index.slices.values(), target.index.names
        settings = [[m[place].tolist() for place in places] for m in self.values]
        exact = not (target.context or proposer.uses_state)
        self.statistics = weight_statistics(settings, exact)
        self.description = f"all {len(posteriors)} values, {n_candidates} proposal(s) for each"
        self._length = self._draw = self._n_alone = 0

    def context_changed(self) -> None:
        self._length = self._draw = self._n_alone = 0

    def _prepare(self, state: State, rng: Generator) -> None:
        n_rows = len(self.values) * self.n_candidates
        longest = batch_length(
            0 if self.proposer.uses_state else max(self._length, self._n_alone),
            n_rows * (self.space.dim + 4),
            self.n_candidates * sum(posterior.cost for posterior in self.posteriors),
        )
        self._length = min(longest, self._longest_batch)
        shape = (self._length, self.n_candidates)
        found = [
            self.proposer.propose(m[None], math.prod(shape), state.z, rng) for m in self.values
        ]
        log_weights = np.stack([weights.reshape(shape) for _, weights in found], 1)
        finalists = self._finalists = Finalists(log_weights, rng)
        groups = finalists.group.ravel()
        rows = (np.arange(self._length)[:, None] * self.n_candidates + finalists.replica).ravel()
        self._z = np.empty((len(groups), self.space.dim))
        for group, (z, _) in enumerate(found):
            if len(chosen := z[rows[groups == group]]):
                self.proposer.complete(self.values[group], chosen, rng)
                self._z[groups == group] = chosen
        self._means, self._others = log_mean_weights(log_weights)
        self._draw = 0

    def _advance_alone(self, state: State, rng: Generator) -> tuple[float, ...]:
        """Make one transition by itself, as another step will probably change the weights."""
        proposer, n, position = self.proposer, self.n_candidates, self.position_of(state.m)
        found = [
            proposer.propose_beside(state, n, rng)
            if i == position
            else proposer.propose(m[None], n, state.z, rng)
            for i, m in enumerate(self.values)
        ]
        log_weights = np.array([weights for _, weights in found])
        means = np.logaddexp.reduce(log_weights, 1) - self._log_candidates
        # The state takes the place of its own value's first candidate.
        own = state.weight_under(proposer, rng)
        log_weights[position, 0] = -math.inf if math.isnan(own) else own
        held = np.logaddexp.reduce(log_weights[position]).item() - self._log_candidates
        group, replica = divmod(pick(log_weights.ravel(), rng), n)
        log_weight = log_weights.item(group, replica)
        if (group, replica) != (position, 0) and log_weight > -math.inf:
            z = found[group][0][replica : replica + 1].copy()
            proposer.complete(self.values[group], z, rng)
            state.move_to(self.values[group], z[0], proposer, log_weight)
        self._n_alone += 1
        return (*means.tolist(), held, position, n)

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        if self._n_alone < _MOST_ALONE and self.target.context:
            return self._advance_alone(state, rng)
        if self._draw == self._length:
            self._prepare(state, rng)
        finalists, draw, position = self._finalists, self._draw, self.position_of(state.m)
        self._draw, log_weight = draw + 1, state.weight_under(self.proposer, rng)
        if (winner := finalists.winner(draw, position, log_weight)) >= 0:
            m = self.values[finalists.group.item(winner)]
            state.move_to(m, self._z[winner], self.proposer, finalists.log_weight.item(winner))
        held = log_add(self._others.item(draw, position), log_weight - self._log_candidates)
        return (*self._means[draw].tolist(), held, position, self.n_candidates)

    def advance_many(self, state: State, rng: Generator) -> Path:
        """Do what `advance` would for the rest of the batch, if no other step interferes."""
        if self._draw == self._length:
            self._prepare(state, rng)
        finalists, draws = self._finalists, np.arange(self._draw, self._length)
        position, log_weight = self.position_of(state.m), state.weight_under(self.proposer, rng)
        # The present state goes last among the finalists, where -1 finds it.
        path = np.append(-1, finalists.winners(self._draw, position, log_weight))
        positions = np.append(finalists.group, position)[path]
        log_weights = np.append(finalists.log_weight, log_weight)[path]
        m, z = np.array(self.values)[positions], np.vstack([self._z, state.z])[path]
        state.move_to(self.values[positions[-1]], z[-1].copy(), self.proposer, log_weights[-1])
        self._draw, origins = self._length, positions[:-1]
        held = np.logaddexp(self._others[draws, origins], log_weights[:-1] - self._log_candidates)
        columns = [*self._means[draws].T, held, origins, np.full(len(draws), self.n_candidates)]
        return Path(m, z, np.diff(path) != 0, columns)

    def position_of(self, m: Array) -> int:
        """Find a configuration among `values`."""
        return self._positions[m.tobytes()]

    def typical_candidate(self, state: State, rng: Generator) -> Array | None:
        """Pick a ``z`` for the state's own value from a few candidates, if any is possible."""
        z, log_weights = self.proposer.propose(state.m[None], 32, state.z, rng)
        if log_weights.max() == -np.inf:
            return None
        z = z[[pick(log_weights, rng)]]
        self.proposer.complete(state.m, z, rng)
        return z[0]

    def warm_start(self, state: State, rng: Generator) -> None:
        # The user's pseudo-prior may be far off, so its draw must prove itself.
        if (z := self.typical_candidate(state, rng)) is not None:
            posterior = self.posteriors[self.position_of(state.m)]
            new, old = posterior.log_density(np.stack([z, state.z])[:, posterior.free])
            if new > old:
                state.move_to(state.m, z)

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self.target.context and self._geometries and iteration in REFIT_ITERATIONS:
            self._geometries = []
            self.geometry(state.m)

    def _factor(self, position: int) -> Array:
        return local_factor(self.posteriors[position])

    def geometry(self, m: Array) -> Geometry:
        self._geometries = self._geometries or [
            Geometry(i, posterior.free, self._factor(i))
            for i, posterior in enumerate(self.posteriors)
        ]
        return self._geometries[self.position_of(m)]

    def redraw_unused(self, state: State, rng: Generator) -> None:
        posterior = self.posteriors[self.position_of(state.m)]
        if posterior.drawn.any():
            z = state.z[None].copy()
            self.target.draw_prior(posterior.m, z, posterior.drawn, rng)
            state.move_to(state.m, z[0])


class FittedValuesMove(AllValuesMove):
    """The same move with fitted pseudo-priors, which follow other steps' variables."""

    def __init__(self, posteriors: list[Conditional], fits: list[Fit], n_candidates: int | None):
        self.posteriors = posteriors
        self._use(fits)
        # Other steps' variables are still at their starts, and tuning will fit again.
        self.poor_fit = not posteriors[0].target.context and any(fit.flaw for fit in fits)
        super().__init__(
            posteriors, self.proposer, n_candidates or choose_candidates(fits, posteriors)
        )
        costs = [fit.cost(posterior) for fit, posterior in zip(fits, posteriors)]
        self._longest_batch = max(
            _ALWAYS_BATCHED, int(_BATCH_WORK / sum(costs) / self.n_candidates)
        )

    def _use(self, fits: list[Fit]) -> None:
        self.fits = fits
        pseudo_priors: list[PseudoPrior] = [
            ShiftedFit(fit, posterior)
            if posterior.target.context and posterior.dim and fit.is_plain
            else fit
            for fit, posterior in zip(fits, self.posteriors)
        ]
        self._followers = [p for p in pseudo_priors if isinstance(p, ShiftedFit)]
        self.proposer = ByValueProposer(self.posteriors, pseudo_priors)

    def context_changed(self) -> None:
        super().context_changed()
        for follower in self._followers:
            follower.forget()

    def warm_start(self, state: State, rng: Generator) -> None:
        if (z := self.typical_candidate(state, rng)) is not None:
            state.move_to(state.m, z)

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self.target.context and iteration in REFIT_ITERATIONS:
            thorough = iteration > REFIT_ITERATIONS[0]
            self._use([fit_pseudo_prior(posterior, rng, thorough) for posterior in self.posteriors])
            self.poor_fit = thorough and any(fit.doubt for fit in self.fits)
            self.context_changed()
        super().adapt(state, iteration, rng)

    def typical_states(self, rng: Generator) -> list[tuple[Array, Array]]:
        return typical_states(self.posteriors, self.fits, rng)

    def _factor(self, position: int) -> Array:
        return spread_of(self.fits[position])
