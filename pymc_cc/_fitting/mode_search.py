"""Look for every mode of a conditional posterior: a missed one leaves no trace in the weights."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from pymc_cc._fitting.derivatives import hessian_cost
from pymc_cc._fitting.laplace import Modes, maximise
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

MAX_MODES = 256  # covers the 120 labellings of five components, with room to spare
_NEGLIGIBLE = 14.0  # log mass below the best mode's
_WORK_PER_ROUND = 1.5e7  # operations on one element: some hundredths of a second
_MAX_COMPONENTS = 8  # a longer axis is not taken for the labels of a mixture
_N_SIFTINGS = 30  # rounds of prior draws: finds a sliver of a millionth


def draw_starts(posterior: Conditional, rng: np.random.Generator, n_starts: int) -> Array:
    """Return the initial point, points near it, plain prior draws and the best of many more."""
    target, initial = posterior.target, posterior.base[posterior.free]
    n_screened = int(np.clip(_WORK_PER_ROUND / posterior.cost, n_starts, 60 * n_starts))
    z = np.tile(posterior.base, (n_screened, 1))
    z[:, posterior.free] += rng.normal(size=(n_screened, posterior.dim))
    near = z[: max(n_starts // 4, 1), posterior.free]
    target.draw_prior(posterior.m, z, posterior.free & target.drawable, rng)
    prior = z[:, posterior.free]
    heights = posterior.log_density(prior)
    best = prior[np.argsort(-heights)[: max(n_starts // 3, 1)]]
    return np.concatenate([initial[None], near, best, prior[np.isfinite(heights)]])[:n_starts]


def rare_starts(posterior: Conditional, rng: np.random.Generator) -> Array:
    """Sift the prior for points with any density, when only a sliver of it has some."""
    target, starts = posterior.target, posterior.base[None, posterior.free]
    if target.graph.rules_out(target.index.values(posterior.m)):
        return starts
    n = int(np.clip(_WORK_PER_ROUND / (posterior.cost + target.space.dim), 1, 100_000))
    for _ in range(_N_SIFTINGS):
        z = np.tile(posterior.base, (n, 1))
        target.draw_prior(posterior.m, z, posterior.free & target.drawable, rng)
        if (possible := np.isfinite(posterior.log_density(z[:, posterior.free]))).any():
            return z[possible][:8, posterior.free]
    return starts


def distances(modes: Modes, points: Array) -> Array:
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
        left = left[distances(modes[kept[-1:]], modes.location[left]) > 0.5]
    return modes[np.array(kept, int)]


def _relabelled(posterior: Conditional, x: Array) -> Iterator[Array]:
    """Swap neighbouring labels in all the variables that have an axis of the same length."""
    target, space, z = posterior.target, posterior.space, posterior.embed(x)
    natural = target.to_natural(posterior.m, z, space.names_of(posterior.free))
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
            yield target.from_natural(posterior.m, z, swapped)[:, posterior.free]


def _mirrored(posterior: Conditional, x: Array) -> Iterator[Array]:
    """Change the sign of everything, and of one or two variables or coordinates at a time."""
    space = posterior.space
    groups = [space.mask_of([name])[posterior.free] for name in space.names_of(posterior.free)]
    if posterior.dim <= 8:
        groups += list(np.eye(posterior.dim, dtype=bool))
    masks = [
        np.ones(posterior.dim, bool),
        *groups,
        *(a | b for a, b in combinations(groups[:12], 2)),
    ]
    for mask in np.unique(masks, axis=0):
        yield np.where(mask, -x, x)


def _symmetric_copies(posterior: Conditional, modes: Modes) -> Modes:
    """Close the set of modes under the changes of label and sign that leave the density high."""
    frontier = modes
    while len(frontier) and len(modes) < MAX_MODES:
        images = [
            *_relabelled(posterior, frontier.location),
            *_mirrored(posterior, frontier.location),
        ]
        points, floor = np.concatenate(images), np.tile(frontier.height, len(images)) - _NEGLIGIBLE
        points = points[posterior.log_density(np.nan_to_num(points)) > floor]
        points = points[np.isfinite(points).all(1)]
        points = points[distances(modes, points) > 4 * posterior.dim][: 2 * MAX_MODES]
        if not len(points):
            break
        found = distinct(maximise(posterior, points))
        frontier = found[distances(modes, found.location) > 0.5]
        before, modes = modes.log_mass, distinct(modes + frontier)
        if len(modes) == len(before) and np.allclose(modes.log_mass, before):
            break
    return modes


def extend_modes(posterior: Conditional, modes: Modes, starts: Array) -> Modes:
    """Add the modes that these starts lead to, and their symmetric copies."""
    return _symmetric_copies(posterior, distinct(modes + maximise(posterior, starts)))


def find_modes(
    posterior: Conditional, rng: np.random.Generator, thorough: bool
) -> tuple[Modes, Modes]:
    """Return the distinct modes, and where all the climbs ended, converged or not."""
    n_starts = int(np.clip(_WORK_PER_ROUND / hessian_cost(posterior), 3, 32 if thorough else 8))
    ends = maximise(posterior, draw_starts(posterior, rng, n_starts))
    if thorough and not np.isfinite(ends.height).any():
        ends = maximise(posterior, rare_starts(posterior, rng))
    modes, known = _symmetric_copies(posterior, distinct(ends)), 1
    # Several local maxima, however light, are a sign of more. Go on while new ones turn up.
    rugged = np.ptp(ends.height[ends.converged]) > 0.5 if ends.converged.any() else False
    n_more = int(np.clip(4 * _WORK_PER_ROUND / hessian_cost(posterior), n_starts, 400))
    for _ in range(6 if thorough else 0):
        if (len(modes) <= known and not rugged) or len(modes) >= MAX_MODES:
            break
        known, rugged, starts = len(modes), False, draw_starts(posterior, rng, n_more)
        # Light modes lie in the prior's tails, so some starts are pushed outwards.
        starts[::2] += (
            rng.random((len(starts[::2]), 1)) * 1.5 * (starts[::2] - np.median(starts, 0))
        )
        ends += (more := maximise(posterior, starts))
        modes = _symmetric_copies(posterior, distinct(modes + more))
    return modes, ends
