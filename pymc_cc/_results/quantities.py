"""The quantities whose mixing decides the verdict: elements, combinations of them, parameters.

Each gets a split R-hat, an effective sample size and an autocorrelation time, draws / ESS (Vehtari
and others 2021). An average over elements hides the one that sticks, and single elements hide a
slow change that many of them share. So the verdict goes by the slowest of all these.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats

from pymc_cc._numerics import Array, Summary, block_means, column_chunks
from pymc_cc._results.run import MAX_COMMON_VALUES, IndexRun, describe_element

MAX_R_HAT = 1.05
# Above this autocorrelation time, still longer stays may have gone unseen, so more ESS is needed.
SLOW_TIME = 20
_MIN_ESS = 50  # below this the error of an error bar exceeds a fifth
_MIN_ESS_IF_SLOW = 400  # Vehtari and others (2021) ask this of every quantity
_MIN_EXCURSIONS_IF_SLOW = 5

# Among thousands of elements that seldom change, a few stay changed for long just by luck. So one
# is judged only if it has this fraction of the index's total variance, or at least this variance.
_JUDGED_FRACTION = 0.001
_JUDGED_VARIANCE = 0.01
_LONG_STAY = 4  # times the usual; about one stay in 3,000 lasts this long by chance
_NEGLIGIBLE_VARIANCE = 1e-6  # a probability that hardly varies is known, however slowly it does

_MAX_COLUMNS = 200  # elements of one parameter, or of one combination; bounds the time taken
_N_COMBINATIONS = 2
_BLOCKS_TO_FIND_COMBINATIONS = 16  # in a half chain: long, so that quick movement averages out


class Quantity(NamedTuple):
    """One judged function of the draws."""

    name: str
    ess: float
    r_hat: float
    time: float
    """The integrated autocorrelation time, in draws."""
    excursions: float = math.inf
    """For a probability, the effective number of times that its rarer side was seen."""

    @property
    def shortfall(self) -> float:
        """How many times longer the run would have to be; at most 1 if it is long enough."""
        if self.time <= SLOW_TIME:
            return _MIN_ESS / self.ess
        return max(_MIN_ESS_IF_SLOW / self.ess, _MIN_EXCURSIONS_IF_SLOW / self.excursions)

    @property
    def chains_disagree(self) -> bool:
        return self.r_hat > MAX_R_HAT

    @property
    def mixes(self) -> bool:
        return self.shortfall <= 1 and not self.chains_disagree


def _quantity(name: str, summary: Summary, column: int) -> Quantity:
    return Quantity(name, summary.ess[column], summary.r_hat[column], summary.time[column])


def _quantities(names: list[str], series: Array) -> list[Quantity]:
    """Measure some series, leaving out the constant ones."""
    summary = Summary.of(series)
    moving = np.flatnonzero(np.isfinite(summary.ess)).tolist()
    return [_quantity(names[i], summary, i) for i in moving]


def _by_rank(series: Array) -> Array:
    """Replace draws by normal scores: an unused parameter's prior may have no mean at all."""
    draws = np.nan_to_num(series.reshape(-1, series.shape[-1]).astype(float))
    ranks = stats.rankdata(draws, axis=0)
    return special.ndtri((ranks - 0.5) / len(ranks)).reshape(series.shape)


def summarise_probabilities(run: IndexRun, values: list[int], block: float = 1) -> Summary:
    """Summarise some values' probabilities: every element for the first value, then the next."""

    def pieces() -> Iterator[Array]:
        if run.is_scalar:
            for some in column_chunks(run.n_draws, len(values)):
                yield np.concatenate([run.probabilities(value) for value in values[some]], -1)
        else:
            for value in values:
                for elements in run.chunks():
                    yield run.probabilities(value, elements)

    return Summary.join(Summary.of(piece, block) for piece in pieces())


