"""The posterior of the effects given the hyperparameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Shared

_WORTH_A_CALL = 2e5  # operations on one element, beside which the cost of a Python call is small


class Summed(NamedTuple):
    """A variable that is handled as its cumulative sums along one axis.

    Random walks written with ``cumsum``, zero-sum effects and ICAR fields are dense as the model
    writes them, and sparse in these sums.
    """

    start: int
    shape: tuple[int, ...]
    axis: int

    def apply(self, effects: Array, change: Callable[[Array], Array]) -> None:
        """Replace the variable, in place, by a function of it along the axis."""
        place = slice(self.start, self.start + int(np.prod(self.shape)))
        lead, axis = effects.shape[:-1], self.axis - len(self.shape)
        along = np.moveaxis(effects[..., place].reshape(*lead, *self.shape), axis, -1)
        effects[..., place] = np.moveaxis(change(along), -1, axis).reshape(*lead, -1)


@dataclass(frozen=True, eq=False)
class Partition(Shared):
    """Which coordinates are hyperparameters, and which are effects. Volumes are unchanged."""

    is_hyper: Array
    summed: tuple[Summed, ...] = ()
    is_nonlinear: Array | None = None
    """Marks any effects, such as those of a log variance, given which the others are linear."""

    @property
    def nonlinear_effects(self) -> Array:
        """Marks those among the effects."""
        marks = np.zeros_like(self.is_hyper) if self.is_nonlinear is None else self.is_nonlinear
        return marks[~self.is_hyper]

    @cached_property
    def n_effects(self) -> int:
        return int(np.count_nonzero(~self.is_hyper))

    @cached_property
    def _sources(self) -> Array:
        return np.argsort(np.argsort(~self.is_hyper, kind="stable"))

    def join(self, hyper: Array, effects: Array) -> Array:
        """Return the model's own coordinates, by row of the hyperparameters and draw."""
        hyper = np.broadcast_to(hyper[:, None], (*effects.shape[:2], hyper.shape[1]))
        x = np.concatenate([hyper, effects], -1).take(self._sources, -1)
        for variable in self.summed:
            variable.apply(x, lambda sums: np.diff(sums, prepend=0.0))
        return x

    def split(self, x: Array) -> tuple[Array, Array]:
        """Undo `join`: each row of ``x`` gives one of hyperparameters and one of effects."""
        x = x.copy()
        for variable in self.summed:
            variable.apply(x, lambda steps: steps.cumsum(-1))
        return x[:, self.is_hyper], x[:, ~self.is_hyper]

    def gradient_of_effects(self, gradient: Array) -> Array:
        """Carry a gradient in the model's own coordinates over to the effects, spoiling it."""
        for variable in self.summed:
            variable.apply(gradient, lambda slopes: -np.diff(slopes, append=0.0))
        return gradient[..., ~self.is_hyper]


class Effects:
    """The log density and its gradient, for several draws under each row of hyperparameters."""

    def __init__(self, posterior: Conditional, partition: Partition):
        self.posterior, self.partition = posterior, partition
        self._names = tuple(posterior.names_at(np.flatnonzero(~partition.is_hyper)))
        self._hyper_names = set(posterior.space.names_of(posterior.free)) - set(self._names)

    def apply(self, function: Callable, hyper: Array, effects: Array, *others: Array) -> Array:
        """Call a function of rows of ``x``, of any further rows, and of the constant variables."""
        arrays = self.partition.join(hyper, effects), *others
        n_rows, n_draws, _ = effects.shape
        if hyper.size and (n_rows == 1 or n_draws * self.posterior.cost > _WORTH_A_CALL):
            # What the hyperparameters alone decide, such as a kernel's factor, is then done once.
            return np.stack([function(*rows, self._hyper_names) for rows in zip(*arrays)])
        found = function(*(x.reshape(n_rows * n_draws, -1) for x in arrays), ())
        return found.reshape(n_rows, n_draws, *found.shape[1:])

    def log_density(self, hyper: Array, effects: Array) -> Array:
        """Evaluate the joint density of the hyperparameters and the effects."""
        return self.apply(self.posterior.log_density, hyper, effects)

    def gradient(self, hyper: Array, effects: Array) -> Array:
        """Evaluate the gradient in the effects."""

        def in_model_coordinates(x: Array, constant: set[str]) -> Array:
            return self.posterior.exact_gradient(x, self._names, constant)

        return self.partition.gradient_of_effects(self.apply(in_model_coordinates, hyper, effects))
