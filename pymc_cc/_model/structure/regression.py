"""Read a model as a spike-and-slab regression, whose columns indicators switch on and off.

The linear predictor is offset + sum over j of g[j] b[j] x[j], where g[j] is a product of
indicators (Kuo and Mallick 1998). Or the indicators choose between a narrow and a wide prior of
b[j], which is a continuous spike (George and McCulloch 1993).

The reading is a guess that is checked at a few points. It only shapes proposals.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_cc._graph import gradients
from pymc_cc._model.posterior.index import Index
from pymc_cc._model.posterior.space import Space
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Values
from pymc_cc._model.structure.indicator_prior import IndicatorPrior
from pymc_cc._model.structure.linear_predictor import linear_predictors
from pymc_cc._model.structure.ownership import connected, usage_table
from pymc_cc._numerics import Array, Shared

_MAX_ALWAYS_IN = 200  # columns; a flip costs their square, so NUTS does better with more
_MAX_SPIKES = 250  # continuous ones, which are always in too; more are visited in turn
_MAX_GATES = 4  # indicators that one column may need, as an interaction needs its main effects
# With these, an unrelated indicator is taken for a column's gate with a probability below 1e-10.
_N_GATE_TRIALS, _OFF_PROBABILITY = 256, 0.2
_CHUNK = 2**19  # elements of the design that are read at a time
_TOLERANCE = 1e-4  # relative; above the rounding of a model in single precision


class NotRegression(Exception):
    """The model has no such reading. The message says why."""


def _join(arrays: Sequence[Array]) -> Array:
    """Lay batched arrays end to end, as rows."""
    n_rows = max(map(len, arrays))
    return np.hstack([np.broadcast_to(x.reshape(len(x), -1), (n_rows, x[0].size)) for x in arrays])


class Regression(Shared):
    """A linear predictor, the likelihood as a function of it, and the priors of both its parts.

    Methods take the values of all the variables that they read, as a batch of one.

    Attributes
    ----------
    space : Space
        The variables in which the predictor is linear: slabs, intercepts and random effects.
    coordinates : ndarray
        The place in `space` of each column's coefficient. A column of zeros is left out.
    design : ndarray
        One column to a row.
    on, off : ndarray
        The values of the indicators that switch columns on and off.
    gated : ndarray
        Marks the columns that are not always in.
    gates : ndarray
        For each of those, the indicators that must all be on; some repeat, to fill the row.
    is_spike : ndarray
        Marks the columns that are in while their gate is off. A coefficient with a continuous spike
        has two columns, the slab's and the spike's, of which exactly one is in.
    """

    def __init__(self, graph: ModelGraph, index: Index, allowed: Collection[str]):
        self.graph, self.index = graph, index
        if (index.counts != 2).any() or np.ptp(index.lower):
            raise NotRegression("some of its elements are not indicators")
        self._point = self._ordinary_point()
        slabs = self._find_slabs(allowed)
        self._point |= index.values(self.on[None])
        self._find_predictor(slabs, allowed)
        self._compile()
        self._read_design()
        self._priors = PointFunction(graph, [graph.terms[name] for name in self.space.names])
        self._find_gates()
        self._add_spikes()
        self._check()
        self.indicator_prior = IndicatorPrior(
            graph, index, self.on, self.off, self._indicator_terms()
        )

    def _ordinary_point(self) -> Values:
        """Shift the initial point, where a factor of the predictor may happen to be zero."""
        rng = np.random.default_rng(0)
        return {
            name: x if self.graph.parameters[name].discrete else x + rng.uniform(0.1, 0.3, x.shape)
            for name, x in self.graph.initial_values().items()
        }

    def _prior_reads_index(self, name: str) -> bool:
        return not self.graph.reads[name].isdisjoint(self.index.names)

    def _may_be_coefficient(self, name: str) -> bool:
        parameter = self.graph.parameters[name]
        return self.graph.terms[name].ndim == len(parameter.shape) and parameter.transform is None

    def _find_slabs(self, allowed: Collection[str]) -> list[str]:
        """Name the variables that the indicators act on, and settle which value is on."""
        self.off, self.on = self.index.lower, self.index.upper
        usage = usage_table(self.graph, self.index, np.stack([self.off, self.on]))
        when_off, when_on = sum(used.sum(1) for used in usage.values()) + np.zeros(2)
        if when_off > when_on:
            self.off, self.on = self.on, self.off
        switched = [name for name in allowed if (usage[name][0] != usage[name][1]).any()]
        centred = list(filter(self._prior_reads_index, allowed))
        rescaled = [name for name in allowed if self.graph.parameters[name].size == self.index.size]
        return switched or centred or rescaled

    def _likelihood_terms(self, coefficients: Collection[str]) -> list[str]:
        return [
            name
            for name, read in self.graph.reads.items()
            if not read.isdisjoint(coefficients) and name not in coefficients
        ]

    def _find_predictor(self, slabs: list[str], allowed: Collection[str]) -> None:
        """Take in as many variables as leave the predictor linear: slabs first, largest first."""
        graph, room = self.graph, _MAX_ALWAYS_IN
        chosen: list[str] = []
        candidates = [x for x in connected(graph, self.index) if x in allowed]
        candidates.sort(key=lambda name: (name not in slabs, -graph.parameters[name].size))
        for name in filter(self._may_be_coefficient, candidates):
            size = 0 if name in slabs else graph.parameters[name].size
            is_parent = any(name in graph.reads[other] for other in chosen)
            may_join = name in slabs or (chosen and not self._prior_reads_index(name))
            if size > room or is_parent or not may_join:
                continue
            trial = [*chosen, name]
            terms = [graph.terms[term] for term in self._likelihood_terms(trial)]
            gates = [*self.index.names, *filter(self._prior_reads_index, trial)]
            if found := linear_predictors(graph, terms, trial, gates, self._point):
                chosen, self._predictors, room = trial, found, room - size
        if not chosen:
            found_values = graph.evaluate(self._point)
            if undefined := [
                x for x, term in graph.terms.items() if np.isnan(found_values[term]).any()
            ]:
                raise NotRegression(f"the density of {undefined} is NaN, so look for missing data")
            raise NotRegression("it switches no unbounded coefficients in a linear predictor")
        self.space = Space(graph, chosen)

    def _indicator_terms(self) -> list[str]:
        reading = [
            x for x, read in self.graph.reads.items() if not read.isdisjoint(self.index.names)
        ]
        return [x for x in reading if self.graph.reads[x].isdisjoint(self.space.names)]

    def _compile(self) -> None:
        """Cut the graph at the predictor, and make functions of both halves."""
        graph, predictors = self.graph, self._predictors
        self._predict = PointFunction(graph, predictors)
        self._shapes = [x.shape[1:] for x in self._predict(self._point)]
        self._edges = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes)])
        self.n_rows = int(self._edges[-1])

        cuts: list[Variable] = [x.type() for x in predictors]
        terms = [graph.terms[name].sum() for name in self._likelihood_terms(self.space.names)]
        likelihood = graph_replace(sum(terms[1:], terms[0]), dict(zip(predictors, cuts)))
        scores = gradients(likelihood, cuts)
        if scores is None:
            raise NotRegression("the likelihood has no gradient")
        if not graph.names_in(scores).isdisjoint([*self.index.names, *self.space.names]):
            raise NotRegression("the likelihood reads it, or a coefficient, outside the predictor")
        self._score = PointFunction(graph, scores, cuts)

        weighted = sum(pt.sum(weights * x) for weights, x in zip(cuts, predictors))
        sums = gradients(weighted, [p.value for p in self.space.parameters])
        if sums is None:
            raise NotRegression("the linear predictor has no gradient")
        self._weighted_sums = PointFunction(graph, sums, cuts)
        # One random sum of each column shows whether it is in, and how it is scaled.
        weights = self._split(np.random.default_rng(0).normal(size=(1, self.n_rows)))
        self._checksums = PointFunction(graph, sums, bound=dict(zip(cuts, weights)))

    def _split(self, rows: Array) -> list[Array]:
        return [
            rows[:, start:stop].reshape(len(rows), *shape)
            for start, stop, shape in zip(self._edges, self._edges[1:], self._shapes)
        ]

    def _read_design(self) -> None:
        """Read the design by rows or by columns, whichever are fewer."""
        space, point = self.space, self._point
        checksums = _join(self._checksums(point))[0]
        if not np.isfinite(checksums).all():
            raise NotRegression("the predictors contain NaN or infinite values")
        kept = (checksums != 0) | ~space.mask_of(self.graph.drawable)
        self.coordinates, self._checksums_at_start = np.flatnonzero(kept), checksums[kept]
        self.design = np.empty((len(self.coordinates), self.n_rows))
        step = max(1, _CHUNK // max(space.dim, self.n_rows))
        if self.n_rows < space.dim:
            for start in range(0, self.n_rows, step):
                units = np.eye(min(step, self.n_rows - start), self.n_rows, start)
                rows = _join(self._weighted_sums(point, *self._split(units)))
                self.design[:, start : start + step] = rows[:, kept].T
        else:
            offset = self.offset(point)
            for start in range(0, len(self.coordinates), step):
                units = self.coordinates[start : start + step, None] == np.arange(space.dim)
                columns = _join(self._predict(point | space.values(units.astype(float))))
                self.design[start : start + step] = columns - offset

    def _with_bits(self, values: Values, bits: Array | bool) -> Values:
        return self._point | values | self.index.values(np.where(bits, self.on, self.off)[None])

    def _sums_under(self, values: Values, bits: Array | bool) -> Array:
        return _join(self._checksums(self._with_bits(values, bits)))[0, self.coordinates]

    def _columns_in(self, bits: Array | bool) -> Array:
        """Mark the columns that are as they are when all the indicators are on."""
        sums = self._sums_under({}, bits)
        is_as_on = np.isclose(sums, self._checksums_at_start, _TOLERANCE, 0)
        if any(map(self._prior_reads_index, self.space.names)):
            found, when_on = (_join(self._priors(self._with_bits({}, x)))[0] for x in (bits, True))
            is_as_on &= np.isclose(found, when_on)[self.coordinates]
        return np.where(self._never_zero, is_as_on, sums != 0)

    def _find_gates(self) -> None:
        """Switch indicators off at random. A column's gates are on whenever it is in."""
        rng, size = np.random.default_rng(0), self.index.size
        self._never_zero = self._sums_under({}, False) != 0
        self.gated = ~self._columns_in(False) & (self._checksums_at_start != 0)
        if not self.gated.any() or np.count_nonzero(~self.gated) > _MAX_ALWAYS_IN:
            raise NotRegression("too many of the coefficients are in every model")
        if not self.space.mask_of(self.graph.drawable)[self.coordinates[self.gated]].all():
            raise NotRegression("it switches a coefficient whose prior cannot be drawn from")
        trials = np.array([rng.random(size) > _OFF_PROBABILITY for _ in range(_N_GATE_TRIALS)])
        outcomes = np.array([self._columns_in(bits) for bits in trials])
        was_on, was_in = (np.packbits(x, 0).T.copy().view(np.uint64) for x in (trials, outcomes))
        sole_gate = {record.tobytes(): indicator for indicator, record in enumerate(was_on)}
        was_off, gates = (~was_on).T.copy(), {}
        for column in np.flatnonzero(self.gated):
            record = was_in[column]
            if record.tobytes() in sole_gate:
                gates[column] = [sole_gate[record.tobytes()]]
                continue
            suspects = np.flatnonzero((was_off[0] & record[0]) == 0)
            gates[column] = suspects[~(was_off[:, suspects].T & record).any(1)].tolist()
            if not 0 < len(gates[column]) <= _MAX_GATES:
                raise NotRegression("some predictor is not switched by a product of indicators")
        width = max(map(len, gates.values()))
        self.gates = np.zeros((len(self.gated), width), np.int64)
        self.gates[self.gated] = [(found * width)[:width] for found in gates.values()]

    def _add_spikes(self) -> None:
        """Give a second column to each coefficient that still acts when it is switched off."""
        spiked, n_columns = np.flatnonzero(self.gated & self._never_zero), len(self.gated)
        if len(spiked) > _MAX_SPIKES or np.ptp(self.gates[spiked], 1).any():
            raise NotRegression(f"it has over {_MAX_SPIKES} continuous spikes, or shares one out")
        self.is_spike = np.arange(n_columns + len(spiked)) >= n_columns
        if len(spiked):
            columns = np.append(np.arange(n_columns), spiked)
            self.design, self.coordinates = self.design[columns], self.coordinates[columns]
            self.gated, self.gates = self.gated[columns], self.gates[columns]
            self._checksums_at_start = self._checksums_at_start[columns]

    def _check(self) -> None:
        """Compare the reading with the graph, and make sure that the rows are independent."""
        rng, space = np.random.default_rng(1), self.space
        bits, z = rng.random(self.index.size) < 0.7, rng.normal(size=space.dim)
        m = np.where(bits, self.on, self.off)
        values = self._point | self.index.values(m[None]) | space.values(z[None])
        expected = self.predictor(values) - self.offset(values)
        found = (self.active(bits) * self.column_scales(values) * z[self.coordinates]) @ self.design
        if not np.abs(found - expected).max() <= _TOLERANCE * np.abs(expected).max():
            raise NotRegression("switching it off is not the same as a coefficient of zero")
        # Shifting every other row must leave the scores of the rest as they were.
        for shifted in (np.arange(self.n_rows) % 2 == 0, rng.random(self.n_rows) < 0.5):
            before, after = self.score(values, self.offset(values) + np.outer([0, 0.1], shifted))
            if not np.allclose(before[~shifted], after[~shifted], _TOLERANCE, 0):
                raise NotRegression("the observations are not independent given the predictor")

    def active(self, bits: Array) -> Array:
        """Mark the columns that are in when the marked indicators are on."""
        return (bits[self.gates].all(1) != self.is_spike) | ~self.gated

    def predictor(self, values: Values) -> Array:
        """Return the linear predictor of each observation."""
        return _join(self._predict(self._point | values))[0]

    def offset(self, values: Values) -> Array:
        """Return the predictor when all coefficients are zero."""
        zeros = self.space.values(np.zeros((1, self.space.dim)))
        return self.predictor(self._with_bits(values, True) | zeros)

    def column_scales(self, values: Values) -> Array:
        """Return what multiplies each column of `design`, as a non-centred scale does."""
        checksums = self._sums_under(values, True)
        if self.is_spike.any():
            checksums = np.where(self.is_spike, self._sums_under(values, False), checksums)
        at_start = self._checksums_at_start
        return np.divide(checksums, at_start, out=np.ones(len(at_start)), where=at_start != 0)

    def score(self, values: Values, predictors: Array) -> Array:
        """Return the gradient of the log likelihood at each row of ``predictors``."""
        scores = _join(self._score(values, *self._split(predictors)))
        return np.broadcast_to(scores, predictors.shape)

    def log_priors(self, values: Values, coefficients: Array) -> Array:
        """Return the log prior of each entry of ``coefficients``, which has one for each column."""
        log_priors = np.empty(coefficients.shape)
        for is_spike in {False, bool(self.is_spike.any())}:
            columns = self.is_spike == is_spike
            z, places = np.zeros((len(coefficients), self.space.dim)), self.coordinates[columns]
            z[:, places] = coefficients[:, columns]
            terms = self._priors(self._with_bits(values, not is_spike) | self.space.values(z))
            log_priors[:, columns] = _join(terms)[:, places]
        return log_priors
