"""Find the modes of a short vector index, such as several change points, by basin hopping."""

import numpy as np

from pymc_cc._fitting import Modes, hessian_cost, maximise
from pymc_cc._model import UNBOUNDED, Conditional, Index, Target
from pymc_cc._moves.dependent.mode_jumps import ModeJumps, heaviest_distinct
from pymc_cc._moves.kernel import Proposer, State
from pymc_cc._numerics import Array, Generator, StudentMixture

_MAX_ELEMENTS, _MAX_DIM = 32, 30  # beyond these, a few hundred climbs say little about the modes
_N_WALKERS, _FEWEST_WALKERS = 32, 6  # they climb in one batch; fewer than six would miss most modes
_N_HOPS = 10  # each redraws one element, which reaches every element of a short vector
_MAX_SWEEPS = 6  # a climb usually ends within three
_N_OFFSETS = 24  # geometric steps either way, so that near and far values are both tried
_WORK = 4e9  # operations on one element, a few seconds
_WIDER, _DF = 1.2, 8.0  # a mode's fit also serves the settings around it


def _random_values(index: Index, n: int, rng: Generator) -> Array:
    upper = np.where(index.upper < UNBOUNDED, index.upper, 2 * index.initial - index.lower + 4)
    m = rng.integers(index.lower, upper + 1, (n, index.size))
    return np.where(index.allows(m), m, index.initial)


def _possible(target: Target, m: Array, z: Array, otherwise: Array) -> Array:
    """Keep the rows that have a density; sort the others, in case they must be in order."""
    for rows in (np.sort(m, 1), m):
        rows = np.where(target.index.allows(rows).all(1)[:, None], rows, otherwise)
        otherwise = np.where((target.log_density(rows, z) > -np.inf)[:, None], rows, otherwise)
    return otherwise


def random_setting(target: Target, state: State, rng: Generator) -> Array:
    """Draw a possible setting from all over the support, or return the present one."""
    m = _possible(target, _random_values(target.index, 16, rng), state.z[None], state.m)
    return m[(m != state.m).any(1).argmax()]


class ModeProposer(Proposer):
    """Candidates from the Laplace fit at the nearest mode."""

    def __init__(self, target: Target, jumps: ModeJumps, factors: Array):
        self.target, self.jumps = target, jumps
        self._fits = [StudentMixture.single(z, _WIDER * f, _DF) for z, f in zip(jumps.z, factors)]

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        nearest = np.broadcast_to(self.jumps.nearest(m), n)
        candidates, log_density = np.empty((n, len(z))), np.empty(n)
        for position in np.unique(nearest):
            fit, rows = self._fits[position], nearest == position
            candidates[rows] = fit.sample(rng, rows.sum())
            log_density[rows] = fit.log_density(candidates[rows])
        return candidates, self.target.log_density(m, candidates) - log_density

    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        fit = self._fits[self.jumps.nearest(m[None])[0]]
        return float(self.target.log_density(m[None], z[None])[0] - fit.log_density(z[None])[0])


class _Climber:
    """Improves many settings at once: ``z`` by Newton's method, then each element in turn."""

    def __init__(self, target: Target, elements: Array):
        self.target, self.index, self.elements = target, target.index, elements
        self.offsets = []
        for count in self.index.counts[elements]:
            farthest = np.clip(count - 1, 1, 10**6)
            steps = np.unique(np.rint(np.geomspace(1, farthest, _N_OFFSETS)).astype(np.int64))
            self.offsets.append(np.concatenate([[0], steps, -steps]))

    def _given(self, m: Array) -> Conditional:
        space = self.target.space
        free = np.ones(space.dim, bool)
        return Conditional(self.target, m, free, ~free, space.initial)

    @property
    def cost(self) -> int:
        """Work for one climb of one setting, in operations on one element."""
        posterior = self._given(self.index.initial)
        newton = 4 * hessian_cost(posterior) if posterior.dim else 0
        return _MAX_SWEEPS // 2 * (newton + posterior.cost * sum(map(len, self.offsets)))

    def _sweep(self, m: Array, z: Array) -> Array:
        for element, offsets in zip(self.elements, self.offsets):
            rows = m[:, None].repeat(len(offsets), 1)
            rows[..., element] += offsets
            rows = np.where(self.index.allows(rows), rows, m[:, None])
            heights = self.target.log_density(
                rows.reshape(-1, m.shape[1]), z.repeat(len(offsets), 0)
            )
            m = rows[np.arange(len(m)), heights.reshape(len(m), -1).argmax(1)]
        return m

    def climb(self, m: Array, z: Array) -> tuple[Array, Modes]:
        """Return the settings at which the climbs end, and the fits of ``z`` there."""
        for _ in range(_MAX_SWEEPS):
            before, modes = m, maximise(self._given(m), z, 15)
            m, z = self._sweep(m, modes.location), modes.location
            if np.array_equal(m, before):
                break
        return before, modes


def _log_mass(modes: Modes) -> Array:
    return np.where(modes.converged, modes.log_mass, modes.height)


def find_modes(
    target: Target, elements: Array, state: State, rng: Generator
) -> ModeProposer | None:
    """Search over some elements, the others staying as in ``state``. None if it costs too much."""
    index = target.index
    if not 0 < len(elements) <= _MAX_ELEMENTS or target.space.dim > _MAX_DIM:
        return None
    climber = _Climber(target, elements)
    if (n := int(min(_WORK / (_N_HOPS * climber.cost), _N_WALKERS))) < _FEWEST_WALKERS:
        return None
    m, z, log_mass = np.tile(state.m, (n, 1)), np.tile(state.z, (n, 1)), np.full(n, -np.inf)
    changed = np.isin(np.arange(index.size), elements) & (np.arange(n) > 0)[:, None]
    ends, fits = [], []
    for _ in range(_N_HOPS):
        start = _possible(target, np.where(changed, _random_values(index, n, rng), m), z, m)
        end, modes = climber.climb(start, z)
        ends.append(end)
        fits.append(modes)
        better = _log_mass(modes) > log_mass
        m[better], z[better] = end[better], modes.location[better]
        log_mass[better] = _log_mass(modes)[better]
        changed = np.arange(index.size) == rng.choice(elements, (n, 1))
    m, modes = np.concatenate(ends), sum(fits[1:], fits[0])
    if not len(kept := heaviest_distinct(m, _log_mass(modes))):
        return None
    jumps = ModeJumps(index, m[kept], modes.location[kept], _log_mass(modes[kept]))
    return ModeProposer(target, jumps, modes.factor[kept])
