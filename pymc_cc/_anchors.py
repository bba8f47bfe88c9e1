"""Choose the index values at which a `ValueTable` is fitted, and fit it."""

from collections.abc import Callable

import numpy as np

from pymc_cc._base import Array, log_sum_exp
from pymc_cc._density import Conditional, Density
from pymc_cc._derivatives import hessian_cost
from pymc_cc._index import UNBOUNDED
from pymc_cc._kernel import Generator
from pymc_cc._laplace import maximise
from pymc_cc._value_table import Anchor, IndexProposal, ValueTable

_MAX_ANCHORS, _MAX_PATTERNS = 1500, 300
_WORK = 5e7
_FARTHEST = 10**12


class _Builder:
    """Places anchors: evenly at first, then where the index's posterior has mass and changes."""

    def __init__(self, density: Density, rng: Generator, report: Callable[[], None]):
        self.density, self.space, self.rng, self.report = density, density.space, rng, report
        self.anchors: dict[int, Anchor] = {}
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
                self.anchors[value] = Anchor(used, centre, factor)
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
