"""Search for the likely settings of an index, and fit a pseudo-prior to each."""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting import Modes, hessian_cost, maximise
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.neighbourhoods import window
from pymc_cc._numerics import Array, Generator, Shared, log_sum_exp, student_log_density

_MAX_SETTINGS = 30_000  # a few megabytes
_WORK = 3e8  # operations for one Hessian at every setting; a few seconds in all
_N_WINDOWS = 200  # in the first round; later ones have more as the list grows
_COMPLETE = 0.002  # share of the mass; the search ends after three rounds that add less
_HEAT = 0.3  # power of the masses by which the search picks, so that it crosses valleys


class ListedSettings(Shared):
    """Settings with a rough posterior, and a Student-t pseudo-prior for each."""

    def __init__(self, m: Array, modes: Modes):
        self.m, self.location, self.factor = m, modes.location, modes.factor
        self.position = {row.tobytes(): i for i, row in enumerate(m)}
        self._heaviest = int(modes.log_mass.argmax())
        self._dim = self.location.shape[1]
        self._df = 4.0 + self._dim  # a short segment's posterior is as skew as its prior
        # The flattened share makes up for masses that Laplace's method has underrated.
        chances = 0.9 * softmax(modes.log_mass) + 0.1 * softmax(_HEAT * modes.log_mass)
        self._cumulative, self.log_chances = chances.cumsum(), np.log(chances + 1e-300)
        self._log_scale = modes.log_mass - modes.height

    def row_for(self, m: Array) -> int:
        """Return a setting's position or, if it is not listed, that of the most likely one."""
        return self.position.get(m.tobytes(), self._heaviest)

    def draw_rows(self, n: int, rng: Generator) -> Array:
        """Draw positions in the list."""
        return np.searchsorted(self._cumulative[:-1], rng.random(n))

    def draw_z(self, rows: Array, rng: Generator) -> tuple[Array, Array]:
        """Draw from the pseudo-priors at some positions; also return the log densities."""
        noise = rng.standard_normal((len(rows), self._dim))
        noise *= np.sqrt(self._df / rng.chisquare(self._df, (len(rows), 1)))
        z = self.location[rows] + np.einsum("nij,nj->ni", self.factor[rows], noise)
        log_density = student_log_density((noise**2).sum(1), self._df, self._dim)
        return z, log_density - self._log_scale[rows]

    def log_density(self, row: int, z: Array) -> float:
        """Evaluate the pseudo-prior at one position."""
        noise = np.linalg.solve(self.factor[row], z - self.location[row])
        return float(student_log_density(noise @ noise, self._df, self._dim) - self._log_scale[row])


def _fit(target: Target, m: Array, starts: Array) -> tuple[Array, Modes]:
    """Climb under each setting, from the better of its own start and the model's."""
    free, initial = np.ones(target.space.dim, bool), target.space.initial
    better = target.log_density(m, starts) > target.log_density(m, initial[None])
    starts = np.where(better[:, None], starts, initial)
    modes = maximise(Conditional(target, m, free, ~free, initial), starts, 20)
    possible = np.isfinite(modes.log_mass)
    return m[possible], modes[possible]


def list_settings(
    target: Target, rng: Generator, report: Callable[[], None]
) -> tuple[ListedSettings, float] | None:
    """Grow the list along windows through its members. Also return the last round's share of it.

    There is no list if nothing near the initial setting is possible.
    """
    index, initial = target.index, target.space.initial
    free = np.ones(len(initial), bool)
    cost = hessian_cost(Conditional(target, index.initial, free, ~free, initial))
    most, tried = min(_MAX_SETTINGS, _WORK / cost), set()
    m, modes = _fit(target, index.initial[None], initial[None])
    if not len(m):
        return None
    tried.add(m[0].tobytes())
    gained = [1.0]
    while len(tried) < most and max(gained[-3:]) > _COMPLETE:
        new, starts, heat = [], [], _HEAT if len(gained) % 2 else 1.0
        for row in rng.choice(len(m), _N_WINDOWS + len(m) // 20, p=softmax(heat * modes.log_mass)):
            for member in window(index, m[row], int(rng.integers(index.size)), rng):
                if member.tobytes() not in tried and len(tried) < most:
                    tried.add(member.tobytes())
                    new.append(member)
                    starts.append(modes.location[row])
        before = log_sum_exp(modes.log_mass)
        if new:
            more_m, more_modes = _fit(target, np.array(new), np.array(starts))
            m, modes = np.vstack([m, more_m]), modes + more_modes
        gained.append(float(-np.expm1(before - log_sum_exp(modes.log_mass))))
        report()
    return ListedSettings(m, modes), max(gained[-2:])
