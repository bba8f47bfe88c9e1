"""Lay a lattice over each group, and move it to where the group's mass is."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cc._model import NO_GROUP, Conditional, DensityByGroup, GroupPriors
from pymc_cc._numerics import (
    Array,
    Shared,
    log_sum_exp,
    logits_of,
    shifted_logits,
    skew_logistic,
    spend,
)

_MOST_SKEW = 0.92  # one tail is then 24 times as long as the other
_LARGEST_LOG = 200.0  # of a scale, so that it and its inverse are floats
_SETTLED = 0.15  # a squared change of a group's mean and log scale, in standard units
_POINT_WORK = 50  # operations on one element, to place a coordinate and weigh it
_CHUNK_ELEMENTS = 2**17  # stays near the processor
_WORTH_A_CALL = 2e5  # operations on one element, beside which the cost of a Python call is small


class Shapes(NamedTuple):
    """Each group's mean, Cholesky factor and skew, by row of the hyperparameters."""

    location: Array
    factor: Array
    skew: Array

    def rows(self, rows: Array | slice | list[int]) -> "Shapes":
        return Shapes(*(part[rows] for part in self))

    def as_columns(self) -> Array:
        """Return numbers that vary smoothly with the hyperparameters, and may take any value."""
        diagonal = np.diagonal(self.factor, 0, -2, -1)
        below = (self.factor / diagonal[..., None])[..., *np.tril_indices(diagonal.shape[-1], -1)]
        parts = self.location, np.log(diagonal), self.skew, below
        return np.concatenate(parts, -1).reshape(len(diagonal), -1)

    @classmethod
    def from_columns(cls, columns: Array, n_groups: int, width: int) -> "Shapes":
        """Undo `as_columns`."""
        columns = columns.reshape(len(columns), n_groups, -1)
        location, log_diagonal, skew, below = np.split(columns, width * np.arange(1, 4), -1)
        log_diagonal = log_diagonal.clip(-_LARGEST_LOG, _LARGEST_LOG)
        factor = np.tile(np.eye(width), (len(columns), n_groups, 1, 1))
        factor[..., *np.tril_indices(width, -1)] = below
        factor *= np.exp(log_diagonal)[..., None]
        return cls(location.copy(), factor, skew.clip(-_MOST_SKEW, _MOST_SKEW))


class Points(NamedTuple):
    """Weighed points of all the groups."""

    x: Array
    """The model's coordinates, by row and point."""
    log_weights: Array
    """By row, point and group."""
    rest: Array
    """The log density of the terms that read only hyperparameters."""

    def log_marginal(self) -> Array:
        """Estimate the hyperparameters' density, with the groups integrated out."""
        _, n_points, n_groups = self.log_weights.shape
        return self.rest + log_sum_exp(self.log_weights, 1).sum(1) - n_groups * np.log(n_points)

    def shares(self) -> Array:
        """Return weights that sum to one in each group; equal ones if all are zero."""
        log_weights = np.maximum(self.log_weights, -1e300)
        weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
        return weights / weights.sum(1, keepdims=True)


def members_of(owner: Array) -> Array:
    """List each group's coordinates, with `NO_GROUP` to fill the rows of the smaller ones."""
    order = np.argsort(owner, kind="stable")[np.count_nonzero(owner == NO_GROUP) :]
    sizes = np.bincount(owner[order])
    members = np.full((len(sizes), sizes.max()), NO_GROUP)
    members[np.arange(sizes.max()) < sizes[:, None]] = order
    return members


