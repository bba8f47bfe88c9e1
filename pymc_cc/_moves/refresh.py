"""Metropolis-Hastings updates of the continuous variables given the index.

A proposal ``z'`` from ``q`` is accepted with probability
``min(1, pi(z') q(z | z') / (pi(z) q(z' | z)))``. Such an update after the index move makes the
Metropolised Carlin and Chib sampler of Douc, Maire and Olsson (2015).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.kernel import Move, Proposer, State
from pymc_cc._numerics import Array, Generator

_MAX_BUFFERS, _MAX_BUFFER_LENGTH = 64, 256  # bound the memory of a large index
_BUFFER_MEMORY = 2**16  # numbers
_WALK_ACCEPTANCE = 0.3  # between the best rates for one dimension and for many


class Refresh(ABC):
    """A kernel that leaves the posterior given the index invariant. Each chain has its own copy."""

    @abstractmethod
    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        """Update ``state.z``."""

    def follow(self, nuts_options: Mapping[str, Any]) -> None:  # noqa: B027
        """As in `Move`."""

    def context_changed(self) -> None:  # noqa: B027
        """Forget whatever was computed from the other steps' variables."""


def accept(log_ratio: float, rng: Generator) -> bool:
    """Make the Metropolis-Hastings decision."""
    return log_ratio > -rng.standard_exponential()


def change_of_error(target: Target, m: Array, z: Array, stand_in: Array) -> float:
    """Return the log acceptance ratio of a move from the first row to the second.

    The move must be reversible for an approximate density, whose logarithms at the two rows are
    ``stand_in``. This is the surrogate transition method (Liu, 2001).
    """
    at_start, at_end = target.log_density(m, z) - stand_in
    return at_end - at_start


@dataclass
class _Buffer:
    """Proposals for one index value, made in batches that double while they are used up."""

    length: int = 0
    proposals: list[tuple[Array, float]] = field(default_factory=list)

    def next(self, state: State, proposer: Proposer, rng: Generator) -> tuple[Array, float]:
        """Return a proposal and its log weight."""
        if not self.proposals:
            affordable = min(_MAX_BUFFER_LENGTH, _BUFFER_MEMORY // (len(state.z) + 1) + 1)
            self.length = 1 if proposer.uses_state else min(2 * self.length + 1, affordable)
            z, log_weights = proposer.propose(state.m[None], self.length, state.z, rng)
            proposer.complete(state.m, z, rng)
            self.proposals = list(zip(z, log_weights.tolist()))
        return self.proposals.pop()


class IndependenceRefresh(Refresh):
    """Metropolis-Hastings with draws from the move's pseudo-priors, or from another proposer."""

    def __init__(self, proposer: Proposer | None = None):
        self.proposer = proposer
        self._buffers: dict[bytes, _Buffer] = {}
        self._buffered_from: Proposer | None = None

    def context_changed(self) -> None:
        self._buffers = {}

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        proposer, key = self.proposer or move.proposer, state.m.tobytes()
        if proposer is not self._buffered_from or len(self._buffers) > _MAX_BUFFERS:
            self._buffers, self._buffered_from = {}, proposer
        if key not in self._buffers:
            self._buffers[key] = _Buffer()
        z, log_weight = self._buffers[key].next(state, proposer, rng)
        if accept(log_weight - state.weight_under(proposer, rng), rng):
            state.move_to(state.m, z, proposer, log_weight)


class _Learned(NamedTuple):
    log_factor: float = 0.0
    n_outcomes: int = 0


class StepSizes:
    """Step sizes by key, steered towards an acceptance rate while tuning."""

    def __init__(self, acceptance: float):
        self.acceptance = acceptance
        self._learned: dict[Hashable, _Learned] = {}

    def get(self, key: Hashable, dim: int) -> float:
        """Return a random walk's step size, in units of the posterior's spread."""
        best_for_a_normal = 2.38 / math.sqrt(dim)
        return best_for_a_normal * self.factor(key)

    def factor(self, key: Hashable) -> float:
        """Return what tuning has multiplied the first step size by."""
        return math.exp(self._learned.get(key, _Learned()).log_factor)

    def learn(self, key: Hashable, accepted: float) -> None:
        """Take one outcome into account, by the Robbins-Monro rule."""
        log_factor, n_outcomes = self._learned.get(key, _Learned())
        change = 2 * (accepted - self.acceptance) / (n_outcomes + 4) ** 0.6
        self._learned[key] = _Learned(log_factor + change, n_outcomes + 1)


class RandomWalkRefresh(Refresh):
    """Gaussian random-walk Metropolis, shaped and tuned for each index value."""

    def __init__(self, target: Target):
        self.target, self._sizes = target, StepSizes(_WALK_ACCEPTANCE)

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        shape = move.geometry(state.m)
        if dim := len(shape.factor):
            z = np.stack([state.z, state.z])
            z[1, shape.free] += self._sizes.get(shape.key, dim) * shape.unwhiten(
                rng.standard_normal(dim)
            )
            old, new = self.target.log_density(state.m[None], z).tolist()
            if accepted := accept(new - old, rng):
                state.move_to(state.m, z[1])
            if tune:
                self._sizes.learn(shape.key, accepted)
        move.redraw_unused(state, rng)
