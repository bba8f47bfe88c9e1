"""Add, delete and swap moves on the indicators (Brown, Vannucci and Fearn, 1998).

The coefficients are integrated out of the surrogate ``q``, and each move is accepted by the
Metropolis-Hastings rule for ``q(bits, hyperparameters)``. The hyperparameters take random walks.
Everything here is compiled. ``bits`` marks the indicators that are on.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_cc._model import PriorTables
from pymc_cc._moves.compiling import by_address, entry, inner, view
from pymc_cc._moves.selection.factor import (
    Expansion,
    Factor,
    Gram,
    Shifts,
    append,
    factorise,
    log_marginal,
    remove,
    unwhiten,
    whiten,
)
from pymc_cc._numerics import Array

MAX_COLUMNS = 1000  # that are in at once; a flip costs their square
KNOT_SPACING = (
    0.25  # of a hyperparameter's table; cubic interpolation of exp(2 h) then errs by 0.1 %
)
# The shares of the moves. An exchange costs almost nothing where it does not apply.
_ADD, _DELETE, _SWAP = 0.25, 0.25, 0.1


class Lists(NamedTuple):
    """Lists of unequal length: list ``i`` is ``items[starts[i]:starts[i + 1]]``."""

    starts: Array
    items: Array


class Wiring(NamedTuple):
    """What each indicator acts on. `Regression` and `IndicatorPrior` describe gates and rules."""

    gates: Array
    is_spike: Array
    columns_of: Lists
    rules: Array
    rules_of: Lists
    variable: Array
    """Which of the index's variables each indicator belongs to."""
    room: int
    """The most columns that can be in while a move is tried."""


class HyperTables(NamedTuple):
    """Each hyperparameter's `Shifts`, laid end to end, at evenly spaced knots around its centre."""

    centres: Array
    shifts: Array
    edges: Array
    """Where each field of `Shifts` starts, and where the last one ends."""
    reshapes: Array
    """Marks the hyperparameters that change the coefficients' posterior."""


class Proposals(NamedTuple):
    """How often each move is proposed."""

    additions: Array
    """Cumulative probabilities that an addition picks each indicator, starting from 0."""
    exchanges: Array
    """The same for the exchanges. Each turns one of the `sides` off and the next on, or back."""
    sides: Lists


class HyperMoves(NamedTuple):
    """The hyperparameters' share of the moves, their step sizes, and counts of the outcomes."""

    share: float
    steps: Array
    n_tried: Array
    n_accepted: Array

    @classmethod
    def of(cls, share: float, steps: Array) -> "HyperMoves":
        """Start the counts at zero."""
        return cls(share, steps, np.zeros(len(steps)), np.zeros(len(steps)))


class Walker(NamedTuple):
    """All that defines the surrogate, and room to work in. No call relies on an earlier one's."""

    wiring: Wiring
    prior: PriorTables
    hypers: HyperTables
    factor: Factor
    shifts: Array
    """The memory that the factor's shifts are views of."""
    bits: Array
    n_on: Array
    """As an array of one, so that it can change."""
    on: Array
    """The indicators that are on, in any order."""
    pair: Array
    backup: Array

    @classmethod
    def of(
        cls,
        wiring: Wiring,
        prior: PriorTables,
        hypers: HyperTables,
        gram: Gram,
        expansion: Expansion,
    ) -> "Walker":
        """Make the room."""
        shifts, size = np.empty(hypers.edges[-1]), len(wiring.variable)
        views = Shifts(*(shifts[start:stop] for start, stop in pairwise(hypers.edges.tolist())))
        factor = Factor.empty(gram, expansion, views, wiring.room)
        return cls(
            wiring,
            prior,
            hypers,
            factor,
            shifts,
            bits=np.empty(size, bool),
            n_on=np.zeros(1, np.int64),
            on=np.empty(size, np.int64),
            pair=np.empty(2, np.int64),
            backup=np.empty(len(factor.lower) + 2 * wiring.room),
        )


@view
def _entries(lists: Lists, i: int) -> Array:
    return lists.items[lists.starts[i] : lists.starts[i + 1]]


@inner
def _copy(source: Array, destination: Array, length: int) -> None:
    for i in range(length):
        destination[i] = source[i]


@inner
def _interpolate(tables: HyperTables, hypers: Array, shifts: Array) -> None:
    """Add up the hyperparameters' shifts: cubic between the knots, and straight beyond them."""
    n_knots = tables.shifts.shape[1]
    for j in range(len(shifts)):
        shifts[j] = 0.0
    for hyper in range(len(hypers)):
        place = (hypers[hyper] - tables.centres[hyper]) / KNOT_SPACING + n_knots // 2
        knot = int(min(max(place, 1), n_knots - 3))
        t, table = place - knot, tables.shifts[hyper]
        bend = t * (t - 1) / 6 if 0 < t < 1 else 0.0
        for j in range(len(shifts)):
            a, b, c, d = table[knot - 1, j], table[knot, j], table[knot + 1, j], table[knot + 2, j]
            curve = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
            shifts[j] += b + t * (c - b) + bend * curve


