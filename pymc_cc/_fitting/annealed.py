"""Where no Gaussian is close to the posterior, anneal from the closest, and check the result."""

from dataclasses import replace

import numpy as np

from pymc_cc._fitting.attempts import FAIR, PASSABLE, Attempts, Trial
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.hierarchical import GAUSSIAN, WILD
from pymc_cc._fitting.mixtures import posterior_draws
from pymc_cc._fitting.nested.annealing import Schedule, explore
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.effects import Layout
from pymc_cc._fitting.nested.refine import NO_HUBS, with_long_tails
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._fitting.pilot import MAX_PILOT_DIM
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, bridge, fit_student, robust_spread

_MAX_WORK = 1e7  # for one candidate, in operations on one element
_N_ROWS, _N_DRAWS = 32, 6  # rows of the hubs and draws for each, to measure a spread
_N_EXPLORING, _N_MEASURED = 64, 200  # runs; enough for a variance to a fifth
_VARIANCE = 0.7  # of the log weights: near the least work for a given error
_FEWEST_STAGES, _ALWAYS_ALLOWED = 3, 16  # however costly the density, a short run is tried
_WIDER = 1.45  # annealing can shed mass that it starts with, but seldom finds tails that it lacks
_GOOD_ENOUGH = 0.15  # an effective share
_INDEPENDENT = 5  # draws of a pilot chain that are worth one independent draw, roughly


def _gaussian_through(draws: Array, posterior: Conditional) -> Fit:
    """Return the normal distribution with the moments of some draws, as a start for annealing."""
    centre, deviation = draws.mean(0), draws.std(0) + 1e-12
    correlation = np.atleast_2d(np.cov((draws - centre) / deviation, rowvar=False))
    deviation *= _WIDER
    # Shrunk, since few draws in many dimensions leave some directions far too narrow.
    prior_share = 1 / (1 + len(draws) / (_INDEPENDENT * posterior.dim))
    correlation += prior_share * (np.eye(posterior.dim) - correlation)
    layout = Layout.dense(np.zeros(posterior.dim, bool))
    nested = Nested(
        layout, deviation, Trend.constant(centre, 0), precision=np.linalg.inv(correlation)
    )
    return Fit(NO_HUBS, nested.bound_to(posterior))


@np.errstate(all="ignore")
def _log_ratios(attempts: Attempts, fit: Fit, hubs: Array, n_draws: int) -> Array:
    assert isinstance(fit.nested, Nested)
    found = []
    for _, frame in fit.nested.frames(hubs, n_draws):
        noise = attempts.rng.standard_normal((len(frame.hubs), n_draws, fit.nested.layout.size))
        found.append(frame.log_ratio(noise))
    return np.concatenate(found)


def _spread_given_hubs(attempts: Attempts, fit: Fit) -> float:
    """Return the spread of the log weights that annealing would have to remove."""
    return robust_spread(
        _log_ratios(attempts, fit, fit.mixture.sample(attempts.rng, _N_ROWS), _N_DRAWS)
    )


