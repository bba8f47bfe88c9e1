"""Provide each index value with its pseudo-prior: fitted or saved."""

import math

from pymc_cc._fitting import Fit, SavedFits, fit_pseudo_prior, remeasure
from pymc_cc._model import Conditional, check_ruled_out, impossible_error
from pymc_cc._numerics import FitProgress, Generator, PseudoPriorWarning, warn


def fits_for(
    posteriors: list[Conditional], saved: SavedFits | None, rng: Generator, progress: FitProgress
) -> list[Fit]:
    """Fit each target's pseudo-prior, or take it from ``saved``, and warn of poor ones."""
    target, fits, measured = posteriors[0].target, [], []
    labels = [target.index.describe(posterior.m[0]) for posterior in posteriors]
    for i, (posterior, label) in enumerate(zip(posteriors, labels), 1):
        progress.activity = f"Fitting the pseudo-prior for {label} ({i} of {len(posteriors)})"
        fit = (
            saved.fit_for(posterior) if saved else fit_pseudo_prior(posterior, rng, report=progress)
        )
        fits.append(fit)
        measured.append(remeasure(fit, posterior, rng) if saved else fit)
    empty = [t.m[0] for t, fit in zip(posteriors, measured) if fit.quality.log_mean == -math.inf]
    if not target.context and len(empty) == len(posteriors):
        raise impossible_error(target.graph, target.index)
    for m in empty:
        check_ruled_out(target, m)
    if target.context:
        # The other variables are still at their starting values; tuning fits again.
        return fits
    for label, fit in zip(labels, measured):
        if fit.flaw:
            warn(
                f"The pseudo-prior for {label} is poor: {fit.flaw}. Try a non-centred or ordered "
                "parametrisation, less vague priors, more candidates, or CarlinChibStep with "
                "refresh='nuts'; and check the result with diagnose().",
                PseudoPriorWarning,
            )
    return fits
