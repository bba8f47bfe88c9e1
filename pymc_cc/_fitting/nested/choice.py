"""Choose which variables are hyperparameters, and which are effects."""

import numpy as np

from pymc_cc._fitting.attempts import centred_vectors
from pymc_cc._fitting.nested.effects import Partition
from pymc_cc._fitting.nested.gaussians import ordinary_point
from pymc_cc._model import NO_GROUP, Conditional, Marginal, family, linear_effects
from pymc_cc._numerics import Array

NORMAL_PRIORS = {"Flat", "Normal", "MvNormal", "MatrixNormal", "KroneckerNormal", "ZeroSumNormal"}
NORMAL_PRIORS |= {"AutoRegressive", "CAR", "ICAR", "RandomWalk"}
_SMOOTH_PRIORS = NORMAL_PRIORS | {"Cauchy", "Logistic", "StudentT"}
_LARGEST_PLAIN, _LARGEST_BOUNDED = 12, 28  # coordinates of a variable that counts as small
_MAX_HYPERPARAMETERS = 100  # the weights of more are hopelessly uneven


def _sizes(posterior: Conditional) -> dict[str, int]:
    """Count each variable's free coordinates, the largest variable first."""
    space = posterior.space
    sizes = {x: int(posterior.free[space.slices[x]].sum()) for x in space.names_of(posterior.free)}
    return dict(sorted(reversed(sizes.items()), key=lambda item: -item[1]))


def _unbounded(posterior: Conditional) -> list[str]:
    parameters = posterior.target.graph.parameters
    return [x for x in _sizes(posterior) if parameters[x].transform_name in ("", "zerosum")]


def _all_but(posterior: Conditional, names: list[str]) -> Array:
    return ~posterior.space.mask_of(names)[posterior.free]


def small_variables(posterior: Conditional) -> Array:
    """Mark covariances, and small variables that make no funnel. Leave out one at the least."""
    parameters, sizes = posterior.target.graph.parameters, _sizes(posterior)
    unbounded = _unbounded(posterior)
    large = [
        name
        for name, size in sizes.items()
        if size > (_LARGEST_PLAIN if name in unbounded else _LARGEST_BOUNDED)
        and "cholesky" not in parameters[name].transform_name
    ]
    large += posterior.names_at(np.flatnonzero(centred_vectors(posterior)))
    parents = {parent for name in sizes for parent in posterior.target.graph.parents(name)}
    childless = [name for name in (*unbounded, *sizes) if name not in parents]
    return _all_but(posterior, large or childless[:1])


def _nonlinear_variables(posterior: Conditional, x: Array) -> Array | None:
    """Mark the variables that are bounded, or do not enter the predictors linearly."""
    parameters, unbounded = posterior.target.graph.parameters, _unbounded(posterior)
    not_small = posterior.names_at(np.flatnonzero(~small_variables(posterior)))
    large = [name for name in unbounded if name in not_small]
    if isinstance(posterior, Marginal) or not large:
        return None
    small = [x for x in unbounded if x not in large and family(parameters[x].rv) in _SMOOTH_PRIORS]
    effects = linear_effects(posterior, ordinary_point(posterior, x), large, small)
    return _all_but(posterior, effects)


def partitions_to_try(posterior: Conditional, x: Array, owner: Array | None) -> list[Partition]:
    """List those worth trying, the most promising first. ``owner`` numbers any small groups."""
    small, nonlinear = small_variables(posterior), _nonlinear_variables(posterior, x)
    if nonlinear is None or (nonlinear == small).all():
        return [Partition(small)]
    if not (large := nonlinear & ~small).any():
        return [Partition(nonlinear), Partition(small)]
    # Many nonlinear coordinates are nearly Gaussian in a noise curve. Those that multiply the
    # effects are not, such as local scales, or the loadings that all groups share.
    options = [Partition(nonlinear & small, is_nonlinear=large), Partition(nonlinear)]
    if nonlinear.sum() > _MAX_HYPERPARAMETERS:
        return options[:1]
    are_bounded = posterior.space.transformed[posterior.free][large].all()
    are_shared = owner is not None and (owner[large] == NO_GROUP).all()
    return (
        options[::-1]
        if (are_bounded or are_shared) and large.sum() <= _LARGEST_BOUNDED
        else options
    )
