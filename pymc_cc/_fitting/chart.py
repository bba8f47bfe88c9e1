"""Fit a covariance's Cholesky factor in log deviations and stretched correlations.

PyMC leaves the entries below the diagonal on the scale of the deviations, so they form a funnel as
a deviation shrinks. These coordinates are those of the pseudo-prior alone; the model is untouched.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Shared, zero_where_undefined

_STEP = 1e-6  # the map is smooth on a scale of one


@dataclass(frozen=True)
class Chart(Shared):
    """A one-to-one map from ``y`` to a posterior's own coordinates ``x``."""

    rows: tuple[tuple[int, int], ...]
    """For each row of each factor, the columns of its first entry and of its log diagonal."""

    @classmethod
    def for_(cls, posterior: Conditional) -> "Chart | None":
        """Return the chart for a posterior, or None if it needs none."""
        rows, space = [], posterior.space
        for p in space.parameters:
            is_free = posterior.free[space.slices[p.name]].all()
            if p.transform_name == "cholesky-cov-packed" and len(p.shape) == 1 and is_free:
                start = int(posterior.free[: space.slices[p.name].start].sum())
                order = math.isqrt(2 * p.size)
                firsts = [start + i * (i + 1) // 2 for i in range(order)]
                rows += [(first, first + i) for i, first in enumerate(firsts) if i]
        return cls(tuple(rows)) if rows else None

    @property
    def columns(self) -> list[int]:
        return [column for first, last in self.rows for column in range(first, last + 1)]

    @np.errstate(all="ignore")
    def to_model(self, y: Array) -> tuple[Array, Array]:
        """Return rows of ``x``, and the log Jacobian of the map."""
        x, log_jacobian = y.copy(), np.zeros(len(y))
        for first, last in self.rows:
            ratios = np.sinh(y[:, first:last])
            x[:, last] = y[:, last] - np.log1p((ratios**2).sum(1)) / 2
            x[:, first:last] = ratios * np.exp(x[:, [last]])
            log_jacobian += np.log1p(ratios**2).sum(1) / 2 + (last - first) * x[:, last]
        return x, log_jacobian

    @np.errstate(all="ignore")
    def from_model(self, x: Array) -> Array:
        """Undo `to_model`, along the last axis."""
        y = x.copy()
        for first, last in self.rows:
            ratios = x[..., first:last] * np.exp(-x[..., [last]])
            y[..., first:last] = np.arcsinh(ratios)
            y[..., last] += np.log1p((ratios**2).sum(-1)) / 2
        return y


class Charted(Conditional):
    """A posterior as a density of the chart's ``y``."""

    def __init__(self, posterior: Conditional, chart: Chart):
        base = posterior.base.copy()
        base[posterior.free] = chart.from_model(base[posterior.free])
        super().__init__(posterior.target, posterior.m, posterior.free, posterior.drawn, base)
        self.posterior, self.chart, self.cost = posterior, chart, posterior.cost
        self._charted_names = set(self.names_at(chart.columns))

    def log_density(self, x: Array, constant: Collection[str] = ()) -> Array:
        x, log_jacobian = self.chart.to_model(x)
        with np.errstate(invalid="ignore"):
            return zero_where_undefined(self.posterior.log_density(x, constant) + log_jacobian)

    def is_differentiable(self, names: tuple[str, ...] | None = None) -> bool:
        return self.posterior.is_differentiable(names)

    @np.errstate(all="ignore")
    def exact_gradient(
        self, x: Array, names: tuple[str, ...] | None = None, constant: Collection[str] = ()
    ) -> Array:
        y, columns = x, self.chart.columns
        gradient = self.posterior.exact_gradient(self.chart.to_model(y)[0], names, constant)
        if names is not None and self._charted_names.isdisjoint(names):
            return gradient
        # The chain rule, with the map's own small Jacobian by differences.
        outer = gradient[:, columns]
        for column in columns:
            step = _STEP * (np.arange(self.dim) == column)
            (above, log_above), (below, log_below) = map(self.chart.to_model, (y + step, y - step))
            change = (outer * (above - below)[:, columns]).sum(1) + log_above - log_below
            gradient[:, column] = change / (2 * _STEP)
        return gradient
