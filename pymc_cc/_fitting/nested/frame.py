"""Standard coordinates for the effects, in which their posterior is nearly a standard normal."""

from dataclasses import dataclass

import numpy as np

from pymc_cc._fitting.nested.effects import Effects
from pymc_cc._fitting.nested.gaussians import Gaussians
from pymc_cc._fitting.nested.skew import Skew
from pymc_cc._numerics import Array, spend, zero_where_undefined


@dataclass(frozen=True)
class Frame:
    """For some rows of the hubs, a one-to-one map from ``noise`` to the effects."""

    effects: Effects
    hubs: Array
    gaussians: Gaussians
    skew: Skew | None

    def _bend(self, noise: Array) -> tuple[Array, Array]:
        return (noise, np.ones((1, 1, 1))) if self.skew is None else self.skew.apply(noise)

    def _map(self, noise: Array) -> tuple[Array, Array]:
        spend(len(noise) * noise.shape[1] * self.effects.layout.mapping_cost)
        bent, derivative = self._bend(noise)
        log_volume = self.gaussians.log_volume()[:, None] + np.log(derivative).sum(-1)
        return self.gaussians.colour(bent), log_volume

    def locate(self, noise: Array) -> tuple[Array, Array]:
        """Return the model's own coordinates, and the log Jacobian of the map."""
        effects, log_volume = self._map(noise)
        return self.effects.layout.join(self.hubs, effects), log_volume

    def standardise(self, effects: Array) -> Array:
        """Return the noise that leads to these effects."""
        white = self.gaussians.whiten(effects)
        return white if self.skew is None else self.skew.invert(white)

    def log_density(self, noise: Array) -> Array:
        """Return the log posterior density of the hubs and the noise."""
        effects, log_volume = self._map(noise)
        return zero_where_undefined(self.effects.log_density(self.hubs, effects) + log_volume)

    def log_ratio(self, noise: Array) -> Array:
        """Return the log of that density over the standard normal's."""
        constant = noise.shape[-1] * np.log(2 * np.pi)
        return self.log_density(noise) + ((noise * noise).sum(-1) + constant) / 2

    def score(self, noise: Array) -> Array:
        """Return the gradient of `log_ratio`."""
        spend(len(noise) * noise.shape[1] * self.effects.layout.mapping_cost)
        bent, derivative = self._bend(noise)
        gradient = self.effects.gradient(self.hubs, self.gaussians.colour(bent))
        score = derivative * self.gaussians.whiten_gradient(gradient) + noise
        return score if self.skew is None else score + self.skew.log_derivative_gradient(noise)
