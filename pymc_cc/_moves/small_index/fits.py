"""Provide each index value with its pseudo-prior, fitted or saved."""

import math

from pymc_cc._display import FitProgress, PseudoPriorWarning, warn
from pymc_cc._fitting import FIT_WORK, Fit, SavedFits, check_defined, fit_pseudo_prior, remeasure
from pymc_cc._model import Conditional, check_ruled_out, impossible_error
from pymc_cc._numerics import Generator

_TOTAL_WORK = 4 * FIT_WORK  # shared among the values; most fits need a small part of theirs


def _as_saved(fit: Fit, posterior: Conditional, rng: Generator) -> Fit | None:
    """Measure a saved fit again. Return None if it has lost too much in a migration."""
    again = remeasure(fit, posterior, rng)
    if again.flaw is None and again.quality.share > fit.quality.share / 2:
        # While it still suits the data it stays as saved, so that a seed gives the same draws.
        return fit
    return None if fit.is_migrated else again


def fits_for(
    posteriors: list[Conditional],
    saved: SavedFits | None,
    rng: Generator,
    progress: FitProgress,
    max_cost: float,
) -> list[Fit]:
    """Fit each posterior's pseudo-prior, or take it from ``saved`` and measure it again."""
    fits = []
    for i, posterior in enumerate(posteriors, 1):
        label = posterior.target.index.describe(posterior.m[0])
        progress.activity = f"Fitting the pseudo-prior for {label} ({i} of {len(posteriors)})"
        fit = None if saved is None else _as_saved(saved.fit_for(posterior), posterior, rng)
        work = min(FIT_WORK, _TOTAL_WORK / len(posteriors))
        fits.append(fit or fit_pseudo_prior(posterior, rng, True, progress, None, max_cost, work))
    return fits


def warn_of_poor_fits(posteriors: list[Conditional], fits: list[Fit]) -> None:
    """Say which values have no density, and which have a poor pseudo-prior."""
    target = posteriors[0].target
    empty = [x.m[0] for x, fit in zip(posteriors, fits) if fit.quality.log_mean == -math.inf]
    if not target.context and len(empty) == len(posteriors):
        raise impossible_error(target.graph, target.index)
    for m in empty:
        check_ruled_out(target, m)
    if target.context:
        # The other variables are still at their starting values; tuning fits again.
        return
    for posterior, fit in zip(posteriors, fits):
        check_defined(posterior, fit)
        if fit.flaw:
            warn(
                f"The pseudo-prior for {target.index.describe(posterior.m[0])} is poor: "
                f"{fit.flaw}. Try a non-centred form, a larger candidates=, or CarlinChibStep with "
                "refresh='nuts'; and check the result with diagnose().",
                PseudoPriorWarning,
            )
