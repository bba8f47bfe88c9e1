"""Fit a covariance's Cholesky factor in log deviations and stretched correlations.

PyMC leaves the entries below the diagonal on the scale of the deviations, so they form a funnel as
a deviation shrinks. These coordinates are those of the pseudo-prior alone; the model is untouched.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_cc._graph import rebuild
from pymc_cc._model import Conditional, Marginal
from pymc_cc._numerics import Array, Generator, Shared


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
        return cls(tuple(rows)) if rows and not isinstance(posterior, Marginal) else None

    @np.errstate(all="ignore")
    def to_model(self, y: Array, rng: Generator | None = None) -> tuple[Array, Array]:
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

    def applied_to(self, posterior: Conditional) -> Conditional:
        """Return the posterior as a density of ``y``, with `to_model` written into its graph."""
        graph, terms = posterior.target.graph, posterior.target.terms
        natural, log_jacobians = {}, []
        for name in posterior.names_at([first for first, _ in self.rows]):
            y = graph.parameters[name].value
            row, column = np.tril_indices(math.isqrt(2 * graph.parameters[name].size))
            is_below = row > column
            ratios = pt.sinh(y * is_below)
            squares = ratios**2 @ np.eye(row.max() + 1)[row]
            log_diagonal = (y[np.flatnonzero(~is_below)] - pt.log1p(squares) / 2)[row]
            x = pt.switch(is_below, ratios * pt.exp(log_diagonal), log_diagonal)
            natural[y] = y.type.filter_variable(x.astype(y.dtype))
            log_jacobians.append((pt.log1p(ratios**2) / 2 + is_below * log_diagonal).sum())
        terms = dict(zip(terms, rebuild(list(terms.values()), natural)))
        terms["Cholesky factors"] = pt.add(0.0, *log_jacobians)
        base = posterior.base.copy()
        base[posterior.free] = self.from_model(base[posterior.free])
        return posterior.with_terms(terms, posterior.free, base)
