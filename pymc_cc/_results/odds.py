"""The posterior odds of two index values, by the best method that a run supports.

1. Importance sampling: the ratio of the two values' mean weights, if the candidates were drawn
   independently of the chain.
2. Rao-Blackwellisation (Gelfand and Smith 1990): the ratio of the means, over the draws, of
   P(m = a | the rest) and P(m = b | the rest).
3. The ratio of the numbers of visits.

The errors are on the log scale, by the delta method.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._numerics import Array, mean_error
from pymc_cc._results.problem import MIN_SWITCHES
from pymc_cc._results.run import IndexRun
from pymc_cc._results.statistics import fit_was_poor
from pymc_cc._results.step_checks import supported_values, weight_qualities
from pymc_cc._results.verdict import Verdict
from pymc_cc._results.weights import WeightRecord, key_of

# Where the weights are in doubt, the chain itself must have gone back and forth this often.
_AMPLE_ARRIVALS = 5 * MIN_SWITCHES


class Odds(NamedTuple):
    """Log odds, with their Monte Carlo error."""

    log: float
    log_mcse: float
    method: str
    supported: bool
    """Whether the run has measured both values in full."""


def _log_ratio_of_means(run: IndexRun, series: Array) -> tuple[float, float]:
    """Return the log ratio of two series' means, with the delta method's error."""
    means = series.mean((1, 2)).clip(min=0)
    with np.errstate(divide="ignore"):
        first, second = np.log(means).tolist()
    if not means.all():
        return first - second, math.inf
    relative = series / means[:, None, None]
    return first - second, mean_error(relative[0] - relative[1], Verdict(run).block)


def _fewest_arrivals(visits: Array) -> int:
    """Count the times that the chains entered the less often entered of two values."""
    arrived = visits[..., 1:] & ~visits[..., :-1]
    return int(arrived.sum((1, 2)).min())


def _odds_from_weights(
    run: IndexRun, record: WeightRecord, values: list[Any], n_arrivals: int
) -> Odds:
    for value in values:
        if value not in record.values:
            raise ValueError(f"'{run.name}' takes the values {record.values}, not {value}.")
    positions = [record.values.index(value) for value in values]
    qualities = weight_qualities(record)
    is_supported = supported_values(record, qualities)
    # Even weights prove nothing about a part of the posterior that a poor fit never proposes.
    supported = all(is_supported[i] for i in positions) and not fit_was_poor(run.statistics)

    if record.exact and supported:
        first, second = (qualities[position] for position in positions)
        error = math.hypot(first.log_mcse, second.log_mcse)
        return Odds(first.log_mean - second.log_mean, error, "importance weights", supported)

    log_probabilities = np.moveaxis(record.log_probabilities()[..., positions], -1, 0)
    # Probabilities far below the smallest float are averaged on a scale of their own.
    log_scales = np.nan_to_num(log_probabilities.max((1, 2)), neginf=0.0)
    scaled = np.exp(log_probabilities - log_scales[:, None, None])
    log_odds, error = _log_ratio_of_means(run, scaled)
    log_odds += float(log_scales[0] - log_scales[1])
    if not supported and n_arrivals < _AMPLE_ARRIVALS:
        error = math.inf
    return Odds(log_odds, error, "Rao-Blackwellised odds", supported)


def posterior_odds(run: IndexRun, pair: tuple[Any, Any]) -> Odds:
    """Estimate the odds of the first value of a pair against the second. Names will do."""
    visits = np.array([run.visits(value) for value in pair])
    n_arrivals = _fewest_arrivals(visits)
    values = [key_of(run.value_of(value)) for value in pair]
    if run.weights:
        return _odds_from_weights(run, run.weights, values, n_arrivals)

    if run.is_scalar and all(run.has_probabilities(value) for value in values):
        series = np.array([run.probabilities(value)[..., 0] for value in values], float)
        method = "Rao-Blackwellised odds"
    else:
        series, method = visits.astype(float), "visit counts"
    log_odds, error = _log_ratio_of_means(run, series)
    if n_arrivals < MIN_SWITCHES:
        return Odds(log_odds, math.inf, method, supported=False)
    return Odds(log_odds, error, method, supported=not fit_was_poor(run.statistics))
