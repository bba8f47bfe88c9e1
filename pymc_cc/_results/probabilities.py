"""Rao-Blackwellised probabilities, with Monte Carlo errors.

P(m = k | y) is estimated by the mean of P(m = k | the rest) over the draws (Gelfand and Smith
1990), or by the fraction of visits where that was not recorded. The error comes from the
autocorrelations of block means, plus an allowance for a long stay that the run may have missed.
"""

from typing import NamedTuple

import numpy as np

from pymc_cc._numerics import Array, Summary
from pymc_cc._results.quantities import SLOW_TIME, summarise_probabilities
from pymc_cc._results.verdict import Verdict

_BATCHES = 32  # for pairs, in all chains together: the error of the error is then an eighth


class Probabilities(NamedTuple):
    """Estimates, and the mixing of the series that they average. The arrays share one shape."""

    probability: Array
    mcse: Array
    ess: Array
    r_hat: Array


def frequencies(visits: Array, block: float, slowest_time: float) -> Probabilities:
    """Estimate probabilities from columns of visits."""
    summary = Summary.of(visits, block)
    error = summary.probability_error(slowest_time, least_reach=1.0)
    return Probabilities(summary.mean, error, summary.ess, summary.r_hat)


def _least_reach(verdict: Verdict, value: int) -> float:
    """Say how far, at least, an excursion that the run missed would move a value's series."""
    if not verdict.run.has_probabilities(value):
        return 1.0
    if verdict.run.record:
        return 0.0  # the weights are judged by their own tails
    # A conditional probability can jump when other elements change. A slow run suggests that they
    # depend strongly on each other, so there it gets the same allowance as a count of visits.
    return min(1.0, verdict.slowest_time / SLOW_TIME)


def value_probabilities(verdict: Verdict, values: list[int]) -> Probabilities:
    """Estimate, by value and element, the probability that the element has the value."""
    run = verdict.run
    summary = summarise_probabilities(run, values, verdict.block)
    shape = (len(values), run.n_elements)
    least_reach = np.repeat([_least_reach(verdict, value) for value in values], run.n_elements)
    error = summary.probability_error(verdict.slowest_time, least_reach).reshape(shape)
    # Of an element that may be stuck, each chain is a single observation.
    error[:, verdict.frozen.doubtful] = 0.5 / np.sqrt(run.n_chains + 1)
    mean, ess, r_hat = (x.reshape(shape) for x in (summary.mean, summary.ess, summary.r_hat))
    return Probabilities(mean.clip(0, 1), error, ess, r_hat)


def sharing_probabilities(verdict: Verdict) -> tuple[Array, Array]:
    """Estimate the probability that each pair of elements share a value, and its error.

    The pairs are too many for a series each, so the errors come from the means of long batches.
    """
    draws = verdict.run.draws
    n_chains, length, n_elements = draws.shape
    ess = n_chains * length / verdict.slowest_time
    # Batches of ten autocorrelation times are nearly independent.
    n_batches = int(np.clip(min(_BATCHES, ess / 10) // n_chains, 2, max(length, 2)))
    batches = [x for chain in draws for x in np.array_split(chain, n_batches) if len(x)]
    total, squares = np.zeros((2, n_elements, n_elements))
    for batch in batches:
        shared = np.zeros((n_elements, n_elements))
        for value in np.unique(batch):
            members = (batch == value).astype(np.float32)
            shared += members.T @ members
        total += shared
        squares += shared**2 / len(batch)
    mean = total / (n_chains * length)
    between_batches = np.maximum(squares / (n_chains * length) - mean**2, 0)
    # As for single elements, allow for an excursion that the run has missed.
    error = np.hypot(np.sqrt(between_batches / max(len(batches) - 1, 1)), 1 / ess).clip(max=0.5)
    np.fill_diagonal(error, 0)
    return mean, error
