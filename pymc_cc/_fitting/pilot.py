"""A pilot run for posteriors whose mass lies far from their mode.

Many short Hamiltonian chains advance as one batch, which costs little more than one chain. They
adapt throughout and are only used to shape a pseudo-prior, so their bias cannot reach the answer.
"""

from collections.abc import Callable

import numpy as np

from pymc_cc._fitting.derivatives import gradient
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array

_WINDOWS = (20, 20, 25, 35, 80)  # iterations between estimates of the metric; the last gives draws
_ACCEPTANCE = 0.7  # near the best for Hamiltonian moves
_WORK_PER_GRADIENT = 1e6  # operations on one element, for all the chains together
_N_LEAPFROGS = 8  # crosses a posterior once the metric is learnt


def affordable_chains(posterior: Conditional, wanted: int) -> int:
    """Return how many chains the work budget allows."""
    per_gradient = posterior.cost * (3 if posterior.has_gradient else 2 * posterior.dim)
    return int(np.clip(_WORK_PER_GRADIENT / per_gradient, 4, wanted))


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


class _Chains:
    """Hamiltonian chains, one to a row. ``factor`` is a Cholesky factor of their metric."""

    def __init__(self, posterior: Conditional, starts: Array, temperature: float):
        self.posterior, self.temperature = posterior, temperature
        self.x, self.height = starts.copy(), posterior.log_density(starts)
        self.slope = np.zeros_like(starts)

    def _gradient(self, x: Array, factor: Array) -> Array:
        return gradient(self.posterior, x, np.abs(np.diag(factor)))

    def restart_the_lost(self, factor: Array, rng: np.random.Generator) -> None:
        """Chains left far behind would distort the metric, so they start again from the others."""
        typical = np.quantile(self.height, 0.7, method="higher")
        lost = ~(self.height > typical - 3 * self.posterior.dim - 30)
        self.x[lost] = self.x[rng.choice(np.flatnonzero(~lost), lost.sum())]
        self.height, self.slope = self.posterior.log_density(self.x), self._gradient(self.x, factor)

    def move(self, step_size: Array, factor: Array, rng: np.random.Generator) -> Array:
        """Make one transition, and return each chain's chance of accepting it."""
        momentum = rng.normal(0, np.sqrt(self.temperature), self.x.shape)
        energy = (momentum**2).sum(1) / 2 - self.height
        step = step_size * np.exp(rng.uniform(-0.7, 0.3, step_size.shape))
        x, slope = self.x, self.slope
        for _ in range(_N_LEAPFROGS):
            momentum = np.nan_to_num(momentum + step / 2 * (slope @ factor))
            x = np.clip(x + step * (momentum @ factor.T), -1e100, 1e100)
            slope = np.nan_to_num(self._gradient(x, factor))
            momentum += step / 2 * (slope @ factor)
        height = self.posterior.log_density(x)
        error = energy - (momentum**2).sum(1) / 2 + height
        chance = np.nan_to_num(np.exp(np.minimum(error, 0) / self.temperature))
        moved = rng.random(len(x)) < chance
        self.x = np.where(moved[:, None], x, self.x)
        self.slope = np.where(moved[:, None], slope, self.slope)
        self.height = np.where(moved, height, self.height)
        return chance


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
    chains, factor = _Chains(posterior, starts, temperature), np.diag(scale)
    for window, n_iterations in enumerate(windows):
        chains.restart_the_lost(factor, rng)
        step_size, history = np.full((len(starts), 1), 0.1), []
        learning_rate = 1.5 if window < 2 else 0.7
        for _ in range(n_iterations):
            chance = chains.move(step_size, factor, rng)
            step_size *= np.exp(learning_rate * (chance[:, None] - _ACCEPTANCE))
            history.append(chains.x)
            report()
        recent = np.array(history[n_iterations // 4 :])
        factor = _metric(recent, dense=window >= 1)
    return recent.reshape(-1, posterior.dim)
