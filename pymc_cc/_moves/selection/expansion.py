"""A Gaussian approximation to a regression's posterior, as in iteratively reweighted least squares.

Each observation's log likelihood is replaced by a parabola in its linear predictor, and each
coefficient's log prior by a parabola in the coefficient. Both are fitted where the chain has been.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pymc_cc._model import Target, Values
from pymc_cc._moves.kernel import State
from pymc_cc._moves.selection.column_map import ColumnMap
from pymc_cc._moves.selection.factor import Expansion, Gram
from pymc_cc._numerics import Array, Shared

_LEAST_WEIGHT = 1e-8  # relative to the mean; every observation needs some
_LEAST_SPREAD = 0.1  # of the predictor, relative to one observation's error
_USUAL_SIZE = 2.5  # of a coefficient that is likely to be included, in standard errors
_WIDER = 2.0  # a rival group may need larger coefficients than any seen so far
_FLAT = 1e-10  # a second difference of a log prior that is below this is rounding error
_WEAK = 1e-6  # the second difference that is used in its place


class Visit(NamedTuple):
    """What an expansion needs to know of one draw."""

    columns: Array
    coefficients: Array
    predictor: Array

    @classmethod
    def to(cls, state: State, target: Target, column_map: ColumnMap) -> "Visit":
        """Record a state's columns, coefficients and linear predictor."""
        columns = column_map.subset_of(state).columns
        predictor = column_map.regression.predictor(target.values(state.m[None], state.z[None]))
        return cls(columns, state.z[column_map.places[columns]], predictor)


def _finite(x: Array) -> Array:
    return np.where(np.isfinite(x), x, 0.0)


@np.errstate(all="ignore")
def _secant(
    column_map: ColumnMap, values: Values, predictor: Array, spread: Array
) -> tuple[Array, Array]:
    """Return the mean gradient and the curvature of each observation's log likelihood."""
    ends = np.stack([predictor - spread, predictor + spread])
    below, above = column_map.regression.score(values, ends)
    grad, curvature = _finite(below + above) / 2, _finite(np.abs(below - above) / (2 * spread))
    if not curvature.any():
        # As for absolute errors, away from the kink. Fisher's information serves instead.
        curvature = np.full(len(grad), np.mean(grad**2) or 1.0)
    return grad, np.maximum(curvature, _LEAST_WEIGHT * curvature.mean())


@dataclass(frozen=True)
class ExpansionPoint(Shared):
    """Where, and over what range, the expansion is made. A normal likelihood or slab ignores it."""

    column_map: ColumnMap
    predictor: Array
    spread: Array
    sizes: Array
    """How large each coefficient usually is when it is in."""
    gram: Gram
    squares: Array
    """The weighted sum of squares of each column."""

    @classmethod
    @np.errstate(all="ignore")
    def around(
        cls, column_map: ColumnMap, values: Values, visits: Sequence[Visit], favourites: Array
    ) -> Self:
        """Centre on some draws, and store the products of the ``favourites`` among the columns."""
        design = column_map.regression.design
        predictors = np.array([visit.predictor for visit in visits])
        predictor = predictors.mean(0)
        weights = _secant(column_map, values, predictor, 1e-3 * (1 + np.abs(predictor)))[1]
        spread = np.maximum(predictors.std(0), min(_LEAST_SPREAD / np.sqrt(weights.mean()), 1.0))
        weights = _secant(column_map, values, predictor, spread)[1]

        places = np.full(len(design), -1)
        places[favourites] = np.arange(len(favourites))
        weighted = design[favourites]
        weighted *= np.sqrt(weights)
        gram = Gram(design, weights, places, weighted @ weighted.T)

        squares = np.einsum("ji,ji,i->j", design, design, weights)
        information = squares * column_map.regression.column_scales(values) ** 2
        first_guess = _USUAL_SIZE / np.sqrt(np.where(information > 0, information, 1.0))
        prior_precision = _slabs(column_map, values, first_guess).precision
        sums, counts = _USUAL_SIZE**2 / (information + prior_precision), np.ones(len(design))
        for visit in visits:
            sums[visit.columns] += visit.coefficients**2
            counts[visit.columns] += 1
        return cls(column_map, predictor, spread, np.sqrt(sums / counts), gram, squares)

    def widened(self, values: Values) -> Self | None:
        """Let any coefficient be as large as its variable's largest. None if slabs are normal.

        A parabola fitted to the middle of a heavy-tailed slab would keep out a predictor that could
        stand in for a large one.
        """
        variable, largest = self.column_map.variable, np.zeros(self.column_map.variable.max() + 1)
        np.maximum.at(largest, variable, self.sizes)
        sizes = _WIDER * largest[variable]
        narrow, wide = (_slabs(self.column_map, values, x).precision for x in (self.sizes, sizes))
        is_heavy = (wide < 0.9 * narrow) & (narrow * self.sizes**2 > 2 * _WEAK)
        return (
            replace(self, sizes=np.where(is_heavy, sizes, self.sizes)) if is_heavy.any() else None
        )

    def expansion(self, values: Values) -> Expansion:
        """Expand, given the variables that are not coefficients."""
        regression, weights = self.column_map.regression, self.gram.weights
        grad, curvature = _secant(self.column_map, values, self.predictor, self.spread)
        sharpness = float(curvature.sum() / weights.sum())
        response = grad / sharpness + weights * _finite(self.predictor - regression.offset(values))
        slabs = _slabs(self.column_map, values, self.sizes)
        return Expansion(
            sharpness=sharpness,
            response=response,
            misfit=float(response**2 @ (0.5 / weights)),
            scores=np.full(len(self.sizes), np.nan),
            scale=_finite(regression.column_scales(values)),
            peak=slabs.peak,
            mean=slabs.mean,
            precision=slabs.precision,
            variable=self.column_map.variable,
        )


class _Slabs(NamedTuple):
    peak: Array
    mean: Array
    precision: Array


@np.errstate(all="ignore")
def _slabs(column_map: ColumnMap, values: Values, sizes: Array) -> _Slabs:
    """Lay a parabola through each log prior, at zero and at the coefficient's usual size."""
    below, middle, above = column_map.regression.log_priors(values, np.outer([-1, 0, 1], sizes))
    bend, middle = _finite(2 * middle - below - above), _finite(middle)
    precision = np.where(bend > _FLAT, bend, _WEAK) / sizes**2
    mean = _finite(above - below) / (2 * sizes * precision)
    return _Slabs(middle + 0.5 * precision * mean**2, mean, precision)
