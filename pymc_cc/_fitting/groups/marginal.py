"""The density of the hubs, with the groups integrated out by quadrature: what a climb works on."""

from collections.abc import Collection, Iterator

import numpy as np

from pymc_cc._fitting.groups.quadrature import Points, Quadrature
from pymc_cc._fitting.rough import RoughMarginal
from pymc_cc._numerics import Array

_FIRST_PASSES, _LATER_PASSES = 40, 5  # from round shapes; from those of a nearby point
_MAX_DIFFERENCED = 8  # hubs


class HubMarginal(RoughMarginal):
    """Each call starts from the shapes of the last call's highest row."""

    def __init__(self, quadrature: Quadrature, start: Array, n_points: int):
        super().__init__(
            quadrature.posterior, quadrature.hubs, 2 * n_points * quadrature.point_cost
        )
        self.quadrature, self.n_points = quadrature, n_points
        self.shapes = quadrature.unit_shapes(start)
        self.settle_at(start[quadrature.hubs])

    def settle_at(self, hubs: Array) -> None:
        """Find the groups at one point, from however far."""
        self.shapes, _ = self.quadrature.settle(
            hubs[None], self.shapes, self.n_points, _FIRST_PASSES
        )

    def _points(self, x: Array) -> Iterator[Points]:
        start, highest = self.shapes, -np.inf
        for rows in self.quadrature.chunks(len(x), self.n_points):
            starts = start.rows([0] * len(x[rows]))
            shapes, points = self.quadrature.settle(x[rows], starts, self.n_points, _LATER_PASSES)
            if (heights := points.log_marginal()).max() > highest:
                self.shapes, highest = shapes.rows([int(heights.argmax())]), heights.max()
            yield points

    def unchecked_log_density(self, x: Array, constant: Collection[str] = ()) -> Array:
        return np.concatenate([points.log_marginal() for points in self._points(x)])

    def is_differentiable(self, names: tuple[str, ...] | None = None) -> bool:
        return self.quadrature.density.has_gradient

    @property
    def has_gradient(self) -> bool:
        return self.dim > _MAX_DIFFERENCED and self.is_differentiable()

    def exact_gradient(
        self, x: Array, names: tuple[str, ...] | None = None, constant: Collection[str] = ()
    ) -> Array:
        return np.concatenate([self.quadrature.gradient(points) for points in self._points(x)])
