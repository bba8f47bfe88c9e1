"""Swap moves: exchange the values of two elements, and the coordinates that they own.

So correlated predictors trade places, change points change their order, and a fixed sum is kept.
A swap is accepted by Barker's (1965) rule, with probability ``pi(new) / (pi(new) + pi(old))``.
"""

from collections import deque

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.dependent.owners import Owners
from pymc_cc._moves.kernel import State
from pymc_cc._numerics import Generator

_N_PAIRS = 8  # of each sort in a draw; a batch of this size costs little more than one
_N_REMEMBERED = 64  # pairs that have swapped during tuning


class Swaps:
    """Offers swaps between random pairs, and between pairs that have swapped before."""

    def __init__(self, target: Target, owners: Owners):
        self.target, size = target, target.index.size
        by_owner = owners.owned[np.argsort(owners.element[owners.owned], kind="stable")]
        ends = np.bincount(owners.element[by_owner], minlength=size).cumsum()
        self._coordinates = np.split(by_owner, ends[:-1])
        self._known: deque[list[int]] = deque(maxlen=_N_REMEMBERED)
        self._swapped: list[list[int]] = []

    def _pairs(self, rng: Generator) -> list[list[int]]:
        size = self.target.index.size
        n_pairs = min(_N_PAIRS, size // 2)
        pairs = rng.permutation(size)[: 2 * n_pairs].reshape(-1, 2).tolist()
        return pairs + [self._known[i] for i in rng.permutation(len(self._known))[:n_pairs]]

    def _until_a_change(self, state: State, pairs: list[list[int]], rng: Generator) -> int:
        """Weigh all the swaps in one batch, and return how many are done."""
        places = [k for k, (i, j) in enumerate(pairs) if state.m[i] != state.m[j]]
        if not places:
            return len(pairs)
        m, z = (np.tile(x, (len(places) + 1, 1)) for x in (state.m, state.z))
        for row, (i, j) in enumerate(pairs[k] for k in places):
            m[row, i], m[row, j] = state.m[j], state.m[i]
            first, second = self._coordinates[i], self._coordinates[j]
            if len(first) == len(second) > 0:
                z[row, first], z[row, second] = state.z[second], state.z[first]
        allowed = self.target.index.allows(m).all(1)
        m[~allowed] = state.m
        logps = self.target.log_density(m, z)
        accepted = allowed[:-1] & (logps[:-1] > logps[-1] + rng.logistic(size=len(places)))
        if not accepted[row := int(accepted.argmax())]:
            return len(pairs)
        state.move_to(m[row], state.z if np.array_equal(z[row], state.z) else z[row])
        self._swapped.append(pairs[places[row]])
        return places[row] + 1

    def run(self, state: State, rng: Generator) -> None:
        """Offer some swaps in turn, by Barker's rule."""
        pairs, self._swapped = self._pairs(rng), []
        while pairs:
            pairs = pairs[self._until_a_change(state, pairs, rng) :]

    def learn(self) -> None:
        """Remember the pairs that have just swapped."""
        self._known += [pair for pair in self._swapped if pair not in self._known]