@inner
def _start(walker: Walker, bits: Array, columns: Array, hypers: Array) -> None:
    _interpolate(walker.hypers, hypers, walker.shifts)
    factorise(walker.factor, columns)
    n_on = 0
    for indicator in range(len(bits)):
        walker.bits[indicator] = bits[indicator]
        if bits[indicator]:
            walker.on[n_on] = indicator
            n_on += 1
    walker.n_on[0] = n_on


@inner
def _log_prior_around(walker: Walker, indicator: int) -> float:
    """Return the part of the log prior that one indicator can change."""
    wiring, prior = walker.wiring, walker.prior
    total = prior.by_size[min(walker.n_on[0], len(prior.by_size) - 1)]
    if walker.bits[indicator]:
        total += prior.log_odds[indicator]
        total += walker.factor.shifts.log_odds[wiring.variable[indicator]]
    for rule in _entries(wiring.rules_of, indicator):
        setting = 0
        for digit in range(wiring.rules.shape[1]):
            if walker.bits[wiring.rules[rule, digit]]:
                setting += 1 << digit
        total += prior.by_rule[rule, setting]
    return total


@inner
def _flip_bit(walker: Walker, indicator: int) -> None:
    on, n_on = walker.on, walker.n_on[0]
    if walker.bits[indicator]:
        place = n_on - 1
        while on[place] != indicator:
            place -= 1
        on[place], walker.n_on[0] = on[n_on - 1], n_on - 1
    else:
        on[n_on], walker.n_on[0] = indicator, n_on + 1
    walker.bits[indicator] = not walker.bits[indicator]


@inner
def _flip(walker: Walker, indicator: int) -> float:
    """Flip an indicator, and return the change in the log posterior."""
    gain = -_log_prior_around(walker, indicator)
    _flip_bit(walker, indicator)
    gain += _log_prior_around(walker, indicator)
    for column in _entries(walker.wiring.columns_of, indicator):
        others_on = True
        for gate in walker.wiring.gates[column]:
            others_on = others_on and (gate == indicator or walker.bits[gate])
        if others_on and walker.bits[indicator] != walker.wiring.is_spike[column]:
            gain += append(walker.factor, column)
        elif others_on:
            gain += remove(walker.factor, column)
    return gain


@inner
def _try_flip(walker: Walker, indicator: int, threshold: float) -> float:
    """Flip an indicator if the gain exceeds the threshold. Return the gain either way."""
    size = walker.factor.size[0]
    gain = _flip(walker, indicator)
    if walker.factor.size[0] > MAX_COLUMNS or math.isnan(gain):
        gain = -math.inf
    if gain > threshold:
        return gain
    has_spike = False
    for column in _entries(walker.wiring.columns_of, indicator):
        has_spike |= walker.wiring.is_spike[column]
    if walker.factor.size[0] >= size - 1 and not has_spike:
        # The factor's first rows are still in place.
        _flip_bit(walker, indicator)
        walker.factor.size[0] = size
    else:
        _flip(walker, indicator)
    return gain


@inner
def _applies(walker: Walker, leaving: Array, entering: Array) -> bool:
    n_wrong = 0
    for indicator in leaving:
        n_wrong += not walker.bits[indicator]
    for indicator in entering:
        n_wrong += walker.bits[indicator]
    return n_wrong == 0


@inner
def _exchange(walker: Walker, leaving: Array, entering: Array) -> float:
    gain = 0.0
    for indicator in leaving:
        gain += _flip(walker, indicator)
    for indicator in entering:
        gain += _flip(walker, indicator)
    return gain


@inner
def _try_exchange(walker: Walker, leaving: Array, entering: Array, threshold: float) -> float:
    """Make an exchange if it applies and its gain exceeds the threshold. Return what was gained."""
    if not _applies(walker, leaving, entering):
        return 0.0
    gain = _exchange(walker, leaving, entering)
    if gain > threshold and walker.factor.size[0] <= MAX_COLUMNS:
        return gain
    _exchange(walker, entering, leaving)
    return 0.0


@inner
def _pick(cumulative: Array, uniform: float) -> int:
    low, high = 0, len(cumulative) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if cumulative[middle] <= uniform:
            low = middle
        else:
            high = middle
    return low


