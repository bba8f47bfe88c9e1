"""Choose the index values at which a `ValueTable` is fitted, and fit it."""

from collections.abc import Callable

import numpy as np

from pymc_cc._display import PseudoPriorWarning, warn
from pymc_cc._fitting import hessian_cost, maximise
from pymc_cc._model import UNBOUNDED, Conditional, Target
from pymc_cc._moves.large_index.table import Anchor, IndexProposal, ValueTable
from pymc_cc._numerics import Array, Generator, log_sum_exp

_MAX_REFINED = 1000  # anchors added where the posterior changes; as many as cover it at first
_MAX_PATTERNS = 300  # proofs of which coordinates a value uses; each takes milliseconds
# Budgets, in operations on one element:
_WORK = 5e7  # for one Hessian at each of the first anchors
_SCREEN_WORK = 1e8  # for one density at every value
_FILL_WORK = 4e9  # for a fit of every value, which only unordered values need
_FILL_MEMORY = 1e7  # numbers in the table
_N_SURPRISES = 200  # values that the screen may add as anchors
_N_JUDGED = 24  # pairs of close values; enough for a median
_FARTHEST = 10**12  # an unbounded search stops here, well inside exact floating point
_NEGLIGIBLE = 12.0  # log mass below the best value's


class _Builder:
    """Places anchors: evenly at first, then where the index's posterior has mass and changes."""

    def __init__(self, target: Target, rng: Generator, report: Callable[[], None]):
        self.target, self.space, self.rng, self.report = target, target.space, rng, report
        self.anchors: dict[int, Anchor] = {}
        self.evidence: dict[int, float] = {}
        self._log_masses: dict[int, float] = {}  # Laplace's, which are free of noise
        self._patterns: dict[int, Array] = {}
        self._hessian_cost = 1

    @property
    def is_possible(self) -> bool:
        """Whether any anchor has some density."""
        return max(self.evidence.values(), default=-np.inf) > -np.inf

    def _pattern(self, value: int) -> Array:
        if value not in self._patterns:
            self._patterns[value] = self.target.used(np.array([value]))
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
        target, space = self.target, self.space
        values = np.setdiff1d(values.astype(np.int64), list(self.anchors)).astype(np.int64)
        values = values[target.index.allows(values[:, None])[:, 0]]
        if not len(values):
            return
        known = self.table() if self.is_possible else None
        for run in self._runs(values):
            used = self._pattern(run[0])
            posterior = Conditional(self.target, run[:, None], used, ~used, space.initial)
            z = np.tile(space.initial, (len(run), 8, 1))
            target.draw_prior(
                run.repeat(8)[:, None], z.reshape(8 * len(run), -1), target.drawable, self.rng
            )
            z[:, 0] = space.initial if known is None else known.locate(run)[1]
            heights = posterior.log_density(z[..., used].reshape(8 * len(run), -1)).reshape(-1, 8)
            start = np.where(np.isfinite(heights[:, 0]), 0, heights.argmax(1))
            modes = maximise(posterior, z[np.arange(len(run)), start][:, used], 40)
            for value, centre, factor in zip(
                run.tolist(), posterior.embed(modes.location), modes.factor
            ):
                self.anchors[value] = Anchor(used, centre, factor)
            self._log_masses.update(zip(run.tolist(), modes.log_mass))
            self.report()
        found = ValueTable(self.target, self.anchors).log_evidence(values, self.rng)
        self.evidence.update(zip(values.tolist(), found))

    def profile(self) -> tuple[Array, Array]:
        values = sorted(self.evidence)
        return np.array(values), np.array([self.evidence[value] for value in values])

    def cover(self) -> None:
        index = self.target.index
        lower, upper, initial = int(index.lower[0]), int(index.upper[0]), int(index.initial[0])
        self.add(index.initial)
        end = upper if upper < UNBOUNDED else lower + 4 * (initial - lower) + 64
        used = self._pattern(int(index.extreme_settings()[1, 0]))
        sample = Conditional(self.target, index.initial, used, ~used, self.space.initial)
        self._hessian_cost = hessian_cost(sample)
        n = int(np.clip(_WORK / self._hessian_cost, 48 if sample.dim < 20 else 12, 1024))
        if (used != self._pattern(initial)).any():
            n = min(n, _MAX_PATTERNS // 2)
        self.add(np.rint(np.linspace(lower, end, n)))
        if end - lower > 4 * n:
            self.add(lower + np.geomspace(1, end - lower, n // 4))
        while upper == UNBOUNDED and end < _FARTHEST:
            values, evidence = self.profile()
            if (
                len(values) > 1
                and evidence[-1] + np.log(end - lower) < evidence.max() - _NEGLIGIBLE
            ):
                break
            self.add(np.geomspace(end - lower, 4 * (end - lower), 16) + lower)
            end = lower + 4 * (end - lower)

    def screen(self) -> None:
        """Try every value once at its interpolated centre, and fit those that stand out."""
        index, values = self.target.index, self.profile()[0]
        count, cost = int(index.counts[0]), self.target.cost + self.space.dim
        if count <= len(values) or count * cost > _SCREEN_WORK:
            return
        every = np.arange(index.lower[0], index.upper[0] + 1)
        every = every[index.allows(every[:, None])[:, 0]]
        table = self.table()
        parts = np.array_split(every, 1 + len(every) * self.space.dim // 2**20)
        heights = np.concatenate(
            [self.target.log_density(x[:, None], table.locate(x)[1]) for x in parts]
        )
        at_anchors = np.fmax(heights[np.searchsorted(every, values)], -1e300)
        expected = np.interp(every, values, at_anchors)
        surprising = (heights > expected + 3) & (heights > heights.max() - _NEGLIGIBLE)
        self.add(every[surprising][np.argsort(-heights[surprising])[:_N_SURPRISES]])

    def _is_rough(self) -> bool:
        """Tell whether values far closer than the anchors are no more alike than distant ones."""
        values, evidence = self.profile()
        if len(values := values[evidence > -np.inf]) < _N_JUDGED:
            return False

        def typical_difference(first: Array, second: Array) -> float:
            mass = self._log_masses
            found = [abs(mass[a] - mass.get(b, mass[a])) for a, b in zip(first, second)]
            return float(np.median(np.nan_to_num(found)))

        unrelated = max(0.1, 0.5 * typical_difference(values, np.roll(values, len(values) // 3)))
        if typical_difference(values[:-1], values[1:]) < unrelated:
            return False
        # The evidence for a change point wanders too, but less over a shorter step.
        some = self.rng.choice(values, _N_JUDGED, replace=False)
        close = some + max(1, int(np.ptp(values)) // (32 * len(values)))
        self.add(close)
        return typical_difference(some, close) > 0.7 * unrelated

    def fill(self) -> None:
        """Fit ever more values while interpolation tells nothing, as with unordered ones."""
        index, dim = self.target.index, self.space.dim
        lower, count = int(index.lower[0]), int(index.counts[0])
        limit = min(_FILL_WORK / self._hessian_cost, _FILL_MEMORY / (dim**2 + dim + 100))
        n = len(self.anchors)
        while n < count < UNBOUNDED and self._is_rough():
            n = count if count <= min(limit, 8 * n) else 4 * n
            if n > limit or len(self._patterns) >= _MAX_PATTERNS:
                warn(
                    f"Neighbouring values of '{index.label}' have unrelated posteriors, and "
                    f"{count} are too many to fit each, so the chain may miss a likely one. Put "
                    "the values in a natural order, or integrate their parameters out.",
                    PseudoPriorWarning,
                )
                return
            values = np.rint(np.linspace(lower, lower + count - 1, n))
            for part in np.array_split(values, 1 + n // 4096):
                self.add(part)

    def table(self) -> ValueTable:
        """Leave out the anchors with no density, unless there are no others."""
        possible = {v: a for v, a in self.anchors.items() if self.evidence[v] > -np.inf}
        return ValueTable(self.target, possible or self.anchors)

    def refine(self) -> None:
        most = len(self.anchors) + _MAX_REFINED
        for _ in range(12):
            values, evidence = self.profile()
            if len(values) >= most or len(self._patterns) >= _MAX_PATTERNS:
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
    target: Target, rng: Generator, report: Callable[[], None] = lambda: None
) -> tuple[ValueTable, IndexProposal | None]:
    """Fit the table. There is no proposal if no anchor has any density."""
    builder = _Builder(target, rng, report)
    builder.cover()
    if not builder.is_possible:
        return builder.table(), None
    builder.fill()
    builder.screen()
    builder.refine()
    return builder.table(), IndexProposal(*builder.profile(), int(target.index.upper[0]))
