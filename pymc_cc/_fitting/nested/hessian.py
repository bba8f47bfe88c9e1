"""The negative Hessian of the effects' log density g(A u + c), which is A' W A.

A is the design matrix, and W is the negative Hessian of g: the weights of iteratively reweighted
least squares. Both are sparse, so each takes a few evaluations however many effects there are.
"""

import numpy as np
from scipy import sparse

from pymc_cc._fitting.nested.effects import Effects, Partition
from pymc_cc._fitting.nested.sparsity import (
    array_of_each,
    design_pattern,
    weight_pattern,
    with_cumulative_sums,
)
from pymc_cc._fitting.pseudo_prior import TooCostly
from pymc_cc._model import Conditional, LinearPredictors, Marginal, Predictors
from pymc_cc._numerics import (
    Array,
    CholeskyFactors,
    NormalEquations,
    Pattern,
    Shared,
    colours_of,
    column_colours,
    pattern_of,
    product_pattern,
    row_of_entries,
    spend,
)

_MAX_ENTRIES = 3e7  # in a design matrix or a factor: a dense one of 7,700 effects
_STEP = 1e-6  # relative, to difference the gradient
_GRADIENT_COST = 2  # evaluations of the density


class NoGradient(TooCostly):
    """The effects have no gradient, so no Laplace approximation can be made of many."""


class _Structure(Shared):
    """Where the entries of A and W lie, and which difference measures each."""

    def __init__(self, design: Pattern, weights: Pattern, array: Array, comes_last: Array):
        self.equations = equations = NormalEquations(design, weights, comes_last)
        colours = column_colours(design)
        self.effect_moves = colours == np.arange(-1, colours.max() + 1)[:, None]
        self.design_entries = colours[equations.columns] * len(array) + equations.rows

        self.rows, self.columns = rows, columns = row_of_entries(weights), weights.indices
        self.row_starts, self.is_diagonal = weights.indptr[:-1], rows == columns
        # W is symmetric, so an entry is read in the larger array as the smaller one moves.
        is_direct = array[rows] >= array[columns]
        direct = sparse.coo_array((weights.data[is_direct], (rows[is_direct], columns[is_direct])))
        conflicts = product_pattern(direct.T, weights)
        colours = colours_of(pattern_of(conflicts + conflicts.T))
        self.predictor_moves = colours == np.arange(-1, colours.max() + 1)[:, None]
        read, self.moved = np.where(is_direct, [rows, columns], [columns, rows])
        self.weight_entries = colours[self.moved] * len(array) + read


def _predictors(posterior: Conditional, is_effect: Array, x: Array) -> tuple[Predictors, Pattern]:
    """Cut the graph at its linear predictors, unless that makes W larger than the Hessian."""
    if not isinstance(posterior, Marginal):
        linear = LinearPredictors(posterior, is_effect, x)
        if (
            linear.has_gradient
            and (found := weight_pattern(linear, x, is_effect.sum())) is not None
        ):
            return linear, found
    if not posterior.is_differentiable():
        raise NoGradient("There are many parameters, and the model has no gradient in them.")
    plain = Predictors(posterior, is_effect)
    pattern = weight_pattern(plain, x, np.inf)
    assert pattern is not None
    return plain, pattern


