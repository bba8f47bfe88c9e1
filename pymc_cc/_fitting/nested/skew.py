"""Give standard normal draws the skewness and kurtosis of the effects, coordinate by coordinate.

A Poisson or logistic effect is not quite normal about its mode. Each adds a little variance to the
log weights, and thousands add too much. A monotone map with four parameters removes the leading
terms. Its tails are Jones and Pewsey's sinh-arcsinh, and its skew is a hyperbola.
"""

from typing import NamedTuple

import numpy as np

from pymc_cc._numerics import Array, Bend

N_PARAMETERS = 4
_BEND = Bend(knee=2.0, level=2.2186)  # the level is such that bending leaves the mean alone
_TAIL_KNEE, _STRETCH_PER_TAIL = 3.0, 0.093  # likewise, the tails leave the spread alone
_BEND_PER_QUADRATIC = 5.1  # the bend whose projection on the second Hermite polynomial is one
_TAIL_PER_CUBIC = 15.0  # two fifths of the same for the third, whose estimate is noisy
_LIMITS = np.array([np.inf, 1.5, 0.8, 0.7])  # a bend of 1 would not be invertible
_LARGEST_SCORE = 8.0  # so that one extreme gradient cannot spoil a fit


class Skew(NamedTuple):
    """A monotone map for each row of the hyperparameters and each coordinate."""

    shift: Array
    log_stretch: Array
    bend: Array
    log_tail: Array

    @classmethod
    def from_columns(cls, columns: Array) -> "Skew":
        """Read rows that hold all the shifts, then all the log stretches, and so on."""
        parts = np.split(columns[:, None], N_PARAMETERS, -1)
        return cls(*(part.clip(-limit, limit) for part, limit in zip(parts, _LIMITS)))

    @property
    def _tail_scale(self) -> Array:
        return _TAIL_KNEE * np.exp(-(1 + _STRETCH_PER_TAIL) * self.log_tail)

    def _with_tails(self, noise: Array) -> tuple[Array, Array]:
        power = np.exp(self.log_tail)
        sinh = np.sinh(power * np.arcsinh(noise / _TAIL_KNEE))
        slope = power * np.sqrt((1 + sinh * sinh) / (_TAIL_KNEE**2 + noise * noise))
        return self._tail_scale * sinh, self._tail_scale * slope

    def apply(self, noise: Array) -> tuple[Array, Array]:
        """Return the mapped draws and the map's derivative."""
        tailed, tail_slope = self._with_tails(noise)
        (bent, bend_slope), stretch = _BEND.apply(tailed, self.bend), np.exp(self.log_stretch)
        return self.shift + stretch * bent, stretch * bend_slope * tail_slope

    def invert(self, mapped: Array) -> Array:
        """Undo `apply`."""
        tailed = _BEND.invert((mapped - self.shift) * np.exp(-self.log_stretch), self.bend)
        return _TAIL_KNEE * np.sinh(np.arcsinh(tailed / self._tail_scale) * np.exp(-self.log_tail))

    def log_derivative_gradient(self, noise: Array) -> Array:
        """Return the gradient of the log Jacobian."""
        tailed, tail_slope = self._with_tails(noise)
        square = _BEND.knee**2 + tailed * tailed
        of_bend = self.bend * _BEND.knee**2 / (square * (np.sqrt(square) + self.bend * tailed))
        of_cosh = tailed / (self._tail_scale**2 + tailed * tailed)
        return tail_slope * (of_bend + of_cosh) - noise / (_TAIL_KNEE**2 + noise * noise)

    def improved(self, noise: Array, score: Array) -> Array:
        """Return better columns, given the gradient of the log weight at some normal draws.

        That gradient is zero for a perfect map. Its projections on the Hermite polynomials are the
        natural gradient of the Kullback-Leibler divergence in the four parameters.
        """
        score, square = np.nan_to_num(score).clip(-_LARGEST_SCORE, _LARGEST_SCORE), noise * noise
        steps = (
            np.exp(self.log_stretch[:, 0]) * score.mean(1),
            (score * noise).mean(1) / 2,
            _BEND_PER_QUADRATIC * (score * (square - 1)).mean(1) / 6,
            _TAIL_PER_CUBIC * (score * noise * (square - 3)).mean(1) / 24,
        )
        return np.hstack([old[:, 0] + step for old, step in zip(self, steps)])
