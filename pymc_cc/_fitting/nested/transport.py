"""Maps from standard normal noise to the effects: a skew, and then Laplace's approximation."""

from typing import NamedTuple

import numpy as np

from pymc_cc._fitting.nested.gaussians import Gaussians, Laplace
from pymc_cc._fitting.nested.skew import Skew
from pymc_cc._numerics import Array, spend, zero_where_undefined

MAPPING_WORK = 25  # operations on one element, to draw one effect and bend it


class Mapped(NamedTuple):
    """Where some noise leads."""

    effects: Array
    log_jacobian: Array
    conditional: Gaussians | None
    """For each draw, that of the linear effects given the nonlinear ones."""


class Transport:
    """For some rows of the hyperparameters, a one-to-one map from ``noise`` to the effects.

    Nonlinear effects change the spread of the others, which no one Gaussian follows. So they are
    drawn from their own margin, and then the linear effects are approximated afresh given them.
    """

    def __init__(self, laplace: Laplace, hyper: Array, gaussians: Gaussians, skew: Skew | None):
        self.laplace, self.hyper, self.gaussians, self.skew = laplace, hyper, gaussians, skew
        self._is_linear = ~laplace.partition.nonlinear_effects

    def _bend(self, noise: Array) -> tuple[Array, Array]:
        return (noise, np.ones((1, 1, 1))) if self.skew is None else self.skew.apply(noise)

    def _conditional(self, effects: Array) -> Gaussians | None:
        if (conditional := self.laplace.conditional) is None:
            return None
        x = np.concatenate(self.laplace.partition.join(self.hyper, effects * ~self._is_linear))
        return conditional(conditional.partition.split(x)[0])

    def _by_draw(self, x: Array) -> Array:
        """Give the linear effects of each draw a row of their own."""
        return np.concatenate(x[..., self._is_linear])[:, None]

    def _set_linear(self, x: Array, by_draw: Array) -> None:
        x[..., self._is_linear] = by_draw.reshape(*x.shape[:2], -1)

    def __call__(self, noise: Array) -> Mapped:
        spend(MAPPING_WORK * noise.size)
        bent, derivative = self._bend(noise)
        effects = self.gaussians.unwhiten(bent)
        log_diagonal = self.gaussians.factors.log_diagonal()[:, None]
        if (conditional := self._conditional(effects)) is not None:
            self._set_linear(effects, conditional.unwhiten(self._by_draw(bent)))
            log_diagonal = np.array(np.broadcast_to(log_diagonal, effects.shape))
            self._set_linear(log_diagonal, conditional.factors.log_diagonal())
        return Mapped(effects, np.log(derivative).sum(-1) - log_diagonal.sum(-1), conditional)

    def standardise(self, effects: Array) -> Array:
        """Return the noise that leads to these effects."""
        white = self.gaussians.whiten(effects)
        if (conditional := self._conditional(effects)) is not None:
            self._set_linear(white, conditional.whiten(self._by_draw(effects)))
        return white if self.skew is None else self.skew.invert(white)

    def log_density(self, mapped: Mapped) -> Array:
        """Return the log posterior density of the hyperparameters and the noise."""
        logp = self.laplace.effects.log_density(self.hyper, mapped.effects)
        return zero_where_undefined(logp + mapped.log_jacobian)

    def score(self, noise: Array, mapped: Mapped) -> Array:
        """Return the gradient of the log of that density over the standard normal's.

        For nonlinear effects it is right on average over the linear ones, by Fisher's identity.
        """
        spend(MAPPING_WORK * noise.size)
        gradient = self.laplace.effects.gradient(self.hyper, mapped.effects)
        if mapped.conditional is None:
            white = self.gaussians.factors.solve(gradient)
        else:
            white = self.gaussians.factors.solve(gradient * ~self._is_linear)
            self._set_linear(white, mapped.conditional.factors.solve(self._by_draw(gradient)))
        score = self._bend(noise)[1] * white + noise
        return score if self.skew is None else score + self.skew.log_derivative_gradient(noise)