class Hessian:
    """Measures A and W for rows of the hyperparameters. Their patterns are found near ``x``.

    Unless the partition ``is_final``, large variables get cumulative sums where that helps.
    """

    @np.errstate(all="ignore")
    def __init__(self, posterior: Conditional, partition: Partition, x: Array, is_final: bool):
        self.predictors, weights = _predictors(posterior, ~partition.is_hyper, x)
        if not is_final and isinstance(self.predictors, LinearPredictors):
            partition = with_cumulative_sums(partition, self.predictors, x)
        self.effects = Effects(posterior, partition)
        every, max_colours = np.arange(partition.n_effects), np.sqrt(_MAX_ENTRIES / 2)
        design = design_pattern(self.effects, self.predictors, x, every, max_colours)
        if design is None or design.nnz > _MAX_ENTRIES:
            raise self._too_dense()
        array = array_of_each(self.predictors)
        self._structure = _Structure(design, weights, array, partition.nonlinear_effects)
        self.equations = self._structure.equations
        if self.equations.elimination.n_entries > _MAX_ENTRIES:
            raise self._too_dense()

    def _too_dense(self) -> TooCostly:
        return TooCostly(
            f"Too many of the parameters in {list(self.predictors.names)} are each tied to most "
            f"others: their Hessian would pass the limit of {_MAX_ENTRIES:.0e} numbers."
        )

    @property
    def n_numbers(self) -> int:
        """How many numbers one row of the hyperparameters needs at a time."""
        structure = self._structure
        n_moves = max(len(structure.effect_moves), len(structure.predictor_moves))
        width = sum(self.predictors.sizes) + self.effects.posterior.dim
        return n_moves * width + self.equations.elimination.n_entries

    @property
    def design_cost(self) -> float:
        """Work for one A, in operations on one element."""
        return len(self._structure.effect_moves) * self.predictors.cost

    @property
    def factor_cost(self) -> float:
        """Work for one W and the factor that it gives."""
        gradient_cost = _GRADIENT_COST * self.effects.posterior.cost
        return len(self._structure.predictor_moves) * gradient_cost + self.equations.cost

    def predict(self, hyper: Array, effects: Array) -> Array:
        """Return the predictors for one row of effects under each row of hyperparameters."""
        return self.effects.apply(self.predictors, hyper, effects[:, None])[:, 0]

    def design(self, hyper: Array, effects: Array) -> tuple[Array, Array]:
        """Return the predictors at one vector of effects, and the entries of A."""
        moved = effects + self._structure.effect_moves
        moved = np.broadcast_to(moved, (len(hyper), *moved.shape))
        found = self.effects.apply(self.predictors, hyper, moved)
        spend(4 * found.size)
        changes = (found[:, 1:] - found[:, :1]).reshape(len(hyper), -1)
        return found[:, 0], changes.take(self._structure.design_entries, 1)

    def slopes(self, hyper: Array, predictors: Array) -> Array:
        """Return the gradient of g, by row of the hyperparameters and draw."""
        unread = np.zeros((*predictors.shape[:2], self.effects.partition.n_effects))
        return self.effects.apply(self.predictors.gradient, hyper, unread, predictors)

    def expand(self, hyper: Array, predictors: Array) -> tuple[Array, Array]:
        """Return the gradient of g and the entries of W."""
        structure, steps = self._structure, _STEP * (1 + np.abs(predictors))
        found = self.slopes(hyper, predictors[:, None] + steps[:, None] * structure.predictor_moves)
        spend(6 * found.size)
        changes = (found[:, :1] - found[:, 1:]).reshape(len(hyper), -1)
        weights = changes.take(structure.weight_entries, 1) / steps.take(structure.moved, 1)
        return _finite(found[:, 0]), _finite(weights)

    def diagonal(self, weights: Array) -> Array:
        """Return the diagonal of each W."""
        return weights[:, self._structure.is_diagonal]

    def weigh(self, weights: Array, x: Array) -> Array:
        """Return W x."""
        structure = self._structure
        if weights.shape == x.shape:
            return weights * x
        return np.add.reduceat(weights * x[:, structure.columns], structure.row_starts, 1)

    def factor(self, design: Array, weights: Array) -> CholeskyFactors:
        """Factor A' W A. Where that is indefinite, W is overwritten with a positive diagonal."""
        factors, failed = self.equations.factor(design, weights)
        if failed.any():
            positive = np.abs(weights[failed]) * self._structure.is_diagonal
            # A term with no curvature, such as a Laplace prior, must still hold its effect.
            is_flat = self._structure.is_diagonal & (positive < _STEP)
            weights[failed] = np.where(is_flat, 1.0, positive)
            factors.stack[failed] = self.equations.factor(design[failed], weights[failed])[0].stack
        return factors


def _finite(x: Array) -> Array:
    return x if np.isfinite(x.sum()) else np.nan_to_num(x, posinf=0, neginf=0)
