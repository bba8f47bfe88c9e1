"""A fitted pseudo-prior for one index value."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cc._fitting.mode_search import MAX_MODES
from pymc_cc._fitting.nested import Nested
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, StudentMixture, WeightQuality

_POOR_SHARE = 0.05
_UNMEASURED = WeightQuality(0.0, 1.0, np.nan, np.inf, 0.0)


@dataclass(frozen=True, eq=False)
class Fit:
    """A Student-t mixture over all coordinates, or over the hubs of a nested approximation."""

    mixture: StudentMixture
    nested: Nested | None = None
    quality: WeightQuality = _UNMEASURED
    n_modes: int = 1

    def draw(self, rng: np.random.Generator, n: int) -> tuple[Array, Array]:
        """Return ``n`` independent rows and their log densities."""
        x = self.mixture.sample(rng, n)
        log_density = self.mixture.log_density(x)
        if self.nested is None:
            return x, log_density
        residuals = self.nested.residuals.sample(rng, n)
        x, log_scale = self.nested.complete(x, residuals)
        return x, log_density + self.nested.residuals.log_density(residuals) - log_scale

    def log_density(self, x: Array) -> Array:
        """Evaluate rows of ``x``."""
        if self.nested is None:
            return self.mixture.log_density(x)
        residuals, log_scale = self.nested.standardise(x)
        hubs = self.mixture.log_density(x[:, self.nested.hubs])
        return hubs + self.nested.residuals.log_density(residuals) - log_scale

    def bound_to(self, posterior: Conditional | None) -> "Fit":
        """Return a copy whose nested part, if any, works on another model's density, or on none."""
        return (
            self
            if self.nested is None
            else replace(self, nested=replace(self.nested, posterior=posterior))
        )

    @property
    def family(self) -> str:
        """Describe the distribution in a few words."""
        if not self.mixture.dim:
            return "none needed"
        if self.nested is not None:
            return "nested Laplace"
        return "Student-t" if len(self.mixture.weight) <= 2 else "Student-t mixture"

    @property
    def flaw(self) -> str | None:
        """Say what is wrong with the fit, if anything is."""
        if self.n_modes >= MAX_MODES:
            return f"the posterior has more than {MAX_MODES} modes, and some are left out"
        if self.quality.share < _POOR_SHARE and np.isfinite(self.quality.log_mean):
            return f"only {self.quality.share:.1%} of its draws are effective"
        return None
