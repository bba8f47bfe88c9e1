"""The posterior of the effects given the hubs, in coordinates that make its Hessian sparse."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.derivatives import axis_differences
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Shared

_WORTH_A_CALL = 2e5  # operations on one element, beside which the cost of a Python call is small
_GRADIENT_COST = 2  # evaluations of the density


class Summed(NamedTuple):
    """A variable that is handled as its cumulative sums along one axis.

    Random walks written with ``cumsum``, zero-sum effects and ICAR fields are dense as the model
    writes them, and banded in these sums.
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
class Layout(Shared):
    """Which coordinates are hubs, and how the effects are arranged. Volumes are unchanged."""

    hubs: Array
    order: Array
    """The effects: the banded ones first, then those with dense rows in the Hessian."""
    n_banded: int = 0
    bandwidth: int = 0
    summed: tuple[Summed, ...] = ()

    @classmethod
    def dense(cls, hubs: Array) -> "Layout":
        """Assume nothing about the Hessian."""
        return cls(hubs, np.arange(np.count_nonzero(~hubs)))

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def n_dense(self) -> int:
        return self.size - self.n_banded

    @property
    def n_band_colours(self) -> int:
        """Banded columns this far apart share no row, so one gradient measures them all."""
        return min(2 * self.bandwidth + 1, self.n_banded)

    @property
    def n_colours(self) -> int:
        """The number of gradients in a Hessian."""
        return self.n_band_colours + self.n_dense

    @property
    def n_entries(self) -> int:
        """The number of entries stored for a Hessian."""
        return (self.bandwidth + 1) * self.n_banded + self.n_dense * self.size

    @property
    def factor_cost(self) -> float:
        """Work to factor a Hessian, in operations on one element. BLAS does 20 at a time."""
        width = self.bandwidth + self.n_dense
        return 6 * self.n_entries + (self.n_banded * width**2 + self.n_dense**3 / 2) / 20

    @property
    def mapping_cost(self) -> float:
        """Work to turn one standard draw into effects."""
        return 15 * self.size + self.n_entries / 10

    @cached_property
    def _columns(self) -> Array:
        return np.flatnonzero(~self.hubs)[self.order]

    @cached_property
    def _sources(self) -> Array:
        return np.argsort(np.concatenate([np.flatnonzero(self.hubs), self._columns]))

    def join(self, hubs: Array, effects: Array) -> Array:
        """Return the model's own coordinates, by row of the hubs and draw."""
        hubs = np.broadcast_to(hubs[:, None], (*effects.shape[:2], hubs.shape[1]))
        x = np.concatenate([hubs, effects], -1).take(self._sources, -1)
        for variable in self.summed:
            variable.apply(x, lambda sums: np.diff(sums, prepend=0.0))
        return x

    def split(self, x: Array) -> tuple[Array, Array]:
        """Undo `join`, for rows of ``x``: each gives a row of the hubs and a row of effects."""
        x = x.copy()
        for variable in self.summed:
            variable.apply(x, lambda steps: steps.cumsum(-1))
        return x[:, self.hubs], x[:, self._columns]

    def gradient_of_effects(self, gradient: Array) -> Array:
        """Carry a gradient in the model's own coordinates over to the effects, spoiling it."""
        for variable in self.summed:
            variable.apply(gradient, lambda slopes: -np.diff(slopes, append=0.0))
        return gradient.take(self._columns, -1)


class Effects:
    """The log density and its gradient, for several draws of the effects under each row of hubs."""

    def __init__(self, posterior: Conditional, layout: Layout):
        self.posterior, self.layout = posterior, layout
        is_effect = posterior.free.copy()
        is_effect[posterior.free] = ~layout.hubs
        self._names = tuple(posterior.space.names_of(is_effect))
        self._hub_names = set(posterior.space.names_of(posterior.free)) - set(self._names)
        self.is_exact = posterior.is_differentiable(self._names)
        self.gradient_cost = posterior.cost * (
            _GRADIENT_COST if self.is_exact else 2 * posterior.dim
        )

    def _apply(self, function: Callable, hubs: Array, effects: Array) -> Array:
        x = self.layout.join(hubs, effects)
        n_rows, n_draws, dim = x.shape
        if hubs.size and n_draws * self.posterior.cost > _WORTH_A_CALL:
            # What the hubs alone decide, such as a kernel's Cholesky factor, is then done once.
            return np.stack([function(rows, self._hub_names) for rows in x])
        found = function(x.reshape(-1, dim), ())
        return found.reshape(n_rows, n_draws, *found.shape[1:])

    def log_density(self, hubs: Array, effects: Array) -> Array:
        """Evaluate the joint density of the hubs and the effects."""
        return self._apply(self.posterior.log_density, hubs, effects)

    def gradient(self, hubs: Array, effects: Array) -> Array:
        """Evaluate the gradient in the effects."""

        def in_model_coordinates(x: Array, constant: set[str]) -> Array:
            if self.is_exact:
                return self.posterior.exact_gradient(x, self._names, constant)
            steps = 1e-4 * (1 + np.abs(x).round())
            return axis_differences(self.posterior, x, steps)[0] / steps

        return self.layout.gradient_of_effects(self._apply(in_model_coordinates, hubs, effects))

    @property
    def step(self) -> float:
        """How far to move, in standard deviations, to difference the gradient."""
        return 1e-5 if self.is_exact else 1e-2
