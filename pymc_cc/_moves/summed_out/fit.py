"""A pseudo-prior for the shared variables: a Student-t at each mode of their marginal density."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_cc._fitting import (
    Bench,
    Fit,
    Modes,
    draw_starts,
    extend_modes,
    find_modes,
    hessian_cost,
    mixture_of,
    refine_mixture,
)
from pymc_cc._model import Marginal
from pymc_cc._numerics import Generator, StudentMixture, log_sum_exp

_LIGHT = 9.0  # log mass below the best mode's; each mode that is kept slows every draw
_MAX_SPLIT_MODES = 6  # a thorough refit splits every component twice
_CHEAP_HESSIAN = 1e5  # operations; with these the full search takes about a second
_WORK_PER_ROUND = 2e7  # operations for one Hessian at each start
_N_ROUNDS = 3


def _search(marginal: Marginal, rng: Generator, thorough: bool) -> Modes:
    """Stop when new modes add little mass: a mixture has endless light ones, on single points."""
    cost = hessian_cost(marginal)
    modes, _ = find_modes(marginal, rng, thorough and cost <= _CHEAP_HESSIAN)
    for _ in range(_N_ROUNDS if thorough and cost > _CHEAP_HESSIAN else 0):
        starts = draw_starts(marginal, rng, int(np.clip(_WORK_PER_ROUND / cost, 4, 64)))
        before, modes = modes, extend_modes(marginal, modes, starts)
        if len(before) and log_sum_exp(modes.log_mass) < log_sum_exp(before.log_mass) + 0.01:
            break
    return modes


def fit_marginal(
    marginal: Marginal, rng: Generator, thorough: bool, report: Callable[[], None]
) -> Fit:
    """Search for modes and refine, but go no further: where that is not enough, gradients are."""
    if not marginal.dim:
        return Fit(StudentMixture.single(np.zeros(0), np.eye(0), 3.0))
    modes = _search(marginal, rng, thorough)
    if len(modes):
        modes = modes[modes.log_mass > modes.log_mass[0] - _LIGHT]
        start = mixture_of(modes)
    else:
        start = StudentMixture.single(marginal.base, np.eye(marginal.dim), 3.0)
    bench = Bench(marginal, rng, thorough and len(modes) <= _MAX_SPLIT_MODES, report)
    return replace(refine_mixture(bench, start).fit, n_modes=len(modes))
