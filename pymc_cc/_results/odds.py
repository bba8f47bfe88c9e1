"""The posterior odds of two index values, by the best method that a run supports."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._numerics import Array, log_sum_exp, mean_error
from pymc_cc._results.run import IndexRun
from pymc_cc._results.verdict import MIN_SWITCHES, supported_values, weight_qualities


class Odds(NamedTuple):
    """Log odds, with their Monte Carlo error."""

    log: float
    log_mcse: float
    method: str
    supported: bool
    """Whether the run has measured both values in full."""


def _log_ratio_of_means(log_series: Array) -> tuple[float, float]:
    """Return the log ratio of two series' means, with the delta method's error."""
    log_means = log_sum_exp(log_series.reshape(2, -1)) - np.log(log_series[0].size)
    if not np.isfinite(log_means).all():
        return float(log_means[0]) - float(log_means[1]), math.inf
    relative = np.exp(log_series - log_means[:, None, None])
    return float(log_means[0] - log_means[1]), mean_error(relative[0] - relative[1])


def posterior_odds(run: IndexRun, pair: tuple[Any, Any]) -> Odds:
    """Estimate the odds of the first value of a pair against the second."""
    visits = np.array([run.visits(value) for value in pair])
    arrivals = (visits[..., 1:] & ~visits[..., :-1]).sum((1, 2)).min()
    if (record := run.record) is None:
        log_odds, error = _log_ratio_of_means(np.where(visits, 0.0, -np.inf))
        enough = arrivals >= MIN_SWITCHES
        return Odds(log_odds, error if enough else math.inf, "visit counts", enough)
    if missing := [value for value in pair if np.ravel(value)[0] not in record.values]:
        raise ValueError(f"'{run.name}' takes the values {record.values}, not {missing[0]}.")
    positions = [record.values.index(np.ravel(value)[0]) for value in pair]
    qualities = weight_qualities(record)
    supported = bool(supported_values(record, qualities)[positions].all())
    first, second = (qualities[position] for position in positions)
    if record.exact and supported:
        return Odds(
            first.log_mean - second.log_mean,
            math.hypot(first.log_mcse, second.log_mcse),
            "importance weights",
            True,
        )
    log_odds, error = _log_ratio_of_means(
        np.moveaxis(record.log_probabilities()[..., positions], -1, 0)
    )
    believable = supported or arrivals >= 5 * MIN_SWITCHES
    return Odds(log_odds, error if believable else math.inf, "Rao-Blackwellised odds", supported)
