"""Adaptive importance sampling of many small, independent posteriors at once.

Each coordinate gets a logistic distribution, which is near normal with heavier tails. In each round
its mean and variance are matched to those of the last round's draws, under truncated weights.
"""

import numpy as np

from pymc_cc._fitting import NEGLIGIBLE
from pymc_cc._model import GroupedTarget
from pymc_cc._numerics import Array, Generator

_N_DRAWS = 48  # in each round; enough for two moments, and every draw costs a pass over the data
_N_ELITE = 6  # draws that count equally, however uneven the weights
_N_STARTS = 24  # prior draws that look for a further mode
_N_ROUNDS = 12  # each narrows a vague start severalfold
_MAX_COMPONENTS = 4  # modes of one group; each slows every draw


def draw_logistic(
    shape: tuple, location: Array, scale: Array, rng: Generator
) -> tuple[Array, Array]:
    """Return draws and their log densities."""
    below = rng.random(shape) + 2.0**-54
    above = (1 + 2.0**-52) - below
    return location + scale * np.log(below / above), np.log(below * above / scale)


def logistic_log_density(x: Array, location: Array, scale: Array) -> Array:
    """Evaluate each element."""
    distance = np.abs(x - location) / scale
    return -distance - np.log(scale * (1 + np.exp(-distance)) ** 2)


class _Fitter:
    """Works on all groups under one index value each."""

    def __init__(self, groups: GroupedTarget, m: Array, rng: Generator):
        self.target = groups.target
        self.groups, self.space, self.m, self.rng = groups, groups.target.space, m[None], rng

    def _prior_draws(self, n: int) -> Array:
        rows = self.space.initial + self.rng.standard_normal((n, self.space.dim))
        self.target.draw_prior(self.m, rows, self.target.drawable, self.rng)
        return rows

    def _moments(self, rows: Array, log_weights: Array) -> tuple[Array, Array, Array]:
        """Return each coordinate's weighted mean and variance, and whether its weights are even."""
        # Capping at the sixth largest keeps a few draws in play however uneven the weights.
        cap = np.partition(log_weights, -_N_ELITE, 0)[-_N_ELITE]
        weights = np.exp(np.minimum(log_weights - cap, 0))
        weights, even = weights / weights.sum(0), ~(log_weights.max(0) - cap > 1.0)
        weights, even = weights[:, self.groups.owner], even[self.groups.owner]
        mean = (weights * rows).sum(0)
        return mean, (weights * (rows - mean) ** 2).sum(0), even

    def narrow(self, location: Array, scale: Array, from_prior: bool) -> tuple[Array, Array]:
        """Match the moments of weighted draws, narrowing in rounds."""
        groups, n_settled = self.groups, np.zeros(self.space.dim)
        for attempt in range(_N_ROUNDS):
            if attempt == 0 and from_prior:
                rows = self._prior_draws(_N_DRAWS)
                log_weights = groups.log_density(self.m, rows, with_priors=False)
            else:
                shape = (_N_DRAWS, self.space.dim)
                rows, log_density = draw_logistic(shape, location, 1.5 * scale, self.rng)
                log_weights = groups.log_density(self.m, rows) - groups.sum_coordinates(log_density)
            mean, variance, even = self._moments(rows, log_weights)
            # While the weights are uneven, the mean is still moving, so the fit is kept wide.
            # Once they are even, the rounds are averaged.
            variance += np.where(even | (attempt == 0), 0.0, (mean - location) ** 2)
            rate = np.where(variance > 0, 1 / (n_settled + 1), 0.0)
            location = location + np.nan_to_num(rate * (mean - location))
            scale = np.sqrt((1 - rate) * scale**2 + rate * 0.4 * np.nan_to_num(variance))
            n_settled += even & (attempt > 0)
            if np.mean(n_settled < 3) < 0.001:
                break
        return location, scale

    def _beyond_a_valley(self, centres: Array) -> tuple[Array, Array]:
        """Find each group's highest start that a dip separates from every centre, if any is."""
        starts = self._prior_draws(_N_STARTS)
        starts += (starts - np.median(starts, 0)) * np.linspace(0, 1, _N_STARTS)[:, None]
        logps = self.groups.log_density(self.m, starts)
        for centre in centres:
            logps[~(self.groups.log_density(self.m, (starts + centre) / 2) < logps - 1)] = -np.inf
        best = np.take_along_axis(starts, logps.argmax(0)[None, self.groups.owner], 0)[0]
        return best, logps.max(0) > -np.inf

    def components(self, location: Array, scale: Array) -> list[tuple[Array, Array]]:
        """Fit the main mode, then further ones. A group that has no more repeats its first."""
        owner = self.groups.owner
        found = [self.narrow(location, scale, bool(self.target.drawable.all()))]
        while len(found) < _MAX_COMPONENTS:
            centres = np.array([centre for centre, _ in found])
            start, apart = self._beyond_a_valley(centres)
            if not apart.any():
                break
            gap = np.abs(start - centres).min(0) / 16 + 1e-300
            start, gap = np.where(apart[owner], [start, gap], found[0])
            other = self.narrow(start, gap, False)
            logps = self.groups.log_density(self.m, np.vstack([centres, other[0]]))
            apart &= logps[-1] > logps[:-1].max(0) - NEGLIGIBLE
            if not apart.any():
                break
            found.append(tuple(np.where(apart[owner], other, found[0])))
        return found


@np.errstate(all="ignore")
def fit_groups(
    groups: GroupedTarget, values: Array, location: Array, scale: Array, rng: Generator
) -> tuple[Array, Array]:
    """Improve a fit by index value; return locations and scales by component and index value."""
    found = [_Fitter(groups, m, rng).components(*fit) for m, *fit in zip(values, location, scale)]
    width = max(map(len, found))
    table = np.array([[fits[i % len(fits)] for fits in found] for i in range(width)])
    return table[:, :, 0].copy(), table[:, :, 1].copy()
