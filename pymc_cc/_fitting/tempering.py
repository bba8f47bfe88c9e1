"""Adaptive multiple importance sampling (Cornuet and others 2012), tempered from the prior.

Each round fits a mixture to all the points so far, weighed for a lower temperature as if they had
come from the mixture of all rounds. It needs no gradient, and in few dimensions it follows every
branch of a posterior, which an optimiser does not.
"""

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting.attempts import Attempts, Trial
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.gaps import patch_around
from pymc_cc._fitting.mixtures import clusters
from pymc_cc._fitting.rounding import discard_rounding_errors
from pymc_cc._fitting.symmetry.domains import Domain
from pymc_cc._numerics import (
    Array,
    StudentMixture,
    WeightQuality,
    fit_student,
    rounds,
    truncated_weights,
)

_MAX_ROUNDS, _N_COLD_ROUNDS = 30, 3
_DRAWS_PER_COORDINATE = 120  # in a round, where they are cheap
_EFFECTIVE = 0.3  # draws to fit at a temperature, for each draw of a round
_N_PRIOR_DRAWS, _N_RESAMPLED = 2000, 3000
_DRAWS_PER_COMPONENT, _MAX_COMPONENTS = 4, 16  # effective ones, for each coordinate
_POWERS = np.append(0, np.geomspace(1e-8, 1, 200))
_WARM_POWER, _WARM_SHARE = 0.3, 0.15  # a part of the fit that bounds its weights
_N_PATCHES, _PATCH_SHARE, _EXPLORING_SHARE = 12, 0.15, 0.5
_NEGLIGIBLE = 10.0  # log density below the highest, beside one for each coordinate
_WIDER = 1.1  # a fit to weighted points errs on the narrow side


