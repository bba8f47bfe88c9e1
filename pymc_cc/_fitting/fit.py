"""A fitted pseudo-prior for one index value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_cc._fitting.chart import Chart
from pymc_cc._fitting.groups.approximation import Groups
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.pseudo_prior import PseudoPrior
from pymc_cc._fitting.rounding import discard_rounding_errors
from pymc_cc._fitting.symmetry.domains import Domain
from pymc_cc._fitting.symmetry.relabelling import Symmetry
from pymc_cc._fitting.symmetry.rotation import Rotation
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator, StudentMixture, WeightQuality, zero_where_undefined

POOR_SHARE = 0.05  # the most candidates that a step takes leave such a chain slow
_UNMEASURED = WeightQuality(0.0, 1.0, np.nan, np.inf, 0.0)
_N_TYPICAL = 3  # index values; the logp check must stay cheap beside the fit
_N_TO_CENTRE = 40  # draws of a component; any centre gives a valid domain


def _moving(symmetry: Symmetry, marked: Array) -> Symmetry:
    """Keep the relabellings that move some of the marked coordinates."""
    lifted = symmetry.lift.up(marked[None] * 1.0)[0] != 0
    kept = (x for x in symmetry.relabellings if (x.moved & lifted).any())
    return replace(symmetry, relabellings=tuple(kept))


@dataclass(frozen=True, eq=False)
class Fit(PseudoPrior):
    """A Student-t mixture over all coordinates, or over the hyperparameters of ``nested`` ones.

    Those make draws ``y``. Each that lies in the ``domain`` is relabelled at random, and the
    ``charts`` lead from there to the posterior's own coordinates ``x``.
    """

    mixture: StudentMixture
    nested: Nested | Groups | None = None
    quality: WeightQuality = _UNMEASURED
    n_modes: int = 1
    doubt: str | None = None
    """What is known to be wrong though the weights may not show it."""
    charts: tuple[Rotation | Chart, ...] = ()
    """The one that is nearest to the model comes first."""
    domain: Domain | None = None
    is_migrated: bool = False
    """Whether it was saved as a kind that no longer exists, and is the nearest that does."""

    def _completed(self, hyper: Array, rng: Generator) -> tuple[Array, Array]:
        log_density = self.mixture.log_density(hyper)
        if self.nested is None:
            return hyper, log_density
        y, given_hyper = self.nested.draw(hyper, rng)
        return y, log_density + given_hyper

    def with_symmetry(self, symmetry: Symmetry) -> "Fit":
        """Unless the fit has a domain for it, give it one with a centre in each component."""
        if isinstance(self.nested, Groups):
            # Their own integrals count the images of groups, such as two with the same data.
            symmetry = _moving(symmetry, self.nested.is_hyper)
        has_domain = self.domain and self.domain.symmetry.relabellings == symmetry.relabellings
        if has_domain or not symmetry.relabellings:
            return self
        rng, mixture = np.random.default_rng(0), self.mixture
        _, distinct = np.unique(mixture.location, axis=0, return_index=True)
        hyper = [mixture.component(i).sample(rng, _N_TO_CENTRE) for i in distinct]
        clouds = [self._completed(x, rng)[0] for x in hyper]
        return replace(self, domain=Domain.around(symmetry, clouds, mixture.weight[distinct]))

    @property
    def n_images(self) -> int:
        """The number of copies of each mode."""
        return 1 if self.domain is None else self.domain.symmetry.size

    def _to_model(self, y: Array, rng: Generator | None) -> tuple[Array, Array]:
        """Return ``x``, and the log of the volume that each unit of ``y`` stands for."""
        log_volume = np.full(len(y), math.log(self.n_images))
        if self.domain is not None and rng is not None:
            log_volume[~self.domain.fold(y)[1]] = -np.inf
            y = self.domain.symmetry.random_images(y, rng)
        for chart in reversed(self.charts):
            y, log_jacobian = chart.to_model(y, rng)
            log_volume += log_jacobian
        return y, log_volume

    def _from_model(self, x: Array) -> Array:
        for chart in self.charts:
            x = chart.from_model(x)
        return x if self.domain is None else self.domain.fold(x)[0]

    def folded(self, x: Array) -> Array:
        """Return the image of each row that the fit was made for."""
        return self._to_model(self._from_model(x), None)[0]

    @np.errstate(invalid="ignore")
    def draw(self, rng: Generator, n: int) -> tuple[Array, Array]:
        y, log_density = self._completed(self.mixture.sample(rng, n), rng)
        x, log_volume = self._to_model(y, rng)
        return x, log_density - log_volume

    def log_density(self, x: Array) -> Array:
        if self.is_plain:
            return self.mixture.log_density(x)
        y = self._from_model(x)
        log_density = -self._to_model(y, None)[1]
        if self.nested is None:
            return log_density + self.mixture.log_density(y)
        log_density += self.mixture.log_density(y[:, self.nested.is_hyper])
        return log_density + self.nested.log_density(y)

    def _image_over_original(
        self, posterior: Conditional, x: Array, y: Array, log_volume: Array
    ) -> Array | float:
        """Turn a nested weight at ``y`` into one at ``x``, with no trust in any symmetry."""
        assert self.nested is not None
        if self.domain is None and not any(isinstance(chart, Rotation) for chart in self.charts):
            return 0.0
        return posterior.log_density(x) + log_volume - self.nested.posterior.log_density(y)

    @np.errstate(invalid="ignore")
    def weighed_draws(
        self, posterior: Conditional, rng: Generator, n: int
    ) -> tuple[Array, Array, Array]:
        """Return candidates as ``y`` and as ``x``, and their log weights."""
        y = self.mixture.sample(rng, n)
        log_weights = -self.mixture.log_density(y)
        if self.nested is None:
            x, log_volume = self._to_model(y, rng)
            log_weights += posterior.log_density(x) + log_volume
        else:
            y, given_hyper = self.nested.candidates(y, rng)
            x, log_volume = self._to_model(y, rng)
            log_weights += given_hyper + self._image_over_original(posterior, x, y, log_volume)
        log_weights = zero_where_undefined(log_weights)
        discard_rounding_errors(posterior, x, log_weights, self.quality.log_mean)
        return y, x, log_weights

    def candidates(self, posterior: Conditional, rng: Generator, n: int) -> tuple[Array, Array]:
        return self.weighed_draws(posterior, rng, n)[1:]

    @np.errstate(invalid="ignore")
    def log_weights(self, posterior: Conditional, x: Array, rng: Generator) -> Array:
        if self.nested is None:
            return super().log_weights(posterior, x, rng)
        y = self._from_model(x)
        log_weights = self.nested.log_weights(y, rng)
        log_weights -= self.mixture.log_density(y[:, self.nested.is_hyper])
        return log_weights + self._image_over_original(posterior, x, y, self._to_model(y, None)[1])

    @property
    def is_plain(self) -> bool:
        """Whether the mixture alone is the pseudo-prior, in the posterior's own coordinates."""
        return self.nested is None and not self.charts and self.domain is None

    def cost(self, posterior: Conditional) -> float:
        """Work for one candidate, in operations on one element."""
        own = self.mixture.cost + (0 if self.domain is None else 20 * self.domain.centres.size)
        return own + (posterior.cost if self.nested is None else self.nested.cost)

    def bound_to(self, posterior: Conditional | None) -> "Fit":
        """Return a copy whose nested part, if any, works on another model's density, or on none."""
        if self.nested is None:
            return self
        for chart in self.charts:
            posterior = posterior and chart.applied_to(posterior)
        return replace(self, nested=self.nested.bound_to(posterior))

    @property
    def family(self) -> str:
        """Describe the distribution in a few words."""
        if self.nested is not None:
            return self.nested.family
        if not self.mixture.dim:
            return "none needed"
        return "Student-t" if len(self.mixture.weight) <= 2 else "Student-t mixture"

    @property
    def flaw(self) -> str | None:
        """Say what is wrong with the fit, if anything is."""
        if self.doubt:
            return self.doubt
        if self.quality.share < POOR_SHARE and np.isfinite(self.quality.log_mean):
            return f"only {self.quality.share:.1%} of its draws are effective"
        return None


def typical_states(
    posteriors: Sequence[Conditional], fits: Sequence[Fit], rng: Generator
) -> list[tuple[Array, Array]]:
    """Return ``m`` and a draw of ``z`` for each of the few most probable index values."""
    ranked = sorted(zip(posteriors, fits), key=lambda pair: -pair[1].quality.log_mean)
    states = []
    for posterior, fit in ranked[:_N_TYPICAL]:
        # The best of a few, since some draws are wide on purpose.
        x, _ = fit.draw(rng, 4)
        states.append((posterior.m[0], posterior.embed(x)[posterior.log_density(x).argmax()]))
    return states
