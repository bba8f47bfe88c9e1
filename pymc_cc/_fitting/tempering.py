"""Close in on a posterior from its prior, by importance sampling that reuses every evaluation.

Each round fits a mixture to all the points so far, weighed for a lower temperature as if they had
come from the mixture of all rounds (Cornuet and others). It needs no gradient, and in few
dimensions it follows every branch of a posterior, which climbs do not.
"""

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting.attempts import Attempts
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.mixtures import clusters
from pymc_cc._fitting.symmetry.cells import Cell
from pymc_cc._numerics import Array, StudentMixture, fit_student, rounds

_MAX_ROUNDS, _N_COLD_ROUNDS = 30, 4
_CALLS_PER_COORDINATE, _EFFECTIVE_PER_COORDINATE = 120, 35  # in a round; to fit at a temperature
_N_PRIOR_DRAWS, _N_RESAMPLED = 2000, 3000
_DRAWS_PER_COMPONENT, _MAX_COMPONENTS = 7, 16  # effective ones, for each coordinate
_POWERS = np.append(0, np.geomspace(1e-8, 1, 200))
_WARM_POWER, _WARM_SHARE = 0.4, 0.15  # a part of the fit that bounds its weights
_WIDER = 1.1  # a fit to weighted points errs on the narrow side


class _Pool:
    """All the points that have been evaluated."""

    def __init__(self, attempts: Attempts, base: StudentMixture, cell: Cell | None):
        self.posterior, self.rng, self.base, self.cell = (
            attempts.posterior,
            attempts.rng,
            base,
            cell,
        )
        self.x, self._height = np.zeros((0, base.dim)), np.zeros(0)
        self._log_sampling, self._proposals = np.zeros(0), list[tuple[StudentMixture, float]]()

    def _inside(self, x: Array) -> Array:
        return x if self.cell is None else x[self.cell.fold(x)[1]]

    def add(self, proposal: StudentMixture, n_calls: int) -> None:
        """Evaluate about so many draws. Those outside the cell cost no call."""
        share_inside = max(len(self._inside(proposal.sample(self.rng, 1000))), 5) / 1000
        x = self._inside(proposal.sample(self.rng, n_draws := round(n_calls / share_inside)))
        self._proposals.append((proposal, np.log(n_draws)))
        old = np.logaddexp(self._log_sampling, proposal.log_density(self.x) + np.log(n_draws))
        new = np.logaddexp.reduce([q.log_density(x) + log_n for q, log_n in self._proposals])
        self._height = np.append(self._height, self.posterior.log_density(x))
        self.x, self._log_sampling = np.vstack([self.x, x]), np.append(old, new)
        self._log_base = self.base.log_density(self.x)

    def weights(self, power: float) -> Array:
        """Weigh the points for the posterior to this power, times the base to the rest."""
        height = np.maximum(self._height, -1e300)
        return softmax(power * height + (1 - power) * self._log_base - self._log_sampling)

    def highest_power(self, n_effective: float) -> float:
        """Return the highest at which the weights still make so many effective draws."""
        allowed = (x for x in _POWERS[::-1] if 1 / (self.weights(x) ** 2).sum() >= n_effective)
        return next(allowed, 0.0)

    def mixture(self, power: float) -> StudentMixture:
        """Fit as many components as the weights support."""
        weights, dim = self.weights(power), self.base.dim
        n_parts = np.clip(1 / (weights @ weights) / _DRAWS_PER_COMPONENT / dim, 1, _MAX_COMPONENTS)
        whole = fit_student(self.x, weights)
        x = self.x[self.rng.choice(len(weights), _N_RESAMPLED, p=weights)]
        found = clusters((x - x.mean(0)) / (x.std(0) + 1e-300), int(n_parts), self.rng)
        shrunk = whole.factor[0] / n_parts ** (1 / dim)
        parts = [
            StudentMixture.single(x[rows].mean(0), shrunk, 8.0) * rows.mean() for rows in found
        ]
        core = sum(parts[1:], parts[0]).refit(self.x, weights, 10)
        return StudentMixture(core.weight, core.location, _WIDER * core.factor, core.df)


def fit_by_tempering(attempts: Attempts) -> None:
    """Offer a mixture that covers what the rounds have found, and some way beyond."""
    posterior, best, size = attempts.posterior, attempts.best, 4 + attempts.posterior.dim
    z = attempts.rng.normal(posterior.base, 2.0, (_N_PRIOR_DRAWS, len(posterior.base)))
    posterior.target.draw_prior(
        posterior.m, z, posterior.free & posterior.target.drawable, attempts.rng
    )
    base = fit_student(z[:, posterior.free], np.full(len(z), 1 / len(z))).with_defensive_share()
    pool = _Pool(attempts, base, None if best is None else best.fit.cell)
    pool.add(base, _CALLS_PER_COORDINATE * size)
    n_cold = 0
    for _ in rounds(_MAX_ROUNDS):
        power = pool.highest_power(_EFFECTIVE_PER_COORDINATE * size)
        pool.add(pool.mixture(power), _CALLS_PER_COORDINATE * size)
        if (n_cold := n_cold + (power == 1)) == _N_COLD_ROUNDS:
            break
    core = pool.mixture(1.0) * (1 - _WARM_SHARE) + pool.mixture(_WARM_POWER) * _WARM_SHARE
    trial = attempts.offer(Fit(core.with_defensive_share(), cell=pool.cell))
    # A fit to modes may look the more even only because it never reaches a branch.
    if posterior.is_black_box and n_cold and best is not None and trial.share > best.share / 3:
        quality, other = trial.fit.quality, best.fit.quality
        if quality.log_mean > other.log_mean - 3 * np.hypot(quality.log_mcse, other.log_mcse):
            attempts.best = trial
