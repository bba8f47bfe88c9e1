"""The Gumbel-max trick, which applies the kernel to many draws at once.

With independent standard Gumbel variables ``g``, ``argmax(log w + g)`` is a draw in proportion to
``w``. The result has the same distribution as that of `subset_move`, and is far cheaper.
"""

import math

import numpy as np

from pymc_cc._numerics import Array, Generator, log_sum_exp

_LONGEST_BATCH = 2048  # draws; longer ones no longer cut the cost of a draw
_BATCH_MEMORY = 2**20  # numbers
_BATCH_WORK = 2**25  # operations on one element, wasted if the chain ends or another step moves


def log_add(a: float, b: float) -> float:
    """``np.logaddexp`` for two Python floats, at a fraction of its cost."""
    if a < b:
        a, b = b, a
    return a + math.log1p(math.exp(b - a)) if b > -math.inf else a


class Finalists:
    """The index move of many draws, prepared before their states are known.

    The largest of the log weights plus Gumbel noise is a draw in proportion to the weights. The
    current state will displace only one candidate, the first of its own value. So the winner is the
    current state or one of the two best fresh candidates, and a transition is one comparison.

    Parameters
    ----------
    log_weights : ndarray of shape (draws, values, candidates)

    Attributes
    ----------
    group, replica, log_weight : ndarray of shape (draws, 2)
        The two finalists of each draw. A finalist's number is its position in the flattened array.
    """

    def __init__(self, log_weights: Array, rng: Generator):
        n_draws, _, n_candidates = log_weights.shape
        noise = -np.log(rng.standard_exponential(log_weights.shape))
        keys, draws = (log_weights + noise).reshape(n_draws, -1), np.arange(n_draws)
        slots, best_keys = np.empty((n_draws, 2), int), np.empty((n_draws, 2))
        for rank in range(2):
            slots[:, rank] = keys.argmax(1)
            best_keys[:, rank] = keys[draws, slots[:, rank]]
            keys[draws, slots[:, rank]] = -np.inf
        self.group, self.replica = np.divmod(slots, n_candidates)
        self.log_weight = log_weights[draws[:, None], self.group, self.replica]
        self._displaced_by = np.where(self.replica[:, 0] == 0, self.group[:, 0], -1).tolist()
        # Flat lists: indexing them is fast, and they give the garbage collector nothing to visit.
        self._keys, self._own_noise = best_keys.ravel().tolist(), noise[:, :, 0].T.tolist()

    def winner(self, draw: int, group: int, log_weight: float) -> int:
        """Return the number of the finalist that wins a draw, or -1 if the current state stays."""
        finalist = 2 * draw + (self._displaced_by[draw] == group)
        return -1 if log_weight + self._own_noise[group][draw] >= self._keys[finalist] else finalist

    def winners(self, first_draw: int, group: int, log_weight: float) -> Array:
        """Play all the remaining draws; return the finalist held after each, or -1 for none yet."""
        groups, log_weights = self.group.ravel().tolist(), self.log_weight.ravel().tolist()
        held, history, winner = -1, [], self.winner
        for draw in range(first_draw, len(self.group)):
            if (finalist := winner(draw, group, log_weight)) >= 0:
                held, group, log_weight = finalist, groups[finalist], log_weights[finalist]
            history.append(held)
        return np.array(history)


def log_mean_weights(log_weights: Array) -> tuple[Array, Array]:
    """Average over the last axis: with all candidates, and with a zero for the first."""
    n_candidates = log_weights.shape[-1]
    scaled = np.moveaxis(log_weights, -1, 0) - math.log(n_candidates)
    if n_candidates == 1:
        return scaled[0], np.full(scaled.shape[1:], -np.inf)
    others = log_sum_exp(np.ascontiguousarray(scaled[1:]), 0)
    return np.logaddexp(scaled[0], others), others


def batch_length(previous: int, width: int, cost: int) -> int:
    """Choose how many draws to prepare: doubling, within bounds on memory and on wasted work."""
    affordable = min(_BATCH_MEMORY // max(width, 1), _BATCH_WORK // max(cost, 1))
    return max(1, min(2 * previous, _LONGEST_BATCH, affordable))
