"""Improve a nested approximation on its own draws: the hubs' mixture, the modes and the skew."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.skew import Skew
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._numerics import (
    Array,
    Generator,
    StudentMixture,
    WeightQuality,
    fit_copula,
    fit_student,
    log_sum_exp,
    robust_spread,
    rounds,
    truncated_weights,
)

_N_PAIRS = 3  # opposite draws of the effects for each row of the hubs
_WORK_PER_ROUND = 2e8  # operations on one element
MANY_HUBS = 12  # with more, each gets its own skew and tails in place of further components
_MAX_ROUNDS = 8  # a round cuts wild variance about tenfold
_WILD, _HOPELESS = 10.0, 3000.0  # variances of the log weights; no skew will remove the second
_GAUSSIAN = 0.02  # a variance of the log weights that is not worth removing
_GOOD_SHARE = 0.8  # about the best that the long tails allow
_MAX_SIBLINGS = 64  # where more would be needed, annealing is cheaper
_TAIL_SHARE, _ALL_TAILS_SHARE, _TAIL_LENGTH = 0.04, 0.2, 3.0  # keep weights under ten

NO_HUBS = StudentMixture.single(np.zeros(0), np.eye(0), 10.0)


class Refined(NamedTuple):
    """An approximation, with what its last draws showed."""

    hubs: StudentMixture
    nested: Nested
    hub_share: float
    """The effective share of the hubs' draws, if the effects were integrated out."""
    variance: float
    """Of the log weights, given the hubs."""
    first_share: float
    """That of the hubs, before any refit."""


def with_long_tails(core: StudentMixture) -> StudentMixture:
    """Add a component that is long in each hub, and the usual wide one.

    The log of a scale has an exponential tail. A wide component reaches it too, but in few of its
    draws, since it is wide in every other hub at once.
    """
    if not core.dim:
        return core
    if core.dim > MANY_HUBS:
        return core.with_defensive_share()
    share = min(_TAIL_SHARE * core.dim, _ALL_TAILS_SHARE)
    covariance = core.factor @ core.factor.swapaxes(1, 2)
    mixture = core * (1 - share)
    for hub in range(core.dim):
        along = covariance[:, hub] / np.sqrt(covariance[:, hub, [hub]])
        longer = covariance + (_TAIL_LENGTH**2 - 1) * along[:, :, None] * along[:, None]
        tail = replace(core, factor=np.linalg.cholesky(longer))
        mixture += tail * (share / core.dim)
    return mixture.with_defensive_share(of=core)


def hubs_through(draws: Array) -> StudentMixture:
    """Fit the hubs to posterior draws of them."""
    if not draws.shape[1]:
        return NO_HUBS
    fit = fit_copula if draws.shape[1] > MANY_HUBS else fit_student
    return fit(draws, np.full(len(draws), 1 / len(draws)))


