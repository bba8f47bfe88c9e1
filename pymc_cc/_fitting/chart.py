"""Fit a covariance's Cholesky factor in log deviations and the partial correlations of a C-vine.

PyMC leaves the entries below the diagonal on the scale of the deviations, so they form a funnel as
a deviation shrinks. The partial correlations are independent under an LKJ prior (Lewandowski,
Kurowicka and Joe 2009), and are taken in Fisher's z. These coordinates are those of the
pseudo-prior alone; the model is untouched.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_cc._graph import rebuild
from pymc_cc._model import Conditional, Marginal
from pymc_cc._numerics import Array, Generator, Shared

CHART_TERM = "Cholesky factors"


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
            log_cosh = np.log(np.cosh(y[:, first:last]))
            log_rest = y[:, [last]] - log_cosh.cumsum(1)  # the length right of each entry
            x[:, first:last] = np.sinh(y[:, first:last]) * np.exp(log_rest)
            x[:, last] = log_rest[:, -1]
            log_jacobian += (log_rest + log_cosh).sum(1)
        return x, log_jacobian

    @np.errstate(all="ignore")
    def from_model(self, x: Array) -> Array:
        """Undo `to_model`, along the last axis."""
        y = x.copy()
        for first, last in self.rows:
            rest = np.exp(x[..., last])
            for column in reversed(range(first, last)):
                y[..., column] = np.arcsinh(x[..., column] / rest)
                rest = np.hypot(rest, x[..., column])
            y[..., last] = np.log(rest)
        return y

    def applied_to(self, posterior: Conditional) -> Conditional:
        """Return the posterior as a density of ``y``, with `to_model` written into its graph."""
        graph, terms = posterior.target.graph, posterior.target.terms
        natural, log_jacobians = {}, []
        for name in posterior.names_at([first for first, _ in self.rows]):
            y = graph.parameters[name].value
            row, column = np.tril_indices(math.isqrt(2 * graph.parameters[name].size))
            is_below = row > column
            up_to = (row[:, None] == row) & (column[:, None] <= column)
            log_cosh = pt.log(pt.cosh(y * is_below))
            log_rest = y[np.flatnonzero(~is_below)[row]] - log_cosh @ up_to.astype(float)
            x = pt.switch(is_below, pt.sinh(y * is_below) * pt.exp(log_rest), log_rest)
            natural[y] = y.type.filter_variable(x.astype(y.dtype))
            log_jacobians.append((is_below * (log_rest + log_cosh)).sum())
        terms = dict(zip(terms, rebuild(list(terms.values()), natural)))
        terms[CHART_TERM] = pt.add(0.0, *log_jacobians)
        base = posterior.base.copy()
        base[posterior.free] = self.from_model(base[posterior.free])
        return posterior.with_terms(terms, posterior.free, base)
