"""Ways to refresh the continuous variables after the index move (Algorithms 1 to 3)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.kernel import Move, Proposer, State
from pymc_cc._numerics import Array, Generator, Point, Shared

_MAX_BUFFERS, _MAX_BUFFER_LENGTH = 64, 256


@dataclass(frozen=True)
class Proposal(Shared):
    """Your own Metropolis-Hastings proposal, for ``refresh=``.

    A point is a dict of arrays by variable name, on the variables' own scales. It holds the index,
    the step's continuous variables and the variables of other steps that they depend on.

    Parameters
    ----------
    draw : callable
        ``draw(point, rng)`` returns new values for some of the step's continuous variables, as a
        dict. The same index value must always lead to the same names.
    log_density : callable, optional
        ``log_density(new, old)`` is the log density of proposing the point ``new`` from the point
        ``old``. Leave it out if the proposal is symmetric on the variables' own scales.
    """

    draw: Callable[[Point, Generator], Mapping[str, Any]]
    log_density: Callable[[Point, Point], float] | None = None


@dataclass(frozen=True)
class ExactConditional(Shared):
    """Your own sampler of the posterior given the index, for ``refresh=``.

    Its draws are always accepted, so the chain is right only if they are exact.

    Parameters
    ----------
    draw : callable
        ``draw(point, rng)`` returns some of the step's continuous variables as a dict, drawn from
        their posterior given everything else in the point. See `Proposal` for what a point holds.
    """

    draw: Callable[[Point, Generator], Mapping[str, Any]]


class Refresh(ABC):
    """A kernel that leaves the posterior given the index invariant. Each chain has its own copy."""

    @abstractmethod
    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        """Update ``state.z``."""

    def context_changed(self) -> None:  # noqa: B027
        """Forget whatever was computed from the other steps' variables."""


def _accept(log_ratio: float, rng: Generator) -> bool:
    return log_ratio > -rng.standard_exponential()


class IndependenceRefresh(Refresh):
    """Metropolis-Hastings with draws from the move's pseudo-priors, or from another proposer."""

    def __init__(self, proposer: Proposer | None = None):
        self.proposer = proposer
        self._buffers: dict[bytes, list] = {}
        self._buffered_from: Proposer | None = None

    def context_changed(self) -> None:
        self._buffers = {}

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        proposer, key = self.proposer or move.proposer, state.m.tobytes()
        if proposer is not self._buffered_from or len(self._buffers) > _MAX_BUFFERS:
            self._buffers, self._buffered_from = {}, proposer
        buffer = self._buffers.setdefault(key, [0, []])
        if not buffer[1]:
            longest = (
                1
                if proposer.uses_state
                else min(_MAX_BUFFER_LENGTH, 2**16 // (len(state.z) + 1) + 1)
            )
            buffer[0] = min(2 * buffer[0] + 1, longest)
            z, log_weights = proposer.propose(state.m[None], buffer[0], state.z, rng)
            proposer.complete(state.m, z, rng)
            buffer[1] = list(zip(z, log_weights.tolist()))
        z, log_weight = buffer[1].pop()
        if _accept(log_weight - state.weight_under(proposer, rng), rng):
            state.move_to(state.m, z, proposer, log_weight)


class StepSizes:
    """Random-walk step sizes by key, steered towards an acceptance rate while tuning."""

    def __init__(self, posterior: float):
        self.posterior = posterior
        self._learned: dict[Hashable, tuple[float, int]] = {}

    def get(self, key: Hashable, dim: int) -> float:
        """Return the step size, in units of the posterior's spread."""
        return 2.38 / math.sqrt(dim) * math.exp(self._learned.get(key, (0.0, 0))[0])

    def learn(self, key: Hashable, accepted: float) -> None:
        """Take one outcome into account."""
        log_factor, count = self._learned.get(key, (0.0, 0))
        self._learned[key] = (
            log_factor + 2 * (accepted - self.posterior) / (count + 4) ** 0.6,
            count + 1,
        )


class RandomWalkRefresh(Refresh):
    """Gaussian random-walk Metropolis, shaped and tuned for each index value."""

    def __init__(self, target: Target):
        self.target, self._sizes = target, StepSizes(0.3)

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        shape = move.geometry(state.m)
        if dim := len(shape.factor):
            z = np.stack([state.z, state.z])
            z[1, shape.free] += self._sizes.get(shape.key, dim) * shape.colour(
                rng.standard_normal(dim)
            )
            old, new = self.target.log_density(state.m[None], z).tolist()
            if accepted := _accept(new - old, rng):
                state.move_to(state.m, z[1])
            if tune:
                self._sizes.learn(shape.key, accepted)
        move.redraw_unused(state, rng)


class UserRefresh(Refresh):
    """Runs a `Proposal` or an `ExactConditional`."""

    def __init__(self, target: Target, kernel: Proposal | ExactConditional):
        self.target, self.space, self.kernel = target, target.space, kernel
        for name in list(self.target.context):
            self.target.watch(self.target.graph.parents(name))
        self._names = [*self.target.index.names, *self.space.names, *self.target.context]

    def _point(self, m: Array, z: Array) -> Point:
        natural = self.target.to_natural(m[None], z[None], self._names)
        return {name: np.array(value[0]) for name, value in natural.items()}

    def _draw(self, point: Point, rng: Generator) -> Point:
        found = self.kernel.draw({name: value.copy() for name, value in point.items()}, rng)
        if not isinstance(found, Mapping) or not set(found) <= set(self.space.names):
            raise ValueError(
                f"The refresh's draw() must return a dict of some of {self.space.names}, not "
                f"{found!r}."
            )
        for name, value in found.items():
            if np.shape(value) != point[name].shape:
                raise ValueError(
                    f"The refresh's draw() returned shape {np.shape(value)} for '{name}', "
                    f"which has shape {point[name].shape}."
                )
        return {name: np.asarray(value, float) for name, value in found.items()}

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        target, space = self.target, self.space
        m, old = state.m[None], self._point(state.m, state.z)
        new = old | self._draw(old, rng)
        # All variables are set, so that one whose bounds have moved keeps its own value.
        z = target.from_natural(m, state.z[None], {name: new[name][None] for name in space.names})
        inside = bool(np.isfinite(z).all())
        if isinstance(self.kernel, ExactConditional):
            if not inside:
                outside = space.names_of(~np.isfinite(z[0]))
                raise ValueError(
                    f"The exact conditional sampler drew {outside} outside the support."
                )
            state.move_to(state.m, z[0])
        elif inside:
            both = np.vstack([state.z, z])
            before, after = self.target.log_density(m, both) - target.log_jacobian(
                m, both, space.names
            ).sum(1)
            if (log_density := self.kernel.log_density) is not None:
                after += np.sum(log_density(old, new)) - np.sum(log_density(new, old))
            if _accept(after - before, rng):
                state.move_to(state.m, z[0])
        move.redraw_unused(state, rng)
