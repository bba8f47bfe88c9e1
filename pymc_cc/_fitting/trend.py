"""Smooth functions of the hyperparameters, fitted by regression."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cc._numerics import Array, Shared

_FARTHEST = 3.0  # standard deviations; a polynomial says nothing beyond its data
_OUTGROWN = 2.5  # a mean square, in standard units
_RIDGE = 0.01  # of the total weight, so that few draws still give a sound fit


@dataclass(frozen=True, eq=False)
class Trend(Shared):
    """A polynomial in the standardised hyperparameters, with coefficients for each output."""

    centre: Array
    spread: Array
    degree: int
    coefficients: Array

    @classmethod
    def constant(cls, value: Array, dim: int) -> "Trend":
        """Return the function that is the same everywhere."""
        return cls(np.zeros(dim), np.ones(dim), 0, value[None])

    @classmethod
    def fit(cls, hyper: Array, outputs: Array, weights: Array, max_degree: int) -> "Trend":
        """Regress on as high a degree as the draws support. The weights sum to one."""
        centre = weights @ hyper
        spread = np.sqrt(weights @ (hyper - centre) ** 2) + 1e-12
        for degree in reversed(range(max_degree + 1)):
            trend = cls(centre, spread, degree, np.zeros(0))
            features = trend._features(hyper)
            if 4 * features.shape[1] <= 1 / (weights @ weights):
                break
        penalty = _RIDGE * np.eye(features.shape[1])
        penalty[0, 0] = 0.0
        weighted = features.T * weights
        found = np.linalg.solve(weighted @ features + penalty, weighted @ outputs)
        return replace(trend, coefficients=found)

    def shrunk(self, hyper: Array, outputs: Array, n_kinds: int) -> "Trend":
        """Shrink a fit to evenly weighted rows by as much as is noise, as James and Stein did.

        The outputs come in ``n_kinds`` equal blocks, whose coefficients are judged together.
        """
        features = self._features(hyper)
        n_rows, n_features = features.shape
        squares = ((outputs - self(hyper)) ** 2).sum(0) / (n_rows - n_features)
        variances = np.outer(np.diag(np.linalg.pinv(features.T @ features)), squares)
        noise, coefficients = (
            x.reshape(n_features, n_kinds, -1) for x in (variances, self.coefficients)
        )
        kept = 1 - noise.sum(2) / ((coefficients**2).sum(2) + 1e-300)
        shrunk = coefficients * np.fmax(kept, 0)[..., None]
        return replace(self, coefficients=shrunk.reshape(n_features, -1))

    def _features(self, hyper: Array) -> Array:
        standard = np.clip((hyper - self.centre) / self.spread, -_FARTHEST, _FARTHEST)
        columns = [np.ones((len(hyper), 1))]
        if self.degree >= 1:
            columns.append(standard)
        if self.degree >= 2:
            first, second = np.triu_indices(hyper.shape[1])
            columns.append(standard[:, first] * standard[:, second])
        return np.hstack(columns)

    def is_beyond(self, hyper: Array) -> Array:
        """Mark the rows of which the polynomial says nothing."""
        return (np.abs(hyper - self.centre) > _FARTHEST * self.spread).any(1)

    def is_outgrown(self, hyper: Array) -> bool:
        """Tell whether some draws lie well outside those that were regressed on."""
        return bool(((((hyper - self.centre) / self.spread) ** 2).mean(0) > _OUTGROWN).any())

    def __call__(self, hyper: Array) -> Array:
        return self._features(hyper) @ self.coefficients
