"""Iterated sampling importance resampling of the index and its parameters.

Candidates ``(j, u)`` are drawn from ``q(j) rho_j(u)`` without regard to the state, so they come in
batches. The next state is picked among them and the current one, with the weights
``pi(j, u) / (q(j) rho_j(u))``.
"""

import math

import numpy as np

from pymc_cc._moves.finalists import Finalists, batch_length
from pymc_cc._moves.kernel import State
from pymc_cc._moves.subsets.proposals import IndexProposal
from pymc_cc._moves.subsets.table import TableProposer
from pymc_cc._numerics import Array, Generator, log_sum_exp


class DistantJumps:
    """The candidates of the coming draws. The state takes the place of each draw's first one.

    A corrected weight also allows for the probability of drawing its configuration.

    Attributes
    ----------
    probabilities : ndarray
        Those of the last jump, by value and element, for ``n_values`` from the lowest on.
    """

    def __init__(
        self, proposer: TableProposer, proposal: IndexProposal, n_candidates: int, n_values: int
    ):
        self.proposer, self.proposal, self.n_candidates = proposer, proposal, n_candidates
        index = proposer.target.index
        self._lower, self._elements = index.lower, np.arange(index.size)
        self.probabilities = np.zeros((n_values, index.size), np.float32)
        self.forget()

    def forget(self) -> None:
        """Drop the candidates that are left."""
        self._length = self._draw = 0

    def _prepare(self, state: State, rng: Generator) -> None:
        target, n = self.proposer.target, self.n_candidates
        memory = n * (target.space.dim + self.proposer.table.width**2 + 4) + self.probabilities.size
        self._length, self._draw = batch_length(self._length, memory, n * target.cost), 0
        m = self.proposal.sample(rng, n * self._length)
        log_probabilities, allowed = self.proposal.log_density(m), target.index.allows(m).all(1)
        m[~allowed] = state.m
        z, log_weights = self.proposer.propose(m, len(m), state.z, rng)
        corrected = np.where(allowed, log_weights - log_probabilities, -np.inf).reshape(-1, n)
        self._finalists = Finalists(corrected[:, None], rng)
        rows = (np.arange(self._length)[:, None] * n + self._finalists.replica).ravel()
        self._candidates = m[rows], z[rows], log_weights[rows]
        if self.probabilities.size:
            self._tally(m.reshape(self._length, n, -1)[:, 1:], corrected[:, 1:])

    def _tally(self, m: Array, corrected: Array) -> None:
        """Add up each draw's fresh weights, and share them out by value and element."""
        log_totals = np.maximum(log_sum_exp(corrected), -1e300)
        self._log_totals = log_totals.tolist()
        self._shares = np.zeros((len(m), *self.probabilities.shape), np.float32)
        shares = np.exp(corrected - log_totals[:, None]).astype(np.float32)
        cells = np.arange(len(m))[:, None, None], m - self._lower, self._elements
        np.add.at(self._shares, cells, shares[..., None])

    def jump(self, state: State, rng: Generator, forced: bool = False) -> bool:
        """Make one draw, and tell whether it moved. If ``forced``, the state has no weight."""
        if self._draw == self._length:
            self._prepare(state, rng)
        draw, corrected = self._draw, -math.inf
        self._draw += 1
        if not forced:
            # Infinite for a configuration that cannot be proposed, which therefore stays.
            log_probability = float(self.proposal.log_density(state.m[None])[0])
            corrected = state.weight_under(self.proposer, rng) - log_probability
        if self.probabilities.size:
            stays = 0.5 + 0.5 * math.tanh((corrected - self._log_totals[draw]) / 2)
            self.probabilities = self._shares[draw] * (1 - stays)
            self.probabilities[state.m - self._lower, self._elements] += stays
        if (winner := self._finalists.winner(draw, 0, corrected)) >= 0:
            m, z, log_weights = self._candidates
            state.move_to(m[winner], z[winner], self.proposer, log_weights[winner])
        return winner >= 0
