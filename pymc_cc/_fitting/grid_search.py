"""Grid search along a coordinate that has very many narrow modes, as in a search for a period.

An optimiser from random starts meets only a few of them, and the highest may be the narrowest. So
lay a grid along that coordinate, as fine as the modes found, and fit the others at each point.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter1d
from scipy.special import softmax

from pymc_cc._fitting.derivatives import axis_offsets, central_differences
from pymc_cc._fitting.laplace import Modes
from pymc_cc._fitting.mode_search import ModeSearch, distances
from pymc_cc._numerics import Array, StudentMixture

_MANY_PLACES = 8  # distinct ones along a coordinate; the components of a mixture give fewer
_FAR_APART = 100  # the span of those places, in widths of a mode
_MAX_COMBED = 3  # with more, the posterior is rugged everywhere and no grid helps
_SPACING = 1.2  # in widths of a mode, so that several points fall on each
_WORK = 6e9  # operations on one element
_MAX_POINTS = 2_000_000  # bounds the memory
_N_NEWTON_STEPS = 2  # one is exact for amplitudes; a phase needs another
_N_OPTIMISED, _N_KEPT = 300, 200  # peaks of the grid; modes that get a component of their own
_N_SLICES = 24  # enough to follow a prior that spans decades
_CHUNK_ELEMENTS = 2**20  # bounds the memory of one call


class GridModes(NamedTuple):
    """What combing found."""

    modes: Modes
    background: StudentMixture | None
    """Covers the modes too light to be kept. Its weights sum to their share of the mass."""
    doubt: str | None


class _GridPoints(NamedTuple):
    """Points of a grid, with the other coordinates at their best."""

    x: Array
    logp: Array
    log_cell: Array
    is_peak: Array


def _widths(modes: Modes) -> Array:
    return np.linalg.norm(modes.factor, axis=2)


def rugged_coordinates(peaks: Modes) -> list[int]:
    """Return the few coordinates, if any, along which many separate modes were found."""
    found = []
    for column in range(peaks.location.shape[1] if len(peaks) else 0):
        order = np.argsort(peaks.location[:, column])
        places, widths = peaks.location[order, column], _widths(peaks)[order, column]
        n_places = 1 + np.count_nonzero(np.diff(places) > 2 * (widths[1:] + widths[:-1]))
        # With a costly density there are few optimisations, and then most must end apart.
        enough = np.clip(0.6 * len(peaks), _MANY_PLACES / 2, _MANY_PLACES)
        if n_places >= enough and np.ptp(places) > _FAR_APART * np.quantile(widths, 0.3):
            found.append(column)
    return found if len(found) <= _MAX_COMBED else []


class _Grid:
    def __init__(self, search: ModeSearch, peaks: Modes):
        self.posterior, self.peaks = search.posterior, peaks
        posterior, z = self.posterior, np.tile(self.posterior.base, (4000, 1))
        target = posterior.target
        target.draw_prior(posterior.m, z, posterior.free & target.drawable, search.rng)
        self._prior_range = np.quantile(z[:, posterior.free], [0.0005, 0.9995], 0)
        per_point = 2 * (_N_NEWTON_STEPS * 2 * posterior.dim + 1) * posterior.cost
        self.affordable = int(min(_WORK / per_point, _MAX_POINTS))

    def ruler(self, column: int) -> tuple[Array, Array]:
        """Return places along a coordinate, and how many grid points lie below each."""
        order = np.argsort(self.peaks.location[:, column])
        places, widths = self.peaks.location[order, column], _widths(self.peaks)[order, column]
        ends = (
            min(places[0], self._prior_range[0, column]),
            max(places[-1], self._prior_range[1, column]),
        )
        fine = np.union1d(places, np.linspace(*ends, 500))
        spacing = _SPACING * np.exp(np.interp(fine, places, minimum_filter1d(np.log(widths), 5)))
        return fine, np.append(0, np.cumsum(np.diff(fine) / np.minimum(spacing[1:], spacing[:-1])))

    def n_points(self, columns: list[int]) -> float:
        return math.prod(self.ruler(column)[1][-1] for column in columns)

    def _others_covariance(self, others: Array) -> Array:
        """Return a typical covariance of the other coordinates, given those on the grid."""
        inverse = np.linalg.inv(self.peaks.factor)
        precision = (inverse.swapaxes(1, 2) @ inverse)[:, others][:, :, others]
        middle = np.argsort(np.linalg.slogdet(precision)[1])[len(precision) // 4 :]
        return np.linalg.inv(precision[middle[: 1 + len(middle) // 2]].mean(0))

    @np.errstate(all="ignore")
    def _profile(self, x: Array, others: Array, covariance: Array) -> tuple[Array, Array]:
        """Take Newton steps in the other coordinates, keeping each only where it leads uphill."""
        log_density, steps = self.posterior.log_density, 0.1 * np.sqrt(np.diag(covariance))
        offsets = np.zeros((2 * len(others) + 1, x.shape[1]))
        offsets[:, others] = axis_offsets(len(others)) * steps
        logp = log_density(x)
        for _ in range(_N_NEWTON_STEPS if len(others) else 0):
            around = log_density((x[:, None] + offsets).reshape(-1, x.shape[1]))
            slope = np.nan_to_num(central_differences(around.reshape(len(x), -1))[0] / steps)
            trial = x.copy()
            trial[:, others] += slope @ covariance
            better = (new := log_density(trial)) > logp
            x[better], logp[better] = trial[better], new[better]
        return x, logp

    def points(self, columns: list[int], best: Array) -> tuple[_GridPoints, Array]:
        """Evaluate a grid, coarser than it should be if need be. Also return the others' spread."""
        thinning = max(1.0, self.n_points(columns) / self.affordable) ** (1 / len(columns))
        axes = []
        for places, counts in map(self.ruler, columns):
            n = max(int(counts[-1] / thinning), 3)
            axes.append(np.interp(np.linspace(0, counts[-1], n), counts, places))
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        log_cell = sum(np.meshgrid(*(np.log(np.gradient(axis)) for axis in axes), indexing="ij"))
        others = np.setdiff1d(np.arange(len(best)), columns)
        covariance, points = self._others_covariance(others), grid.reshape(-1, len(columns))
        x, logp = np.tile(best, (len(points), 1)), np.full(len(points), -np.inf)
        n_parts = 1 + x.size * 2 * len(best) // _CHUNK_ELEMENTS
        for start in (best, np.median(self.peaks.location, 0)):
            for rows in np.array_split(np.arange(len(points)), n_parts):
                trial = np.tile(start, (len(rows), 1))
                trial[:, columns] = points[rows]
                trial, new = self._profile(trial, others, covariance)
                better = new >= logp[rows]
                x[rows[better]], logp[rows[better]] = trial[better], new[better]
        shaped = logp.reshape(grid.shape[:-1])
        is_peak = (shaped == maximum_filter(shaped, 3)) & (shaped > -np.inf)
        spread = np.zeros((len(best), len(best)))
        spread[np.ix_(others, others)] = covariance
        return _GridPoints(x, logp, np.ravel(log_cell), is_peak.ravel()), spread


