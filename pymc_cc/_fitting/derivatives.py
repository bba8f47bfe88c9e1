"""Gradients and Hessians of a batched log density, with or without a symbolic gradient."""

import numpy as np

from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

_MAX_STENCIL_ELEMENTS = 2**22  # bounds the memory of one call


def _around(posterior: Conditional, x: Array, steps: Array, offsets: Array) -> Array:
    """Evaluate the density at ``x + offsets * steps`` for each row of ``x``."""
    per_call = max(1, _MAX_STENCIL_ELEMENTS // (len(x) * max(len(posterior.base), 1)))
    parts = []
    for start in range(0, len(offsets), per_call):
        points = x[:, None] + offsets[start : start + per_call] * steps[:, None]
        parts.append(posterior.log_density(points.reshape(-1, x.shape[1])).reshape(len(x), -1))
    return np.concatenate(parts, 1)


def axis_offsets(dim: int) -> Array:
    """Return a step up each axis, a step down each axis, and no step."""
    return np.concatenate([np.eye(dim), -np.eye(dim), np.zeros((1, dim))])


@np.errstate(invalid="ignore", over="ignore")
def central_differences(values: Array) -> tuple[Array, Array]:
    """Return first and second differences from values at `axis_offsets`, on the last axis."""
    dim = values.shape[-1] // 2
    above, below = values[..., :dim], values[..., dim:-1]
    return (above - below) / 2, above + below - 2 * values[..., -1:]


def axis_differences(posterior: Conditional, x: Array, steps: Array) -> tuple[Array, Array]:
    """Return central first and second differences along each axis, in units of ``steps``."""
    return central_differences(_around(posterior, x, steps, axis_offsets(posterior.dim)))


def gradient(posterior: Conditional, x: Array, scale: Array) -> Array:
    """Return the gradient. ``scale`` is roughly each coordinate's conditional deviation."""
    if posterior.has_gradient and not np.isnan(exact := posterior.exact_gradient(x)).any(1).all():
        return exact
    steps = np.broadcast_to(posterior.stride**2 * scale, x.shape)
    return axis_differences(posterior, x, steps)[0] / steps


def forward_gradient(posterior: Conditional, x: Array, logp: Array, scale: Array) -> Array:
    """Return a rougher gradient for half the calls, where the log density is known already."""
    steps = posterior.stride**2 * scale
    return (_around(posterior, x, steps, np.eye(posterior.dim)) - logp[:, None]) / steps


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def gradient_and_hessian(posterior: Conditional, x: Array, steps: Array) -> tuple[Array, Array]:
    """Return both at each row of ``x``, differencing over ``steps``."""
    eye, dim = np.eye(posterior.dim), posterior.dim
    if posterior.has_gradient:
        points = x[:, None] + axis_offsets(dim) * steps[:, None]
        slopes = posterior.exact_gradient(points.reshape(-1, dim)).reshape(points.shape)
        if not np.isnan(slopes[:, -1]).any(1).all():
            hessian = (slopes[:, :dim] - slopes[:, dim:-1]) / (2 * steps[:, :, None])
            return slopes[:, -1], (hessian + hessian.swapaxes(1, 2)) / 2
    first, second = axis_differences(posterior, x, steps)
    hessian = second[:, :, None] * eye
    if dim > 1:
        rows, columns = np.triu_indices(dim, 1)
        pairs = (eye.astype(np.int8))[rows] + eye.astype(np.int8)[columns]
        values = _around(posterior, x, steps, np.concatenate([pairs, -pairs, 0 * pairs[:1]]))
        along = values[:, : len(pairs)] + values[:, len(pairs) : -1] - 2 * values[:, -1:]
        mixed = (along - second[:, rows] - second[:, columns]) / 2
        hessian[:, rows, columns] = hessian[:, columns, rows] = mixed
    return first / steps, hessian / (steps[:, :, None] * steps[:, None, :])


def hessian_cost(posterior: Conditional) -> int:
    """Work for one Hessian, in operations on one element."""
    return posterior.cost * (
        12 * posterior.dim if posterior.has_gradient else posterior.dim**2 + posterior.dim + 10
    )