def _hardest_hubs(attempts: Attempts, fit: Fit) -> Array:
    """Return plausible hubs at which the effects are least Gaussian, to plan the temperatures."""
    if not fit.mixture.dim or fit.nested is None:
        return fit.mixture.centre
    hubs = attempts.measure(fit).resample(_N_ROWS // 2, attempts.rng)[:, fit.nested.hubs]
    spreads = [robust_spread(row[None]) for row in _log_ratios(attempts, fit, hubs, _N_ROWS)]
    return hubs[np.argsort(spreads)[-2]]


def _with_schedule(fit: Fit, schedule: Schedule) -> Fit:
    assert isinstance(fit.nested, Nested)
    return replace(fit, nested=replace(fit.nested, annealing=schedule, n_siblings=1))


def _with_hubs_refitted(attempts: Attempts, fit: Fit) -> Fit:
    """The hubs were placed by wild weights, which may have put them several deviations off."""
    for attempt in range(3):
        trial = attempts.measure(fit, 2 * _N_MEASURED)
        if (
            not trial.share
            or (attempt and trial.share > PASSABLE)
            or fit.nested is None
            or fit.mixture.warp is not None
        ):
            break
        hubs = fit_student(trial.x[:, fit.nested.hubs], trial.weights())
        fit = replace(fit, mixture=with_long_tails(hubs))
    return fit


def _checked_from_the_other_side(attempts: Attempts, trial: Trial) -> Trial:
    """Weigh posterior draws by reverse runs, which see mass that forward runs seldom reach."""
    fit, nested = trial.fit, trial.fit.nested
    assert isinstance(nested, Nested) and nested.annealing is not None
    n = _N_MEASURED // 2
    # Draws that owe nothing to the forward runs are the better witness.
    has_draws = attempts.draws is not None
    x = (
        attempts.rng.choice(posterior_draws(attempts), n)
        if has_draws
        else trial.resample(n, attempts.rng)
    )
    x = fit.folded(x)
    hubs, effects = nested.layout.split(x)
    settled = []
    for rows, frame in nested.frames(hubs):
        noise = nested.annealing.settle(frame, frame.standardise(effects[rows, None]), attempts.rng)
        settled.append(frame.locate(noise)[0][:, 0])
    reverse = fit.log_weights(attempts.posterior, np.concatenate(settled), attempts.rng)
    both_sides = bridge(trial.log_weights, reverse[None])
    gap = both_sides.log_mean - fit.quality.log_mean
    if abs(gap) <= 4 * np.hypot(both_sides.log_mcse, fit.quality.log_mcse):
        return trial
    doubt = f"forward and reverse annealing disagree by {abs(gap):.2g} in the log evidence"
    return replace(trial, fit=replace(fit, doubt=doubt))


def _annealed(attempts: Attempts, fit: Fit) -> Trial:
    """Add as many temperatures as make the weights even, or as the work allowed for one permits."""
    assert isinstance(fit.nested, Nested)
    _, frame = next(fit.nested.frames(_hardest_hubs(attempts, fit)[None]))
    shape = explore(frame, _N_EXPLORING, attempts.rng)
    n_explored = len(shape.heats) - 1
    work_per_stage = _with_schedule(fit, shape).cost(attempts.posterior) / n_explored
    most = max(int(_MAX_WORK / work_per_stage), _ALWAYS_ALLOWED)
    # Each explored stage adds 0.25 to the variance if the moves mix at once; they never quite do.
    n_stages = np.clip(0.5 * n_explored**2 / _VARIANCE, _FEWEST_STAGES, most)
    hub_variance = 0.3 if fit.mixture.dim else 0.0
    if fit.mixture.dim:
        fit = _with_hubs_refitted(attempts, _with_schedule(fit, shape.resized(int(n_stages))))
    for _ in range(3):
        trial = attempts.measure(_with_schedule(fit, shape.resized(int(n_stages))), _N_MEASURED)
        variance = robust_spread(trial.log_weights[None]) ** 2 - hub_variance
        if variance < 1.5 * _VARIANCE or n_stages >= most or not trial.share:
            break
        n_stages = min(n_stages * min(variance / _VARIANCE, 6), most)
    return _checked_from_the_other_side(attempts, trial) if trial.share else trial


def anneal(attempts: Attempts) -> None:
    """Anneal from the nested approximation or from the draws' moments, whichever is closer."""
    findings, posterior, best, starts = attempts.findings, attempts.posterior, attempts.best, []
    nested, variance = findings.nested, findings.effects_variance
    if not posterior.is_differentiable():
        return
    # Annealing leaves the hubs where they are, so it helps only if the effects are at fault.
    if nested and findings.hub_share > FAIR and variance > GAUSSIAN and not nested.doubt:
        starts.append(best.fit if best and isinstance(best.fit.nested, Nested) else nested)
    if posterior.dim <= MAX_PILOT_DIM and not (starts and variance < 10 * WILD):
        starts.append(_gaussian_through(posterior_draws(attempts), posterior))
    if not starts:
        return
    trial = _annealed(attempts, min(starts, key=lambda x: _spread_given_hubs(attempts, x)))
    # Wild weights flatter a fit, so annealing need not beat their measured share.
    if best is None or (trial.share >= _GOOD_ENOUGH and not trial.fit.doubt) or trial.beats(best):
        attempts.best = trial
