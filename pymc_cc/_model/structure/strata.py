"""Stratified sampling of a sum over counts, with one value from each stratum.

The whole support of each element is cut into strata. If m[s] is picked from stratum s with
probability q(m[s]), then

    sum over s of f(m[s]) / q(m[s])

is an unbiased estimate of the sum of f over all values (Horvitz and Thompson 1952). It is exact
where a stratum holds a single value.
"""

from functools import cached_property

import numpy as np

from pymc_cc._model.posterior.index import Index
from pymc_cc._numerics import Array, Generator, Shared

FAR, NEAR, LIKELY = range(3)
"""Where a stratum lies: far from the posterior's mass, in a margin around it, or within it."""


def _quantile(u: Array | float, size: Array, decay: Array) -> Array:
    """Return an offset within a stratum, whose probabilities fall as 1 / (1 + decay × offset)²."""
    offset = u * size / (1 + decay * size * (1 - u))
    return np.minimum(offset.astype(np.int64), np.maximum(size - 1, 0))


@np.errstate(divide="ignore")
def _log_weight(offset: Array, size: Array, decay: Array) -> Array:
    """Return minus the log probability of such an offset."""
    return np.log(size / (1 + decay * size) * (1 + decay * offset) * (1 + decay * (offset + 1)))


class Strata(Shared):
    """Runs of values, as arrays by stratum and element. Empty ones fill up the shorter columns.

    Values are picked uniformly, except in a last stratum that is far wider than all before it.
    There they have a Pareto distribution, so that it can be endless.
    """

    def __init__(self, index: Index, edges: Array, zone: Array):
        self.index, self.first, self.size, self.zone = index, edges[:-1], np.diff(edges, 1, 0), zone
        self.is_exact = bool(((self.size <= 1) & ((zone > FAR) | (self.size == 0))).all())

    @classmethod
    def single_values(cls, index: Index) -> "Strata":
        """Give every value a stratum of its own."""
        edges = np.minimum(
            index.lower + np.arange(index.counts.max() + 1)[:, None], index.upper + 1
        )
        return cls(index, edges, np.full(edges[1:].shape, LIKELY))

    @classmethod
    def starting_at(cls, index: Index, elements: Array, values: Array, zone: Array) -> "Strata":
        """Start a stratum at each of some values, in any order. The highest zone wins a tie."""
        inside = (values >= index.lower[elements]) & (values <= index.upper[elements])
        elements = np.append(elements[inside], np.arange(index.size))
        values = np.append(values[inside].astype(np.int64), index.lower)
        zone = np.append(zone[inside], np.full(index.size, FAR))
        order = np.lexsort([-zone, values, elements])
        order = order[np.append(True, (np.diff(elements[order]) | np.diff(values[order])) != 0)]
        elements = elements[order]
        rows = np.arange(len(order)) - np.searchsorted(elements, elements)
        edges = np.tile(index.upper + 1, (rows.max() + 2, 1))
        zones = np.full(edges[1:].shape, FAR)
        edges[rows, elements], zones[rows, elements] = values[order], zone[order]
        return cls(index, edges, zones)

    def __len__(self) -> int:
        return len(self.size)

    def cut_at(self, values: Array) -> "Strata":
        """Start new strata at some rows of values too. All then count as likely."""
        starts = np.vstack([self.first, values])
        elements = np.tile(np.arange(self.index.size), len(starts))
        return Strata.starting_at(
            self.index, elements, starts.ravel(), np.full(starts.size, LIKELY)
        )

    @cached_property
    def is_tail(self) -> Array:
        """Marks the strata whose picks have a Pareto distribution."""
        is_last = self.first + self.size > self.index.upper
        return is_last & (self.size > 4 * (self.first - self.index.lower + 1))

    @cached_property
    def _decay(self) -> Array:
        return self.is_tail / (self.first - self.index.lower + 1)

    def quantiles(self, u: float) -> Array:
        """Return the value below which this fraction of each stratum's picks lie."""
        return self.first + _quantile(u, self.size, self._decay)

    def _possible(self, values: Array, log_weights: Array) -> tuple[Array, Array]:
        """The model never sees a value outside the support: a possible one stands in for it."""
        allowed = self.index.allows(values)
        return np.where(allowed, values, self.index.initial), np.where(
            allowed, log_weights, -np.inf
        )

    @cached_property
    def _medians(self) -> tuple[Array, Array]:
        values = self.quantiles(0.5)
        return self._possible(values, _log_weight(values - self.first, self.size, self._decay))

    def midpoint_rule(self) -> tuple[Array, Array]:
        """Return fixed values and their log weights, by row and element, for all but far strata.

        In a far stratum a fixed value could overstate the sum, and so make a false mode.
        """
        values, log_weights = self._medians
        is_far = self.zone == FAR
        rows = np.argsort(is_far, 0, kind="stable")[: max((~is_far).sum(0).max(), 1)]
        values = np.where(is_far, self.index.initial, values)
        log_weights = np.where(is_far, -np.inf, log_weights)
        return np.take_along_axis(values, rows, 0), np.take_along_axis(log_weights, rows, 0)

    def draw(self, n_rows: int, rng: Generator, m: Array | None = None) -> tuple[Array, Array]:
        """Return random values and their log weights, by stratum, row and element.

        If rows of the index ``m`` are given, their values are the picks of their own strata.
        """
        values, log_weights = (x[:, None].repeat(n_rows, 1) for x in self._medians)
        strata, elements = np.nonzero(self.size > 1)
        first, size, decay = (
            x[strata, elements, None] for x in (self.first, self.size, self._decay)
        )
        offset = _quantile(rng.random((len(strata), n_rows)), size, decay)
        if m is not None:
            own = m.T[elements] - first
            offset = np.where((own >= 0) & (own < size), own, offset)
        values[strata, :, elements] = first + offset
        log_weights[strata, :, elements] = _log_weight(offset, size, decay)
        wide = np.unique(strata)
        values[wide], log_weights[wide] = self._possible(values[wide], log_weights[wide])
        return values, log_weights
