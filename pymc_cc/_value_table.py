"""Pseudo-priors for a large or infinite scalar index, from Laplace fits at some anchor values.

Between anchors the location is interpolated, so a value's pseudo-prior is a fixed function of that
value, and neither set-up nor memory grows with the size of the support.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_cc._base import Array, Shared, log_sum_exp, zero_where_undefined
from pymc_cc._density import Conditional, Density
from pymc_cc._derivatives import hessian_cost
from pymc_cc._index import UNBOUNDED
from pymc_cc._kernel import Generator, Geometry, Proposer
from pymc_cc._laplace import maximise
from pymc_cc._student import student_log_density

_MAX_ANCHORS, _MAX_PATTERNS = 1500, 300
_WORK = 5e7
_N_EVIDENCE_DRAWS = 24
_FARTHEST = 10**12


@dataclass
class _Anchor:
    used: Array
    z: Array
    factor: Array


class ValueTable(Proposer, Shared):
    """Student-t pseudo-priors by index value, with a rough posterior of the index.

    An anchor's pattern of used coordinates is only a guess for its neighbours, so here the other
    coordinates are drawn from their priors before a candidate is scored.
    """

    def __init__(self, density: Density, anchors: dict[int, _Anchor]):
        self.density, self.space = density, density.space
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
            factor[:dim, :dim] = anchor.factor * (1.2 if self.space.context else 1.0)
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
        found = self.density(m, z, ~self._used[anchor]) - log_density + self._log_scale[anchor]
        return zero_where_undefined(found)

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        anchor, z = self.locate(np.broadcast_to(m[:, 0], n))
        noise = rng.standard_normal((n, self.width)) * (
            np.arange(self.width) < self._dims[anchor, None]
        )
        noise *= np.sqrt(self._df / rng.chisquare(self._df, (n, 1)))
        offsets = np.einsum("nij,nj->ni", self._factor[anchor], noise)
        z[np.arange(n)[:, None], self._columns[anchor]] += offsets
        self.space.draw_prior(m, z, ~self._used[anchor], rng)
        return z, self._log_weights(m, z, anchor, (noise**2).sum(1))

    def weigh(self, m: Array, z: Array) -> float:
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


class _Builder:
    """Places anchors: evenly at first, then where the index's posterior has mass and changes."""

    def __init__(self, density: Density, rng: Generator, report: Callable[[], None]):
        self.density, self.space, self.rng, self.report = density, density.space, rng, report
        self.anchors: dict[int, _Anchor] = {}
        self.evidence: dict[int, float] = {}
        self._patterns: dict[int, Array] = {}

    def _pattern(self, value: int) -> Array:
        if value not in self._patterns:
            self._patterns[value] = self.space.used(np.array([value]))
        return self._patterns[value]

    def _runs(self, values: Array) -> list[Array]:
        """Split sorted values into runs that use the same coordinates, by bisection."""
        same_ends = (self._pattern(values[0]) == self._pattern(values[-1])).all()
        if len(values) == 1 or (
            same_ends
            and (self._pattern(values[len(values) // 2]) == self._pattern(values[0])).all()
        ):
            return [values]
        return [run for half in np.array_split(values, 2) for run in self._runs(half)]

    def add(self, values: Array) -> None:
        space = self.space
        values = np.setdiff1d(values.astype(np.int64), list(self.anchors)).astype(np.int64)
        values = values[space.index.allows(values[:, None])[:, 0]]
        if not len(values):
            return
        possible = {v: a for v, a in self.anchors.items() if self.evidence[v] > -np.inf}
        known = ValueTable(self.density, possible) if possible else None
        for run in self._runs(values):
            used = self._pattern(run[0])
            target = Conditional(self.density, run[:, None], used, ~used, space.initial)
            z = np.tile(space.initial, (len(run), 8, 1))
            space.draw_prior(
                run.repeat(8)[:, None], z.reshape(8 * len(run), -1), space.drawable, self.rng
            )
            z[:, 0] = space.initial if known is None else known.locate(run)[1]
            heights = target.log_density(z[..., used].reshape(8 * len(run), -1)).reshape(-1, 8)
            start = np.where(np.isfinite(heights[:, 0]), 0, heights.argmax(1))
            modes = maximise(target, z[np.arange(len(run)), start][:, used], 40)
            for value, centre, factor in zip(
                run.tolist(), target.embed(modes.location), modes.factor
            ):
                self.anchors[value] = _Anchor(used, centre, factor)
            self.report()
        found = ValueTable(self.density, self.anchors).log_evidence(values, self.rng)
        self.evidence.update(zip(values.tolist(), found))

    def profile(self) -> tuple[Array, Array]:
        values = sorted(self.evidence)
        return np.array(values), np.array([self.evidence[value] for value in values])

    def cover(self) -> None:
        index = self.space.index
        lower, upper, initial = int(index.lower[0]), int(index.upper[0]), int(index.initial[0])
        self.add(index.initial)
        end = upper if upper < UNBOUNDED else lower + 4 * (initial - lower) + 64
        used = self._pattern(int(index.extreme_settings()[1, 0]))
        sample = Conditional(self.density, index.initial, used, ~used, self.space.initial)
        n = int(np.clip(_WORK / hessian_cost(sample), 48 if sample.dim < 20 else 12, 1024))
        if (used != self._pattern(initial)).any():
            n = min(n, _MAX_PATTERNS // 2)
        self.add(np.rint(np.linspace(lower, end, n)))
        if end - lower > 4 * n:
            self.add(lower + np.geomspace(1, end - lower, n // 4))
        while upper == UNBOUNDED and end < _FARTHEST:
            values, evidence = self.profile()
            if len(values) > 1 and evidence[-1] + np.log(end - lower) < evidence.max() - 12:
                break
            self.add(np.geomspace(end - lower, 4 * (end - lower), 16) + lower)
            end = lower + 4 * (end - lower)

    def refine(self) -> None:
        for _ in range(12):
            values, evidence = self.profile()
            if len(values) >= _MAX_ANCHORS or len(self._patterns) >= _MAX_PATTERNS:
                return
            gaps, floor = np.diff(values) - 1, evidence.max() - 1e3
            evidence = np.maximum(evidence, floor)
            higher = np.maximum(evidence[1:], evidence[:-1])
            # A peak between two anchors may rise above both by about as much as they differ.
            change = np.abs(np.diff(evidence))
            nearby = np.maximum(change, np.maximum(np.roll(change, 1), np.roll(change, -1)))
            bound = higher + np.minimum(nearby, 50) + np.log(np.maximum(gaps, 1e-300))
            rough = (nearby > 0.5) | (gaps > (values[-1] - values[0]) / 50)
            open_gaps = np.flatnonzero((gaps > 0) & rough & (bound > log_sum_exp(evidence) - 8))
            if not len(open_gaps):
                return
            chosen = open_gaps[np.argsort(-bound[open_gaps])[:24]]
            self.add(np.rint(np.linspace(values[chosen], values[chosen + 1], 5)).ravel())


def build_table(
    density: Density, rng: Generator, report: Callable[[], None] = lambda: None
) -> tuple[ValueTable, IndexProposal | None]:
    """Fit the table. There is no proposal if no anchor has any density."""
    builder = _Builder(density, rng, report)
    builder.cover()
    if max(builder.evidence.values()) == -np.inf:
        return ValueTable(density, builder.anchors), None
    builder.refine()
    values, evidence = builder.profile()
    possible = {value: builder.anchors[value] for value in values[evidence > -np.inf].tolist()}
    proposal = IndexProposal(values, evidence, int(density.space.index.upper[0]))
    return ValueTable(density, possible), proposal
