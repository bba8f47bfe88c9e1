"""The index move among listed settings, with ordinary moves that lead to all the others."""

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.chances import ChanceRecord
from pymc_cc._moves.distant import DistantJumps
from pymc_cc._moves.kernel import Geometry, Move, Proposer, State, gibbs_move
from pymc_cc._moves.listed.settings import ListedSettings
from pymc_cc._moves.neighbourhoods import window
from pymc_cc._moves.refresh import RandomWalkRefresh
from pymc_cc._numerics import Array, Generator

_N_CANDIDATES = 8  # with Laplace fits the chain then moves on five draws in six
_LEAST_LOCAL_CHANCE = 0.1  # a window costs as much as dozens of candidates from a batch


class _ListedProposer(Proposer):
    def __init__(self, target: Target, listed: ListedSettings):
        self.target, self.listed = target, listed

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        rows = np.broadcast_to([self.listed.row_for(row) for row in m], n)
        z, log_density = self.listed.draw_z(rows, rng)
        return z, self.target.log_density(m, z) - log_density

    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        log_density = self.listed.log_density(self.listed.row_for(m), z)
        return float(self.target.log_density(m[None], z[None])[0]) - log_density


class ListedMove(Move):
    """``missed`` is roughly the share of the posterior that the list leaves out."""

    def __init__(
        self, target: Target, listed: ListedSettings, missed: float, n_candidates: int | None
    ):
        self.target, self.listed, self.proposer = target, listed, _ListedProposer(target, listed)
        # The state takes the place of one candidate.
        self.n_candidates = max(n_candidates or _N_CANDIDATES, 2)
        self._local_chance = min(_LEAST_LOCAL_CHANCE + 10 * missed, 1.0)
        self._walk = RandomWalkRefresh(target)
        self._record = record = ChanceRecord(target.index)
        self.statistics, self.statistic_lengths = ("renewed", *record.names), record.lengths
        n_recorded = int(target.index.counts.max()) if record.names else 0
        self._jumps = DistantJumps(self.n_candidates, target.index.lower, n_recorded)
        self.description = f"{len(listed.m)} settings, each with its own pseudo-prior"

    def _restock(self, rng: Generator) -> None:
        target, listed = self.target, self.listed
        if n := self._jumps.n_needed((target.space.dim + 1) ** 2, target.cost):
            rows = listed.draw_rows(n, rng)
            m, (z, log_density) = listed.m[rows], listed.draw_z(rows, rng)
            log_weights = target.log_density(m, z) - log_density
            self._jumps.load(m, z, log_weights, log_weights - listed.log_chances[rows], rng)

    def _move_locally(self, state: State, rng: Generator) -> None:
        target = self.target
        for element in rng.permutation(target.index.size):
            gibbs_move(state, window(target.index, state.m, element, rng), target, rng)
        self._walk(state, self, rng, False)

    def advance(self, state: State, rng: Generator) -> tuple:
        if rng.random() < self._local_chance:
            self._move_locally(state, rng)
        self._restock(rng)
        corrected = np.inf  # a setting that the list cannot offer stays where it is
        if (row := self.listed.position.get(state.m.tobytes())) is not None:
            corrected = state.weight_under(self.proposer, rng) - self.listed.log_chances[row]
        recorded: tuple[Array, ...] = ()
        if self._record.names:
            recorded = self._record.statistics(self._jumps.chances(state, corrected))
        return self._jumps.jump(state, corrected, self.proposer), *recorded

    def choose_start(self, state: State, rng: Generator) -> None:
        self._restock(rng)
        self._jumps.jump(state, -np.inf, self.proposer)

    def geometry(self, m: Array) -> Geometry:
        factor = self.listed.factor[self.listed.row_for(m)]
        return Geometry(None, np.ones(len(factor), bool), factor)
