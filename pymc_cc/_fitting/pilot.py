"""A pilot run for posteriors whose mass lies far from their mode.

Many short Hamiltonian chains advance as one batch, which costs little more than one chain. They
adapt throughout and are only used to shape a pseudo-prior, so their bias cannot reach the answer.
"""

import numpy as np

from pymc_cc._fitting.derivatives import gradient
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, leapfrog, spend, straight_drift

_WINDOWS = (20, 20, 25, 35, 80)  # iterations between estimates of the metric; the last gives draws
_ACCEPTANCE = 0.7  # near the best for Hamiltonian moves
_WORK_PER_GRADIENT = 1e6  # operations on one element, for all the chains together
_RIDGE = 0.5  # draws' worth of a unit covariance
_N_LEAPFROGS = 8  # crosses a posterior once the metric is learnt


def affordable_chains(posterior: Conditional, wanted: int) -> int:
    """Return how many chains the work budget allows."""
    per_gradient = posterior.cost * (3 if posterior.has_gradient else 2 * posterior.dim)
    return int(np.clip(_WORK_PER_GRADIENT / per_gradient, 6, wanted))


def _metric(history: Array, slopes: Array, dense: bool) -> Array:
    """Estimate a Cholesky factor from the spread of draws and of their gradients.

    The geometric mean of the draws' covariance and the gradients' inverse one is exact for a normal
    density, from very few draws. Spreads are taken within chains, so that modes do not inflate them.
    """
    centred = [x - x.mean(0) for x in (history, slopes)]
    spread, steepness = (np.median(x.std(0), 0) for x in centred)
    deviation = np.nan_to_num(np.sqrt(spread / steepness), posinf=0).clip(0, 10 * spread)
    deviation = np.where(deviation > 0, deviation, 1e-3)
    if not dense:
        return np.diag(deviation)
    spend(len(deviation) ** 3)
    standard = np.concatenate(centred[0] / deviation), np.concatenate(centred[1] * deviation)
    of_draws, of_slopes = (_covariance(x) for x in standard)
    root = np.linalg.cholesky(of_slopes)
    values, vectors = np.linalg.eigh(root.T @ of_draws @ root)
    half = np.linalg.solve(root.T, vectors * np.abs(values) ** 0.25)
    return deviation[:, None] * np.linalg.cholesky(half @ half.T)


def _covariance(rows: Array) -> Array:
    """Ignore the wildest rows, and leave a direction that few rows show as it is."""
    limit = 4 * np.quantile(np.abs(rows), 0.8, 0)
    rows = rows.clip(-limit, limit)
    return (rows.T @ rows + _RIDGE * np.eye(rows.shape[1])) / len(rows)


class _Chains:
    """Hamiltonian chains, one to a row. ``factor`` is a Cholesky factor of their metric."""

    def __init__(self, posterior: Conditional, starts: Array, temperature: float):
        self.posterior, self.temperature = posterior, temperature
        self.x, self.height = starts.copy(), posterior.log_density(starts)
        self.slope = np.zeros_like(starts)

    def _force(self, x: Array, factor: Array) -> Array:
        return gradient(self.posterior, x, np.abs(np.diag(factor))) @ factor

    def restart_the_lost(self, factor: Array, rng: np.random.Generator) -> None:
        """Chains left far behind would distort the metric, so they start again from the others."""
        typical = np.quantile(self.height, 0.7, method="higher")
        lost = ~(self.height > typical - 3 * self.posterior.dim - 30)
        self.x[lost] = self.x[rng.choice(np.flatnonzero(~lost), lost.sum())]
        self.height, self.slope = self.posterior.log_density(self.x), self._force(self.x, factor)

    def move(self, step_size: Array, factor: Array, rng: np.random.Generator) -> Array:
        """Make one transition, and return each chain's chance of accepting it."""
        momentum = rng.normal(0, np.sqrt(self.temperature), self.x.shape)
        energy = (momentum**2).sum(1) / 2 - self.height
        step = step_size * np.exp(rng.uniform(-0.7, 0.3, step_size.shape))
        force, drift = lambda x: self._force(x, factor), straight_drift(step, factor)
        x, momentum, slope = leapfrog(
            self.x, momentum, force, drift, step, _N_LEAPFROGS, self.slope
        )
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
    temperature: float = 1.0,
    windows: tuple[int, ...] = _WINDOWS,
) -> Array:
    """Return roughly posterior draws, from one chain for each start.

    A ``temperature`` above 1 flattens the posterior, so that the chains go further into its tails.
    """
    chains, factor = _Chains(posterior, starts, temperature), np.diag(scale)
    for window, n_iterations in enumerate(windows):
        chains.restart_the_lost(factor, rng)
        step_size, history, forces = np.full((len(starts), 1), 0.1), [], []
        learning_rate = 1.5 if window < 2 else 0.7
        for _ in range(n_iterations):
            chance = chains.move(step_size, factor, rng)
            step_size *= np.exp(learning_rate * (chance[:, None] - _ACCEPTANCE))
            history.append(chains.x)
            forces.append(chains.slope)
        recent = np.array(history[n_iterations // 4 :])
        factor = _metric(
            recent,
            np.nan_to_num(forces[n_iterations // 4 :]) @ np.linalg.inv(factor),
            dense=window >= 1,
        )
    return recent.reshape(-1, posterior.dim)
