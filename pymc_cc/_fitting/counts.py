"""Place the strata of latent counts where the posterior is.

Any strata give an unbiased sum. Good ones make its variance small.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.laplace import maximise
from pymc_cc._fitting.stratifying import Survey, most_strata, refined, trimmed
from pymc_cc._model import FEW_COUNTS, LIKELY, Forest, Marginal, Strata, Target
from pymc_cc._numerics import (
    SECOND,
    Array,
    Budget,
    Generator,
    StudentMixture,
    truncated_weights,
    zero_where_undefined,
)

_N_DRAWS, _FEWEST_DRAWS, _N_FOR_NOISE = 200, 60, 16  # to judge strata
_N_ROWS, _MEMORY = 40, 2**22  # draws to refine them for; numbers in a table
_LEAST_WEIGHT = 0.03  # of such a draw, beside the heaviest
_N_PRIOR_STARTS, _N_PRIOR_COUNTS, _N_SEEDS = 6, 256, 6
_RIVAL = 12.0  # log density below the best start's, or the best mode's
_STRIDES = 3.0 ** np.arange(6)[:, None]  # multiples of the mode's last move
_WIDE_MARGIN, _MARGIN = 0.75, 0.15  # shares of the likely strata: while they move, and at the end
_MOST_OUTSIDE = 0.01  # probability that an element is outside its likely strata
_MOST_NOISE = 0.3  # mean error of the log sum
_MAX_ROUNDS, _USUAL_WORK = 25, 4 * SECOND


def _seeded(strata: Strata, target: Target, z: Array, rng: Generator) -> Strata:
    """Give some draws from the prior a stratum each, since it knows of spikes and far parts."""
    index = target.index
    seeds, n = index.initial[None], int(np.clip(_MEMORY / 16 / index.size, 16, _N_PRIOR_COUNTS))
    if target.graph.cancellable.issuperset(index.names):
        given = target.values(seeds, z[rng.integers(len(z), size=n)])
        with suppress(ValueError):  # NumPy refuses a huge rate
            drawn = target.graph.draw_prior(index.names, given, rng, n)
            m = np.sort(np.hstack([drawn[name].reshape(n, -1) for name in index.names]), 0)
            after_gaps = 1 + np.argsort(-np.diff(m, 1, 0), 0)[:_N_SEEDS]
            seeds = np.vstack([m[:: n // _N_SEEDS], np.take_along_axis(m, after_gaps, 0)])
    return strata.cut_at(np.vstack([seeds, seeds + 1]))


def _surveyed(marginal: Marginal, z: Array, weights: Array, rng: Generator) -> Survey:
    seeded = marginal.with_strata(_seeded(marginal.strata, marginal.target, z, rng))
    return refined(seeded, z, weights, rng)


def _first_strata(target: Target) -> Strata:
    """Widen geometrically from both bounds and from the initial value."""
    index, steps = target.index, 2 ** np.arange(24)[:, None]
    starts = [index.lower + steps, index.initial + steps[:4], index.initial + 1 - steps[:4]]
    starts.append(np.where(index.counts < 2**52, index.upper + 1 - steps[::4], index.lower))
    whole = Strata(
        index, np.stack([index.lower, index.upper + 1]), np.full((1, index.size), LIKELY)
    )
    return whole.cut_at(np.vstack(starts))


def _at_the_best(marginal: Marginal, z: Array, rng: Generator) -> tuple[Marginal, Array]:
    """Return strata for those of a few points that have the highest density, and those points."""
    survey = _surveyed(marginal, z, np.full(len(z), 1 / len(z)), rng)
    is_good = survey.log_density >= survey.log_density.max() - _RIVAL
    best = np.argsort(-survey.log_density)[: min(is_good.sum(), 3)]
    weights = np.isin(np.arange(len(z)), best) / len(best)
    return marginal.with_strata(trimmed(survey, weights, _WIDE_MARGIN)), z[best]


def _starts(target: Target, rng: Generator) -> Array:
    """Return the initial point, and some draws from the prior."""
    z = np.tile(target.space.initial, (1 + _N_PRIOR_STARTS * bool(target.drawable.any()), 1))
    with suppress(ValueError), np.errstate(all="ignore"):
        target.draw_prior(target.index.initial[None], z[1:], target.drawable[None], rng)
    return z[np.isfinite(z).all(1)]


def strata_of_prior(target: Target, rng: Generator, z: Array | None = None) -> Strata:
    """Return strata that cover the prior, given some rows of ``z`` or else draws of it."""
    return _seeded(_first_strata(target), target, _starts(target, rng) if z is None else z, rng)


class _Draws(NamedTuple):
    """Weighted draws of ``z``, and what they show of some strata."""

    z: Array
    log_weights: Array
    mean_stratum: Array
    """Of all the elements. It orders the draws from those with low counts to those with high."""
    suit: bool
    """Whether the likely strata hold nearly all the mass, and their sum has little noise."""


def _judged(marginal: Marginal, z: Array, log_proposal: Array, rng: Generator) -> _Draws:
    strata, parts = marginal.strata, []
    z = z[: max(_FEWEST_DRAWS, _MEMORY // strata.size.size)]
    for rows in marginal.batches(z):
        summed = marginal.estimated(rows, rng)
        probability = np.exp(summed.log_probabilities())
        outside = (probability * (strata.zone != LIKELY)[:, None]).sum(0).mean(1)
        parts.append([summed.log_density, outside, np.arange(len(strata)) @ probability.mean(2)])
    log_density, outside, mean_stratum = np.hstack(parts)
    log_weights = zero_where_undefined(log_density - log_proposal[: len(z)])
    if log_weights.max() == -np.inf:
        return _Draws(z, log_weights, mean_stratum, False)
    weights = truncated_weights(log_weights, 10)
    rows = rng.choice(len(z), _N_FOR_NOISE, p=weights)
    noise = np.abs(log_density[rows] - marginal.log_density(z[rows])).clip(0, 5).mean()
    suit = bool(noise < _MOST_NOISE and weights @ outside < _MOST_OUTSIDE)
    return _Draws(z, log_weights, mean_stratum, suit)


def _for_draws(marginal: Marginal, draws: _Draws, rng: Generator) -> Marginal:
    """Return strata that suit the draws. A few stand for all, those at the two ends among them."""
    if draws.log_weights.max() == -np.inf:
        return marginal
    # The square roots of the weights reach further into the tails.
    weights, order = truncated_weights(draws.log_weights / 2, 20), np.argsort(draws.mean_stratum)
    order = order[weights[order] > _LEAST_WEIGHT * weights.max()]
    n_rows = int(np.clip(_MEMORY / marginal.strata.size.size, 4, _N_ROWS)) if marginal.dim else 1
    shares = np.sin(np.linspace(0, np.pi / 2, n_rows)) ** 2
    ranks = np.unique(np.round(shares * (len(order) - 1)).astype(int))
    z, weights = draws.z[order[ranks]], np.add.reduceat(weights[order], ranks)
    survey = _surveyed(marginal, z, weights, rng)
    return marginal.with_strata(trimmed(survey, weights, _MARGIN if draws.suit else _WIDE_MARGIN))


def restratified(
    marginal: Marginal, z: Array, log_proposal: Array, rng: Generator
) -> Marginal | None:
    """Return better strata if draws from a fit show that they are needed."""
    draws = _judged(marginal, z, log_proposal, rng)
    return None if draws.suit else _for_draws(marginal, draws, rng)


def _rough_draws(marginal: Marginal, starts: Array, rng: Generator) -> tuple[Array, Array, Array]:
    """Return the modes, best first, and draws from around them with their log densities."""
    if not marginal.dim:
        return starts, starts.repeat(_N_SEEDS, 0), np.zeros(_N_SEEDS)
    modes = maximise(marginal, starts)
    modes = modes[np.argsort(-modes.logp)]
    modes = modes[modes.logp >= modes.logp[0] - _RIVAL]
    gaps = np.linalg.solve(modes.factor[0], (modes.location - modes.location[0]).T)
    modes = modes[np.append(True, np.linalg.norm(gaps, axis=0)[1:] > 1)]
    # Wide and heavy-tailed, to reach along a ridge between the counts and their rate.
    parts = [StudentMixture.single(x, 1.5 * y, 4.0) for x, y in zip(modes.location, modes.factor)]
    z = np.vstack([part.sample(rng, _N_DRAWS // len(parts)) for part in parts])
    return modes.location, z, np.logaddexp.reduce([part.log_density(z) for part in parts])


def marginal_for(
    target: Target, forest: Forest, rng: Generator, work: float = _USUAL_WORK, most_summed: int = 0
) -> tuple[Marginal | None, bool]:
    """Sum an index out: in full if it has few values, or at most ``most_summed`` in all.

    Also tell whether the strata were found to suit the posterior within the work allowed. There is
    no marginal if the work ran out before there were any.
    """
    index, width = target.index, int(target.index.counts.max())
    if width <= FEW_COUNTS or width * index.size <= most_summed:
        return Marginal(target, forest, Strata.single_values(index)), True
    first, marginal, suits = Marginal(target, forest, _first_strata(target)), None, False
    if most_strata(first) < FEW_COUNTS:
        return None, False
    with Budget(work):
        marginal, z = _at_the_best(first, _starts(target, rng), rng)
        for n_rounds in range(_MAX_ROUNDS):
            before, (z, rough, log_proposal) = z[0], _rough_draws(marginal, z, rng)
            draws = _judged(marginal, rough, log_proposal, rng)
            marginal, suits = _for_draws(marginal, draws, rng), draws.suit
            if suits:
                break
            if n_rounds and (abs(z[0] - before) > draws.z.std(0)).any():
                # The mode is held back by the strata's end, and may have far to go.
                ahead = np.vstack([z[0], z[0] + _STRIDES * (z[0] - before)])
                moved, best = _at_the_best(marginal, ahead, rng)
                if (best[0] != z[0]).any():
                    marginal, z = moved, best
    return marginal, suits
