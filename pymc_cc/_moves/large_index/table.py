"""Pseudo-priors for a large or infinite scalar index, from Laplace fits at some anchor values.

Between anchors the location is interpolated, so a value's pseudo-prior is a fixed function of that
value, and neither set-up nor memory grows with the size of the support.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_cc._model import Target
from pymc_cc._moves.kernel import Geometry, Proposer
from pymc_cc._numerics import (
    Array,
    Generator,
    Shared,
    log_sum_exp,
    student_log_density,
    zero_where_undefined,
)

_N_EVIDENCE_DRAWS = 24  # for each anchor; the estimate only shapes a proposal


@dataclass
class Anchor:
    """A Laplace fit at one index value: the used coordinates, the mode and its spread."""

    used: Array
    z: Array
    factor: Array


class ValueTable(Proposer):
    """Student-t pseudo-priors by index value, with a rough posterior of the index.

    An anchor's pattern of used coordinates is only a guess for its neighbours, so here the other
    coordinates are drawn from their priors before a candidate is scored.
    """

    def __init__(self, target: Target, anchors: dict[int, Anchor]):
        self.target, self.space = target, target.space
        self.values = np.array(sorted(anchors))
        rows = [anchors[value] for value in self.values]
        self._used, self._z = np.array([a.used for a in rows]), np.array([a.z for a in rows])
        self._dims = self._used.sum(1)
        self.width = width = int(self._dims.max())
        self._df = 5.0 + 2 * width
        # Used coordinates first, so that each factor fills a corner of a common square.
        self._columns = np.argsort(~self._used, 1, kind="stable")[:, :width]
        self._factor = np.tile(np.eye(width), (len(rows), 1, 1))
        for factor, anchor, dim in zip(self._factor, rows, self._dims):
            factor[:dim, :dim] = anchor.factor * (1.2 if self.target.context else 1.0)
        self._log_scale = np.log(np.diagonal(self._factor, 0, 1, 2)).sum(1)

    def locate(self, values: Array) -> tuple[Array, Array]:
        """Return each value's nearest anchor, and its interpolated centre."""
        place = np.interp(values, self.values, np.arange(len(self.values)))
        nearest, below = np.rint(place).astype(int), place.astype(int)
        above = np.minimum(below + 1, len(self.values) - 1)
        between = self._z[below] + (place - below)[:, None] * (self._z[above] - self._z[below])
        return nearest, np.where(self._used[below] & self._used[above], between, self._z[nearest])

    def _log_weights(self, m: Array, z: Array, anchor: Array, distance: Array) -> Array:
        log_density = student_log_density(distance, self._df, self._dims[anchor])
        found = (
            self.target.log_density(m, z, ~self._used[anchor])
            - log_density
            + self._log_scale[anchor]
        )
        return zero_where_undefined(found)

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        anchor, z = self.locate(np.broadcast_to(m[:, 0], n))
        noise = rng.standard_normal((n, self.width)) * (
            np.arange(self.width) < self._dims[anchor, None]
        )
        noise *= np.sqrt(self._df / rng.chisquare(self._df, (n, 1)))
        offsets = np.einsum("nij,nj->ni", self._factor[anchor], noise)
        z[np.arange(n)[:, None], self._columns[anchor]] += offsets
        self.target.draw_prior(m, z, ~self._used[anchor], rng)
        return z, self._log_weights(m, z, anchor, (noise**2).sum(1))

    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        anchor, centre = self.locate(m)
        shape = self.geometry(m)
        noise = np.linalg.solve(shape.factor, (z - centre[0])[shape.free])
        return float(self._log_weights(m[None], z[None], anchor, noise @ noise)[0])

    def geometry(self, m: Array) -> Geometry:
        """Describe the posterior under one index value."""
        anchor = self.locate(m)[0][0]
        dim = self._dims[anchor]
        return Geometry(int(dim), self._used[anchor], self._factor[anchor, :dim, :dim])

    def log_evidence(self, values: Array, rng: Generator) -> Array:
        """Estimate the unnormalised posterior of some index values."""
        per_call = max(1, 2**22 // (_N_EVIDENCE_DRAWS * (self.width**2 + self.space.dim + 1)))
        parts = []
        for start in range(0, len(values), per_call):
            m = values[start : start + per_call].repeat(_N_EVIDENCE_DRAWS)[:, None]
            log_weights = self.propose(m, len(m), self.space.initial, rng)[1]
            parts.append(log_sum_exp(log_weights.reshape(-1, _N_EVIDENCE_DRAWS)))
        return np.concatenate(parts)


class IndexProposal(Shared):
    """A distribution over index values that is constant on each anchor and on each gap between."""

    def __init__(self, values: Array, log_evidence: Array, upper: int):
        end = min(upper, values[-1] + 2 * (values[-1] - values[0]) + 2)
        edges = np.stack([values, values + 1], 1).ravel()
        gaps = np.logaddexp(log_evidence, np.append(log_evidence[1:], -np.inf)) - np.log(2)
        widths = np.diff(np.append(edges, end + 1))
        self._edges, self._widths = edges[widths > 0], widths[widths > 0]
        height, log_width = (
            np.stack([log_evidence, gaps], 1).ravel()[widths > 0],
            np.log(self._widths),
        )
        # Flattened and uniform shares reach the modes that the anchors have underrated or missed.
        mass = 0.75 * softmax(height + log_width) + 0.15 * softmax(0.3 * height + log_width)
        mass += 0.1 * softmax(log_width)
        self._cumulative, self._log_density = np.cumsum(mass), np.log(mass) - log_width

    def sample(self, rng: Generator, n: int) -> Array:
        """Draw ``n`` values."""
        cell = np.searchsorted(self._cumulative[:-1], rng.random(n))
        return self._edges[cell] + rng.integers(self._widths[cell])

    def log_density(self, values: Array) -> Array:
        """Evaluate some values."""
        cell = np.searchsorted(self._edges, values, "right") - 1
        inside = (cell >= 0) & (values < self._edges[cell] + self._widths[cell])
        return np.where(inside, self._log_density[cell], -np.inf)
