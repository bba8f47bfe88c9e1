"""Fit a black box of few parameters, with as few calls as will do.

Adaptive importance sampling in small rounds starts from Laplace's approximation if that is fair,
and otherwise from the prior, which follows every ridge. An optimiser then looks for the modes that
the rounds have missed, and gives a start up as soon as it reaches what they have covered. Along a
long ridge, or if the weights stay uneven, larger rounds go through the temperatures again.
"""

import copy
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp

from pymc_cc._fitting.attempts import FAIR, GOOD, PASSABLE, Attempts
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.laplace import GiveUp
from pymc_cc._fitting.mixtures import mixture_of, search_for_modes
from pymc_cc._fitting.mode_search import rare_starts
from pymc_cc._fitting.tempering import AdaptiveSample
from pymc_cc._numerics import Array, StudentMixture, rounds

_FEWEST_CALLS, _CALLS_PER_ENTRY = 150, 3  # in a round; more for each entry of a covariance matrix
_MOST_FOR_SMALL_ROUNDS = 4  # parameters; a growth curve of five lost a tenth of its mass
_N_STARTS, _N_NEIGHBOURS = 6, 50
_MOST_COVERED = np.log(4.0)  # log weight, over the mean, of a point that the fit covers
_N_WIDE_ROUNDS, _MAX_ROUNDS = 3, 10
_FOR_A_CURVE = 3.0  # rounds' worth of effective draws, before a fit far from normal is believed
_RIDGE, _UNEVEN = 0.25, 0.45  # relative ESS: of one component for each mode, and of the mixture
_POWERS_AGAIN, _LARGER = (0.02, 0.05, 0.12, 0.3, 0.6), 4  # for uneven weights; times a round


def _is_within(
    mixture: StudentMixture, lowest: float, highest: float, x: Array, logp: Array
) -> Array:
    return (logp > lowest) & (logp - mixture.log_density(x) < highest)


def _is_covered(sample: AdaptiveSample) -> GiveUp:
    """Return a test of whether points, with their log densities, lie in the bulk of the fit."""
    weights = sample.weights(1.0)
    mixture, highest = sample.mixture(weights), sample.log_mass + _MOST_COVERED
    lowest = np.quantile(sample.rng.choice(sample.logp, 1000, p=weights), 0.01)
    return partial(_is_within, mixture, lowest, highest)  # a comparison must pickle


def _further_starts(sample: AdaptiveSample, is_covered: GiveUp) -> Array:
    """Return the points outside the fit that are higher than most of their nearest neighbours."""
    is_possible = np.isfinite(sample.logp)
    x, logp = sample.x[is_possible], sample.logp[is_possible]
    ranks = np.arange(min(_N_NEIGHBOURS, len(x))) + 1
    _, neighbours = KDTree(x / sample.prior_scale).query(x / sample.prior_scale, ranks)
    n_beaten = (logp[neighbours] <= logp[:, None]).cumprod(1).sum(1)
    order = np.lexsort([-logp, -n_beaten])
    return x[order[~is_covered(x, logp)[order]][:_N_STARTS]]


def _laplace(attempts: Attempts) -> StudentMixture:
    """Put a component on each mode or, if there is none, on the highest point reached."""
    modes, ends = attempts.search.modes, attempts.search.ends
    return mixture_of(modes if len(modes) else ends[[int(ends.logp.argmax())]])


def _refine(attempts: Attempts, sample: AdaptiveSample, rounds_worth: float) -> float:
    """Refit until the weights are even and enough draws count. Return the relative ESS."""
    enough, recent = PASSABLE if attempts.purpose.is_for_integral else GOOD, []
    modes = _laplace(attempts) if len(attempts.search.modes) else None
    for _ in rounds(_MAX_ROUNDS):
        attempts.best = sample.add(sample.pseudo_prior(modes))
        recent.append(attempts.best.share)
        n_effective = 1 / (sample.weights(1.0) ** 2).sum()
        if np.mean(recent[-2:]) > enough and n_effective > rounds_worth * sample.n_draws:
            break
    return float(np.mean(recent[-2:]))


def _ellipse_share(sample: AdaptiveSample, modes: StudentMixture) -> float:
    """Estimate the relative ESS of the best fit that has one component for each mode."""
    weights = sample.weights(1.0)
    ellipses = modes.refit(sample.x, weights, 10).with_defensive_share()
    log_ratios = sample.logp - sample.log_mass - ellipses.log_density(sample.x)
    return float(np.exp(-logsumexp(log_ratios, b=weights)))


def _first_modes(attempts: Attempts, prior: AdaptiveSample) -> bool:
    """Optimise from the best prior draw and the user's points. Return whether any is possible."""
    search, starts = attempts.search, attempts.starts[:1]
    if attempts.draws is not None:
        starts = attempts.rng.choice(np.concatenate(attempts.draws), 16)
    search.scale = prior.prior_scale
    search.optimise_from(np.vstack([starts, prior.x[prior.logp.argmax()]]))
    if not np.isfinite(search.ends.logp).any():
        search.optimise_from(rare_starts(attempts.posterior, attempts.rng))
    return bool(np.isfinite(search.ends.logp).any())


def fit_black_box(attempts: Attempts) -> None:
    """Each round's fit replaces the last, so there is always one."""
    search, dim = attempts.search, attempts.posterior.dim
    prior = AdaptiveSample(attempts, _FEWEST_CALLS + _CALLS_PER_ENTRY * dim**2)
    if not _first_modes(attempts, prior):
        return
    sample = copy.copy(prior)
    attempts.best = first = sample.add(_laplace(attempts).with_defensive_share())
    if first.share < FAIR and np.isfinite(prior.log_mass):
        # Draws about one mode would let the temperature fall before the other branches are seen.
        sample = prior
        sample.temper()
    if not np.isfinite(sample.log_mass):
        return
    for _ in range(1 if first.share > GOOD else _N_WIDE_ROUNDS):
        sample.add(sample.wide_mixture())

    n_known = len(search.modes)
    search.give_up = _is_covered(sample)
    search.optimise_from(_further_starts(sample, search.give_up))
    if search.is_rugged and search_for_modes(attempts):
        return
    attempts.findings.n_modes = max(len(search.modes), 1)
    if domain := Fit(modes := _laplace(attempts)).with_symmetry(search.symmetry).domain:
        sample.keep_to(domain)
    if domain or search.is_rugged or len(search.modes) != n_known:
        sample.add(modes)

    is_ridge = first.share < PASSABLE and _ellipse_share(sample, modes) < _RIDGE
    may_hide_a_ridge = dim > _MOST_FOR_SMALL_ROUNDS and first.share < GOOD
    rounds_worth = 1.0 if first.share > PASSABLE else _FOR_A_CURVE
    if is_ridge or may_hide_a_ridge or _refine(attempts, sample, rounds_worth) < _UNEVEN:
        # Small rounds miss the ends of a long ridge, and their weights do not show it.
        sample.n_draws *= _LARGER
        for power in _POWERS_AGAIN:
            sample.add(sample.mixture(sample.weights(power)))
        _refine(attempts, sample, 2 * _FOR_A_CURVE)
