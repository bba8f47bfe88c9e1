"""Find good subsets before sampling: by forward selection, and by pruning large ones."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from pymc_cc._fitting import NEGLIGIBLE
from pymc_cc._model import Target
from pymc_cc._moves.kernel import State
from pymc_cc._moves.selection.column_map import ColumnMap, Subset
from pymc_cc._moves.selection.expansion import ExpansionPoint, Visit
from pymc_cc._moves.selection.hyperparameters import REACH, Hyperparameters, find_hyperparameters
from pymc_cc._moves.selection.proposals import Mode, make_proposals
from pymc_cc._moves.selection.surrogate import Candidate, Surrogate
from pymc_cc._moves.selection.walk import HyperMoves, walk
from pymc_cc._numerics import Array, Generator

_MAX_STEPS = 60  # a subset grows by half at each, and Newton's method takes some in between
_STEP_LENGTHS = 0.5 ** np.arange(12)  # a count model's first step can be far too long
_HYPER_STEPS = (1.0, 0.1, 0.01)  # far at first, then as finely as many observations ask
_N_HYPER_MOVES = 30  # at each of those; enough to cross a table
_N_STARTS, _LARGEST_START = 24, 100  # pruning costs the cube of the indicators in a start
_MAX_PASSES = 10  # over the indicators; pruning seldom needs more than four
_MAX_MODES = 16  # the exchanges between them grow as their square


def _moved_hypers(surrogate: Surrogate, z: Array, subset: Subset, rng: Generator) -> Array:
    """Return ``z`` with the hyperparameters where the surrogate puts them."""
    z, places = z.copy(), surrogate.hypers.places
    proposals, hypers = make_proposals(surrogate.column_map, subset.bits * 1.0, []), z[places]
    for step in _HYPER_STEPS if len(places) else ():
        moves = HyperMoves.of(1.0, np.full(len(places), step))
        uniforms = rng.random((_N_HYPER_MOVES * len(places), 4))
        walk(surrogate.walker(z), proposals, subset.bits, subset.columns, hypers, moves, uniforms)
    z[places] = np.clip(hypers, z[places] - REACH, z[places] + REACH)
    return z


def newton_step(surrogate: Surrogate, state: State, subset: Subset, z: Array) -> State:
    """Go to a subset and the scalars of ``z``, with coefficients on the way to the surrogate's."""
    column_map, before = surrogate.column_map, surrogate.column_map.subset_of(state)
    start, end = z.copy(), z.copy()
    start[column_map.places[subset.active & ~before.active]] = 0.0
    surrogate.unwhiten(end, subset.columns, np.zeros(len(subset.columns)))
    m, rows = column_map.setting(subset.bits), start + np.outer(_STEP_LENGTHS, end - start)
    logps = surrogate.target.log_density(m[None], rows, column_map.left_out(subset)[None])
    return State(m, rows[logps.argmax()].copy()) if logps.max() > -np.inf else state


def forward_selection(
    target: Target,
    column_map: ColumnMap,
    state: State,
    move_scalars: Callable[[Surrogate, State], None],
    rng: Generator,
) -> tuple[State, Array]:
    """Add predictors greedily. Return the last state, and the inclusion probabilities there.

    The subset grows gradually, since an expansion made far from the data overrates every predictor.
    """
    hypers: Hyperparameters | None = None
    everyone, probabilities = np.arange(target.index.size), np.zeros(target.index.size)
    n_calm = 0
    for _ in range(_MAX_STEPS):
        subset, values = column_map.subset_of(state), target.values(state.m[None], state.z[None])
        visits = [Visit.to(state, target, column_map)]
        point = ExpansionPoint.around(column_map, values, visits, subset.columns)
        if (
            hypers is None
            or (abs(state.z[hypers.places] - hypers.tables.centres) > REACH - 1).any()
        ):
            hypers = find_hyperparameters(target, point, state)
        surrogate, z = Surrogate(target, point, hypers), state.z
        residuals, _ = surrogate.whiten(z, subset.columns)
        if residuals @ residuals < 4 * (len(residuals) + 1):  # the coefficients have settled
            z = _moved_hypers(surrogate, z, subset, rng)
            gains = surrogate.gains(z, subset, everyone)
            probabilities = expit(np.where(subset.bits, -gains, gains))
            best = np.argsort(-gains)[: 2 + subset.bits.sum() // 2]
            bits, _ = surrogate.flip(z, subset, best, 0.0)
            n_calm = n_calm + 1 if np.array_equal(bits, subset.bits) else 0
            subset = column_map.subset(bits)
        state = newton_step(surrogate, state, subset, z)
        move_scalars(surrogate, state)
        if n_calm == 2:
            break
    return state, probabilities


def rival_subsets(
    surrogate: Surrogate, state: State, probabilities: Array, rng: Generator
) -> list[Mode]:
    """Prune large subsets in random orders, which ends at each set of rival predictors."""
    column_map, z, own = surrogate.column_map, state.z, surrogate.column_map.subset_of(state)
    pool = np.argsort(-np.maximum(probabilities, own.bits))[
        : max(4 * _LARGEST_START, own.bits.sum())
    ]
    empty, ends = column_map.subset(np.zeros_like(own.bits)), {}
    for start in range(_N_STARTS):
        subset = own
        if start > 0:
            size = min(len(pool), _LARGEST_START) // (1 if start % 3 else 2)
            chosen = rng.choice(pool, size, replace=False)
            subset = column_map.subset(surrogate.flip(z, empty, chosen, -np.inf)[0])
        for _ in range(_MAX_PASSES):
            bits, gains = surrogate.flip(z, subset, rng.permutation(pool), 0.0)
            if gains.max() <= 0:
                break
            subset = column_map.subset(bits)
        ends[subset.bits.tobytes()] = subset
    modes = []
    for subset in ends.values():
        centre = z.copy()
        log_peak = surrogate.unwhiten(centre, subset.columns, np.zeros(len(subset.columns)))
        *_, (logp,) = surrogate.complete([Candidate(subset, centre, 0.0)], rng)
        modes.append(Mode(subset.bits, logp - log_peak))
    modes.sort(key=lambda mode: -mode.log_mass)
    return [x for x in modes[:_MAX_MODES] if x.log_mass > modes[0].log_mass - NEGLIGIBLE]
