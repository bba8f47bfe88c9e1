"""Jumps to index values that are drawn without regard to the state, and so come in batches."""

import math

import numpy as np

from pymc_cc._moves.kernel import Proposer, State
from pymc_cc._moves.slate import Slate, batch_length
from pymc_cc._numerics import Array, Generator, log_sum_exp


class DistantJumps:
    """The candidates of the coming draws. The state takes the place of each draw's first one.

    With ``n_values``, it also gives each element's chance of that many values from ``lower`` on.
    """

    def __init__(self, n_candidates: int, lower: Array, n_values: int):
        self.n_candidates, self._lower, self._n_values = n_candidates, lower, n_values
        self._elements = np.arange(len(lower))
        self.forget()

    def forget(self) -> None:
        """Drop the candidates that are left."""
        self._length = self._draw = 0

    def n_needed(self, width: int, cost: int) -> int:
        """Say how many candidates to `load` now, given the memory and the work for one."""
        if self._draw < self._length:
            return 0
        n, recorded = self.n_candidates, self._n_values * len(self._lower)
        return n * batch_length(self._length, n * width + recorded, n * cost)

    def load(
        self, m: Array, z: Array, log_weights: Array, corrected: Array, rng: Generator
    ) -> None:
        """Take candidates. A ``corrected`` weight also allows for the chance of drawing ``m``."""
        n = self.n_candidates
        self._length, self._draw = len(m) // n, 0
        self._slate = Slate(corrected.reshape(-1, 1, n), rng)
        rows = (np.arange(self._length)[:, None] * n + self._slate.replica).ravel()
        self._finalists = m[rows], z[rows], log_weights[rows]
        if self._n_values:
            self._tally(m.reshape(self._length, n, -1)[:, 1:], corrected.reshape(-1, n)[:, 1:])

    def _tally(self, m: Array, log_weights: Array) -> None:
        """Add up each draw's fresh weights, and share them out by value and element."""
        log_totals = np.maximum(log_sum_exp(log_weights), -1e300)
        self._log_totals = log_totals.tolist()
        self._shares = np.zeros((len(m), self._n_values, len(self._lower)), np.float32)
        shares = np.exp(log_weights - log_totals[:, None]).astype(np.float32)
        cells = np.arange(len(m))[:, None, None], m - self._lower, self._elements
        np.add.at(self._shares, cells, shares[..., None])

    def chances(self, state: State, corrected: float) -> Array:
        """Return, by value and element, the chances after the next `jump`."""
        stays = 0.5 + 0.5 * math.tanh((corrected - self._log_totals[self._draw]) / 2)
        chances = self._shares[self._draw] * (1 - stays)
        chances[state.m - self._lower, self._elements] += stays
        return chances

    def jump(self, state: State, corrected: float, proposer: Proposer) -> bool:
        """Make one draw from a state with this corrected log weight, and tell whether it moved."""
        winner = self._slate.winner(self._draw, 0, corrected)
        self._draw += 1
        if winner >= 0:
            m, z, log_weights = self._finalists
            state.move_to(m[winner], z[winner], proposer, log_weights[winner])
        return winner >= 0