class Quadrature(Shared):
    """The groups of one posterior."""

    def __init__(self, posterior: Conditional, owner: Array):
        self.posterior, self.owner, self.is_hyper = posterior, owner, owner == NO_GROUP
        self.density, self.members = DensityByGroup(posterior, owner), members_of(owner)
        self.n_groups, self.width = self.members.shape
        self.present = self.members != NO_GROUP

    @cached_property
    def priors(self) -> GroupPriors:
        return GroupPriors(self.posterior, self.owner)

    @property
    def placing_cost(self) -> float:
        """Work to place one point of every group, or to find its density."""
        return _POINT_WORK * self.members.size

    @property
    def point_cost(self) -> float:
        """Work to place and weigh one point of every group."""
        return self.posterior.cost + self.placing_cost

    def chunks(self, n_rows: int, n_points: int) -> Iterator[slice]:
        """Cut rows of the hyperparameters into runs that are weighed at once."""
        size = max(1, _CHUNK_ELEMENTS // (n_points * (self.members.size + len(self.owner))))
        return (slice(start, start + size) for start in range(0, n_rows, size))

    def unit_shapes(self, x: Array) -> Shapes:
        """Return one row of round shapes about a point."""
        location = np.where(self.present, x[self.members], 0.0)[None]
        factor = np.tile(np.eye(self.width), (1, self.n_groups, 1, 1))
        return Shapes(location, factor, np.zeros_like(location))

    def _times(self, matrices: Array, vectors: Array) -> Array:
        if self.width == 1:
            return vectors * matrices[:, None, :, 0]
        return (vectors.swapaxes(1, 2) @ matrices.swapaxes(2, 3)).swapaxes(1, 2)

    def _standard(self, shapes: Shapes, logits: Array) -> tuple[Array, Array]:
        spend(_POINT_WORK * logits.size)
        standard, log_density = skew_logistic(logits, shapes.skew[:, None])
        log_density -= np.log(np.diagonal(shapes.factor, 0, -2, -1))[:, None]
        return standard * self.present, (log_density * self.present).sum(-1)

    def place(self, shapes: Shapes, logits: Array) -> tuple[Array, Array, Array]:
        """Return the groups' values, the same in standard units, and their log densities."""
        standard, log_density = self._standard(shapes, logits)
        return (
            shapes.location[:, None] + self._times(shapes.factor, standard),
            standard,
            log_density,
        )

    def logits_at(self, shapes: Shapes, values: Array) -> Array:
        """Undo `place`."""
        inverse = 1 / shapes.factor if self.width == 1 else np.linalg.inv(shapes.factor)
        offsets = np.where(self.present, values - shapes.location[:, None], 0.0)
        return logits_of(self._times(inverse, offsets), shapes.skew[:, None])

    def log_density(self, shapes: Shapes, values: Array) -> Array:
        """Evaluate the density that `place` returns."""
        return self._standard(shapes, self.logits_at(shapes, values))[1]

    def assemble(self, hyper: Array, values: Array) -> Array:
        """Return the model's coordinates, by row and point."""
        x = np.empty((*values.shape[:2], len(self.owner)))
        x[..., self.is_hyper] = hyper[:, None]
        x[..., self.members[self.present]] = values[..., self.present]
        return x

    def by_row(self, function: Callable, x: Array) -> Array:
        """Call a function of points and of the variables that are alike in all of them."""
        if len(x) == 1 or x.shape[1] * self.posterior.cost > _WORTH_A_CALL:
            # What the hyperparameters alone decide is then computed once for all the points.
            return np.stack([function(points, self.density.only_hyper) for points in x])
        return function(np.concatenate(x), set()).reshape(*x.shape[:2], -1)

    def log_densities(self, x: Array) -> Array:
        """Return a column for each group, and a last one for the terms that read no group."""
        return self.by_row(self.density, x)

    @np.errstate(all="ignore")
    def weigh(self, hyper: Array, shapes: Shapes, logits: Array) -> tuple[Points, Array]:
        """Evaluate every group at all its points. Also return those in standard units."""
        values, standard, log_density = self.place(shapes, logits)
        columns = self.log_densities(x := self.assemble(hyper, values))
        log_weights = np.fmax(columns[..., :-1] - log_density, -np.inf)
        return Points(x, log_weights, columns[:, 0, -1]), standard

    def gradient(self, points: Points) -> Array:
        """Return the gradient of `Points.log_marginal`, by Fisher's identity."""
        shares = points.shares()
        # A point with no weight may have no gradient, so the group's best stands in for it.
        best = np.take_along_axis(points.x, shares.argmax(1)[:, None, self.owner], 1)
        x = np.where(shares[..., self.owner] > 1e-12, points.x, best)
        weights = np.concatenate([shares, np.full_like(shares[..., :1], 1 / shares.shape[1])], -1)
        rows = [
            self.density.hyper_gradient(*row, self.density.only_hyper) for row in zip(x, weights)
        ]
        return np.sum(rows, 1)[:, self.is_hyper]

    def _matched(self, shapes: Shapes, points: Points, standard: Array) -> tuple[Shapes, Array]:
        """Return shapes with the points' moments, and how much each row has changed.

        The spread is taken about the old mean, so that a lattice grows while it has far to go.
        """
        shares, standard = points.shares().swapaxes(1, 2), standard.swapaxes(1, 2)
        weighted, eye = shares[..., None] * standard, np.eye(self.width)
        mean, spread = weighted.sum(2), weighted.swapaxes(2, 3) @ standard
        # Where a few points have all the weight, the group lies somewhere between them.
        gap = min(3 * shares.shape[-1] ** (-2 / self.width), 0.6)
        spread += gap * (shares**2).sum(2)[..., None, None] * eye
        spread = np.where(self.present[..., None] & self.present[:, None], spread, eye)
        root = np.linalg.cholesky(spread)
        scale = np.diagonal(root, 0, -2, -1)
        centred = (standard - mean[:, :, None]) / np.linalg.norm(root, axis=-1)[:, :, None]
        skew = (shares[..., None] * centred * centred * centred).sum(2) / 2
        location = shapes.location + (shapes.factor @ mean[..., None])[..., 0]
        matched = Shapes(location, shapes.factor @ root, skew.clip(-_MOST_SKEW, _MOST_SKEW))
        return matched, (mean**2 + 4 * np.log(scale) ** 2).mean(-1).max(-1)

    @np.errstate(all="ignore")
    def settle(
        self, hyper: Array, start: Shapes, n_points: int, max_passes: int
    ) -> tuple[Shapes, Points]:
        """Match moments until they are steady. A row's result depends on that row alone.

        Also return the points of each row's last pass.
        """
        logits = shifted_logits(n_points, np.full((1, *self.members.shape), 0.5 / n_points))
        shapes, active = Shapes(*map(np.array, start)), np.arange(len(hyper))
        points, standard = self.weigh(hyper, shapes, logits.repeat(len(hyper), 0))
        last = points
        for n_passes in range(1, max_passes + 1):
            matched, change = self._matched(shapes.rows(active), points, standard)
            for part, new in zip((*shapes, *last), (*matched, *points)):
                part[active] = new
            active = active[(change > _SETTLED) & (points.rest > -np.inf)]
            if not len(active) or n_passes == max_passes:
                break
            each = logits.repeat(len(active), 0)
            points, standard = self.weigh(hyper[active], shapes.rows(active), each)
        return shapes, last
