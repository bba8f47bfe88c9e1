"""A pilot run for posteriors whose mass lies far from their mode.

Many short Hamiltonian chains advance as one batch, which costs little more than one chain. They
adapt throughout and are only used to shape a pseudo-prior, so their bias cannot reach the answer.
"""

from collections.abc import Callable

import numpy as np

from pymc_cc._fitting.derivatives import gradient
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

_WINDOWS = (20, 20, 25, 35, 80)
_N_LEAPFROGS = 8


def affordable_chains(posterior: Conditional, wanted: int) -> int:
    """Return how many chains the work budget allows."""
    per_gradient = posterior.cost * (3 if posterior.has_gradient else 2 * posterior.dim)
    return int(np.clip(1e6 / per_gradient, 4, wanted))


def _metric(history: Array, dense: bool) -> Array:
    """Estimate a Cholesky factor from the spread within chains, so that modes do not inflate it."""
    centred = history - history.mean(0)
    deviation = np.median(centred.std(0), 0)
    deviation = np.where(deviation > 0, deviation, 1e-3)
    if not dense:
        return np.diag(deviation)
    standard = np.clip(centred / deviation, -6, 6).reshape(-1, len(deviation))
    correlation = standard.T @ standard / len(standard)
    return deviation[:, None] * np.linalg.cholesky(correlation + 1e-4 * np.eye(len(deviation)))


@np.errstate(all="ignore")
def pilot_draws(
    posterior: Conditional,
    starts: Array,
    scale: Array,
    rng: np.random.Generator,
    report: Callable[[], None],
    temperature: float = 1.0,
    windows: tuple[int, ...] = _WINDOWS,
) -> Array:
    """Return roughly posterior draws, from one chain for each start.

    A ``temperature`` above 1 flattens the posterior, so that the chains go further into its tails.
    """
    x, factor = starts.copy(), np.diag(scale)
    height = posterior.log_density(x)
    for window, n_iterations in enumerate(windows):
        # Chains left far behind would distort the metric: restart them from the others.
        lost = ~(height > np.quantile(height, 0.7, method="higher") - 3 * posterior.dim - 30)
        x[lost] = x[rng.choice(np.flatnonzero(~lost), lost.sum())]
        unit = np.abs(np.diag(factor))
        height, slope = posterior.log_density(x), gradient(posterior, x, unit)
        step_size, history = np.full((len(x), 1), 0.1), []
        for _ in range(n_iterations):
            momentum = rng.normal(0, np.sqrt(temperature), x.shape)
            energy = (momentum**2).sum(1) / 2 - height
            step = step_size * np.exp(rng.uniform(-0.7, 0.3, step_size.shape))
            new_x, new_slope = x, slope
            for _ in range(_N_LEAPFROGS):
                momentum = np.nan_to_num(momentum + step / 2 * (new_slope @ factor))
                new_x = np.clip(new_x + step * (momentum @ factor.T), -1e100, 1e100)
                new_slope = np.nan_to_num(gradient(posterior, new_x, unit))
                momentum += step / 2 * (new_slope @ factor)
            new_height = posterior.log_density(new_x)
            error = energy - (momentum**2).sum(1) / 2 + new_height
            chance = np.nan_to_num(np.exp(np.minimum(error, 0) / temperature))
            moved = rng.random(len(x)) < chance
            x = np.where(moved[:, None], new_x, x)
            slope, height = (
                np.where(moved[:, None], new_slope, slope),
                np.where(moved, new_height, height),
            )
            step_size *= np.exp((1.5 if window < 2 else 0.7) * (chance[:, None] - 0.7))
            history.append(x)
            report()
        recent = np.array(history[n_iterations // 4 :])
        factor = _metric(recent, dense=window >= 1)
    return recent.reshape(-1, posterior.dim)
