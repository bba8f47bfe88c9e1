"""Bayesian model averaging of one parameter (Hoeting, Madigan, Raftery and Volinsky 1999).

Its posterior given that it is in use is the mixture of p(theta | y, k) over the models k that have
it, with weights proportional to P(k | y).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_cc._numerics import Array

INTERVAL = 0.95
COLUMNS = ["probability", "mean", "sd", "hdi_low", "hdi_high", "averaged_mean", "mcse"]
FEWEST_DRAWS = 10
_MIXED_DRAWS = 10_000


class Part(NamedTuple):
    """A parameter's draws under one model, by chain, and that model's weight."""

    draws: Array
    log_weight: float = 0.0
    log_weight_mcse: float = 0.0


class Effect(NamedTuple):
    """A parameter's `COLUMNS`, and whether there is a model without it."""

    figures: list[float]
    is_optional: bool


def _mixed(parts: Sequence[Part], weights: Array) -> Array:
    """Take evenly spaced order statistics of each part, as many as its weight asks for."""
    if len(parts) == 1:
        return parts[0].draws.ravel()
    counts = np.round(weights * _MIXED_DRAWS).astype(int)
    chosen = [
        np.sort(part.draws, None)[((np.arange(n) + 0.5) / n * part.draws.size).astype(int)]
        for part, n in zip(parts, counts)
        if n
    ]
    return np.concatenate(chosen)


def effect_figures(probability: float, parts: Sequence[Part], means_zero: bool) -> list[float]:
    """Return the `COLUMNS` of one parameter. They are NaN if it has too few draws."""
    import arviz as az  # which takes a second to load

    if sum(part.draws.size for part in parts) < FEWEST_DRAWS:
        return [probability, *[math.nan] * (len(COLUMNS) - 1)]
    log_weights = np.array([part.log_weight for part in parts])
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    means = np.array([part.draws.mean() for part in parts])
    variances = np.array([part.draws.var(ddof=1) for part in parts])
    mean = weights @ means
    sd = math.sqrt(weights @ (variances + (means - mean) ** 2))
    low, high = az.hdi(_mixed(parts, weights), INTERVAL)

    of_draws = [az.mcse(x.draws) if variance else 0.0 for x, variance in zip(parts, variances)]
    of_weights = (means - mean) * [part.log_weight_mcse for part in parts]
    error = np.linalg.norm(weights * np.hypot(np.ravel(of_draws), of_weights))
    averaged = probability * mean if means_zero else math.nan
    return [probability, mean, sd, float(low), float(high), averaged, float(error)]
