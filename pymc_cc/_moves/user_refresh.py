"""Refresh with the user's own proposal or exact conditional sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.kernel import Move, State
from pymc_cc._moves.refresh import Refresh, accept
from pymc_cc._numerics import Array, Generator, Point, Shared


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

    Examples
    --------
    >>> nudge = cc.Proposal(lambda point, rng: {"beta": rng.normal(point["beta"], 0.5)})
    >>> step = cc.CarlinChibStep(["m", "beta"], refresh=nudge, model=model)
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

    Examples
    --------
    >>> exact = cc.ExactConditional(lambda point, rng: {"z": rng.normal(point["m"], 0.5)})
    >>> with pm.Model():
    ...     pm.Normal("z", pm.Bernoulli("m", 0.5), 0.5)
    ...     step = cc.CarlinChibStep(["m", "z"], refresh=exact)
    """

    draw: Callable[[Point, Generator], Mapping[str, Any]]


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
            if accept(after - before, rng):
                state.move_to(state.m, z[0])
        move.redraw_unused(state, rng)