class IndexColumns:
    """An index as columns of numbers: the probabilities of its values or, if many, its draws."""

    def __init__(self, run: IndexRun, block: float):
        self.run = run
        self.are_probabilities = run.is_scalar or len(run.values) <= MAX_COMMON_VALUES
        # With two values, the probability of one fixes that of the other.
        self.values = run.values[1:] if len(run.values) == 2 else run.common_values
        if self.are_probabilities:
            self.summary = summarise_probabilities(run, self.values, block)
        else:
            self.summary = Summary.of(run.draws, block)

    def name(self, column: int) -> str:
        position, element = divmod(column, self.run.n_elements)
        if self.run.is_scalar:
            return self.run.describe(self.values[position])
        name = self.run.describe_element(element)
        if self.are_probabilities and len(self.values) > 1:
            return f"{name} = {self.run.labels_of(self.values)[position]}"
        return name

    def read(self, columns: Array) -> Array:
        """Return the draws of some columns, given in rising order."""
        if not self.are_probabilities:
            return self.run.draws[..., columns].astype(float)
        positions, elements = np.divmod(columns, self.run.n_elements)
        parts = [
            self.run.probabilities(self.values[i], elements[positions == i])
            for i in np.unique(positions)
        ]
        return np.concatenate(parts, -1, dtype=float)

    def judged(self) -> Array:
        """List the columns that vary enough to matter."""
        variance = self.summary.sd**2
        least = np.clip(_JUDGED_FRACTION * variance.sum(), _NEGLIGIBLE_VARIANCE, _JUDGED_VARIANCE)
        return np.flatnonzero((variance >= least) & np.isfinite(self.summary.ess))


def _single_columns(columns: IndexColumns) -> list[Quantity]:
    summary, judged = columns.summary, columns.judged()
    excursions = (
        summary.excursions if columns.are_probabilities else np.full(len(summary.ess), np.inf)
    )
    # With few excursions the time is estimated roughly, so it counts only if far above the others.
    is_rare = excursions[judged] < _MIN_EXCURSIONS_IF_SLOW
    usual_time = summary.time[judged[~is_rare]].max(initial=0)
    judged = judged[~is_rare | (summary.time[judged] > _LONG_STAY * usual_time)]
    unnamed = {i: _quantity("", summary, i)._replace(excursions=excursions[i]) for i in judged}
    return [quantity._replace(name=columns.name(i)) for i, quantity in _worst(unnamed).items()]


def _worst(quantities: dict[int, Quantity], n: int = 3) -> dict[int, Quantity]:
    """Keep the few that are worst by each measure, as naming thousands would take seconds."""
    by_time = sorted(quantities, key=lambda i: -quantities[i].time)[:n]
    by_shortfall = sorted(quantities, key=lambda i: -quantities[i].shortfall)[:n]
    by_r_hat = sorted(quantities, key=lambda i: -quantities[i].r_hat)[:n]
    return {i: quantities[i] for i in sorted({*by_time, *by_shortfall, *by_r_hat})}


def _sums(run: IndexRun) -> list[Quantity]:
    """Measure the sum of the elements and, if the values are few, how many elements take each."""
    totals = {f"the sum of {run.name}": run.draws.sum(-1)}
    if 2 < len(run.values) <= MAX_COMMON_VALUES:
        for value, label in zip(run.values, run.labels_of(run.values)):
            counts = [(run.draws[..., elements] == value).sum(-1) for elements in run.chunks()]
            totals[f"the count of {run.name} = {label}"] = np.sum(counts, 0)
    return _quantities(list(totals), np.stack(list(totals.values()), -1))


def _splits(series: Array) -> Iterator[tuple[Array, Array]]:
    """Deal the draws into two parts: by halves, and by eighths, which share a lone long stay."""
    length = series.shape[1]
    for n_stretches in (2, 8):
        is_odd = np.arange(length) * n_stretches // length % 2 == 1
        yield series[:, is_odd], series[:, ~is_odd]
        yield series[:, ~is_odd], series[:, is_odd]


