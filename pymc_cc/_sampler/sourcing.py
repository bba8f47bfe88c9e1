"""Provide each index value with its pseudo-prior: fitted, saved or the user's own."""

import math
from collections.abc import Mapping
from typing import Any

from pymc_cc._fitting import Fit, UserPseudoPrior, find_modes, fit_pseudo_prior, remeasure
from pymc_cc._model import Conditional, Density, check_ruled_out, impossible_error
from pymc_cc._moves import Generator, IndexProposal, ValueTable
from pymc_cc._numerics import Array, FitProgress, PseudoPriorWarning, warn
from pymc_cc.pseudo_priors import PseudoPriors


def user_pseudo_prior(
    density: Density, m: Array, entry: Mapping[Any, Any], where: str, needs_all: bool
) -> tuple[Conditional, UserPseudoPrior]:
    """Check one value's entry of ``pseudo_priors`` against the model, and adapt it."""
    space = density.space
    if None in entry:
        names = space.names if len(space.names) == 1 else space.names_of(space.used(m))
        if len(names) != 1:
            raise ValueError(
                f"The pseudo-prior for {where} is one distribution, but the step moves {names}. "
                "Give a dict from variable to distribution."
            )
        entry = {names[0]: entry[None]}
    pseudo_prior = UserPseudoPrior(space, m, entry, where)
    if missing := space.names_of((space.used(m, entry) | needs_all) & ~pseudo_prior.free):
        raise ValueError(
            f"pseudo_priors for {where} is missing {missing}. Under each value, give a "
            "distribution close to the posterior for every variable that this value uses."
        )
    target = Conditional(density, m, pseudo_prior.free, ~pseudo_prior.free, space.initial)
    pseudo_prior.check_support(target)
    return target, pseudo_prior


def check_one_mode(table: ValueTable, proposal: IndexProposal, rng: Generator) -> None:
    """Warn if a likely value's posterior has several modes, since the table fits only one."""
    space, values = table.space, proposal.sample(rng, 200)
    values = values[space.index.allows(values[:, None])[:, 0]]
    m = values[[proposal.log_density(values).argmax()]]
    if not (used := space.used(m)).any():
        return
    modes = find_modes(Conditional(table.density, m, used, ~used, space.initial), rng, False)[0]
    if len(modes) > 1 and modes.log_mass[1] > modes.log_mass[0] - 5:
        warn(
            f"The posterior of {space.names_of(used)} given {space.index.describe(m)} has several "
            "modes, and the chain may miss some. Pass strategy='all', or make the parameters "
            "identifiable, for example by ordering them.",
            PseudoPriorWarning,
        )


def fits_for(
    targets: list[Conditional], saved: PseudoPriors | None, rng: Generator, progress: FitProgress
) -> list[Fit]:
    """Fit each target's pseudo-prior, or take it from ``saved``, and warn of poor ones."""
    space, fits, measured = targets[0].space, [], []
    labels = [space.index.describe(target.m[0]) for target in targets]
    for i, (target, label) in enumerate(zip(targets, labels), 1):
        progress.activity = f"Fitting the pseudo-prior for {label} ({i} of {len(targets)})"
        fit = saved._fit_for(target) if saved else fit_pseudo_prior(target, rng, report=progress)
        fits.append(fit)
        measured.append(remeasure(fit, target, rng) if saved else fit)
    empty = [t.m[0] for t, fit in zip(targets, measured) if fit.quality.log_mean == -math.inf]
    if not space.context and len(empty) == len(targets):
        raise impossible_error(space.graph, space.index)
    for m in empty:
        check_ruled_out(space, m)
    if space.context:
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
