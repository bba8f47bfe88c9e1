"""Lay a lattice over each group, and move it to where the group's mass is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_cc._model import HUB, Conditional, DensityByGroup
from pymc_cc._numerics import Array, Shared, log_sum_exp, shifted_logits, skew_logistic, spend

_MOST_SKEW = 0.92  # one tail is then 24 times as long as the other
_SETTLED = 0.15  # a squared change of a group's mean and log scale, in standard units
_POINT_WORK = 50  # operations on one element, to place a coordinate and weigh it
_CHUNK_ELEMENTS = 2**17  # stays near the processor
_WORTH_A_CALL = 2e5  # operations on one element, beside which the cost of a Python call is small


class Shapes(NamedTuple):
    """Each group's mean, Cholesky factor and skew, by row of the hubs."""

    location: Array
    factor: Array
    skew: Array

    def rows(self, rows: Array | slice | list[int]) -> "Shapes":
        return Shapes(*(part[rows] for part in self))

    def as_columns(self) -> Array:
        """Return numbers that vary smoothly with the hubs, and may take any value."""
        diagonal = np.diagonal(self.factor, 0, -2, -1)
        below = (self.factor / diagonal[..., None])[..., *np.tril_indices(diagonal.shape[-1], -1)]
        parts = self.location, np.log(diagonal), self.skew, below
        return np.concatenate(parts, -1).reshape(len(diagonal), -1)

    @classmethod
    def from_columns(cls, columns: Array, n_groups: int, width: int) -> "Shapes":
        """Undo `as_columns`."""
        columns = columns.reshape(len(columns), n_groups, -1)
        location, log_diagonal, skew, below = np.split(columns, width * np.arange(1, 4), -1)
        factor = np.tile(np.eye(width), (len(columns), n_groups, 1, 1))
        factor[..., *np.tril_indices(width, -1)] = below
        factor *= np.exp(log_diagonal)[..., None]
        return cls(location.copy(), factor, skew.clip(-_MOST_SKEW, _MOST_SKEW))


class Points(NamedTuple):
    """Weighed points of all the groups."""

    x: Array
    """The model's coordinates, by row and point."""
    standard: Array
    log_weights: Array
    """By row, point and group."""
    rest: Array
    """The log density of the terms that read only hubs."""

    def log_marginal(self) -> Array:
        """Estimate the hubs' density, with the groups integrated out."""
        _, n_points, n_groups = self.log_weights.shape
        return self.rest + log_sum_exp(self.log_weights, 1).sum(1) - n_groups * np.log(n_points)

    def shares(self) -> Array:
        """Return weights that sum to one in each group; equal ones if all are zero."""
        log_weights = np.maximum(self.log_weights, -1e300)
        weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
        return weights / weights.sum(1, keepdims=True)


def members_of(owner: Array) -> Array:
    """List each group's coordinates, with `HUB` to fill the rows of the smaller ones."""
    order = np.argsort(owner, kind="stable")[np.count_nonzero(owner == HUB) :]
    sizes = np.bincount(owner[order])
    members = np.full((len(sizes), sizes.max()), HUB)
    members[np.arange(sizes.max()) < sizes[:, None]] = order
    return members


