"""Basin hopping (Wales and Doye, 1997), to find the modes of a short vector index.

Each walker redraws one element, optimises by coordinate ascent, and keeps the result if Laplace's
estimate of its mass is higher than before.
"""

from collections.abc import Callable

import numpy as np

from pymc_cc._fitting import NEGLIGIBLE, Modes, hessian_cost, maximise
from pymc_cc._model import UNBOUNDED, Conditional, Index, Target
from pymc_cc._moves.kernel import State
from pymc_cc._numerics import Array, Generator

_MAX_ELEMENTS, _MAX_DIM = 32, 30  # beyond these, a few hundred starts would miss most modes
_N_WALKERS, _FEWEST_WALKERS = 32, 6  # optimised in one batch; fewer than six would miss most modes
_N_HOPS = 10  # each redraws one element, which reaches every element of a short vector
_MAX_SWEEPS = 6  # coordinate ascent usually ends within three
_N_OFFSETS = 24  # geometric steps either way, so that near and far values are both tried
_WORK = 3e9  # operations on one element, a few seconds
PLAUSIBLE = 5.0
"""Log mass below the best mode's. A lighter mode holds under 1%, so no chain starts in it."""


def _random_values(index: Index, n: int, rng: Generator) -> Array:
    upper = np.where(index.upper < UNBOUNDED, index.upper, 2 * index.initial - index.lower + 4)
    m = rng.integers(index.lower, upper + 1, (n, index.size))
    return np.where(index.allows(m), m, index.initial)


def _redraw(index: Index, m: Array, marked: Array, rng: Generator) -> Array:
    """Give the marked elements random values. In a total, redraw the cuts between the parts."""
    new = np.where(marked, _random_values(index, len(m), rng), m)
    for elements in index.sharing_a_total:
        parts = elements[index.signs[elements] > 0]
        cuts = m[:, parts].cumsum(1)
        total = cuts[:, -1:] if len(parts) == len(elements) else new[:, elements[-1:]]
        anywhere = rng.integers(total + 1, size=cuts.shape)
        cuts = np.where(marked[:, parts], anywhere, np.minimum(cuts, total))
        cuts[:, -1:] = total
        new[:, parts] = np.diff(np.sort(cuts, 1), prepend=0)
    return new


def _possible(target: Target, m: Array, z: Array, otherwise: Array) -> Array:
    """Keep the rows that have a density; sort the others, in case they must be in order."""
    for rows in (np.sort(m, 1), m):
        rows = np.where(target.index.allows(rows).all(1)[:, None], rows, otherwise)
        otherwise = np.where((target.log_density(rows, z) > -np.inf)[:, None], rows, otherwise)
    return otherwise


def random_setting(target: Target, state: State, rng: Generator) -> Array:
    """Draw a possible configuration from all over the support, or return the present one."""
    m = np.tile(state.m, (16, 1))
    m = _possible(target, _redraw(target.index, m, np.ones(m.shape, bool), rng), state.z[None], m)
    return m[(m != state.m).any(1).argmax()]


class _CoordinateAscent:
    """Improves many configurations at once: ``z`` by Newton's method, then each element in turn."""

    def __init__(self, target: Target):
        self.target, self.index = target, target.index
        self.offsets = []
        for count in self.index.counts:
            farthest = np.clip(count - 1, 1, 10**6)
            steps = np.unique(np.rint(np.geomspace(1, farthest, _N_OFFSETS)).astype(np.int64))
            self.offsets.append(np.concatenate([[0], steps, -steps]))

    def _given(self, m: Array) -> Conditional:
        space = self.target.space
        free = np.ones(space.dim, bool)
        return Conditional(self.target, m, free, ~free, space.initial)

    @property
    def cost(self) -> int:
        """Work to optimise from one start, in operations on one element."""
        posterior = self._given(self.index.initial)
        newton = 4 * hessian_cost(posterior) if posterior.dim else 0
        return _MAX_SWEEPS // 2 * (newton + posterior.cost * sum(map(len, self.offsets)))

    def _direction(self, element: int) -> Array:
        """Raise an element by one. If it shares a total, the next part makes up the difference."""
        index = self.index
        direction = (np.arange(index.size) == element).astype(np.int64)
        if len(others := index.sharing_a_total_with(element)):
            partner = others[(others > element).argmax()]
            direction[partner] = -index.signs[[element, partner]].prod()
        return direction

    def _sweep(self, m: Array, z: Array) -> Array:
        for element, offsets in enumerate(self.offsets):
            rows = m[:, None].repeat(len(offsets), 1)
            rows += offsets[:, None] * self._direction(element)
            rows = np.where(self.index.allows(rows).all(2, keepdims=True), rows, m[:, None])
            logps = self.target.log_density(rows.reshape(-1, m.shape[1]), z.repeat(len(offsets), 0))
            m = rows[np.arange(len(m)), logps.reshape(len(m), -1).argmax(1)]
        return m

    def optimise(self, m: Array, z: Array) -> tuple[Array, Modes]:
        """Return the configurations at which the ascents end, and the fits of ``z`` there."""
        for _ in range(_MAX_SWEEPS):
            before, modes = m, maximise(self._given(m), z, 15)
            m, z = self._sweep(m, modes.location), modes.location
            if np.array_equal(m, before):
                break
        return before, modes


def rough_log_mass(modes: Modes) -> Array:
    """Return Laplace's estimate, or the log density where the optimiser has not converged."""
    return np.where(modes.converged, modes.log_mass, modes.logp)


def _heaviest_distinct(m: Array, log_mass: Array) -> Array:
    """Return one position for each configuration that holds some mass, heaviest first."""
    order = np.argsort(-log_mass, kind="stable")
    order = order[log_mass[order] > log_mass.max() - NEGLIGIBLE]
    return order[np.sort(np.unique(m[order], axis=0, return_index=True)[1])]


def find_index_modes(
    target: Target, state: State, rng: Generator, report: Callable[[], None] = lambda: None
) -> tuple[Array, Modes] | None:
    """Return the modes, heaviest first, each with a fit of ``z``. None if that costs too much.

    The search starts from a state and from random configurations.
    """
    index = target.index
    if index.size > _MAX_ELEMENTS or target.space.dim > _MAX_DIM:
        return None
    ascent = _CoordinateAscent(target)
    if (n := int(min(_WORK / (_N_HOPS * ascent.cost), _N_WALKERS))) < _FEWEST_WALKERS:
        return None
    m, z, log_mass = np.tile(state.m, (n, 1)), np.tile(state.z, (n, 1)), np.full(n, -np.inf)
    redrawn = np.ones(m.shape, bool)
    redrawn[0] = False
    ends, fits = [], []
    for _ in range(_N_HOPS):
        start = _possible(target, _redraw(index, m, redrawn, rng), z, m)
        end, modes = ascent.optimise(start, z)
        ends.append(end)
        fits.append(modes)
        is_better = (rough_log_mass(modes) > log_mass)[:, None]
        m, z = np.where(is_better, end, m), np.where(is_better, modes.location, z)
        log_mass = np.fmax(log_mass, rough_log_mass(modes))
        redrawn = np.arange(index.size) == rng.integers(index.size, size=(n, 1))
        report()
    m, modes = np.concatenate(ends), sum(fits[1:], fits[0])
    if not len(kept := _heaviest_distinct(m, rough_log_mass(modes))):
        return None
    return m[kept], modes[kept]