def _background(on_grid: _GridPoints, spread: Array, modes: Modes) -> StudentMixture | None:
    """Cut the grid's mass away from the kept modes into slices, and give each a component."""
    mass = softmax(on_grid.logp + on_grid.log_cell)
    heaviest = np.argsort(-mass)[: 20 * len(modes)]
    mass[heaviest[distances(modes, on_grid.x[heaviest]) < 9]] = 0.0
    if (share := mass.sum()) < 1e-3:
        return None
    slices = np.minimum(np.cumsum(mass) / share * _N_SLICES, _N_SLICES - 1).astype(int)
    parts = []
    for rows in (np.flatnonzero((slices == i) & (mass > 0)) for i in range(_N_SLICES)):
        if len(rows):
            weights = mass[rows] / mass[rows].sum()
            offsets = on_grid.x[rows] - (centre := weights @ on_grid.x[rows])
            floor = np.diag(np.median(_widths(modes), 0) ** 2) / 4
            root = np.linalg.cholesky((offsets.T * weights) @ offsets + spread + floor)
            parts.append(StudentMixture.single(centre, root, 6.0) * mass[rows].sum())
    return sum(parts[1:], parts[0]) * (min(share, 0.9) / share)


def search_grid(search: ModeSearch) -> GridModes | None:
    """Add the modes that a grid finds, if the local maxima met so far call for one."""
    modes, peaks = search.modes, search.ends[search.ends.converged]
    if search.has_labels or not (columns := rugged_coordinates(peaks)):
        return None
    grid, posterior, n_searched = _Grid(search, peaks), search.posterior, 0.0
    # The modes found may be narrower than those met before, and call for a finer grid.
    for _ in range(3):
        if (n_wanted := grid.n_points(columns)) < 1.5 * n_searched:
            break
        n_searched, is_affordable = n_wanted, n_wanted <= grid.affordable
        for gridded in [columns] if is_affordable else [[column] for column in columns]:
            on_grid, spread = grid.points(gridded, modes.location[0])
            highest = np.argsort(-np.where(on_grid.is_peak, on_grid.logp, -np.inf))
            starts = on_grid.x[highest[: min(_N_OPTIMISED, on_grid.is_peak.sum())]]
            search.optimise_from(starts)
            modes = search.modes
            grid.peaks += modes
    modes, doubt = modes[np.arange(min(len(modes), _N_KEPT))], None
    if not is_affordable:
        names = posterior.names_at(columns)
        doubt = (
            f"{names} has so many narrow modes that a search for the highest would take "
            f"{n_searched:.0e} points, and {grid.affordable:.0e} can be afforded"
        )
    return GridModes(modes, _background(on_grid, spread, modes), doubt)
