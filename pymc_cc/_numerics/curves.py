"""A cheap stand-in for a smooth function of a few numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_cc._numerics.arrays import Array

_POINTS_PER_TERM = 10  # so many that the residuals are a fair measure of the error


class Curves(NamedTuple):
    """A sum of cubics, one in each argument, that holds within the box where it was fitted."""

    middle: list[float]
    radius: list[float]
    coefficients: Array

    def at(self, point: Sequence[float]) -> Array | None:
        """Evaluate at one point, or return None outside the box."""
        terms = [1.0]
        for x, middle, radius in zip(point, self.middle, self.radius):
            x = (x - middle) / radius
            if not -1 <= x <= 1:
                return None
            terms += x, x * x, x * x * x
        return self.coefficients.dot(terms)


def fit_curves(points: Array, values: Array) -> tuple[Curves, Array] | None:
    """Fit rows of values by least squares. Return the residuals too; None if points are too few."""
    n_points, n_arguments = points.shape
    if n_points < _POINTS_PER_TERM * (1 + 3 * n_arguments) or not np.isfinite(values).all():
        return None
    low, high = points.min(0), points.max(0)
    middle, radius = (low + high) / 2, np.maximum((high - low) / 2, np.finfo(float).tiny)
    powers = ((points - middle) / radius)[:, :, None] ** np.arange(1, 4)
    design = np.column_stack([np.ones(n_points), powers.reshape(n_points, -1)])
    coefficients = np.linalg.lstsq(design, values)[0]
    curves = Curves(middle.tolist(), radius.tolist(), coefficients.T.copy())
    return curves, values - design @ coefficients
