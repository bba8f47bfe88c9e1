"""Draw each group from its prior and from its likelihood too, and weigh by the mixture.

The prior follows a funnel, a spike or a kink with no fitting. A fit to the likelihood alone finds
an outlier's own mode. The weights are Veach and Guibas's balance heuristic.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_cc._fitting.groups.quadrature import Points, Quadrature, Shapes
from pymc_cc._model import GroupPriors
from pymc_cc._numerics import Array, Generator, pick_columns, shifted_logits, spend

_THINNING = 6  # prior draws for each that is kept; they are sorted, so the kept are evenly spread
_SORTING_WORK = 20  # operations on one element
_GUARD_WIDTH = 30.0  # spreads of the posterior, or units


class LikelihoodQuadrature(Quadrature):
    """The groups' likelihoods, under a wide Student t in case the data leave one flat."""

    def __init__(self, rule: Quadrature, priors: GroupPriors, posterior_shapes: Shapes):
        vars(self).update(vars(rule))
        self.priors = priors
        spread = np.maximum(np.linalg.norm(posterior_shapes.factor, axis=-1), 1.0)
        width = _GUARD_WIDTH * np.where(self.present, spread, 1 / _GUARD_WIDTH)
        factor = width[..., None] * np.eye(self.width)
        self.guard = Shapes(posterior_shapes.location, factor, np.zeros_like(width))

    def log_densities(self, x: Array) -> Array:
        columns = super().log_densities(x)
        log_guard = self.log_density(self.guard, x[..., self.members])
        columns[..., :-1] += log_guard - self.by_row(self.priors.log_density, x)
        return np.where(columns < np.inf, columns, -np.inf)


class BothSides(NamedTuple):
    """Three proposals for each group, which each give ``n_points``."""

    rule: Quadrature
    priors: GroupPriors
    lattices: tuple[Shapes, Shapes]
    """The fits to the posterior and to the likelihood."""
    n_points: int

    @staticmethod
    def point_cost(rule: Quadrature, priors: GroupPriors) -> float:
        """Work for one point of every group from each of the proposals."""
        drawing = _THINNING * 2 * _SORTING_WORK * rule.members.size
        return 3 * (rule.point_cost + rule.placing_cost + priors.cost) + drawing

    def log_proposals(self, x: Array) -> Array:
        """Return the log densities by proposal, row, point and group."""
        rule, priors = self.rule, self.priors
        fitted = [rule.log_density(shapes, x[..., rule.members]) for shapes in self.lattices]
        of_prior = rule.by_row(priors.log_density, x)
        return np.fmax([*fitted, np.where(self._is_lost(x), -np.inf, of_prior)], -np.inf)

    def _is_lost(self, x: Array) -> Array:
        return self.priors.is_lost(np.concatenate(x)).reshape(*x.shape[:2], -1)

    def _from_the_prior(self, x: Array, is_held: Array, rng: Generator) -> Array:
        """Take a systematic sample of sorted draws. Where a state is held, it is one of them."""
        rule, n_rows = self.rule, len(x)
        draws = self.priors.draw(x.repeat(_THINNING * self.n_points, 0), rng)
        spend(_SORTING_WORK * draws.size)
        draws = draws.reshape(n_rows, -1, x.shape[1])[..., rule.members]
        draws[:, 0][is_held] = x[:, rule.members][is_held]
        order = draws[..., 0].argsort(1)
        offset = np.where(is_held, order.argmin(1), rng.integers(_THINNING, size=is_held.shape))
        ranks = offset[:, None] % _THINNING + _THINNING * np.arange(self.n_points)[:, None]
        return np.take_along_axis(draws, np.take_along_axis(order, ranks, 1)[..., None], 1)

    def points(self, hyper: Array, rng: Generator, state: Array | None = None) -> Points:
        """Weigh fresh points. A ``state`` replaces one of a proposal that might have drawn it."""
        rule, shape = self.rule, self.lattices[0].location.shape
        source = np.full(shape[:2], -1)
        if state is None:
            state = rule.assemble(hyper, self.lattices[0].location[:, None])[:, 0]
        else:
            source = pick_columns(self.log_proposals(state[:, None]).reshape(3, -1), rng)
            source = source.reshape(shape[:2])
        parts = []
        for number, shapes in enumerate(self.lattices):
            own = rule.logits_at(shapes, state[:, None, rule.members])[:, 0]
            is_held = (source == number)[..., None]
            logits = shifted_logits(self.n_points, np.where(is_held, expit(own), rng.random(shape)))
            logits[:, 0] = np.where(is_held, own, logits[:, 0])
            parts.append(rule.place(shapes, logits)[0])
        x = rule.assemble(hyper, np.hstack([*parts, self._from_the_prior(state, source == 2, rng)]))
        columns, proposals = rule.log_densities(x), self.log_proposals(x)
        log_weights = columns[..., :-1] - np.logaddexp.reduce(proposals) + np.log(3)
        # A draw to which its own proposal gives no density is lost.
        from_prior = slice(2 * self.n_points, None)
        log_weights[:, from_prior][proposals[2, :, from_prior] == -np.inf] = -np.inf
        return Points(x, np.fmax(log_weights, -np.inf), columns[:, 0, -1])
