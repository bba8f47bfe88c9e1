"""The pseudo-prior of the groups given the hubs: drawing from it, and weighing its draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from pymc_cc._fitting.groups.quadrature import Quadrature, Shapes
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._model import HUB, Conditional
from pymc_cc._numerics import Array, Generator, logits_of, pick_columns, shifted_logits

MAX_PASSES = 12  # from the trend's guess, a lattice seldom needs three


@dataclass(frozen=True, eq=False)
class Groups:
    """A candidate takes one point of each group's shifted lattice, by weight.

    Its weight is the product of the groups' mean weights. A state gets its weight from the
    lattices that pass through it.
    """

    owner: Array
    """The group of each coordinate."""
    shapes: Trend
    n_points: int
    always_settles: bool
    """Whether lattices are moved from the trend's guess at all hubs, or only at distant ones."""
    quadrature: Quadrature | None = None
    """The tie to a model."""

    family = "groups one at a time"

    def bound_to(self, posterior: Conditional | None) -> "Groups":
        """Return a copy that works on another model's density, or on none."""
        quadrature = None if posterior is None else Quadrature(posterior, self.owner)
        return replace(self, quadrature=quadrature)

    @property
    def _rule(self) -> Quadrature:
        assert self.quadrature is not None
        return self.quadrature

    @property
    def posterior(self) -> Conditional:
        return self._rule.posterior

    @property
    def hubs(self) -> Array:
        return self.owner == HUB

    @property
    def cost(self) -> float:
        """Work for one candidate."""
        return self.n_points * self._rule.point_cost * (3.5 if self.always_settles else 1.3)

    def guess(self, hubs: Array) -> Shapes:
        """Return the shapes that the trend predicts."""
        return Shapes.from_columns(self.shapes(hubs), *self._rule.members.shape)

    def _shapes(self, hubs: Array) -> Iterator[tuple[slice, Shapes]]:
        for rows in self._rule.chunks(len(hubs), self.n_points):
            shapes = self.guess(hubs[rows])
            if (far := self.shapes.is_beyond(hubs[rows]) | self.always_settles).any():
                start = shapes.rows(far)
                settled, _ = self._rule.settle(hubs[rows][far], start, self.n_points, MAX_PASSES)
                for part, new in zip(shapes, settled):
                    part[far] = new
            yield rows, shapes

    def _logits_at(self, x: Array, shapes: Shapes) -> Array:
        offsets = np.where(self._rule.present, x[:, self._rule.members] - shapes.location, 0.0)
        return logits_of(np.linalg.solve(shapes.factor, offsets[..., None])[..., 0], shapes.skew)

    @np.errstate(all="ignore")
    def draw(self, hubs: Array, rng: Generator) -> tuple[Array, Array]:
        """Complete each row with one draw. Also return its density given the hubs."""
        x, log_density = np.empty((len(hubs), len(self.owner))), np.empty(len(hubs))
        for rows, shapes in self._shapes(hubs):
            logits = rng.logistic(size=shapes.skew.shape)[:, None]
            points, _, by_group = self._rule.place(hubs[rows], shapes, logits)
            x[rows], log_density[rows] = points[:, 0], by_group.sum((1, 2))
        return x, log_density

    @np.errstate(all="ignore")
    def log_density(self, x: Array) -> Array:
        """Evaluate the density that `draw` returns."""
        hubs, log_density = x[:, self.hubs], np.empty(len(x))
        for rows, shapes in self._shapes(hubs):
            logits = self._logits_at(x[rows], shapes)[:, None]
            log_density[rows] = self._rule.place(hubs[rows], shapes, logits)[2].sum((1, 2))
        return log_density

    @np.errstate(all="ignore")
    def candidates(self, hubs: Array, rng: Generator) -> tuple[Array, Array]:
        """Return a candidate for each row, with a weight that estimates the hubs' density."""
        x, log_weights = np.empty((len(hubs), len(self.owner))), np.empty(len(hubs))
        for rows, shapes in self._shapes(hubs):
            logits = shifted_logits(self.n_points, rng.random(shapes.skew.shape))
            points = self._rule.weigh(hubs[rows], shapes, logits)
            by_point = points.log_weights.swapaxes(0, 1).reshape(self.n_points, -1)
            chosen = pick_columns(by_point, rng).reshape(len(logits), 1, -1)
            x[rows] = np.take_along_axis(points.x, chosen[..., self.owner], 1)[:, 0]
            log_weights[rows] = points.log_marginal()
        return x, log_weights

    @np.errstate(all="ignore")
    def log_weights(self, x: Array, rng: Generator) -> Array:
        """Weigh states as if each had been the chosen points of a candidate."""
        hubs, log_weights = x[:, self.hubs], np.empty(len(x))
        for rows, shapes in self._shapes(hubs):
            own = self._logits_at(x[rows], shapes)
            logits = shifted_logits(self.n_points, expit(own))
            logits[:, 0] = own
            log_weights[rows] = self._rule.weigh(hubs[rows], shapes, logits).log_marginal()
        return log_weights