class _Round:
    """Draws of the hubs, each with the mode there and a few weighed draws of the effects."""

    @np.errstate(all="ignore")
    def __init__(self, core: StudentMixture, nested: Nested, bends: bool, rng: Generator):
        n_pairs = _N_PAIRS if bends or not core.dim else 1
        row_cost = nested.hub_cost + 2 * n_pairs * nested.draw_cost * (3 if bends else 1)
        # Each effect's skew has an error of its own, so thousands of effects need more draws.
        fewest = (2 + core.dim) * (25 + nested.layout.size // 80 if bends else 50)
        work = _WORK_PER_ROUND * (4 if core.dim > MANY_HUBS else 1)
        n_rows = int(np.clip(work / row_cost, fewest, 300 + 300 * core.dim))
        mixture = with_long_tails(core)
        self.hubs = mixture.sample(rng, n_rows)
        log_ratios, laplaces, modes, skews = [], [], [], []
        for _, frame in nested.frames(self.hubs, 2 * n_pairs):
            half = rng.standard_normal((len(frame.hubs), n_pairs, nested.layout.size))
            noise = np.hstack([half, -half])
            log_ratios.append(frame.log_ratio(noise))
            laplace = frame.gaussians.height + frame.gaussians.log_volume()
            laplaces.append(np.broadcast_to(laplace, len(half)))
            modes.append(np.broadcast_to(frame.gaussians.mode, half[:, 0].shape))
            if bends:
                skew = frame.skew or Skew.from_columns(np.zeros((1, 3 * nested.layout.size)))
                skews.append(skew.improved(noise, frame.score(noise)))
        log_ratio, self.modes = np.concatenate(log_ratios), np.concatenate(modes)
        self.skews = np.concatenate(skews) if bends else None
        self.variance = robust_spread(log_ratio) ** 2
        # The wilder the weights, the less their mean says, and then even the mean of their logs.
        if self.variance < 1:
            mass = log_sum_exp(log_ratio)
        elif self.variance < _WILD:
            mass = log_ratio.mean(1)
        else:
            mass = np.concatenate(laplaces)
        self.log_weights = np.fmax(mass - mixture.log_density(self.hubs), -np.inf)
        self.share = WeightQuality.of(self.log_weights).share

    def refit(self, core: StudentMixture, nested: Nested, split: bool) -> tuple:
        """Return a better mixture and approximation."""
        weights = truncated_weights(
            self.log_weights, min(len(self.hubs) / 4, 20 * core.dim + 50, 500)
        )
        if core.dim > MANY_HUBS:
            core = fit_copula(self.hubs, weights, core)
        elif core.dim:
            core = (core.split(self.hubs, weights) if split else core).refit(self.hubs, weights, 4)
        # The trends should also hold somewhat beyond the bulk.
        kept = (weights > 1e-3 * weights.max()) & np.isfinite(self.modes).all(1)
        hubs, weights = self.hubs[kept], np.sqrt(weights[kept]) / np.sqrt(weights[kept]).sum()
        nested = replace(nested, mode=Trend.fit(hubs, self.modes[kept], weights, 2))
        if self.skews is not None:
            nested = replace(nested, skew=Trend.fit(hubs, self.skews[kept], weights, 2))
        return core, nested


def _with_siblings(found: Refined) -> Refined:
    """Share the work of a row of the hubs among as many draws as repay it."""
    nested, hub_variance = found.nested, max(1 / max(found.hub_share, 0.01) - 1, 0.1)
    variance = np.expm1(min(found.variance, 5.0))
    best = np.sqrt(variance * (1 + 1 / hub_variance) * nested.hub_cost / nested.draw_cost)
    # A chain takes few candidates when they are costly, so each should be steady by itself.
    n_siblings = int(np.clip(max(best, 2 * variance), 1, _MAX_SIBLINGS))
    return found._replace(nested=replace(nested, n_siblings=n_siblings))


def refine(core: StudentMixture, nested: Nested, rng: Generator) -> Refined | None:
    """Refit while that helps. Return None if no draw has any density."""
    best: Refined | None = None
    bends, last_loss = False, np.inf
    for attempt in rounds(_MAX_ROUNDS):
        if attempt < 2:
            nested.tabulate(core)
        draws = _Round(core, nested, bends, rng)
        if not draws.share:
            break
        first_share = best.first_share if best else draws.share
        loss = draws.variance - np.log(draws.share)
        # The shares are noisy, and a later fit has learnt from more draws.
        if best is None or loss < best.variance - np.log(best.hub_share) + 0.05:
            best = Refined(core, nested, draws.share, draws.variance, first_share)
        is_gaussian = draws.variance < _GAUSSIAN
        has_levelled = draws.share > 0.6 or (attempt >= 4 and draws.variance < 1)
        stalled = attempt >= 3 and loss > 0.8 * last_loss and has_levelled
        if (
            stalled
            or (attempt >= 1 and best.variance > _HOPELESS)
            or (attempt and is_gaussian and draws.share > _GOOD_SHARE)
        ):
            break
        split = attempt in (2, 4) and draws.share < _GOOD_SHARE and len(draws.hubs) > 100 * core.dim
        core, nested = draws.refit(core, nested, split)
        bends, last_loss = not is_gaussian and nested.effects.is_exact, loss
    return None if best is None else _with_siblings(best)
