"""Look for every mode of a conditional posterior: a missed one leaves no trace in the weights."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from pymc_cc._fitting.derivatives import hessian_cost
from pymc_cc._fitting.laplace import Modes, maximise
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

MAX_MODES = 256
_NEGLIGIBLE = 14.0  # log mass below the best mode's
_WORK_PER_ROUND = 1.5e7
_MAX_COMPONENTS = 8
_N_COMBINGS = 30


def draw_starts(target: Conditional, rng: np.random.Generator, n_starts: int) -> Array:
    """Return the initial point, points near it, plain prior draws and the best of many more."""
    space, initial = target.space, target.base[target.free]
    n_screened = int(np.clip(_WORK_PER_ROUND / target.cost, n_starts, 60 * n_starts))
    z = np.tile(target.base, (n_screened, 1))
    z[:, target.free] += rng.normal(size=(n_screened, target.dim))
    near = z[: max(n_starts // 4, 1), target.free]
    space.draw_prior(target.m, z, target.free & space.drawable, rng)
    prior = z[:, target.free]
    heights = target.log_density(prior)
    best = prior[np.argsort(-heights)[: max(n_starts // 3, 1)]]
    return np.concatenate([initial[None], near, best, prior[np.isfinite(heights)]])[:n_starts]


def _rare_starts(target: Conditional, rng: np.random.Generator) -> Array:
    """Comb the prior for a point with any density, when the data allow only a sliver of it."""
    space, starts = target.space, target.base[None, target.free]
    if space.graph.rules_out(space.index.values(target.m)):
        return starts
    n = int(np.clip(_WORK_PER_ROUND / (target.cost + space.dim), 1, 100_000))
    for _ in range(_N_COMBINGS):
        z = np.tile(target.base, (n, 1))
        space.draw_prior(target.m, z, target.free & space.drawable, rng)
        if (possible := np.isfinite(target.log_density(z[:, target.free]))).any():
            return z[possible][:8, target.free]
    return starts


def _distances(modes: Modes, points: Array) -> Array:
    """Squared distance of each point from the nearest mode, in that mode's own metric."""
    offsets = points.T[None] - modes.location[:, :, None]
    with np.errstate(over="ignore"):
        return (np.linalg.solve(modes.factor, offsets) ** 2).sum(1).min(0, initial=np.inf)


def distinct(modes: Modes) -> Modes:
    """Keep one copy of each true mode that holds some mass, the heaviest first."""
    modes = modes[modes.converged]
    left = np.argsort(-modes.log_mass)
    left = left[modes.log_mass[left] > modes.log_mass.max(initial=-np.inf) - _NEGLIGIBLE]
    kept: list[int] = []
    while len(left) and len(kept) < MAX_MODES:
        kept.append(left[0])
        left = left[_distances(modes[kept[-1:]], modes.location[left]) > 0.5]
    return modes[np.array(kept, int)]


def _relabelled(target: Conditional, x: Array) -> Iterator[Array]:
    """Swap neighbouring labels in all the variables that have an axis of the same length."""
    space, z = target.space, target.embed(x)
    natural = space.to_natural(target.m, z, space.names_of(target.free))
    lengths = {n for value in natural.values() for n in value.shape[1:] if 1 < n <= _MAX_COMPONENTS}
    for length in sorted(lengths):
        for label in range(length - 1):
            order = np.arange(length)
            order[[label, label + 1]] = label + 1, label
            swapped = {
                name: value.take(order, value.shape.index(length, 1))
                for name, value in natural.items()
                if length in value.shape[1:]
            }
            yield space.from_natural(target.m, z, swapped)[:, target.free]


def _mirrored(target: Conditional, x: Array) -> Iterator[Array]:
    """Change the sign of everything, and of one or two variables or coordinates at a time."""
    space = target.space
    groups = [space.mask_of([name])[target.free] for name in space.names_of(target.free)]
    if target.dim <= 8:
        groups += list(np.eye(target.dim, dtype=bool))
    masks = [np.ones(target.dim, bool), *groups, *(a | b for a, b in combinations(groups[:12], 2))]
    for mask in np.unique(masks, axis=0):
        yield np.where(mask, -x, x)


def _symmetric_copies(target: Conditional, modes: Modes) -> Modes:
    """Close the set of modes under the changes of label and sign that leave the density high."""
    frontier = modes
    while len(frontier) and len(modes) < MAX_MODES:
        images = [*_relabelled(target, frontier.location), *_mirrored(target, frontier.location)]
        points, floor = np.concatenate(images), np.tile(frontier.height, len(images)) - _NEGLIGIBLE
        points = points[target.log_density(np.nan_to_num(points)) > floor]
        points = points[np.isfinite(points).all(1)]
        points = points[_distances(modes, points) > 4 * target.dim][: 2 * MAX_MODES]
        if not len(points):
            break
        found = distinct(maximise(target, points))
        frontier = found[_distances(modes, found.location) > 0.5]
        before, modes = modes.log_mass, distinct(modes + frontier)
        if len(modes) == len(before) and np.allclose(modes.log_mass, before):
            break
    return modes


def extend_modes(target: Conditional, modes: Modes, starts: Array) -> Modes:
    """Add the modes that these starts lead to, and their symmetric copies."""
    return _symmetric_copies(target, distinct(modes + maximise(target, starts)))


def find_modes(
    target: Conditional, rng: np.random.Generator, thorough: bool
) -> tuple[Modes, Modes]:
    """Return the distinct modes, and where the first round of climbs ended, converged or not."""
    n_starts = int(np.clip(_WORK_PER_ROUND / hessian_cost(target), 3, 32 if thorough else 8))
    ends = maximise(target, draw_starts(target, rng, n_starts))
    if thorough and not np.isfinite(ends.height).any():
        ends = maximise(target, _rare_starts(target, rng))
    modes, known = _symmetric_copies(target, distinct(ends)), 1
    # Several local maxima, however light, are a sign of more. Go on while new ones turn up.
    rugged = np.ptp(ends.height[ends.converged]) > 0.5 if ends.converged.any() else False
    n_more = int(np.clip(4 * _WORK_PER_ROUND / hessian_cost(target), n_starts, 400))
    for _ in range(6 if thorough else 0):
        if (len(modes) <= known and not rugged) or len(modes) >= MAX_MODES:
            break
        known, rugged, starts = len(modes), False, draw_starts(target, rng, n_more)
        # Light modes lie in the prior's tails, so some starts are pushed outwards.
        starts[::2] += (
            rng.random((len(starts[::2]), 1)) * 1.5 * (starts[::2] - np.median(starts, 0))
        )
        modes = extend_modes(target, modes, starts)
    return modes, ends
