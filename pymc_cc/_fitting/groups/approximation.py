"""The pseudo-prior of the groups given the hyperparameters: drawing from it, and weighing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from pymc_cc._fitting.groups.both_sides import BothSides
from pymc_cc._fitting.groups.quadrature import Points, Quadrature, Shapes
from pymc_cc._fitting.trend import Trend
from pymc_cc._model import NO_GROUP, Conditional
from pymc_cc._numerics import Array, Generator, pick_columns, shifted_logits

MAX_PASSES = 12  # from the trend's guess, a lattice seldom needs three


@dataclass(frozen=True, eq=False)
class Groups:
    """A candidate takes one of each group's points, by weight.

    Its weight is the product of the groups' mean weights. A state gets its weight from sets of
    points that pass through it.
    """

    owner: Array
    """The group of each coordinate."""
    shapes: Trend
    """Of the lattices that are fitted to the groups' posteriors."""
    n_points: int
    always_settles: bool
    """Whether lattices are moved from the trend's guess in every row, or only in distant ones."""
    likelihood_shapes: Trend | None = None
    """If given, as many points come from these and from the prior."""
    quadrature: Quadrature | None = None
    """The tie to a model."""

    family = "groups one at a time"

    def bound_to(self, posterior: Conditional | None) -> "Groups":
        """Return a copy that works on another model's density, or on none."""
        if posterior is None:
            return replace(self, quadrature=None)
        rule = Quadrature(posterior, self.owner)
        sides = self.likelihood_shapes if rule.priors.can_be_drawn else None
        return replace(self, likelihood_shapes=sides, quadrature=rule)

    @property
    def rule(self) -> Quadrature:
        assert self.quadrature is not None
        return self.quadrature

    @property
    def posterior(self) -> Conditional:
        return self.rule.posterior

    @property
    def is_hyper(self) -> Array:
        return self.owner == NO_GROUP

    @property
    def cost(self) -> float:
        """Work for one candidate."""
        rule = self.rule
        is_plain = self.likelihood_shapes is None
        weighing = rule.point_cost if is_plain else BothSides.point_cost(rule, rule.priors)
        return self.n_points * (weighing + rule.point_cost * (2.5 if self.always_settles else 0.5))

    def shapes_from(self, trend: Trend, hyper: Array) -> Shapes:
        """Return the shapes that a trend predicts."""
        return Shapes.from_columns(trend(hyper), *self.rule.members.shape)

    def settled_shapes(self, hyper: Array) -> Iterator[tuple[Array, Shapes]]:
        """Yield the shapes of the lattices for some rows at a time, the distant rows apart."""
        is_far = self.shapes.is_beyond(hyper)
        for rows, settles in ((~is_far, self.always_settles), (is_far, True)):
            rows = np.flatnonzero(rows)
            for chunk in self.rule.chunks(len(rows), self.n_points):
                part = hyper[rows[chunk]]
                shapes = self.shapes_from(self.shapes, part)
                if settles:
                    shapes, _ = self.rule.settle(part, shapes, self.n_points, MAX_PASSES)
                yield rows[chunk], shapes

    @np.errstate(all="ignore")
    def draw(self, hyper: Array, rng: Generator) -> tuple[Array, Array]:
        """Complete each row with one draw from the fits to the posterior, and give its density."""
        x, log_density = np.empty((len(hyper), len(self.owner))), np.empty(len(hyper))
        for rows, shapes in self.settled_shapes(hyper):
            logits = rng.logistic(size=shapes.skew.shape)[:, None]
            values, _, by_group = self.rule.place(shapes, logits)
            x[rows] = self.rule.assemble(hyper[rows], values)[:, 0]
            log_density[rows] = by_group.sum((1, 2))
        return x, log_density

    @np.errstate(all="ignore")
    def log_density(self, x: Array) -> Array:
        """Evaluate the density that `draw` returns."""
        log_density = np.empty(len(x))
        for rows, shapes in self.settled_shapes(x[:, self.is_hyper]):
            by_group = self.rule.log_density(shapes, x[rows][:, None][..., self.rule.members])
            log_density[rows] = by_group.sum((1, 2))
        return log_density

    def points(
        self, hyper: Array, shapes: Shapes, rng: Generator, state: Array | None = None
    ) -> Points:
        """Weigh fresh points of every group, or points that include a state's."""
        rule = self.rule
        # Where the trend says nothing, the prior still does.
        is_far = rule.priors.can_be_drawn and self.shapes.is_beyond(hyper).all()
        if (trend := self.likelihood_shapes) is not None or is_far:
            lattices = shapes, shapes if trend is None else self.shapes_from(trend, hyper)
            return BothSides(rule, rule.priors, lattices, self.n_points).points(hyper, rng, state)
        if state is None:
            logits = shifted_logits(self.n_points, rng.random(shapes.skew.shape))
        else:
            own = rule.logits_at(shapes, state[:, None, rule.members])[:, 0]
            logits = shifted_logits(self.n_points, expit(own))
            logits[:, 0] = own
        return rule.weigh(hyper, shapes, logits)[0]

    @np.errstate(all="ignore")
    def candidates(self, hyper: Array, rng: Generator) -> tuple[Array, Array]:
        """Return a candidate for each row, with a weight that estimates that row's density."""
        x, log_weights = np.empty((len(hyper), len(self.owner))), np.empty(len(hyper))
        for rows, shapes in self.settled_shapes(hyper):
            points = self.points(hyper[rows], shapes, rng)
            n_rows, n_points, _ = points.x.shape
            by_point = points.log_weights.swapaxes(0, 1).reshape(n_points, -1)
            chosen = pick_columns(by_point, rng).reshape(n_rows, 1, -1)
            x[rows] = np.take_along_axis(points.x, chosen[..., self.owner], 1)[:, 0]
            log_weights[rows] = points.log_marginal()
        return x, log_weights

    @np.errstate(all="ignore")
    def log_weights(self, x: Array, rng: Generator) -> Array:
        """Weigh states as if each had been the chosen points of a candidate."""
        hyper, log_weights = x[:, self.is_hyper], np.empty(len(x))
        for rows, shapes in self.settled_shapes(hyper):
            log_weights[rows] = self.points(hyper[rows], shapes, rng, x[rows]).log_marginal()
        return log_weights