class Quadrature(Shared):
    """The groups of one posterior."""

    def __init__(self, posterior: Conditional, owner: Array):
        self.posterior, self.owner, self.hubs = posterior, owner, owner == HUB
        self.density, self.members = DensityByGroup(posterior, owner), members_of(owner)
        self.n_groups, self.width = self.members.shape
        self.present = self.members != HUB

    @property
    def point_cost(self) -> float:
        """Work for one point of every group."""
        return self.posterior.cost + _POINT_WORK * self.members.size

    def chunks(self, n_rows: int, n_points: int) -> Iterator[slice]:
        """Cut rows of the hubs into runs that are weighed at once."""
        size = max(1, _CHUNK_ELEMENTS // (n_points * (self.members.size + len(self.owner))))
        return (slice(start, start + size) for start in range(0, n_rows, size))

    def unit_shapes(self, x: Array) -> Shapes:
        """Return one row of round shapes about a point."""
        location = np.where(self.present, x[self.members], 0.0)[None]
        factor = np.tile(np.eye(self.width), (1, self.n_groups, 1, 1))
        return Shapes(location, factor, np.zeros_like(location))

    def place(self, hubs: Array, shapes: Shapes, logits: Array) -> tuple[Array, Array, Array]:
        """Return points in the model's coordinates and in standard ones, and their log density."""
        spend(_POINT_WORK * logits.size)
        standard, log_density = skew_logistic(logits, shapes.skew[:, None])
        standard *= self.present
        log_density -= np.log(np.diagonal(shapes.factor, 0, -2, -1))[:, None]
        if self.width == 1:
            offsets = standard * shapes.factor[:, None, :, 0]
        else:
            offsets = (standard.swapaxes(1, 2) @ shapes.factor.swapaxes(2, 3)).swapaxes(1, 2)
        x = np.empty((*logits.shape[:2], len(self.owner)))
        x[..., self.hubs] = hubs[:, None]
        x[..., self.members[self.present]] = (shapes.location[:, None] + offsets)[..., self.present]
        return x, standard, (log_density * self.present).sum(-1)

    def _is_worth_a_call_for_each_row(self, x: Array) -> bool:
        """What the hubs alone decide is then computed once for all the points."""
        return x.shape[1] * self.posterior.cost > _WORTH_A_CALL

    @np.errstate(all="ignore")
    def weigh(self, hubs: Array, shapes: Shapes, logits: Array) -> Points:
        """Evaluate every group at all its points."""
        x, standard, log_density = self.place(hubs, shapes, logits)
        if self._is_worth_a_call_for_each_row(x):
            columns = np.stack([self.density(points, self.density.only_hubs) for points in x])
        else:
            columns = self.density(np.concatenate(x)).reshape(*x.shape[:2], -1)
        log_weights = np.fmax(columns[..., :-1] - log_density, -np.inf)
        return Points(x, standard, log_weights, columns[:, 0, -1])

    def gradient(self, points: Points) -> Array:
        """Return the gradient of `Points.log_marginal`, by Fisher's identity."""
        shares = points.shares()
        # A point with no weight may have no gradient, so the group's best stands in for it.
        best = np.take_along_axis(points.x, shares.argmax(1)[:, None, self.owner], 1)
        x = np.where(shares[..., self.owner] > 1e-12, points.x, best)
        weights = np.concatenate([shares, np.full_like(shares[..., :1], 1 / shares.shape[1])], -1)
        rows = [self.density.hub_gradient(*row, self.density.only_hubs) for row in zip(x, weights)]
        return np.sum(rows, 1)[:, self.hubs]

    def _matched(self, shapes: Shapes, points: Points) -> tuple[Shapes, Array]:
        """Return shapes with the points' moments, and how much each row has changed.

        The spread is taken about the old mean, so that a lattice grows while it has far to go.
        """
        shares, standard = points.shares().swapaxes(1, 2), points.standard.swapaxes(1, 2)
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
        self, hubs: Array, start: Shapes, n_points: int, max_passes: int
    ) -> tuple[Shapes, Points]:
        """Match moments until they are steady. A row's result depends on that row alone.

        Also return the points of each row's last pass.
        """
        logits = shifted_logits(n_points, np.full((1, *self.members.shape), 0.5 / n_points))
        shapes, active = Shapes(*map(np.array, start)), np.arange(len(hubs))
        last = points = self.weigh(hubs, shapes, logits.repeat(len(hubs), 0))
        for n_passes in range(1, max_passes + 1):
            matched, change = self._matched(shapes.rows(active), points)
            for part, new in zip((*shapes, *last), (*matched, *points)):
                part[active] = new
            active = active[(change > _SETTLED) & (points.rest > -np.inf)]
            if not len(active) or n_passes == max_passes:
                break
            points = self.weigh(hubs[active], shapes.rows(active), logits.repeat(len(active), 0))
        return shapes, last
