"""The index move that weighs a subset of the values on each draw."""

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State, pick, subset_move
from pymc_cc._moves.neighbourhoods import Neighbours, user_subset, window
from pymc_cc._moves.probabilities import ProbabilityRecord
from pymc_cc._moves.subsets.anchors import build_table
from pymc_cc._moves.subsets.distant import DistantJumps
from pymc_cc._moves.subsets.proposals import IndexProposal
from pymc_cc._moves.subsets.table import FitTable, TableProposer
from pymc_cc._numerics import Array, Generator
from pymc_cc._results import CHANCE

_N_DISTANT = 12  # candidates on each draw; the chain then stays put about once in ten draws
_WINDOW_PROBABILITY = 0.25  # a window cannot be prepared in a batch, so it costs far more
_MAX_RECORDED = 512  # values of a scalar whose probabilities are kept: 2 kB for each draw
_N_FIRST = 32  # candidates for a chain's start


class SubsetMove(Move):
    """Candidates from anywhere, drawn from a rough posterior of the index, and from a window.

    The first kind does not depend on the state, so it comes in batches and reaches distant modes.
    The second kind can reach every configuration, so a finite list or table cuts none off.
    """

    proposer: TableProposer
    _jumps: DistantJumps | None

    def __init__(
        self,
        target: Target,
        table: FitTable,
        proposal: IndexProposal | None,
        n_candidates: int | None,
        neighbourhood: int | Neighbours | None,
    ):
        self.target, self.neighbourhood, index = target, neighbourhood, target.index
        self.n_candidates = n_candidates or (1 if neighbourhood is None else 3)
        self.description = f"subsets of its values, with pseudo-priors fitted at {len(table.m)}"
        self._record, n_values = ProbabilityRecord(index), int(index.counts.max())
        if index.size > 1:
            self.statistic_lengths = self._record.lengths
        elif neighbourhood is None and not target.context and n_values <= _MAX_RECORDED:
            self.statistic_lengths = {f"{CHANCE}from_{index.lower[0]}": n_values}
        self.statistics = ("renewed", *self.statistic_lengths)
        self._n_recorded = n_values if self.statistic_lengths else 0
        self._use(table, proposal)

    def _use(self, table: FitTable, proposal: IndexProposal | None) -> None:
        self.proposer, n = TableProposer(self.target, table), _N_DISTANT * self.n_candidates
        self._jumps = None
        if proposal is not None:
            self._jumps = DistantJumps(self.proposer, proposal, n, self._n_recorded)

    def context_changed(self) -> None:
        if self._jumps:
            self._jumps.forget()

    def _move_nearby(self, state: State, rng: Generator) -> None:
        index, log_probabilities = self.target.index, None
        if callable(self.neighbourhood):
            members, log_probabilities = user_subset(index, state.m, self.neighbourhood, rng)
        else:
            members = window(index, state.m, int(rng.integers(index.size)), rng, self.neighbourhood)
        subset_move(state, members, self.proposer, self.n_candidates, rng, log_probabilities)

    def advance(self, state: State, rng: Generator) -> tuple:
        jumps, is_alone = self._jumps, not self.target.context
        if jumps is None or self.neighbourhood is not None:
            self._move_nearby(state, rng)
            return (False,)
        renewed = jumps.jump(state, rng) and is_alone
        if not is_alone or rng.random() < _WINDOW_PROBABILITY:
            self._move_nearby(state, rng)
        if not self._n_recorded:
            return (renewed,)
        if len(state.m) == 1:
            return renewed, jumps.probabilities[:, 0]
        return renewed, *self._record.statistics(jumps.probabilities)

    def warm_start(self, state: State, rng: Generator) -> None:
        z, log_weights = self.proposer.propose(state.m[None], _N_FIRST, state.z, rng)
        if log_weights[chosen := pick(log_weights, rng)] > -np.inf:
            state.move_to(state.m, z[chosen])

    def choose_start(self, state: State, rng: Generator) -> None:
        if self._jumps:
            self._jumps.jump(state, rng, forced=True)

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self.target.context and iteration in REFIT_ITERATIONS:
            self._use(*build_table(self.target, rng))

    def geometry(self, m: Array) -> Geometry:
        return self.proposer.geometry(m)
