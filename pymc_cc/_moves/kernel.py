"""The Carlin and Chib index move, which all the samplers share.

Every candidate ``(j, u)`` has the weight ``pi(j, u) / rho_j(u)``. The current state is one of the
candidates, and the next state is drawn in proportion to the weights.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pymc_cc._numerics import Array, log_sum_exp

Generator = np.random.Generator

REFIT_ITERATIONS = (20, 100, 400)
"""Tuning iterations at which a fit that depends on other steps' variables is made again."""


class Proposer(ABC):
    """Pseudo-priors for all index values, joined with the model's density."""

    uses_state = False
    """Whether candidates keep some coordinates of the current ``z``."""

    @abstractmethod
    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        """Draw ``n`` candidates and their log weights. ``m`` has one row, or ``n``."""

    @abstractmethod
    def weigh(self, m: Array, z: Array) -> float:
        """Return the log weight of one state."""

    def complete(self, m: Array, z: Array, rng: Generator) -> None:  # noqa: B027
        """Fill in, for chosen candidates of one value, what their weights did not need."""


class State:
    """The chain's place. Its arrays are replaced, never changed, so their identity shows a move."""

    __slots__ = ("log_weight", "m", "proposer", "z")

    def __init__(self, m: Array, z: Array):
        self.move_to(m, z)

    def move_to(
        self, m: Array, z: Array, proposer: Proposer | None = None, log_weight: float = 0.0
    ) -> None:
        """Go to a new place, with its weight if that is known."""
        self.m, self.z, self.proposer, self.log_weight = m, z, proposer, log_weight

    def weight_under(self, proposer: Proposer) -> float:
        """Return the log weight, from memory if it was last computed for this proposer."""
        if self.proposer is not proposer:
            self.proposer, self.log_weight = proposer, proposer.weigh(self.m, self.z)
        return self.log_weight


@dataclass
class Geometry:
    """The rough shape of the posterior under one index value, for local moves."""

    key: Hashable
    """Index values with the same key share their tuning."""
    free: Array
    factor: Array
    """A square root of the covariance of the free coordinates; a vector if it is diagonal."""

    def colour(self, noise: Array) -> Array:
        """Give rows of white noise this shape."""
        return noise * self.factor if self.factor.ndim == 1 else noise @ self.factor.T


class Move(ABC):
    """One way to apply the kernel to a kind of index. Each chain has its own copy."""

    proposer: Proposer
    description: str
    n_candidates: int
    statistics: tuple[str, ...] = ()
    """Names of the values that `advance` returns."""

    @abstractmethod
    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        """Make one transition."""

    @abstractmethod
    def geometry(self, m: Array) -> Geometry:
        """Describe the posterior under one index value."""

    def context_changed(self) -> None:  # noqa: B027
        """Forget whatever was computed from the other steps' variables."""

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:  # noqa: B027
        """Learn from one tuning iteration."""

    def warm_start(self, state: State, rng: Generator) -> None:  # noqa: B027
        """Leave a start far in the pseudo-prior's tail, whose weight would hold the chain."""

    def choose_start(self, state: State, rng: Generator) -> None:
        """Like `warm_start`, but free to change the index, for which the user gave no start."""
        self.warm_start(state, rng)

    def possible_starts(self, state: State) -> Array:
        """Suggest index values to start from, when the default one is impossible."""
        return state.m[None]

    def redraw_unused(self, state: State, rng: Generator) -> None:  # noqa: B027
        """Draw the coordinates that the current index value does not use from their prior."""


def pick(log_weights: Array, rng: Generator) -> int:
    """Draw a position in proportion to the weights."""
    return int((log_weights - np.log(rng.standard_exponential(len(log_weights)))).argmax())


def pick_columns(log_weights: Array, rng: Generator) -> Array:
    """Draw a row for each column, in proportion to the column's weights."""
    weights = np.exp(log_weights - log_weights.max(0))
    for row in range(1, len(weights)):
        weights[row] += weights[row - 1]
    return (weights[:-1] <= weights[-1] * rng.random(weights.shape[1])).sum(0)


def log_add(a: float, b: float) -> float:
    """``np.logaddexp`` for two Python floats, at a fraction of its cost."""
    if a < b:
        a, b = b, a
    return a + math.log1p(math.exp(b - a)) if b > -math.inf else a


class Slate:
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


def subset_move(
    state: State,
    members: Array,
    proposer: Proposer,
    n_candidates: int,
    rng: Generator,
    log_chances: Array | None = None,
) -> None:
    """Apply the kernel to some index values, one to a row, the current one among them.

    ``log_chances`` holds each member's chance of having drawn this subset, unless all are equal.
    """
    m = members.repeat(n_candidates, 0)
    own = int((m == state.m).all(1).argmax())
    z, log_weights = proposer.propose(m, len(m), state.z, rng)
    log_weights[own] = state.weight_under(proposer)
    corrected = (
        log_weights if log_chances is None else log_weights + log_chances.repeat(n_candidates)
    )
    if (chosen := pick(corrected, rng)) != own:
        proposer.complete(m[chosen], z[chosen : chosen + 1], rng)
        state.move_to(m[chosen], z[chosen], proposer, log_weights[chosen])


def batch_length(previous: int, width: int, cost: int) -> int:
    """Choose how many draws to prepare: doubling, within bounds on memory and on wasted work."""
    return max(1, min(2 * previous, 2048, 2**20 // max(width, 1), 2**25 // max(cost, 1)))
