"""Carlin and Chib's (1995) index move, in the frozen form of Douc, Maire and Olsson (2015).

Every candidate ``(j, u)`` has the weight ``pi(j, u) / rho_j(u)``: the posterior density over that
of the pseudo-prior. The current state is one of the candidates, and the next state is drawn in
proportion to the weights. docs/method.md gives the extended target.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cc._model import Target
from pymc_cc._numerics import Array, Generator
from pymc_cc._numerics import pick_columns as pick_columns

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
    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        """Return the log weight of one state. It may be random, as a candidate's may be."""

    def propose_beside(self, state: "State", n: int, rng: Generator) -> tuple[Array, Array]:
        """Like `propose` for the state's own value. It may weigh the state in the same batch."""
        return self.propose(state.m[None], n, state.z, rng)

    def complete(self, m: Array, z: Array, rng: Generator) -> None:  # noqa: B027
        """Fill in, for chosen candidates of one value, what their weights did not need."""


class State:
    """The chain's state. A move replaces its arrays, so ``is`` tells whether they have changed."""

    __slots__ = ("log_weight", "m", "proposer", "z")

    def __init__(self, m: Array, z: Array):
        self.move_to(m, z)

    def move_to(
        self, m: Array, z: Array, proposer: Proposer | None = None, log_weight: float = 0.0
    ) -> None:
        """Go to a new place, with its weight if that is known."""
        self.m, self.z, self.proposer, self.log_weight = m, z, proposer, log_weight

    def forget_weight(self) -> None:
        """Note that the density has changed."""
        self.proposer = None

    def weight_under(self, proposer: Proposer, rng: Generator) -> float:
        """Return the log weight, from memory if it was last computed for this proposer."""
        if self.proposer is not proposer:
            self.proposer, self.log_weight = proposer, proposer.weigh(self.m, self.z, rng)
        return self.log_weight


@dataclass
class Geometry:
    """The rough shape of the posterior under one index value, for local moves."""

    key: Hashable
    """Index values with the same key share their tuning."""
    free: Array
    factor: Array
    """A square root of the covariance of the free coordinates; a vector if it is diagonal."""

    def unwhiten(self, noise: Array) -> Array:
        """Unwhiten: turn rows of standard normal noise into rows with this covariance."""
        return noise * self.factor if self.factor.ndim == 1 else noise @ self.factor.T

    def whiten(self, grad: Array) -> Array:
        """Turn a gradient in ``z`` into the gradient in the whitened coordinates."""
        return grad * self.factor if self.factor.ndim == 1 else grad @ self.factor

    @property
    def deviations(self) -> Array:
        """Each coordinate's deviation, given those before it."""
        return np.abs(self.factor if self.factor.ndim == 1 else self.factor.diagonal())


class Move(ABC):
    """One way to apply the kernel to a kind of index. Each chain has its own copy."""

    proposer: Proposer
    description: str
    n_candidates: int
    statistics: tuple[str, ...] = ()
    """Names of the values that `advance` returns."""
    statistic_lengths: Mapping[str, int] = {}
    """The length of each of those that is an array."""
    weighed: Sequence[str] = ()
    """The variables whose every value has a weight among them."""
    poor_fit = False
    """Whether the pseudo-priors are known to be too poor for the result to be trusted."""
    runs_ahead = False
    """Whether it can make many transitions in one call."""

    @abstractmethod
    def advance(self, state: State, rng: Generator) -> tuple:
        """Make one transition."""

    @abstractmethod
    def geometry(self, m: Array) -> Geometry:
        """Describe the posterior under one index value."""

    def follow(self, nuts_options: Mapping[str, Any]) -> None:  # noqa: B027
        """Pass what ``pm.sample`` was told of NUTS on to any Hamiltonian moves."""

    def context_changed(self) -> None:  # noqa: B027
        """Forget whatever was computed from the other steps' variables."""

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:  # noqa: B027
        """Learn from one tuning iteration."""

    def typical_states(self, rng: Generator) -> list[tuple[Array, Array]]:
        """Return pairs of ``m`` and ``z`` near the posterior, if that takes no sampling."""
        return []

    def finish_tuning(self) -> None:  # noqa: B027
        """Drop whatever was good enough only for tuning."""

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


def gibbs_move(state: State, members: Array, target: Target, rng: Generator) -> None:
    """Gibbs's move: draw the index among ``members``, given ``z``."""
    state.move_to(members[pick(target.log_density(members, state.z[None]), rng)], state.z)


def subset_move(
    state: State,
    members: Array,
    proposer: Proposer,
    n_candidates: int,
    rng: Generator,
    log_probabilities: Array | None = None,
) -> None:
    """Apply the kernel to some index values, one to a row, the current one among them.

    ``log_probabilities`` holds each member's probability of having drawn this subset. It can be
    left out if all are equal.
    """
    m = members.repeat(n_candidates, 0)
    own = int((m == state.m).all(1).argmax())
    z, log_weights = proposer.propose(m, len(m), state.z, rng)
    log_weights[own] = state.weight_under(proposer, rng)
    corrected = (
        log_weights
        if log_probabilities is None
        else log_weights + log_probabilities.repeat(n_candidates)
    )
    if (chosen := pick(corrected, rng)) != own:
        proposer.complete(m[chosen], z[chosen : chosen + 1], rng)
        state.move_to(m[chosen], z[chosen], proposer, log_weights[chosen])
