"""Rough posteriors of an index, from which configurations are drawn without regard to the state."""

import numpy as np
from scipy.special import softmax

from pymc_cc._moves.subsets.table import FitTable
from pymc_cc._numerics import Array, Generator, Shared

FLATTENING = 0.3  # a power of the masses that reaches the modes which the fits have underrated


class ListProposal(Shared):
    """A distribution over the configurations of a table."""

    def __init__(self, table: FitTable, log_mass: Array):
        probabilities = 0.9 * softmax(log_mass) + 0.1 * softmax(FLATTENING * log_mass)
        self._table, self._cumulative = table, probabilities.cumsum()
        self._log_probabilities = np.append(np.log(probabilities + 1e-300), -np.inf)

    def sample(self, rng: Generator, n: int) -> Array:
        """Draw ``n`` configurations."""
        return self._table.m[np.searchsorted(self._cumulative[:-1], rng.random(n))]

    def log_density(self, m: Array) -> Array:
        """Evaluate rows of configurations."""
        return self._log_probabilities[self._table.rows_of(m)]


class HistogramProposal(Shared):
    """A distribution over a scalar's values, constant on each anchor and on each gap between."""

    def __init__(self, values: Array, log_evidence: Array, upper: int):
        end = min(upper, values[-1] + 2 * (values[-1] - values[0]) + 2)
        edges = np.stack([values, values + 1], 1).ravel()
        widths = np.diff(np.append(edges, end + 1))
        self._edges, self._widths = edges[widths > 0], widths[widths > 0]
        in_gaps = np.logaddexp(log_evidence, np.append(log_evidence[1:], -np.inf)) - np.log(2)
        logp = np.stack([log_evidence, in_gaps], 1).ravel()[widths > 0]
        log_width = np.log(self._widths)
        mass = 0.75 * softmax(logp + log_width)
        mass += 0.15 * softmax(FLATTENING * logp + log_width)
        mass += 0.1 * softmax(log_width)  # for modes that the anchors have missed
        self._cumulative, self._log_density = np.cumsum(mass), np.log(mass) - log_width

    def sample(self, rng: Generator, n: int) -> Array:
        """Draw ``n`` values, one to a row."""
        cell = np.searchsorted(self._cumulative[:-1], rng.random(n))
        return (self._edges[cell] + rng.integers(self._widths[cell]))[:, None]

    def log_density(self, m: Array) -> Array:
        """Evaluate rows of values."""
        cell = np.searchsorted(self._edges, m[:, 0], "right") - 1
        inside = (cell >= 0) & (m[:, 0] < self._edges[cell] + self._widths[cell])
        return np.where(inside, self._log_density[cell], -np.inf)


IndexProposal = ListProposal | HistogramProposal
