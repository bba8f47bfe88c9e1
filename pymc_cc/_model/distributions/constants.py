"""The normalising constants that PyMC leaves out of a log density, in closed form.

Each function returns what must be added to every element of a variable's term. It reads the
parameters through ``value_of``, so that its caller sees which of them the constant depends on.
"""

import math
from collections.abc import Callable

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Constant, Variable
from scipy import sparse, special

from pymc_cc._model.pymc_internals import default_transform
from pymc_cc._numerics import Array

Evaluator = Callable[[Variable], Array]
"""Gives the value of an expression at the model's initial point."""


def car_constant(rv: Variable, value_of: Evaluator) -> float:
    """PyMC leaves out 2 pi, and the determinant of the matrix of numbers of neighbours."""
    _, adjacency, *_ = rv.owner.op.dist_params(rv.owner)
    degrees = value_of(adjacency.sum(axis=adjacency.ndim - 1))
    return float(np.log(degrees / (2 * np.pi)).sum() / 2)


def icar_constant(rv: Variable, value_of: Evaluator) -> float:
    """Only the sum's density is normalised. A map with islands has infinite mass."""
    adjacency, sigma, _ = rv.owner.op.dist_params(rv.owner)
    neighbours = sparse.csc_array(np.squeeze(value_of(adjacency)), dtype=float)
    if sparse.csgraph.connected_components(neighbours)[0] > 1:
        return -math.inf
    n = neighbours.shape[0]
    # The matrix-tree theorem: the product of the nonzero eigenvalues is n times any minor.
    minor = sparse.csc_array(sparse.csgraph.laplacian(neighbours))[1:, 1:]
    log_minor = np.log(np.abs(sparse.linalg.splu(minor).U.diagonal())).sum()
    variance = value_of(sigma).item() ** 2
    return float(log_minor / 2 + math.log(n) - (n - 1) / 2 * np.log(2 * np.pi * variance))


def _lkj_shortfall(n: int, eta: Variable, value_of: Evaluator) -> float:
    """Compare the LKJ density at the identity with PyMC's, whose constant PyMC 5 has inverted."""
    # Only the releases that have it right accept an eta that is not a plain number.
    shape = float(eta.data) if isinstance(eta, Constant) else 2.0
    k = np.arange(1, n)
    right = np.sum(
        special.gammaln(shape + (n - 1) / 2)
        - special.gammaln(shape + (n - 1 - k) / 2)
        - k / 2 * np.log(np.pi)
    )
    correlations = pm.LKJCorr.dist(n=n, eta=shape)
    identity = np.eye(n) if correlations.ndim == 2 else np.zeros(n * (n - 1) // 2)
    return float(right - value_of(pm.logp(correlations, identity)))


def lkj_correlation_constant(rv: Variable, value_of: Evaluator) -> float:
    """The constant of Lewandowski, Kurowicka and Joe, less what PyMC has of it."""
    n, eta = rv.owner.inputs[-2:]
    return _lkj_shortfall(int(value_of(n)), eta, value_of)


def lkj_covariance_constant(rv: Variable, value_of: Evaluator) -> float:
    """The same, with the prior of the standard deviations cut at zero."""
    n, eta, deviations = rv.owner.inputs[-3:]
    shortfall = _lkj_shortfall(size := int(value_of(n)), eta, value_of)
    if isinstance(default_transform(deviations), LogTransform):
        return shortfall
    below_zero = value_of(pm.logcdf(deviations, np.zeros(size), warn_rvs=False))
    return float(shortfall - np.log1p(-np.exp(below_zero)).sum())
