"""Weigh posterior draws of our own, for a bridge where the fresh draws alone are too uneven.

A bridge needs only that the fit and the posterior overlap. Its error grows far more slowly with
their distance than that of importance sampling, and does not mind a heavy tail.
"""

import numpy as np

from pymc_cc._fitting import Chains, Trial, affordable_chains
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator

_MOST_CHAINS, _FEWEST_CHAINS = 96, 16  # chains that have not mixed show in their disagreement
_WINDOWS = (12, 18, 25, 25)  # they start near the posterior
_MOVE_COST = 25  # evaluations of the density
_MAX_THINNING = 4


class OwnDraws:
    """Hamiltonian chains that start from a fit's draws, picked by weight."""

    def __init__(self, posterior: Conditional, trial: Trial):
        self.posterior, self.trial = posterior, trial
        self._chains: Chains | None = None

    def _started(self, rng: Generator) -> Chains:
        n_chains = max(affordable_chains(self.posterior, _MOST_CHAINS), _FEWEST_CHAINS)
        starts = self.trial.resample(n_chains, rng)
        chains = Chains(self.posterior, starts, starts.std(0) + 1e-12, rng)
        chains.adapt(_WINDOWS)
        return chains

    def log_weights(self, n_draws: int, rng: Generator) -> Array:
        """Advance every chain, and return the weights of its new draws."""
        self._chains, fit = self._chains or self._started(rng), self.trial.fit
        # A costly weight is not spent on a draw that is much like the last.
        thinning = 1 + fit.cost(self.posterior) // (_MOVE_COST * self.posterior.cost)
        draws = self._chains.advance(n_draws, int(min(thinning, _MAX_THINNING)))
        return fit.log_weights(self.posterior, np.concatenate(draws), rng).reshape(draws.shape[:2])
