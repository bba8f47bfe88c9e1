"""Decide which moves to propose, and how often: spend them where inclusion is in doubt."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_cc._moves.selection.column_map import ColumnMap
from pymc_cc._moves.selection.expansion import ExpansionPoint
from pymc_cc._moves.selection.walk import MAX_COLUMNS, Lists, Proposals
from pymc_cc._numerics import Array

_N_FAVOURITES = 512  # columns; their products take 2 MB, and so stay in the processor's cache
_EVEN_SHARE = 0.5  # of the additions, relative to the informed ones; it finds what tuning missed
_N_PAIRED, _N_PARTNERS = 96, 6  # the likeliest predictors, and the stand-ins kept for each
_LEAST_CORRELATION = 0.4  # below this, a stand-in can as well come in by itself
_BATCH = 16  # predictors whose correlations with all others are held at a time


class Exchange(NamedTuple):
    """Two lists of indicators that may take each other's place."""

    first: Array
    second: Array
    weight: float


class Mode(NamedTuple):
    """A subset that no single flip improves."""

    bits: Array
    log_mass: float


def favourite_columns(column_map: ColumnMap, probabilities: Array) -> Array:
    """Return the columns that are in most often, given the inclusion probabilities."""
    regression = column_map.regression
    on = probabilities[regression.gates].min(1)
    by_column = np.where(regression.gated, np.where(regression.is_spike, 1 - on, on), np.inf)
    return np.argsort(-by_column, kind="stable")[:_N_FAVOURITES]


def stand_ins(point: ExpansionPoint, probabilities: Array) -> Iterator[Exchange]:
    """Pair each likely predictor with those most like it, given the columns that are always in."""
    regression, weights = point.column_map.regression, point.gram.weights
    design, root = regression.design, np.sqrt(weights)
    basis = np.linalg.qr((design[~regression.gated] * root).T)[0]
    explained = sum(((design @ (root * x)) ** 2 for x in basis.T), np.zeros(len(design)))
    lengths = np.sqrt(np.maximum(point.squares - explained, 1e-12 * point.squares) + 1e-300)
    # A column that needs several indicators is assigned to the one that is on least often.
    owners = regression.gates[np.arange(len(design)), probabilities[regression.gates].argmin(1)]
    is_slab = regression.gated & ~regression.is_spike
    by_column = np.where(is_slab, probabilities[owners], 0.0)
    likeliest = np.argsort(-by_column)[: min(_N_PAIRED, is_slab.sum())]
    for batch in np.array_split(likeliest, -(-len(likeliest) // _BATCH)):
        own = design[batch] * root
        own -= own @ basis @ basis.T
        correlations = np.abs((own * root) @ design.T) / lengths / lengths[batch, None]
        for column, row in zip(batch, correlations):
            close = np.flatnonzero(is_slab & (row > _LEAST_CORRELATION))
            close = close[owners[close] != owners[column]]
            for partner in close[np.argsort(-row[close])[:_N_PARTNERS]]:
                weight = by_column[column] * min(row[partner], 1.0) ** 2
                yield Exchange(owners[[column]], owners[[partner]], weight)


def between_modes(modes: Sequence[Mode]) -> Iterator[Exchange]:
    """Exchange what two modes do not share. ``modes`` has the heaviest first."""
    for heavier, lighter in combinations(modes, 2):
        # The masses are rough, so their root keeps the lighter modes in play.
        weight = np.exp((lighter.log_mass - modes[0].log_mass) / 2) * 4 / len(modes)
        first, second = heavier.bits & ~lighter.bits, lighter.bits & ~heavier.bits
        yield Exchange(np.flatnonzero(first), np.flatnonzero(second), weight)


def _cumulative(weights: Array) -> Array:
    sums = np.concatenate([[0.0], np.cumsum(weights)])
    return sums / (sums[-1] or 1.0)


def make_proposals(
    column_map: ColumnMap, probabilities: Array, exchanges: Sequence[Exchange]
) -> Proposals:
    """Propose additions at their odds, so that about as many are accepted as deletions."""
    odds = probabilities / np.maximum(1 - probabilities, probabilities)
    additions = odds + (_EVEN_SHARE * odds.sum() + 1) / len(odds)
    if column_map.wiring.room < len(column_map.places):
        headroom, counts = column_map.wiring.room - MAX_COLUMNS, column_map.n_columns
        exchanges = [
            x for x in exchanges if counts[x.first].sum() + counts[x.second].sum() <= headroom
        ]
    sides = [side for exchange in exchanges for side in (exchange.first, exchange.second)]
    starts = np.cumsum([0, *map(len, sides)])
    return Proposals(
        additions=_cumulative(additions),
        exchanges=_cumulative(np.array([exchange.weight for exchange in exchanges])),
        sides=Lists(starts, np.concatenate([np.zeros(0, np.int64), *sides])),
    )
