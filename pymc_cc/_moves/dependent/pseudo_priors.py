"""Adaptive importance sampling of the coordinates that one element of the index brings into use.

Each has a Student t pseudo-prior. During tuning, its mean and variance move towards the weighted
moments of its candidates by stochastic approximation: ``new = old + rate * (estimate - old)``.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_cc._model import Target
from pymc_cc._moves.dependent.owners import MAX_LEVELS, Owners
from pymc_cc._numerics import Array, Generator, student_log_density, zero_where_undefined

_DF = 5.0
_N_PRIOR_DRAWS = 64  # for a first guess at the spread
_FASTEST = 0.3  # rate of learning; a vague prior then narrows tenfold in about 25 sweeps


class _Entries(NamedTuple):
    """The coordinates that some candidates took from the fits."""

    rows: Array
    levels: Array
    coordinates: Array
    values: Array


class OwnedPseudoPriors:
    """A Student t for each owned coordinate under each value of its owner.

    Tuning moves it towards the weighted candidates, so a value need not be visited to be fitted.
    Where the coordinate is unused, or its owner has many values, its prior serves.
    """

    def __init__(self, target: Target, owners: Owners, learns: bool, rng: Generator):
        self.target, self.owners, index = target, owners, target.index
        self.centre, self.scale = np.zeros(owners.unused.shape), np.ones(owners.unused.shape)
        has_few_values = index.counts[owners.element] <= MAX_LEVELS
        self.has_fit = (owners.element >= 0) & has_few_values & learns
        self._lessons: list[tuple[_Entries, Array]] = []
        settings, _ = index.values_from(index.lower, len(owners.unused))
        for level, m in enumerate(settings if self.has_fit.any() else ()):
            z = np.tile(target.space.initial, (_N_PRIOR_DRAWS, 1))
            target.draw_prior(m[None], z, owners.element >= 0, rng)
            low, self.centre[level], high = np.quantile(z, [0.16, 0.5, 0.84], 0)
            self.scale[level] = np.where(high > low, (high - low) / 2, 1.0)

    def from_prior(
        self, m: Array, z: Array, drawn: Array, own_rows: Array, rng: Generator
    ) -> tuple[Array, Array]:
        """Draw the marked coordinates of rows of ``z``, and return the rows and their log weights.

        The ``own_rows`` stand for the state, and keep their values.
        """
        redrawn = drawn.copy()
        redrawn[own_rows] = False
        self.target.draw_prior(m, z, redrawn, rng)
        return z, self.target.log_density(m, z, drawn)

    def from_fits(
        self, m: Array, z: Array, drawn: Array, own_rows: Array, n_replicas: int, rng: Generator
    ) -> tuple[Array, Array]:
        """Like `from_prior`, with fits where they exist. Rows come in runs of one configuration."""
        rows, coordinates = drawn.nonzero()
        levels = self.owners.levels(m, rows, coordinates)
        fitted = self.has_fit[coordinates] & ~self.owners.unused[levels, coordinates]
        rows, levels, coordinates = rows[fitted], levels[fitted], coordinates[fitted]
        centre, scale = self.centre[levels, coordinates], self.scale[levels, coordinates]
        is_own = np.zeros(len(m), bool)
        is_own[own_rows] = True
        fresh = centre + scale * rng.standard_t(_DF, len(rows))
        z[rows, coordinates] = values = np.where(is_own[rows], z[rows, coordinates], fresh)
        log_densities = student_log_density(((values - centre) / scale) ** 2, _DF, 1)
        left = drawn.copy()
        left[rows, coordinates] = False
        z, log_weights = self.from_prior(m, z, left, own_rows, rng)
        log_weights -= np.bincount(rows, log_densities - np.log(scale), len(m))
        entries = _Entries(rows, levels, coordinates, values)
        self._lessons.append((entries, log_weights.reshape(-1, n_replicas)))
        return z, zero_where_undefined(log_weights)

    def forget(self) -> None:
        """Drop the candidates that were kept for `learn`."""
        self._lessons = []

    @np.errstate(all="ignore")
    def learn(self, iteration: int) -> None:
        """Move each fit towards the weighted mean and variance of its latest candidates."""
        mass, shift, square = np.zeros((3, *self.centre.shape))
        for entries, log_weights in self._lessons:
            weights = np.nan_to_num(softmax(log_weights, 1).ravel()[entries.rows])
            cells = entries.levels, entries.coordinates
            offsets = entries.values - self.centre[cells]
            np.add.at(mass, cells, weights)
            np.add.at(shift, cells, weights * offsets)
            np.add.at(square, cells, weights * offsets**2)
        rate, seen = min(_FASTEST, 30 / iteration), mass > 0
        self.centre[seen] += rate * shift[seen] / mass[seen]
        variance = (1 - rate) * self.scale[seen] ** 2 + rate * square[seen] / mass[seen]
        self.scale[seen] = np.sqrt(variance).clip(1e-100, 1e100)
