"""Bend standard normal draws, coordinate by coordinate, towards the effects' true shape.

A Poisson or logistic effect is skew about its mode. Each adds a little variance to the log weights,
and thousands add too much. A shift, a stretch and a bend remove the leading term of each.
"""

from typing import NamedTuple

import numpy as np

from pymc_cc._numerics import Array, Bend

_KNEE = 2.0  # deviations
_BEND = Bend(_KNEE, level=2.2186)  # the mean of the arc, so that bending leaves the mean alone
_BEND_PER_QUADRATIC = 5.1  # the bend whose projection on noise**2 - 1 is one
_LARGEST_BEND, _LARGEST_LOG_STRETCH = 0.8, 1.5  # a bend of 1 would not be invertible
_LARGEST_SCORE = 8.0  # so that one wild gradient cannot spoil a fit


class Skew(NamedTuple):
    """A monotone map for each row of the hyperparameters and each coordinate."""

    shift: Array
    log_stretch: Array
    bend: Array

    @classmethod
    def from_columns(cls, columns: Array) -> "Skew":
        """Read rows that hold all the shifts, then the log stretches, then the bends."""
        shift, log_stretch, bend = np.split(columns[:, None], 3, -1)
        log_stretch = np.clip(log_stretch, -_LARGEST_LOG_STRETCH, _LARGEST_LOG_STRETCH)
        return cls(shift, log_stretch, np.clip(bend, -_LARGEST_BEND, _LARGEST_BEND))

    def apply(self, noise: Array) -> tuple[Array, Array]:
        """Return the bent draws and the map's derivative."""
        (bent, slope), stretch = _BEND.apply(noise, self.bend), np.exp(self.log_stretch)
        return self.shift + stretch * bent, stretch * slope

    def invert(self, bent: Array) -> Array:
        """Undo `apply`."""
        return _BEND.invert((bent - self.shift) * np.exp(-self.log_stretch), self.bend)

    def log_derivative_gradient(self, noise: Array) -> Array:
        """Return the gradient of the log Jacobian."""
        square = _KNEE**2 + noise * noise
        return self.bend * _KNEE**2 / (square * (np.sqrt(square) + self.bend * noise))

    def improved(self, noise: Array, score: Array) -> Array:
        """Return better columns, given the gradient of the log weight at some normal draws.

        That gradient is zero for a perfect map. Its projections on the Hermite polynomials are the
        natural gradient of the Kullback-Leibler divergence in the three parameters.
        """
        score = np.clip(np.nan_to_num(score), -_LARGEST_SCORE, _LARGEST_SCORE)
        shift = self.shift[:, 0] + np.exp(self.log_stretch[:, 0]) * score.mean(1)
        log_stretch = self.log_stretch[:, 0] + (score * noise).mean(1) / 2
        quadratic = (score * (noise * noise - 1)).mean(1) / 6
        return np.hstack([shift, log_stretch, self.bend[:, 0] + _BEND_PER_QUADRATIC * quadratic])
