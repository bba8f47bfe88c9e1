"""Hamiltonian Monte Carlo in many short chains, for posteriors whose mass lies far from their mode.

They advance as one batch, which costs little more than one chain. While they adapt they serve only
to shape a pseudo-prior, so their bias cannot reach the answer.
"""

import numpy as np

from pymc_cc._fitting.derivatives import gradient
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Budget, Generator, leapfrog, spend, straight_drift

MAX_PILOT_DIM = 1000  # the dense metric costs the cube of this
_WINDOWS = (20, 20, 25, 35, 80)  # iterations between estimates of the metric; the last gives draws
_ACCEPTANCE = 0.75  # near the best for Hamiltonian moves
_FIRST_STEP, _JITTER = 0.1, (-1.0, 0.4)  # the short steps get into narrow places
_WORK_PER_GRADIENT = 1e6  # operations on one element, for all the chains together
_RIDGE = 0.5  # draws' worth of a unit covariance
_N_LEAPFROGS = 8  # crosses a posterior once the metric is learnt


def work_of_a_move(posterior: Conditional, starts: Array) -> float:
    """Measure the work for one transition of all the chains."""
    with Budget() as one:
        gradient(posterior, starts, np.ones(posterior.dim))
    return _N_LEAPFROGS * one.spent


def affordable_chains(posterior: Conditional, wanted: int) -> int:
    """Return how many chains the work budget allows."""
    per_gradient = posterior.cost * (3 if posterior.has_gradient else 2 * posterior.dim)
    return int(np.clip(_WORK_PER_GRADIENT / per_gradient, 6, wanted))


def matched_factor(offsets: Array, slopes: Array, dense: bool = True) -> Array:
    """Estimate a Cholesky factor of the covariance from centred draws and their gradients.

    The geometric mean of the draws' covariance and the gradients' inverse one is exact for a normal
    density, from very few draws.
    """
    spread, steepness = (np.sqrt((_tamed(x) ** 2).mean(0)) for x in (offsets, slopes))
    with np.errstate(all="ignore"):
        deviation = np.fmin(np.sqrt(spread / steepness), 10 * spread)
    deviation = np.where(deviation > 0, deviation, 1e-3)
    if not dense:
        return np.diag(deviation)
    spend(len(deviation) ** 3)
    root = np.linalg.cholesky(_covariance(slopes * deviation))
    values, vectors = np.linalg.eigh(root.T @ _covariance(offsets / deviation) @ root)
    half = np.linalg.solve(root.T, vectors * np.abs(values) ** 0.25)
    return deviation[:, None] * np.linalg.cholesky(half @ half.T)


def _tamed(rows: Array) -> Array:
    limit = 4 * np.quantile(np.abs(rows), 0.8, 0)
    return rows.clip(-limit, limit)


def _covariance(rows: Array) -> Array:
    """A direction that few rows show is left as it is."""
    rows = _tamed(rows)
    return (rows.T @ rows + _RIDGE * np.eye(rows.shape[1])) / len(rows)


class Chains:
    """One chain for each start. ``scale`` is roughly each coordinate's deviation.

    A ``temperature`` above 1 flattens the posterior, so that the chains go further into its tails.
    """

    def __init__(
        self,
        posterior: Conditional,
        starts: Array,
        scale: Array,
        rng: Generator,
        temperature: float = 1.0,
    ):
        self.posterior, self.rng, self.temperature = posterior, rng, temperature
        self.x, self.logp = starts.copy(), posterior.log_density(starts)
        self._factor, self._pull = np.diag(scale), np.zeros_like(starts)
        self._step = np.full((len(starts), 1), _FIRST_STEP)

    def _force(self, x: Array) -> Array:
        return gradient(self.posterior, x, np.abs(np.diag(self._factor))) @ self._factor

    def _restart_the_lost(self) -> None:
        """Chains left far behind would distort the metric, so they start again from the others."""
        typical = np.quantile(self.logp, 0.7, method="higher")
        lost = ~(self.logp >= typical - 3 * self.posterior.dim - 30)
        self.x[lost] = self.x[self.rng.choice(np.flatnonzero(~lost), lost.sum())]
        self.logp, self._pull = self.posterior.log_density(self.x), self._force(self.x)

    def _move(self) -> Array:
        """Make one transition, and return each chain's probability of accepting it."""
        momentum = self.rng.normal(0, np.sqrt(self.temperature), self.x.shape)
        energy = (momentum**2).sum(1) / 2 - self.logp
        step = self._step * np.exp(self.rng.uniform(*_JITTER, self._step.shape))
        drift = straight_drift(step, self._factor)
        spend(_N_LEAPFROGS * self.x.size * (20 + self.posterior.dim / 8))
        x, momentum, pull = leapfrog(
            self.x, momentum, self._force, drift, step, _N_LEAPFROGS, self._pull
        )
        logp = self.posterior.log_density(x)
        error = energy - (momentum**2).sum(1) / 2 + logp
        chance = np.nan_to_num(np.exp(np.minimum(error, 0) / self.temperature))
        moved = self.rng.random(len(x)) < chance
        self.x = np.where(moved[:, None], x, self.x)
        self._pull = np.where(moved[:, None], pull, self._pull)
        self.logp = np.where(moved, logp, self.logp)
        return chance

    @np.errstate(all="ignore")
    def adapt(self, windows: tuple[int, ...] = _WINDOWS) -> Array:
        """Learn the metric and the steps, and return the last window's roughly posterior draws."""
        history, pulls = np.zeros((2, 0, *self.x.shape))
        for window, n_iterations in enumerate(windows):
            if window:
                slopes = np.nan_to_num(pulls) @ np.linalg.inv(self._factor)
                # Spreads within chains, which modes do not inflate.
                offsets, slopes = (np.concatenate(x - x.mean(0)) for x in (history, slopes))
                self._factor = matched_factor(offsets, slopes, dense=window >= 2)
            self._restart_the_lost()
            self._step[:], learning_rate = _FIRST_STEP, 1.5 if window < 2 else 0.5
            states = []
            for _ in range(n_iterations):
                self._step *= np.exp(learning_rate * (self._move()[:, None] - _ACCEPTANCE))
                states.append((self.x, self._pull))
            history, pulls = np.swapaxes(states[n_iterations // 4 :], 0, 1)
        # A step of a chain's own would suit only the place where it happens to be.
        self._step[:] = np.quantile(self._step, 0.35)
        return np.concatenate(history)

    @np.errstate(all="ignore")
    def advance(self, n_draws: int, thinning: int) -> Array:
        """Return draws by chain. Nothing adapts, so these leave the posterior invariant."""
        draws = np.empty((len(self.x), n_draws, self.posterior.dim))
        for draw in range(n_draws * thinning):
            self._move()
            draws[:, draw // thinning] = self.x
        return draws
