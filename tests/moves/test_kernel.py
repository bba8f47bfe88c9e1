"""The kernel that reads like the paper and the batched one are the same Markov transition."""

import numpy as np
import pytest
from scipy import special

from pymc_cc._moves.finalists import Finalists
from pymc_cc._moves.kernel import Proposer, State, subset_move

LOG_WEIGHTS = np.log([[1.0, 2.0], [0.5, 3.0], [1.5, 0.2]])  # by value and candidate
HELD = np.log(2.5)
N = 20_000


class FixedWeights(Proposer):
    def propose(self, m, n, z, rng):
        return np.arange(n, dtype=float)[:, None], LOG_WEIGHTS.ravel().copy()

    def weigh(self, m, z, rng):
        return HELD


def by_subset_move(value, rng):
    for _ in range(N):
        state = State(np.array([value]), np.array([2.0 * value]))
        subset_move(state, np.arange(3)[:, None], FixedWeights(), 2, rng)
        yield int(state.z[0])


def by_finalists(value, rng):
    finalists = Finalists(np.tile(LOG_WEIGHTS, (N, 1, 1)), rng)
    for draw in range(N):
        winner = finalists.winner(draw, value, HELD)
        yield (
            2 * value
            if winner < 0
            else 2 * finalists.group.item(winner) + finalists.replica.item(winner)
        )


@pytest.mark.parametrize("transitions", [by_subset_move, by_finalists])
@pytest.mark.parametrize("value", range(3))
def test_the_next_state_is_drawn_in_proportion_to_the_weights(transitions, value):
    log_weights = LOG_WEIGHTS.copy()
    log_weights[value, 0] = HELD
    exact = special.softmax(log_weights.ravel())
    found = np.bincount(list(transitions(value, np.random.default_rng(1))), minlength=6) / N
    assert (np.abs(found - exact) <= 4.5 * np.sqrt(exact * (1 - exact) / N)).all()