def _slow_combinations(columns: IndexColumns) -> list[Quantity]:
    """Measure the weighted sums of columns that drift most: the principal axes of block means.

    Among many columns some combination looks slow by chance. So the weights come from one half of
    the draws, and the speed is measured on the other.
    """
    summary, half = columns.summary, columns.run.draws.shape[1] // 2
    long_run_variance = np.nan_to_num(summary.sd**2 * summary.time)
    chosen = np.sort(np.argsort(-long_run_variance)[:_MAX_COLUMNS])
    chosen = chosen[summary.sd[chosen] ** 2 >= _NEGLIGIBLE_VARIANCE]
    if len(chosen) < 2 or half < 2 * _BLOCKS_TO_FIND_COMBINATIONS:
        return []
    series = columns.read(chosen)
    found = []
    for training, held_out in _splits(series):
        means = block_means(training, _BLOCKS_TO_FIND_COMBINATIONS).reshape(-1, len(chosen))
        axes = np.linalg.svd(means - means.mean(0), full_matrices=False).Vh[:_N_COMBINATIONS]
        combined = held_out @ axes.T
        halves = Summary.of(combined)
        for i, axis in enumerate(axes):
            # A combination that seldom moves is one rare element, which is judged by itself.
            if halves.excursions[i] >= 1 and halves.sd[i] ** 2 >= _JUDGED_VARIANCE:
                name = f"a combination of {columns.name(chosen[np.abs(axis).argmax()])} and others"
                time = halves.time[i]
                found.append(Quantity(name, columns.run.n_draws / time, np.nan, time))
    return sorted(found, key=lambda quantity: quantity.ess)[:1]


def index_quantities(run: IndexRun, block: float) -> list[Quantity]:
    """Measure the slowest elements or values of an index, and its slowest combinations."""
    columns = IndexColumns(run, block)
    found = _single_columns(columns)
    if not run.is_scalar:
        return found + _sums(run) + _slow_combinations(columns)
    if len(run.values) > 2 and not run.record:
        # Each of many values is visited briefly, even while the index creeps along.
        found += _quantities([run.name], _by_rank(run.draws))
    return found


class Parameters(NamedTuple):
    """The slowest elements of the variables beside the index."""

    quantities: list[Quantity]
    relabelled: list[str]
    """The variables that mix only once their elements are sorted, as when labels switch."""


def _spread_elements(variable: xr.DataArray) -> tuple[Array, Array]:
    """Choose evenly spaced elements of a variable; return their places and their draws."""
    size = math.prod(variable.shape[2:])
    places = np.linspace(0, size - 1, min(size, _MAX_COLUMNS)).astype(int)
    return places, variable.values.reshape(*variable.shape[:2], size)[..., places]


def _mix_when_sorted(series: Array) -> bool:
    """Tell whether elements that mix badly merely hold each other's values."""
    if series.shape[-1] < 2:
        return False
    ordered = _by_rank(np.sort(series, -1))
    # Sorting many slow elements shuffles them quickly, but leaves their sum slow.
    checked = np.concatenate([ordered, ordered.sum(-1, keepdims=True)], -1)
    return all(quantity.mixes for quantity in _quantities([""] * checked.shape[-1], checked))


def parameter_quantities(run: IndexRun) -> Parameters:
    """Measure the continuous variables, and the discrete scalars, that were recorded."""
    mixing: list[Quantity] = []
    failing: dict[str, list[Quantity]] = {}
    failing_draws = []
    for name, variable in run.others.items():
        if variable.dtype.kind != "f" and variable.ndim > 2:
            continue  # a vector index has a verdict of its own
        places, draws = _spread_elements(variable)
        summary = Summary.of(_by_rank(draws))
        # An element that nearly always has one value, as a spike does, has no speed to measure.
        varied = (draws != draws[:1, :1]).mean((0, 1)) >= _JUDGED_VARIANCE
        columns = np.flatnonzero(varied & np.isfinite(summary.ess)).tolist()
        measured = {i: _quantity(name, summary, i) for i in columns}
        good = {i: quantity for i, quantity in measured.items() if quantity.mixes}
        bad = {i: quantity for i, quantity in measured.items() if not quantity.mixes}
        for i, quantity in _worst(good, 1).items():
            mixing.append(quantity._replace(name=describe_element(variable, places[i])))
        for i, quantity in _worst(bad, 1).items():
            named = quantity._replace(name=describe_element(variable, places[i]))
            failing.setdefault(name, []).append(named)
        if bad:
            failing_draws.append(draws[..., list(bad)])

    if failing and _mix_when_sorted(np.concatenate(failing_draws, -1)):
        return Parameters(mixing, relabelled=list(failing))
    return Parameters(mixing + [x for group in failing.values() for x in group], relabelled=[])
