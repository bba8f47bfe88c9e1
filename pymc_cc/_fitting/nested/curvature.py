"""The curvature of the effects' log density: its negative Hessian, from differences of gradients.

All matrices are in units of ``scale``, which is roughly each effect's conditional deviation.
"""

import numpy as np

from pymc_cc._fitting.nested.effects import Effects
from pymc_cc._numerics import Array, Arrow, ArrowFactor, Shared, spend

_FEWEST_COLOURS = 16  # with fewer, a table saves too little
_CHEAP = 3e6  # operations on one element, below which every curvature is measured
_MAX_ENTRIES, _TABLE_MEMORY = 24, 4e7  # matrices; numbers
_TOLERANCE = 0.1  # squared error in standard units; half of it is added to the weights' variance
_CHUNK_ELEMENTS = 2**21  # bounds the memory of one call


def products(
    effects: Effects, scale: Array, hubs: Array, point: Array, slope: Array, directions: Array
) -> Array:
    """Multiply the curvature at each row of ``point`` by each direction."""
    moved = point[:, None] + effects.step * scale * directions
    return (slope[:, None] - effects.gradient(hubs, moved)) * (scale / effects.step)


def measure(effects: Effects, scale: Array, hubs: Array, point: Array, slope: Array) -> Arrow:
    """Take one gradient for each dense column, and one for each colour of the band."""
    layout = effects.layout
    n, n_shared = layout.n_banded, layout.n_band_colours
    colour = np.concatenate([np.arange(n) % max(n_shared, 1), n_shared + np.arange(layout.n_dense)])
    n_parts = 1 + len(hubs) * layout.n_colours * layout.size // _CHUNK_ELEMENTS
    parts = np.array_split(np.arange(layout.n_colours), min(n_parts, layout.n_colours))
    columns = np.hstack(
        [products(effects, scale, hubs, point, slope, colour == part[:, None]) for part in parts]
    )
    band = np.zeros((len(hubs), layout.bandwidth + 1, n))
    for k in range(layout.bandwidth + 1):
        band[:, k, : n - k] = columns[:, colour[: n - k], np.arange(k, n)]
    return Arrow(band, columns[:, n_shared:])


class CurvatureTable(Shared):
    """Curvatures measured during the fit, of which any other is nearly a linear combination.

    For a Gaussian likelihood that is exact, since each variance multiplies a fixed matrix. One
    gradient gives the product with a fixed probe, and least squares on it gives the combination.
    """

    def __init__(self, entries: Arrow, typical: ArrowFactor):
        """Errors are judged in the standard units of the ``typical`` curvature."""
        self.entries, self.typical = entries, typical
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, entries.diagonal().shape[1]))
        self.probe = self.typical.colour(signs)
        self._products = self.typical.solve(entries.times(self.probe[0]))
        self._regression = np.linalg.pinv(self._products, rcond=1e-7)

    def extended(self, new: Arrow, capacity: int, typical: ArrowFactor) -> "CurvatureTable":
        """Add an entry, and drop the oldest if there is no room."""
        band = np.concatenate([self.entries.band, new.band])[-capacity:]
        dense = np.concatenate([self.entries.dense, new.dense])[-capacity:]
        return CurvatureTable(Arrow(band, dense), typical)

    def combination(self, probed: Array) -> tuple[Arrow, Array]:
        """Return the matrices that best give these products with the probe, and their misfit."""
        probed = self.typical.solve(np.nan_to_num(probed, posinf=0, neginf=0))
        weights = probed @ self._regression
        misfit = ((probed - weights @ self._products) ** 2).sum(1)
        band, dense = (np.tensordot(weights, x, 1) for x in (self.entries.band, self.entries.dense))
        return Arrow(band, dense), misfit


def _capacity(effects: Effects) -> int:
    """Return how many entries a table should keep; none if measuring each curvature is as good."""
    layout = effects.layout
    is_cheap = layout.n_colours * effects.gradient_cost < _CHEAP
    if is_cheap or layout.n_colours < _FEWEST_COLOURS or not layout.hubs.any():
        return 0
    affordable = max(int(_TABLE_MEMORY // layout.n_entries), 4)
    # With few entries beside the effects, a good fit to the probe cannot be chance.
    return min(_MAX_ENTRIES, layout.size // 8, affordable)


class Curvature:
    """Gives the curvature at any point: measured, or from a table where that is much cheaper.

    While ``n_to_learn`` is positive, a point that the table fits badly is measured and added to it.
    At zero, the result is a fixed function of the point, as a pseudo-prior must be.
    """

    def __init__(self, effects: Effects, scale: Array):
        self.effects, self.scale = effects, scale
        self.capacity = _capacity(effects)
        self.table: CurvatureTable | None = None
        self.n_to_learn = 0

    @property
    def cost(self) -> float:
        """Work for one curvature and its factor, in operations on one element."""
        layout, gradient_cost = self.effects.layout, self.effects.gradient_cost
        if not self.capacity:
            return layout.n_colours * gradient_cost + layout.factor_cost
        return gradient_cost + self.capacity * layout.n_entries / 4 + layout.factor_cost

    def _learn(self, hubs: Array, point: Array, slope: Array, is_typical: bool = False) -> None:
        self.n_to_learn -= 1
        new = measure(self.effects, self.scale, hubs, point, slope)
        if not (np.isfinite(new.band).all() and np.isfinite(new.dense).all()):
            return
        if self.table is None:
            self.table = CurvatureTable(new, ArrowFactor.of(new))
        else:
            typical = ArrowFactor.of(new) if is_typical else self.table.typical
            self.table = self.table.extended(new, self.capacity, typical)

    @np.errstate(all="ignore")
    def centre_on(self, hubs: Array, point: Array) -> None:
        """Take one point as typical from now on."""
        if self.capacity:
            slope = self.effects.gradient(hubs[None], point[None, None])[:, 0]
            self._learn(hubs[None], point[None], slope, is_typical=True)

    def __call__(self, hubs: Array, point: Array, slope: Array) -> Arrow:
        spend(len(hubs) * self.effects.layout.factor_cost)
        if self.capacity and self.table is None and self.n_to_learn > 0:
            self._learn(hubs[:1], point[:1], slope[:1])
        while self.table is not None:
            probed = products(self.effects, self.scale, hubs, point, slope, self.table.probe)
            matrices, misfit = self.table.combination(probed[:, 0])
            poor = [int(np.nan_to_num(misfit).argmax())]
            if self.n_to_learn <= 0 or not misfit[poor[0]] > _TOLERANCE:
                return matrices
            self._learn(hubs[poor], point[poor], slope[poor])
        return measure(self.effects, self.scale, hubs, point, slope)
