"""Weigh a fit's draws by the sum over the whole support of any latent counts.

The fit was made to the midpoint rule. Its weights become unbiased when that density is exchanged
for a random estimate, as in a pseudo-marginal sampler (Andrieu and Roberts).
"""

from typing import NamedTuple, TypeGuard

import numpy as np

from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.rounding import discard_rounding_errors
from pymc_cc._model import Conditional, Marginal, Summed
from pymc_cc._numerics import Array, Generator, zero_where_undefined


def is_stratified(posterior: Conditional) -> TypeGuard[Marginal]:
    """Tell whether a posterior's own density only approximates a sum over counts."""
    return isinstance(posterior, Marginal) and not posterior.strata.is_exact


@np.errstate(invalid="ignore")
def proposals(fit: Fit, marginal: Marginal, rng: Generator, n: int) -> tuple[Array, Array]:
    """Return draws from a fit, and the logs of what to divide a density by to weigh them."""
    if fit.is_plain:
        return fit.draw(rng, n)
    z, log_weights = fit.candidates(marginal, rng, n)
    return z, np.where(log_weights > -np.inf, marginal.log_density(z) - log_weights, np.inf)


@np.errstate(invalid="ignore")
def _weighed(fit: Fit, marginal: Marginal, z: Array, log_ratios: Array) -> Array:
    log_weights = zero_where_undefined(log_ratios)
    if marginal.dim:
        discard_rounding_errors(marginal, z, log_weights, fit.quality.log_mean)
    return log_weights


def summed_candidates(
    fit: Fit, marginal: Marginal, rng: Generator, n: int
) -> tuple[Array, Array, Summed | None]:
    """Return at most `rows_at_once` draws, their log weights, and the sums that gave those.

    The index of a chosen draw must be drawn from those sums. If there are none, they were exact.
    """
    if marginal.strata.is_exact and not fit.is_plain:
        return *fit.candidates(marginal, rng, n), None
    z, log_proposal = proposals(fit, marginal, rng, n)
    summed = marginal.estimated(z, rng)
    return z, _weighed(fit, marginal, z, summed.log_density - log_proposal), summed


def summed_log_weight(
    fit: Fit, marginal: Marginal, z: Array, log_density: float, rng: Generator
) -> float:
    """Weigh a state, whose sum is given, as if it were such a draw."""
    if fit.is_plain:
        return log_density - fit.log_density(z[None]).item()
    log_weight = fit.log_weights(marginal, z[None], rng).item()
    if marginal.strata.is_exact:
        return log_weight
    return log_weight + log_density - marginal.log_density(z[None]).item()


class Candidates(NamedTuple):
    """Weighted draws from a fit."""

    x: Array
    log_weights: Array
    log_proposal: Array | None = None
    """As `proposals` returns it, where the weights come from random sums."""
    m: Array | None = None
    """The counts that go with each draw, if those were asked for and the sums are random."""


def candidates(
    fit: Fit, posterior: Conditional, rng: Generator, n: int, with_counts: bool = False
) -> Candidates:
    """Return any number of draws, with weights whose mean estimates any posterior's mass."""
    if not is_stratified(posterior):
        return Candidates(*fit.candidates(posterior, rng, n))
    z, log_proposal = proposals(fit, posterior, rng, n)
    log_density, m = [], []
    for rows in posterior.batches(z):
        summed = posterior.estimated(rows, rng)
        log_density.append(summed.log_density)
        if with_counts:
            m.append(summed.draw(rng))
    log_weights = _weighed(fit, posterior, z, np.concatenate(log_density) - log_proposal)
    return Candidates(z, log_weights, log_proposal, np.concatenate(m) if m else None)
