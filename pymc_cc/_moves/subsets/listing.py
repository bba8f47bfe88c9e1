"""List the configurations around the modes of an index, and fit a pseudo-prior to each."""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting import Modes, maximise
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.neighbourhoods import window
from pymc_cc._moves.subsets.proposals import FLATTENING, ListProposal
from pymc_cc._moves.subsets.table import FitTable
from pymc_cc._numerics import SECOND, Array, Budget, Generator, log_sum_exp

_MAX_SETTINGS = 30_000  # a few megabytes
_WORK = 5 * SECOND
_N_WINDOWS = 200  # in the first round; later ones have more as the list grows
_COMPLETE = 0.002  # share of the mass; the search ends after three rounds that add less
_MAX_GAIN = 0.03  # the same, when the budget ends; with more, the list is far from complete


def _fit(target: Target, m: Array, starts: Array) -> tuple[Array, Modes]:
    """Optimise under each configuration, from the better of its own start and the model's."""
    free, initial = np.ones(target.space.dim, bool), target.space.initial
    better = target.log_density(m, starts) > target.log_density(m, initial[None])
    starts = np.where(better[:, None], starts, initial)
    modes = maximise(Conditional(target, m, free, ~free, initial), starts, 20)
    possible = np.isfinite(modes.log_mass)
    return m[possible], modes[possible]


def _new_neighbours(
    target: Target, m: Array, rows: Array, tried: set[bytes], rng: Generator
) -> list[tuple[Array, int]]:
    """Return the untried configurations in random windows through some rows, each with its row."""
    index, found = target.index, []
    for row in rows:
        for member in window(index, m[row], int(rng.integers(index.size)), rng):
            if member.tobytes() not in tried and len(tried) < _MAX_SETTINGS:
                tried.add(member.tobytes())
                found.append((member, row))
    return found


def list_settings(
    target: Target, m: Array, z: Array, rng: Generator, report: Callable[[], None]
) -> tuple[FitTable, ListProposal] | None:
    """Grow the list from some rows, along windows. None if it cannot be made nearly whole."""
    gained = [1.0]
    m, modes = _fit(target, m, z)
    tried = {setting.tobytes() for setting in m}
    with Budget(_WORK, report):
        while len(m) and len(tried) < _MAX_SETTINGS and max(gained[-3:]) > _COMPLETE:
            # Every other round picks by flattened masses, so that the search crosses valleys.
            probabilities = softmax(modes.log_mass * (FLATTENING if len(gained) % 2 else 1.0))
            rows = rng.choice(len(m), _N_WINDOWS + len(m) // 20, p=probabilities)
            before = log_sum_exp(modes.log_mass)
            if new := _new_neighbours(target, m, rows, tried, rng):
                settings, parents = map(np.array, zip(*new))
                more_m, more_modes = _fit(target, settings, modes.location[parents])
                m, modes = np.vstack([m, more_m]), modes + more_modes
            gained.append(float(-np.expm1(before - log_sum_exp(modes.log_mass))))
    if max(gained[-2:]) > _MAX_GAIN:
        return None
    order = np.argsort(-modes.log_mass)
    table = FitTable.of(m[order], modes[order])
    return table, ListProposal(table, modes.log_mass[order])