@inner
def _move_indicators(walker: Walker, proposals: Proposals, uniforms: Array) -> float:
    """Make one Metropolis-Hastings move, and return the change in the log posterior."""
    kind, threshold, n_on = uniforms[0], math.log(uniforms[1]), walker.n_on[0]
    if kind >= _ADD + _DELETE + _SWAP:
        if len(proposals.exchanges) == 1:
            return 0.0
        exchange = _pick(proposals.exchanges, uniforms[2])
        first, second = (
            _entries(proposals.sides, 2 * exchange),
            _entries(proposals.sides, 2 * exchange + 1),
        )
        if not _applies(walker, first, second):
            first, second = second, first
        return _try_exchange(walker, first, second, threshold)

    # An addition is picked by its probability, and a deletion evenly among those that are on.
    probabilities = proposals.additions
    if kind < _ADD:
        indicator = _pick(probabilities, uniforms[2])
        if walker.bits[indicator]:
            return 0.0
        threshold += math.log(
            (n_on + 1) * (probabilities[indicator + 1] - probabilities[indicator])
        )
    elif n_on == 0:
        return 0.0
    else:
        indicator = walker.on[int(uniforms[3] * n_on)]
        threshold -= math.log(probabilities[indicator + 1] - probabilities[indicator])
        if kind >= _ADD + _DELETE:
            pair = walker.pair
            pair[0], pair[1] = indicator, _pick(probabilities, uniforms[2])
            threshold += math.log(probabilities[pair[1] + 1] - probabilities[pair[1]])
            return _try_exchange(walker, pair[:1], pair[1:], threshold)
        threshold -= math.log(n_on)
    gain = _try_flip(walker, indicator, threshold)
    return gain if gain > threshold else 0.0


@inner
def _logp(walker: Walker) -> float:
    """Return the part of the log posterior that the hyperparameters can change."""
    shifts = walker.factor.shifts
    total = shifts.constant[0] + log_marginal(walker.factor)
    for place in range(walker.n_on[0]):
        total += shifts.log_odds[walker.wiring.variable[walker.on[place]]]
    return total


@inner
def _try_hyper(walker: Walker, hypers: Array, hyper: int, step: float, threshold: float) -> float:
    """Shift a hyperparameter if the gain exceeds the threshold. Return the gain either way."""
    factor, backup, reshapes = walker.factor, walker.backup, walker.hypers.reshapes[hyper]
    size, before, gain = factor.size[0], hypers[hyper], -_logp(walker)
    hypers[hyper] += step
    _interpolate(walker.hypers, hypers, walker.shifts)
    if reshapes:
        _copy(factor.scales, backup, size)
        _copy(factor.whitened, backup[size:], size)
        _copy(factor.lower, backup[2 * size :], size * (size + 1) // 2)
        factorise(factor, factor.columns[:size])
    gain += _logp(walker)
    if gain > threshold:
        return gain
    hypers[hyper] = before
    _interpolate(walker.hypers, hypers, walker.shifts)
    if reshapes:
        _copy(backup, factor.scales, size)
        _copy(backup[size:], factor.whitened, size)
        _copy(backup[2 * size :], factor.lower, size * (size + 1) // 2)
    return gain


@entry
def walk(
    record: Walker,
    proposal_record: Proposals,
    bits: Array,
    columns: Array,
    hypers: Array,
    hyper_moves: HyperMoves,
    uniforms: Array,
) -> float:
    """Make a random move for each row of ``uniforms``, changing ``bits`` and ``hypers`` in place.

    The moves are reversible and alike in distribution, so the whole walk is reversible. Returns the
    change in the log posterior.
    """
    walker, proposals, total = by_address(record), by_address(proposal_record), 0.0
    _start(walker, bits, columns, hypers)
    for i in range(len(uniforms)):
        row = uniforms[i]
        if row[0] >= hyper_moves.share:
            row[0] = (row[0] - hyper_moves.share) / (1 - hyper_moves.share)
            total += _move_indicators(walker, proposals, row)
            continue
        hyper, threshold = int(row[2] * len(hypers)), math.log(row[1])
        # A logistic step now and then goes far.
        step = hyper_moves.steps[hyper] * math.log(row[3] / (1 - row[3]))
        gain = _try_hyper(walker, hypers, hyper, step, threshold)
        hyper_moves.n_tried[hyper] += 1
        if gain > threshold:
            total += gain
            hyper_moves.n_accepted[hyper] += 1
    _copy(walker.bits, bits, len(bits))
    return total


@entry
def scan(
    record: Walker,
    bits: Array,
    columns: Array,
    hypers: Array,
    indicators: Array,
    threshold: float,
    gains: Array,
) -> None:
    """Write each indicator's gain from a flip. In turn, those above the threshold do flip."""
    walker = by_address(record)
    _start(walker, bits, columns, hypers)
    for i in range(len(indicators)):
        gains[i] = _try_flip(walker, indicators[i], threshold)
    _copy(walker.bits, bits, len(bits))


@entry
def transform(
    record: Walker, columns: Array, hypers: Array, values: Array, whitening: bool
) -> tuple[float, float]:
    """Turn coefficients into residuals or back, in place.

    Returns their log density given the indicators and hyperparameters, and the columns' log
    marginal likelihood.
    """
    walker = by_address(record)
    _interpolate(walker.hypers, hypers, walker.shifts)
    factorise(walker.factor, columns)
    log_density = whiten(walker.factor, values) if whitening else unwhiten(walker.factor, values)
    return log_density, log_marginal(walker.factor)
