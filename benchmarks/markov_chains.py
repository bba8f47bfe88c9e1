"""Markov chains in plain NumPy, with exact answers and a speed that can be turned down at will.

Each function makes many runs at once, and returns them with the exact probabilities.
"""

from itertools import product

import numpy as np
import xarray as xr
from scipy import special

CHAINS, DRAWS, TUNE = 2, 1000, 500
Runs = tuple[list[xr.DataTree], np.ndarray]


def _runs(draws: list[np.ndarray], chances: list[np.ndarray] | None = None) -> list[xr.DataTree]:
    """Pack arrays with axes run, chain and element, one for each draw, as our steps would."""
    m = np.stack(draws, 2)
    switched = (
        (m[:, :, TUNE:] != m[:, :, TUNE - 1 : -1]).reshape(len(m), CHAINS, DRAWS, -1).mean(-1)
    )
    dims = ("chain", "draw", "element")[: m.ndim - 1]
    recorded = None if chances is None else np.stack(chances[TUNE:], 2).astype(np.float32)
    runs = []
    for i in range(len(m)):
        statistics = {
            "cc_m_switched": (dims[:2], switched[i]),
            "cc_m_moved": (dims[:2], np.ones_like(switched[i])),
        }
        if recorded is not None:
            statistics["cc_m_chance_1"] = (dims, recorded[i])
        groups = {"posterior": {"m": (dims, m[i, :, TUNE:])}, "sample_stats": statistics}
        runs.append(xr.DataTree.from_dict({k: xr.Dataset(x) for k, x in groups.items()}))
    return runs


def sticky(n_runs: int, time: float) -> Runs:
    """Forty independent indicators, from 0.002 to 0.998, with one autocorrelation time."""
    rng, exact = np.random.default_rng(1), special.expit(np.linspace(-6.2, 6.2, 40))
    shape = (n_runs, CHAINS, len(exact))
    draws = [rng.random(shape) < exact]
    for _ in range(TUNE + DRAWS - 1):
        renewed = rng.random(shape) < 2 / (time + 1)
        draws.append(np.where(renewed, rng.random(shape) < exact, draws[-1]))
    return _runs(draws), exact


def hidden_switch(n_runs: int, time: float) -> Runs:
    """Forty quick indicators that a slow unrecorded switch pushes up or down by only 0.05.

    As many go up as go down, so neither one element nor their sum shows much of it.
    """
    rng, push = np.random.default_rng(2), np.tile([0.05, -0.05], 20)
    side, draws = rng.choice([-1, 1], (n_runs, CHAINS, 1)), []
    for _ in range(TUNE + DRAWS):
        renewed = rng.random(side.shape) < 2 / (time + 1)
        side = np.where(renewed, rng.choice([-1, 1], side.shape), side)
        draws.append(rng.random((n_runs, CHAINS, 40)) < 0.5 + side * push)
    return _runs(draws), np.full(40, 0.5)


def coupled(n_runs: int, coupling: float, conditionals: bool = False) -> Runs:
    """Gibbs updates of a path of 14 hidden states whose neighbours tend to agree."""
    rng, field = np.random.default_rng(3), np.repeat([-2.0, 0.3, 2.5], [4, 5, 5])
    paths = np.array(list(product((0, 1), repeat=len(field))))
    agreements = (paths[:, 1:] == paths[:, :-1]).sum(1)
    exact = special.softmax(paths @ field + coupling * agreements) @ paths

    state = rng.random((n_runs, CHAINS, len(field))) < 0.5
    draws, chances = [], []
    for _ in range(TUNE + DRAWS):
        state, chance = state.copy(), np.empty(state.shape)
        for half in (slice(0, None, 2), slice(1, None, 2)):
            spins = np.pad(2 * state - 1, [(0, 0), (0, 0), (1, 1)])
            log_odds = field + coupling * (spins[..., :-2] + spins[..., 2:])
            chance[..., half] = special.expit(log_odds[..., half])
            state[..., half] = rng.random(state[..., half].shape) < chance[..., half]
        draws.append(state)
        chances.append(chance)
    return _runs(draws, chances if conditionals else None), exact


def random_walk(n_runs: int, reach: int) -> Runs:
    """Metropolis steps of a limited reach over 100 values, whose posterior has two humps."""
    rng, values = np.random.default_rng(4), np.arange(100)
    exact = np.exp(-0.5 * ((values - 35) / 6) ** 2) + 0.4 * np.exp(-0.5 * ((values - 62) / 5) ** 2)
    exact /= exact.sum()
    draws = [rng.integers(100, size=(n_runs, CHAINS))]
    for _ in range(TUNE + DRAWS - 1):
        state = draws[-1]
        proposed = (state + rng.integers(-reach, reach + 1, state.shape)) % 100
        accepted = rng.random(state.shape) < exact[proposed] / exact[state]
        draws.append(np.where(accepted, proposed, state))
    return _runs(draws), exact
