"""Adaptive grid refinement over the values of a scalar index.

An *anchor* is a value at which the continuous variables get a Laplace approximation. Anchors start
evenly spaced, and more are added where the index's estimated posterior is high or changes fast.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_cc._display import PseudoPriorWarning, warn
from pymc_cc._fitting import NEGLIGIBLE, hessian_cost, maximise, strata_of_prior
from pymc_cc._model import UNBOUNDED, Conditional, Target
from pymc_cc._moves.subsets.proposals import HistogramProposal
from pymc_cc._moves.subsets.table import InterpolatedTable, TableProposer
from pymc_cc._numerics import SECOND, Array, Budget, Generator, log_sum_exp

_MAX_REFINED = 1000  # anchors added where the posterior changes; as many as cover it at first
_MAX_PATTERNS = 300  # proofs of which coordinates a value uses; each takes milliseconds
# Budgets, in operations on one element:
_WORK = 5e7  # for one Hessian at each of the first anchors
_SCREEN_WORK, _BATCH_WORK = 1e9, 10**7  # for densities at every value, and for one batch of them
_FILL_WORK = 4e9  # for a fit of every value, which only unordered values need
_REFINING_WORK = 8 * SECOND
_FILL_MEMORY = 1e7  # numbers in the table
_N_SURPRISES = 200  # values that the screen may add as anchors
_MAX_PASSES, _TRIAL_SPREAD = 10, 3.0  # of the screen, and its points' spread over that of the fits
_N_PEAKS = 6  # that are refined however low they are, since an anchor may lie on a peak's flank
_N_JUDGED = 24  # pairs of close values; enough for a median
_FARTHEST = 10**12  # an unbounded search stops here, well inside exact floating point
_N_STARTS = 8  # for the optimiser: the interpolated centre or, if that is impossible, a prior draw
_N_EVIDENCE_DRAWS = 24  # for each anchor; the estimate only shapes a proposal
_WIDER = 1.2  # the fits, if other steps will move what they depend on


class _Anchor(NamedTuple):
    """A Laplace fit at one value."""

    used: Array
    z: Array
    factor: Array
    log_mass: float


def _sharp_peaks(logps: Array) -> Array:
    """Return the places of the highest local maxima that stand well above a neighbour."""
    before, after = np.append(logps[0], logps[:-1]), np.append(logps[1:], logps[-1])
    is_peak = (logps >= np.maximum(before, after)) & (logps > np.minimum(before, after) + 1)
    (peaks,) = np.nonzero(is_peak)
    return peaks[np.argsort(-logps[peaks])[:_N_PEAKS]]


class _Builder:
    """Places anchors: evenly at first, then where the index's posterior has mass and changes."""

    def __init__(self, target: Target, rng: Generator, report: Callable[[], None]):
        self.target, self.space, self.rng, self.report = target, target.space, rng, report
        self.anchors: dict[int, _Anchor] = {}
        self.evidence: dict[int, float] = {}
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

    def _table_of(self, values: list[int]) -> InterpolatedTable:
        anchors = [self.anchors[value] for value in values]
        width = max(len(anchor.factor) for anchor in anchors)
        factors = np.tile(np.eye(width), (len(anchors), 1, 1))
        for factor, anchor in zip(factors, anchors):
            dim = len(anchor.factor)
            factor[:dim, :dim] = anchor.factor * (_WIDER if self.target.context else 1.0)
        used, z = np.array([x.used for x in anchors]), np.array([x.z for x in anchors])
        return InterpolatedTable(np.array(values)[:, None], used, z, factors)

    def table(self) -> InterpolatedTable:
        """Leave out the anchors with no density, unless there are no others."""
        possible = [value for value, evidence in self.evidence.items() if evidence > -np.inf]
        return self._table_of(sorted(possible or self.anchors))

    def _fit(self, run: Array, known: InterpolatedTable | None) -> None:
        target, space, used, m = self.target, self.space, self._pattern(run[0]), run[:, None]
        posterior = Conditional(target, m, used, ~used, space.initial)
        z = np.tile(space.initial, (_N_STARTS * len(run), 1))
        target.draw_prior(m.repeat(_N_STARTS, 0), z, target.drawable, self.rng)
        z[::_N_STARTS] = space.initial if known is None else known.locate(m)[1]
        logps = posterior.log_density(z[:, used]).reshape(-1, _N_STARTS)
        best = np.where(np.isfinite(logps[:, 0]), 0, logps.argmax(1))
        modes = maximise(posterior, z[_N_STARTS * np.arange(len(run)) + best][:, used], 40)
        fits = zip(posterior.embed(modes.location), modes.factor, modes.log_mass)
        self.anchors.update((value, _Anchor(used, *fit)) for value, fit in zip(run.tolist(), fits))

    def _weigh(self, values: Array) -> None:
        """Estimate the unnormalised posterior of some anchors, by importance sampling."""
        proposer = TableProposer(self.target, self._table_of(values.tolist()))
        memory = len(values) * _N_EVIDENCE_DRAWS * (proposer.table.width**2 + self.space.dim + 1)
        for part in np.array_split(values, min(1 + memory // 2**22, len(values))):
            m = part.repeat(_N_EVIDENCE_DRAWS)[:, None]
            _, log_weights = proposer.propose(m, len(m), self.space.initial, self.rng)
            self.evidence.update(
                zip(part.tolist(), log_sum_exp(log_weights.reshape(len(part), -1)))
            )

    def add(self, values: Array) -> None:
        """Make anchors of those values that are allowed and new."""
        values = np.setdiff1d(values.astype(np.int64), list(self.anchors)).astype(np.int64)
        values = values[self.target.index.allows(values[:, None])[:, 0]]
        if len(values):
            known = self.table() if self.is_possible else None
            for run in self._runs(values):
                self._fit(run, known)
                self.report()
            self._weigh(values)

    def profile(self) -> tuple[Array, Array]:
        """Return the anchors in order, and the log evidence of each."""
        values = sorted(self.evidence)
        return np.array(values), np.array([self.evidence[value] for value in values])

    def cover(self) -> None:
        """Spread anchors over the support, or outwards until the mass has died away."""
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
        if index.may_have_far_parts[0]:
            self.add(strata_of_prior(self.target, self.rng).first[:, 0])
            end = max(end, *self.anchors)
        while upper == UNBOUNDED and end < _FARTHEST:
            values, evidence = self.profile()
            if len(values) > 1 and evidence[-1] + np.log(end - lower) < evidence.max() - NEGLIGIBLE:
                break
            self.add(np.geomspace(end - lower, 4 * (end - lower), 16) + lower)
            end = lower + 4 * (end - lower)

    def _trial_points(self, n: int) -> Array:
        """Return the best anchor's ``z``, then wide draws from the fits of random anchors."""
        values, evidence = self.profile()
        points = [self.anchors[values[evidence.argmax()]].z]
        for value in self.rng.choice(values[evidence > -np.inf], n):
            used, z, factor, _ = self.anchors[value]
            points.append(z.copy())
            points[-1][used] += _TRIAL_SPREAD * factor @ self.rng.standard_normal(len(factor))
        return np.array(points[:n])

    def screen(self) -> None:
        """Try every value at its interpolated centre and at other points. Fit those that stand out.

        A narrow peak between two anchors may show only under parameters that neither of them has.
        """
        index, values = self.target.index, self.profile()[0]
        count, cost = int(index.counts[0]), self.target.cost + self.space.dim
        n_passes = int(min(_SCREEN_WORK // (count * cost), _MAX_PASSES))
        if count <= len(values) or not n_passes:
            return
        every = np.arange(index.lower[0], index.upper[0] + 1)
        every, table = every[index.allows(every[:, None])[:, 0]], self.table()
        n_parts = min(1 + len(every) * cost // _BATCH_WORK, len(every))
        parts = np.array_split(every[:, None], n_parts)
        logps = np.concatenate([self.target.log_density(m, table.locate(m)[1]) for m in parts])
        at_anchors = np.fmax(logps[np.searchsorted(every, values)], -1e300)
        expected = np.interp(every, values, at_anchors)
        surprising = (logps > expected + 3) & (logps > logps.max() - NEGLIGIBLE)
        found = [every[surprising][np.argsort(-logps[surprising])[:_N_SURPRISES]]]
        for z in self._trial_points(n_passes - 1):
            logps = np.concatenate([self.target.log_density(m, z[None]) for m in parts])
            found.append(every[_sharp_peaks(logps)])
        self.add(np.concatenate(found))

    def _is_rough(self) -> bool:
        """Tell whether values far closer than the anchors are no more alike than distant ones."""
        values, evidence = self.profile()
        if len(values := values[evidence > -np.inf]) < _N_JUDGED:
            return False

        def typical_difference(first: Array, second: Array) -> float:
            mass = {value: anchor.log_mass for value, anchor in self.anchors.items()}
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

    def refine(self) -> None:
        """Add anchors in the gaps that may hold some mass, and on the way up to each peak."""
        most = len(self.anchors) + _MAX_REFINED
        for _ in range(12):
            values, evidence = self.profile()
            if len(values) >= most or len(self._patterns) >= _MAX_PATTERNS:
                return
            peaks = _sharp_peaks(evidence)
            gaps, floor = np.diff(values) - 1, evidence.max() - 1e3
            evidence = np.maximum(evidence, floor)
            higher = np.maximum(evidence[1:], evidence[:-1])
            # A peak between two anchors may rise above both by about as much as they differ.
            change = np.abs(np.diff(evidence))
            nearby = np.maximum(change, np.maximum(np.roll(change, 1), np.roll(change, -1)))
            bound = higher + np.minimum(nearby, 50) + np.log(np.maximum(gaps, 1e-300))
            rough = (nearby > 0.5) | (gaps > (values[-1] - values[0]) / 50)
            open_gaps = np.flatnonzero((gaps > 0) & rough & (bound > log_sum_exp(evidence) - 8))
            beside_peaks = np.intersect1d([peaks - 1, peaks], np.flatnonzero((gaps > 0) & rough))
            chosen = np.union1d(open_gaps[np.argsort(-bound[open_gaps])[:24]], beside_peaks)
            if not len(chosen):
                return
            self.add(np.rint(np.linspace(values[chosen], values[chosen + 1], 5)).ravel())


def build_table(
    target: Target, rng: Generator, report: Callable[[], None] = lambda: None
) -> tuple[InterpolatedTable, HistogramProposal | None]:
    """Fit the table. There is no proposal if no anchor has any density."""
    builder = _Builder(target, rng, report)
    builder.cover()
    if not builder.is_possible:
        return builder.table(), None
    builder.fill()
    with Budget(_REFINING_WORK):
        builder.screen()
        builder.refine()
    return builder.table(), HistogramProposal(*builder.profile(), int(target.index.upper[0]))
