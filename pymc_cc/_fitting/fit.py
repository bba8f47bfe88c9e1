"""A fitted pseudo-prior for one index value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_cc._fitting.chart import Chart, Charted
from pymc_cc._fitting.mode_search import MAX_MODES
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.pseudo_prior import PseudoPrior
from pymc_cc._fitting.rounding import discard_rounding_errors
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator, StudentMixture, WeightQuality, zero_where_undefined

POOR_SHARE = 0.05  # the most candidates that a step takes leave such a chain slow
_UNMEASURED = WeightQuality(0.0, 1.0, np.nan, np.inf, 0.0)
_ENOUGH_FOR_A_MEDIAN = 30  # candidates; fewer are compared with the fit's own mean weight
_N_TYPICAL = 3  # index values; the referee must stay cheap beside the fit


@dataclass(frozen=True, eq=False)
class Fit(PseudoPrior):
    """A Student-t mixture over all coordinates, or over the hubs of a nested approximation."""

    mixture: StudentMixture
    nested: Nested | None = None
    quality: WeightQuality = _UNMEASURED
    n_modes: int = 1
    doubt: str | None = None
    """What is known to be wrong though the weights may not show it."""
    chart: Chart | None = None
    """If given, the mixture and the nested approximation are in its coordinates."""

    def draw(self, rng: Generator, n: int) -> tuple[Array, Array]:
        y = self.mixture.sample(rng, n)
        log_density = self.mixture.log_density(y)
        if self.nested is not None:
            y, given_hubs = self.nested.draw(y, rng)
            log_density += given_hubs
        if self.chart is None:
            return y, log_density
        x, log_jacobian = self.chart.to_model(y)
        return x, log_density - log_jacobian

    def log_density(self, x: Array) -> Array:
        y = x if self.chart is None else self.chart.from_model(x)
        if self.nested is None:
            log_density = self.mixture.log_density(y)
        else:
            log_density = self.mixture.log_density(y[:, self.nested.layout.hubs])
            log_density += self.nested.log_density(y)
        return log_density if self.chart is None else log_density - self.chart.to_model(y)[1]

    def candidates(self, posterior: Conditional, rng: Generator, n: int) -> tuple[Array, Array]:
        x, log_weights = self._unchecked_candidates(posterior, rng, n)
        if n >= _ENOUGH_FOR_A_MEDIAN:
            discard_rounding_errors(posterior, x, log_weights, float(np.median(log_weights)))
        elif n and not posterior.target.context:
            discard_rounding_errors(posterior, x, log_weights, self.quality.log_mean)
        return x, log_weights

    def _unchecked_candidates(
        self, posterior: Conditional, rng: Generator, n: int
    ) -> tuple[Array, Array]:
        if self.nested is None:
            return super().candidates(posterior, rng, n)
        hubs = self.mixture.sample(rng, n)
        y, log_weights = self.nested.candidates(hubs, rng)
        x = y if self.chart is None else self.chart.to_model(y)[0]
        return x, zero_where_undefined(log_weights - self.mixture.log_density(hubs))

    def log_weights(self, posterior: Conditional, x: Array, rng: Generator) -> Array:
        if self.nested is None:
            return super().log_weights(posterior, x, rng)
        y = x if self.chart is None else self.chart.from_model(x)
        hubs = y[:, self.nested.layout.hubs]
        return self.nested.log_weights(y, rng) - self.mixture.log_density(hubs)

    @property
    def is_plain(self) -> bool:
        """Whether the mixture alone is the pseudo-prior, in the posterior's own coordinates."""
        return self.nested is None and self.chart is None

    def cost(self, posterior: Conditional) -> float:
        """Work for one candidate, in operations on one element."""
        own = 2 * self.mixture.location.size
        return own + (posterior.cost if self.nested is None else self.nested.cost)

    def bound_to(self, posterior: Conditional | None) -> "Fit":
        """Return a copy whose nested part, if any, works on another model's density, or on none."""
        if self.nested is None:
            return self
        if posterior is not None and self.chart is not None:
            posterior = Charted(posterior, self.chart)
        nested = self.nested.bound_to(posterior)
        if posterior is not None:
            nested.tabulate(self.mixture)
        return replace(self, nested=nested)

    @property
    def is_annealed(self) -> bool:
        return self.nested is not None and self.nested.annealing is not None

    @property
    def family(self) -> str:
        """Describe the distribution in a few words."""
        if self.is_annealed:
            return "annealed"
        if self.nested is not None:
            return "nested Laplace"
        if not self.mixture.dim:
            return "none needed"
        return "Student-t" if len(self.mixture.weight) <= 2 else "Student-t mixture"

    @property
    def known_gap(self) -> str | None:
        """Say what the fit is known to leave out, however even its weights are."""
        if self.n_modes >= MAX_MODES and not self.is_annealed:
            return f"the posterior has more than {MAX_MODES} modes, and some are left out"
        return self.doubt

    @property
    def flaw(self) -> str | None:
        """Say what is wrong with the fit, if anything is."""
        if self.known_gap:
            return self.known_gap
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
