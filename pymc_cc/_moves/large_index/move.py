"""The index move for one scalar index with many values, or infinitely many."""

import numpy as np

from pymc_cc._moves.distant import DistantJumps
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State, pick, subset_move
from pymc_cc._moves.large_index.anchors import build_table
from pymc_cc._moves.large_index.table import IndexProposal, ValueTable
from pymc_cc._moves.neighbourhoods import Neighbours, user_subset, window
from pymc_cc._numerics import Array, Generator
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
        index, n_recorded = self.target.index, 0
        self._recorded: tuple[Array, ...] = ()
        if neighbourhood is None and not self.target.context and index.counts[0] <= _MAX_RECORDED:
            n_recorded, name = int(index.counts[0]), f"{CHANCE}from_{index.lower[0]}"
            self.statistics, self.statistic_lengths = ("renewed", name), {name: n_recorded}
        self._jumps = DistantJumps(_N_DISTANT * self.n_candidates, index.lower, n_recorded)

    def context_changed(self) -> None:
        self._jumps.forget()

    def _distant(self, n: int, state: State, rng: Generator) -> tuple[Array, Array, Array, Array]:
        assert self.proposal is not None
        m = self.proposal.sample(rng, n)[:, None]
        allowed, log_chance = self.target.index.allows(m)[:, 0], self.proposal.log_density(m[:, 0])
        m[~allowed] = state.m
        z, log_weights = self.proposer.propose(m, n, state.z, rng)
        return m, z, log_weights, np.where(allowed, log_weights - log_chance, -np.inf)

    def _jump(self, state: State, proposal: IndexProposal, rng: Generator) -> bool:
        jumps, table = self._jumps, self.proposer
        if n := jumps.n_needed(self.space.dim + table.width**2 + 4, table.target.cost):
            jumps.load(*self._distant(n, state, rng), rng)
        corrected = state.weight_under(table, rng) - float(proposal.log_density(state.m)[0])
        if self.statistic_lengths:
            self._recorded = (jumps.chances(state, corrected)[:, 0],)
        return jumps.jump(state, corrected, table)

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
