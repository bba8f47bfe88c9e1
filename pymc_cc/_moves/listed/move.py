"""The index move among listed settings, with ordinary moves that lead to all the others."""

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.kernel import Geometry, Move, Proposer, State, pick
from pymc_cc._moves.listed.settings import ListedSettings
from pymc_cc._moves.neighbourhoods import window
from pymc_cc._moves.refresh import RandomWalkRefresh
from pymc_cc._moves.slate import Slate, batch_length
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

    statistics = ("renewed",)

    def __init__(
        self, target: Target, listed: ListedSettings, missed: float, n_candidates: int | None
    ):
        self.target, self.listed, self.proposer = target, listed, _ListedProposer(target, listed)
        # The state takes the place of one candidate.
        self.n_candidates = max(n_candidates or _N_CANDIDATES, 2)
        self._local_chance = min(_LEAST_LOCAL_CHANCE + 10 * missed, 1.0)
        self._walk = RandomWalkRefresh(target)
        self._length = self._draw = 0
        self.description = f"{len(listed.m)} settings, each with its own pseudo-prior"

    def _prepare(self, rng: Generator) -> None:
        target, n = self.target, self.n_candidates
        width = n * (target.space.dim + 1) ** 2
        self._length, self._draw = batch_length(self._length, width, n * target.cost), 0
        rows = self.listed.draw_rows(self._length * n, rng)
        m, (z, log_density) = self.listed.m[rows], self.listed.draw_z(rows, rng)
        log_weights = target.log_density(m, z) - log_density
        self._slate = Slate((log_weights - self.listed.log_chances[rows]).reshape(-1, 1, n), rng)
        best = (np.arange(self._length)[:, None] * n + self._slate.replica).ravel()
        self._finalists = m[best], z[best], log_weights[best]

    def _jump(self, state: State, log_weight: float, rng: Generator) -> bool:
        if self._draw == self._length:
            self._prepare(rng)
        winner = self._slate.winner(self._draw, 0, log_weight)
        self._draw += 1
        if winner >= 0:
            m, z, log_weights = self._finalists
            state.move_to(m[winner], z[winner], self.proposer, log_weights[winner])
        return winner >= 0

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        target = self.target
        if rng.random() < self._local_chance:
            for element in rng.permutation(target.index.size):
                members = window(target.index, state.m, element, rng)
                chosen = pick(target.log_density(members, state.z[None]), rng)
                state.move_to(members[chosen], state.z)
            self._walk(state, self, rng, False)
        if (row := self.listed.position.get(state.m.tobytes())) is None:
            return (False,)
        log_weight = state.weight_under(self.proposer, rng) - self.listed.log_chances[row]
        return (self._jump(state, log_weight, rng),)

    def choose_start(self, state: State, rng: Generator) -> None:
        self._jump(state, -np.inf, rng)

    def geometry(self, m: Array) -> Geometry:
        factor = self.listed.factor[self.listed.row_for(m)]
        return Geometry(None, np.ones(len(factor), bool), factor)
