"""The index move for one scalar index with many values, or infinitely many."""

import math

import numpy as np

from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State, pick, subset_move
from pymc_cc._moves.large_index.anchors import build_table
from pymc_cc._moves.large_index.table import IndexProposal, ValueTable
from pymc_cc._moves.neighbourhoods import Neighbours, user_subset, window
from pymc_cc._moves.slate import Slate, batch_length
from pymc_cc._numerics import Array, Generator, log_sum_exp
from pymc_cc._results import CHANCE

_N_DISTANT = 12  # candidates on each draw; the chain then stays put about once in ten draws
_WINDOW_CHANCE = 0.25  # a window cannot be prepared in a batch, so it costs far more
_MAX_RECORDED = 512  # values whose conditional probabilities are kept: 2 kB for each draw


class LargeIndexMove(Move):
    """Candidates from anywhere, drawn from a rough posterior of the index, and from a window.

    The first kind does not depend on the state, so it comes in batches and reaches distant modes.
    The second kind can reach every value, so an infinite support is not truncated.
    """

    proposer: ValueTable
    statistics: tuple[str, ...] = ("renewed",)

    def __init__(
        self,
        table: ValueTable,
        proposal: IndexProposal | None,
        n_candidates: int | None,
        neighbourhood: int | Neighbours | None,
    ):
        self.proposer, self.proposal, self.neighbourhood = table, proposal, neighbourhood
        self.target = table.target
        self.space, self.n_candidates = table.space, n_candidates or 1
        if neighbourhood is not None and n_candidates is None:
            self.n_candidates = 3
        self.description = (
            f"subsets of its values, with pseudo-priors fitted at {len(table.values)}"
        )
        self._length = self._draw = 0
        index = self.target.index
        self._n_recorded = 0
        self._recorded: tuple[Array, ...] = ()
        if neighbourhood is None and not self.target.context and index.counts[0] <= _MAX_RECORDED:
            self._n_recorded, name = int(index.counts[0]), f"{CHANCE}from_{index.lower[0]}"
            self.statistics, self.statistic_lengths = ("renewed", name), {name: self._n_recorded}

    def context_changed(self) -> None:
        self._length = self._draw = 0

    def _distant(self, n: int, state: State, rng: Generator) -> tuple[Array, Array, Array, Array]:
        assert self.proposal is not None
        m = self.proposal.sample(rng, n)[:, None]
        allowed, log_chance = self.target.index.allows(m)[:, 0], self.proposal.log_density(m[:, 0])
        m[~allowed] = state.m
        z, log_weights = self.proposer.propose(m, n, state.z, rng)
        return m, z, log_weights, np.where(allowed, log_weights - log_chance, -np.inf)

    def _prepare(self, state: State, rng: Generator) -> None:
        table, n = self.proposer, _N_DISTANT * self.n_candidates
        width = n * (self.space.dim + table.width**2 + 4) + self._n_recorded
        self._length, self._draw = batch_length(self._length, width, n * table.target.cost), 0
        m, z, log_weights, corrected = self._distant(self._length * n, state, rng)
        self._slate = Slate(corrected.reshape(self._length, 1, n), rng)
        rows = (np.arange(self._length)[:, None] * n + self._slate.replica).ravel()
        self._finalists = m[rows], z[rows], log_weights[rows]
        if self._n_recorded:
            # The state takes the place of each draw's first candidate.
            self._tally(m.reshape(-1, n)[:, 1:], corrected.reshape(-1, n)[:, 1:])

    def _tally(self, m: Array, log_weights: Array) -> None:
        """Add up each draw's fresh weights, and share them out by value."""
        log_totals = np.maximum(log_sum_exp(log_weights), -1e300)
        self._log_totals = log_totals.tolist()
        self._shares = np.zeros((len(m), self._n_recorded), np.float32)
        cells = np.arange(len(m))[:, None], m - self.target.index.lower[0]
        np.add.at(self._shares, cells, np.exp(log_weights - log_totals[:, None]).astype(np.float32))

    def _chances(self, state: State, log_weight: float) -> Array:
        """Return each value's chance of winning this draw."""
        stays = 0.5 + 0.5 * math.tanh((log_weight - self._log_totals[self._draw]) / 2)
        chances = self._shares[self._draw] * (1 - stays)
        chances[state.m[0] - self.target.index.lower[0]] += stays
        return chances

    def _jump(self, state: State, proposal: IndexProposal, rng: Generator) -> bool:
        if self._draw == self._length:
            self._prepare(state, rng)
        log_weight = state.weight_under(self.proposer, rng) - float(
            proposal.log_density(state.m)[0]
        )
        self._recorded = (self._chances(state, log_weight),) if self._n_recorded else ()
        winner = self._slate.winner(self._draw, 0, log_weight)
        self._draw += 1
        if winner >= 0:
            m, z, log_weights = self._finalists
            state.move_to(m[winner], z[winner], self.proposer, log_weights[winner])
        return winner >= 0

    def advance(self, state: State, rng: Generator) -> tuple:
        index, chances, renewed = self.target.index, None, False
        if self.neighbourhood is None and self.proposal is not None:
            renewed = self._jump(state, self.proposal, rng)
            if not self.target.context and rng.random() > _WINDOW_CHANCE:
                return (renewed, *self._recorded)
        if callable(self.neighbourhood):
            members, chances = user_subset(index, state.m, self.neighbourhood, rng)
        else:
            members = window(index, state.m, 0, rng, self.neighbourhood)
        subset_move(state, members, self.proposer, self.n_candidates, rng, chances)
        return (renewed and not self.target.context, *self._recorded)

    def warm_start(self, state: State, rng: Generator) -> None:
        z, log_weights = self.proposer.propose(state.m[None], 32, state.z, rng)
        if log_weights[chosen := pick(log_weights, rng)] > -np.inf:
            state.move_to(state.m, z[chosen])

    def choose_start(self, state: State, rng: Generator) -> None:
        if self.proposal is not None:
            m, z, _, corrected = self._distant(32, state, rng)
            if corrected[chosen := pick(corrected, rng)] > -np.inf:
                state.move_to(m[chosen], z[chosen])

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self.target.context and iteration in REFIT_ITERATIONS:
            self.proposer, self.proposal = build_table(self.proposer.target, rng)
            self.context_changed()

    def geometry(self, m: Array) -> Geometry:
        return self.proposer.geometry(m)
