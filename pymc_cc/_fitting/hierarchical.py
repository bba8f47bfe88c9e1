"""Fit a nested approximation: with the small variables as hubs, and with more if need be."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.attempts import FAIR, GOOD, PASSABLE, Attempts, Trial
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.mixtures import posterior_draws
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.effects import Layout
from pymc_cc._fitting.nested.hubs import with_all_scales, with_bent_coordinates
from pymc_cc._fitting.nested.refine import NO_HUBS, Refined, refine, with_long_tails
from pymc_cc._fitting.nested.start import TooCostly, start_from_draws, start_nested
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._fitting.pilot import MAX_PILOT_DIM
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

# Variances of the log weights, given the hubs.
GAUSSIAN, _NOT_GAUSSIAN, WILD = 0.02, 0.5, 2.0
_MANY = 30  # parameters, beyond which a refit that does well shows that nothing is bent
_FEW = 12  # parameters, which a mixture handles as well as further hubs would
_SEVERAL_MODES = "its many parameters have several modes, and the fit covers only some"


class _Attempt(NamedTuple):
    trial: Trial
    refined: Refined
    n_modes: int


def _attempt(attempts: Attempts, hubs: Array | None, draws: Array | None) -> _Attempt | None:
    posterior, rng = attempts.posterior, attempts.rng
    if draws is None:
        can_draw = hubs is None and posterior.dim <= MAX_PILOT_DIM and attempts.thorough
        get_draws = partial(posterior_draws, attempts) if can_draw else None
        limit = attempts.purpose.max_cost
        start = start_nested(posterior, attempts.starts, rng, limit, hubs, get_draws)
    else:
        start = start_from_draws(posterior, draws, rng, attempts.purpose.max_cost, hubs)
    refined = start and refine(start.hubs, start.nested, rng)
    if start is None or refined is None:
        return None
    doubt = _SEVERAL_MODES if start.leaves_modes_out else None
    trial = attempts.measure(Fit(with_long_tails(refined.hubs), refined.nested, doubt=doubt))
    return _Attempt(trial, refined, start.n_modes)


def _keep(attempts: Attempts, found: _Attempt, replaces: Trial | None = None) -> None:
    findings, (trial, refined, n_modes) = attempts.findings, found
    findings.nested, findings.n_modes = trial.fit, max(findings.n_modes, n_modes)
    findings.effects_variance, findings.hub_share = refined.variance, refined.hub_share
    if attempts.best is None or attempts.best is replaces or trial.beats(attempts.best):
        attempts.best = trial
        is_large = attempts.posterior.dim > _MANY
        is_round = refined.hub_share >= GOOD and (is_large or refined.first_share >= PASSABLE)
        findings.may_be_curved = replaces is not None or not is_round


def fit_nested(attempts: Attempts, draws: Array | None = None) -> None:
    """Make a second attempt only where the first is poor, and no small groups would serve."""
    posterior = attempts.posterior
    if first := _attempt(attempts, None, draws):
        _keep(attempts, first)
    is_good = first and first.refined.variance < _NOT_GAUSSIAN and first.trial.share >= FAIR
    if is_good or posterior.dim <= _FEW or attempts.owner is not None:
        return
    hubs = with_all_scales(posterior)
    if hubs is None and first:
        hubs = with_bent_coordinates(first.refined.nested, first.refined.hubs.centre, attempts.rng)
    with suppress(TooCostly):
        if hubs is None or not (second := _attempt(attempts, hubs, draws)):
            return
        # Wild weights flatter the first attempt, and only the second can show how uneven they are.
        is_tamer = not first or second.refined.variance < first.refined.variance / 10
        if is_tamer or (first and second.trial.beats(first.trial)):
            _keep(attempts, second, first.trial if first else None)


def fit_nested_to_draws(attempts: Attempts) -> None:
    """The same from the user's draws or a pilot run, in place of a climb."""
    fit_nested(attempts, posterior_draws(attempts))


def fit_nested_like_another(attempts: Attempts) -> None:
    """Take the hubs that served a similar posterior."""
    posterior = attempts.posterior
    hubs = posterior.space.mask_of(attempts.purpose.likely_hubs or ())[posterior.free]
    if not hubs.all() and (found := _attempt(attempts, hubs, None)):
        _keep(attempts, found)


def unit_gaussian(centre: Array, posterior: Conditional) -> Fit:
    """Return independent effects around a point, which takes no dense matrix."""
    dim = posterior.dim
    layout = Layout(np.zeros(dim, bool), np.arange(dim), n_banded=dim)
    return Fit(NO_HUBS, Nested(layout, np.ones(dim), Trend.constant(centre, 0)).bound_to(posterior))
