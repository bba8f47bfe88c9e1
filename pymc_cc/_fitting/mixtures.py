"""Fit a Student-t mixture over all coordinates: to modes, or to a pilot run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting.comb import comb
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.laplace import Modes, maximise
from pymc_cc._fitting.mode_search import extend_modes, find_modes, rare_starts
from pymc_cc._fitting.pilot import affordable_chains, pilot_draws
from pymc_cc._fitting.trial import EXCELLENT, GOOD, Bench, Trial, better
from pymc_cc._numerics import Array, StudentMixture, fit_student, lightest_df

_HOPELESS = 0.02  # such draws say too little to refit on
_MAX_SPLIT_SIZE = 1000  # numbers in the components' scale matrices
_N_PILOT_CHAINS = 48  # enough to start in every broad mode, and a batch costs little more than one


def mixture_of(modes: Modes, background: StudentMixture | None = None) -> StudentMixture:
    """Put a component on each mode, with a little extra weight on the light ones."""
    df = np.full(len(modes), lightest_df(modes.location.shape[1]))
    weight = 0.9 * softmax(modes.log_mass) + 0.1 * softmax(modes.log_mass / 3)
    mixture = StudentMixture(weight, modes.location, modes.factor, df)
    return mixture if background is None else mixture * (1 - background.weight.sum()) + background


def refine_mixture(bench: Bench, core: StudentMixture) -> Trial:
    """Refit to the fit's own weighted draws while that helps."""
    best = trial = bench.measure(Fit(core.with_defensive_share()))
    first_share = best.share
    for attempt in range(5 if bench.thorough else 2):
        if best.share >= EXCELLENT or not trial.share:
            break
        weights = trial.weights()
        x, weights = trial.x[weights > 0], weights[weights > 0]
        if bench.thorough and attempt in (1, 3) and core.factor.size <= _MAX_SPLIT_SIZE:
            core = core.split(x, weights)
        core = core.refit(x, weights, 4)
        trial = bench.measure(Fit(core.with_defensive_share()))
        gained = trial.share > 1.05 * best.share
        best = trial if trial.beats(best) else best
        if attempt >= 1 and not gained and not _HOPELESS < best.share < GOOD:
            break
    return replace(best, first_share=first_share)


class ModesTrial(NamedTuple):
    """What the search for modes led to."""

    trial: Trial | None
    n_modes: int
    possible: Array | None
    """The highest point found, if any has some density."""
    was_combed: bool = False
    doubt: str | None = None


def fit_to_modes(bench: Bench, draws: Array | None) -> ModesTrial:
    """Search for modes, also from posterior draws if there are any, and fit a mixture to them."""
    posterior = bench.posterior
    modes, ends = find_modes(posterior, bench.rng, bench.thorough)
    if draws is not None:
        ends += (more := maximise(posterior, bench.rng.choice(np.concatenate(draws), 16)))
        modes = extend_modes(posterior, modes, more.location)
    possible = ends.location[ends.height.argmax()] if np.isfinite(ends.height).any() else None
    if not len(modes):
        return ModesTrial(None, 0, possible)
    if bench.thorough and (combed := comb(bench, modes, ends[ends.converged])):
        trial = refine_mixture(bench, mixture_of(combed.modes, combed.background))
        return ModesTrial(trial, len(combed.modes), possible, True, combed.doubt)
    trial = refine_mixture(bench, mixture_of(modes))
    if bench.thorough and trial.share < GOOD:
        # The heaviest draws point to what the fit has missed.
        more = extend_modes(posterior, modes, trial.x[np.argsort(-trial.log_weights)[:8]])
        if len(more) > len(modes):
            return ModesTrial(
                better(trial, refine_mixture(bench, mixture_of(more))), len(more), possible
            )
    return ModesTrial(trial, len(modes), possible)


def mixture_through(bench: Bench, draws: Array) -> Trial:
    """Fit to posterior draws, with more components where there are few dimensions."""
    dim = bench.posterior.dim
    n_splits = 3 if dim <= 4 else 2 if dim <= 12 else 0
    return refine_mixture(bench, fit_student(draws, np.full(len(draws), 1 / len(draws)), n_splits))


def run_pilot(bench: Bench, possible: Array, best: Trial | None) -> Array:
    """Run chains from near the initial point and, if there is a fit, from its draws.

    ``possible`` is a point with some density, for when no other is found.
    """
    posterior, rng = bench.posterior, bench.rng
    n = affordable_chains(posterior, _N_PILOT_CHAINS)
    starts = posterior.base[posterior.free] + rng.uniform(-1, 1, (n, posterior.dim))
    scale = np.ones(posterior.dim)
    if best is not None and best.share:
        n_fitted = n if best.fit.flaw is None else n // 2
        starts[:n_fitted] = best.resample(n_fitted, rng)
        scale = starts.std(0) + 1e-12 if n_fitted == n else scale
    if (lost := ~np.isfinite(posterior.log_density(starts))).any():
        # A climb ends in a corner of any walls, where a chain cannot move, so it comes last.
        inside = np.vstack([starts[~lost], rare_starts(posterior, rng)])
        inside = inside[np.isfinite(posterior.log_density(inside))]
        starts[lost] = rng.choice(inside, lost.sum()) if len(inside) else possible
    return pilot_draws(posterior, starts, scale, rng, bench.report)
