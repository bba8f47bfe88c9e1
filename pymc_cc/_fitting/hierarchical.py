"""Fit a nested approximation: with the small variables as hubs, and with more if need be."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.effects import Layout
from pymc_cc._fitting.nested.hubs import with_all_scales, with_bent_coordinates
from pymc_cc._fitting.nested.refine import refine, with_long_tails
from pymc_cc._fitting.nested.start import TooCostly, start_nested
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._fitting.trial import FAIR, GOOD, Bench, Trial
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, StudentMixture

# Variances of the log weights, given the hubs.
_GAUSSIAN, _NOT_GAUSSIAN = 0.02, 0.5
_FEW = 12  # parameters, which a mixture handles as well as further hubs would
_SEVERAL_MODES = "its many parameters have several modes, and the fit covers only some"

NO_HUBS = StudentMixture.single(np.zeros(0), np.eye(0), 10.0)


class NestedTrial(NamedTuple):
    """A nested fit, with what is known of where its weights' variance comes from."""

    trial: Trial
    hub_share: float
    variance: float
    """Of the log weights, given the hubs."""
    n_modes: int
    may_be_curved: bool

    @property
    def is_gaussian(self) -> bool:
        """Whether the effects are integrated out all but exactly."""
        return self.variance < _GAUSSIAN


def _attempt(
    bench: Bench, starts: Array, max_cost: float, hubs: Array | None
) -> NestedTrial | None:
    start = start_nested(bench.posterior, starts, bench.rng, bench.report, max_cost, hubs)
    refined = start and refine(start.hubs, start.nested, bench.rng, bench.report)
    if start is None or refined is None:
        return None
    doubt = _SEVERAL_MODES if start.leaves_modes_out else None
    trial = bench.measure(Fit(with_long_tails(refined.hubs), refined.nested, doubt=doubt))
    may_be_curved = hubs is not None or refined.hub_share < GOOD
    return NestedTrial(trial, refined.hub_share, refined.variance, start.n_modes, may_be_curved)


def fit_nested(bench: Bench, starts: Array, max_cost: float) -> NestedTrial | None:
    """Return the better of at most two attempts, or None if neither found any density."""
    first = _attempt(bench, starts, max_cost, None)
    is_good = first is not None and first.variance < _NOT_GAUSSIAN and first.trial.share >= FAIR
    if is_good or bench.posterior.dim <= _FEW:
        return first
    hubs = with_all_scales(bench.posterior)
    if hubs is None and first is not None and (fit := first.trial.fit).nested is not None:
        hubs = with_bent_coordinates(fit.nested, fit.mixture.centre, bench.rng)
    second = None
    with suppress(TooCostly):
        second = None if hubs is None else _attempt(bench, starts, max_cost, hubs)
    if first is None or second is None:
        return first or second
    # Wild weights flatter the first attempt, and only the second can show how uneven they are.
    is_tamer = second.variance < first.variance / 10
    return second if is_tamer or second.trial.beats(first.trial) else first


def unit_gaussian(centre: Array, posterior: Conditional) -> Fit:
    """Return independent effects around a point, which takes no dense matrix."""
    dim = posterior.dim
    layout = Layout(np.zeros(dim, bool), np.arange(dim), n_banded=dim)
    return Fit(NO_HUBS, Nested(layout, np.ones(dim), Trend.constant(centre, 0)).bound_to(posterior))