class AdaptiveSample:
    """All the points that have been evaluated, in rounds of about ``n_draws``.

    Attributes
    ----------
    base : StudentMixture
        A fit to the prior, from which the first round is drawn.
    x, logp : ndarray
        The points, and the posterior's log density there.
    """

    def __init__(self, attempts: Attempts, n_draws: int, domain: Domain | None = None):
        posterior, self.rng = attempts.posterior, attempts.rng
        self.posterior, self.n_draws, self.domain = posterior, n_draws, domain
        z = self.rng.normal(posterior.base, 2.0, (_N_PRIOR_DRAWS, len(posterior.base)))
        target = posterior.target
        target.draw_prior(posterior.m, z, posterior.free & target.drawable, self.rng)
        prior = fit_student(z[:, posterior.free], np.full(len(z), 1 / len(z)))
        self.base = prior.with_defensive_share()
        self.prior_scale = np.linalg.norm(prior.factor[0], axis=1)
        self.x, self.logp = np.zeros((0, posterior.dim)), np.zeros(0)
        self._log_sampling, self._proposals = np.zeros(0), list[tuple[StudentMixture, float]]()
        self.add(self.base)

    def _is_inside(self, x: Array) -> Array:
        return np.ones(len(x), bool) if self.domain is None else self.domain.fold(x)[1]

    def keep_to(self, domain: Domain) -> None:
        """Leave out what lies outside a fundamental domain, now and from now on."""
        self.domain = domain
        self.logp = np.where(self._is_inside(self.x), self.logp, -np.inf)

    def add(self, proposal: StudentMixture) -> Trial:
        """Draw a round. Draws outside the fundamental domain are not evaluated or counted."""
        share_inside = max(self._is_inside(proposal.sample(self.rng, 1000)).sum(), 5) / 1000
        draws = proposal.sample(self.rng, round(self.n_draws / share_inside))
        x, log_n = draws[is_inside := self._is_inside(draws)], np.log(len(draws))
        logp, log_proposal = self.posterior.log_density(x), proposal.log_density(x)
        discard_rounding_errors(self.posterior, x, of_inside := logp - log_proposal, np.inf)
        logp[of_inside == -np.inf] = -np.inf
        self._proposals = [*self._proposals, (proposal, log_n)]
        old = np.logaddexp(self._log_sampling, proposal.log_density(self.x) + log_n)
        new = np.logaddexp.reduce([q.log_density(x) + log_n for q, log_n in self._proposals])
        self.x, self.logp = np.vstack([self.x, x]), np.append(self.logp, logp)
        self._log_sampling, self._log_base = np.append(old, new), self.base.log_density(self.x)

        log_weights = np.full(len(draws), -np.inf)
        log_weights[is_inside] = of_inside
        log_weights += 0.0 if self.domain is None else np.log(self.domain.symmetry.size)
        fit = Fit(proposal, quality=WeightQuality.of(log_weights), domain=self.domain)
        return Trial(fit, draws, log_weights)

    @property
    def log_mass(self) -> float:
        """The estimate from all rounds. It is a little biased, and serves only to guide the fit."""
        return float(np.logaddexp.reduce(self.logp - self._log_sampling))

    def weights(self, power: float) -> Array:
        """Weigh the points for the posterior to this power, times the base to the rest."""
        logp = np.maximum(self.logp, -1e300)
        return softmax(power * logp + (1 - power) * self._log_base - self._log_sampling)

    def highest_power(self) -> float:
        """Return the highest at which the weights still make enough effective draws for a fit."""
        enough = _EFFECTIVE * self.n_draws
        return next((x for x in _POWERS[::-1] if 1 / (self.weights(x) ** 2).sum() >= enough), 0.0)

    def mixture(self, weights: Array, known: StudentMixture | None = None) -> StudentMixture:
        """Fit as many components as the weights support, beside any that are ``known``."""
        dim = self.base.dim
        n_parts = np.clip(1 / (weights @ weights) / _DRAWS_PER_COMPONENT / dim, 1, _MAX_COMPONENTS)
        whole = fit_student(self.x, weights)
        x = self.x[self.rng.choice(len(weights), _N_RESAMPLED, p=weights)]
        found = clusters((x - x.mean(0)) / (x.std(0) + 1e-300), int(n_parts), self.rng)
        shrunk = whole.factor[0] / n_parts ** (1 / dim)
        parts = [
            StudentMixture.single(x[rows].mean(0), shrunk, 8.0) * rows.mean() for rows in found
        ]
        core = sum(parts[1:], parts[0])
        core = (core if known is None else (core + known) * 0.5).refit(self.x, weights, 10)
        return StudentMixture(core.weight, core.location, _WIDER * core.factor, core.df)

    def temper(self) -> None:
        """Draw rounds at ever lower temperatures, until one is of the posterior itself."""
        for _ in rounds(_MAX_ROUNDS):
            self.add(self.mixture(self.weights(power := self.highest_power())))
            if power == 1:
                break

    def _fit_at(self, power: float, known: StudentMixture | None = None) -> StudentMixture:
        """Leave the base out, so as to reach further along a ridge that only the prior ends."""
        log_weights = power * self.logp - self._log_sampling
        return self.mixture(truncated_weights(log_weights, _EFFECTIVE * self.n_draws), known)

    def _patched(self, mixture: StudentMixture, share: float) -> StudentMixture:
        """Add components at the points that the mixture covers least, such as a ridge's ends."""
        is_high = self.logp > self.logp.max() - _NEGLIGIBLE - self.base.dim
        x, logp = self.x[is_high], self.logp[is_high]
        if len(x) < _EFFECTIVE * self.n_draws:
            return mixture
        covered, metric = mixture.log_density(x), np.diag(x.std(0) + 1e-300)
        mixture, weight = mixture * (1 - share), share / _N_PATCHES
        for _ in range(_N_PATCHES):
            worst = np.argmax(logp - covered)
            patch = patch_around(x[worst], x, metric, 4 + 4 * self.base.dim) * weight
            mixture, covered = mixture + patch, np.logaddexp(covered, patch.log_density(x))
            covered[worst] = np.inf
        return mixture

    def wide_mixture(self) -> StudentMixture:
        """Fit a mixture that explores beyond what the rounds have found."""
        return self._patched(self._fit_at(_WARM_POWER), _EXPLORING_SHARE)

    def pseudo_prior(self, known: StudentMixture | None = None) -> StudentMixture:
        """Fit a mixture that covers what the rounds have found, and some way beyond."""
        cold, warm = self._fit_at(1.0, known), self._fit_at(_WARM_POWER)
        core = cold * (1 - _WARM_SHARE) + warm * _WARM_SHARE
        return self._patched(core.with_defensive_share(), _PATCH_SHARE)


def fit_by_tempering(attempts: Attempts) -> None:
    """Offer the fit from large rounds."""
    domain = None if attempts.best is None else attempts.best.fit.domain
    sample = AdaptiveSample(attempts, _DRAWS_PER_COORDINATE * (4 + attempts.posterior.dim), domain)
    sample.temper()
    if not np.isfinite(sample.log_mass):
        return
    for _ in rounds(_N_COLD_ROUNDS):
        sample.add(sample.pseudo_prior())
    attempts.offer(Fit(sample.pseudo_prior(), domain=domain))
