"""Smooth functions of the hubs, fitted by regression."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cc._numerics import Array, Shared

_FARTHEST = 3.0  # standard deviations; a polynomial says nothing beyond its data
_RIDGE = 0.01  # of the total weight, so that few draws still give a sound fit


@dataclass(frozen=True, eq=False)
class Trend(Shared):
    """A polynomial in the standardised hubs, with one column of coefficients for each output."""

    centre: Array
    spread: Array
    degree: int
    coefficients: Array

    @classmethod
    def constant(cls, value: Array, n_hubs: int) -> "Trend":
        """Return the function that ignores the hubs."""
        return cls(np.zeros(n_hubs), np.ones(n_hubs), 0, value[None])

    @classmethod
    def fit(cls, hubs: Array, outputs: Array, weights: Array, max_degree: int) -> "Trend":
        """Regress on as high a degree as the draws support. The weights sum to one."""
        centre = weights @ hubs
        spread = np.sqrt(weights @ (hubs - centre) ** 2) + 1e-12
        for degree in reversed(range(max_degree + 1)):
            trend = cls(centre, spread, degree, np.zeros(0))
            features = trend._features(hubs)
            if 4 * features.shape[1] <= 1 / (weights @ weights):
                break
        penalty = _RIDGE * np.eye(features.shape[1])
        penalty[0, 0] = 0.0
        weighted = features.T * weights
        found = np.linalg.solve(weighted @ features + penalty, weighted @ outputs)
        return replace(trend, coefficients=found)

    def _features(self, hubs: Array) -> Array:
        standard = np.clip((hubs - self.centre) / self.spread, -_FARTHEST, _FARTHEST)
        columns = [np.ones((len(hubs), 1))]
        if self.degree >= 1:
            columns.append(standard)
        if self.degree >= 2:
            first, second = np.triu_indices(hubs.shape[1])
            columns.append(standard[:, first] * standard[:, second])
        return np.hstack(columns)

    def is_beyond(self, hubs: Array) -> Array:
        """Mark the rows of which the polynomial says nothing."""
        return (np.abs(hubs - self.centre) > _FARTHEST * self.spread).any(1)

    def __call__(self, hubs: Array) -> Array:
        return self._features(hubs) @ self.coefficients
