"""Ways to draw and weigh candidates."""

from collections.abc import Sequence

import numpy as np

from pymc_cc._fitting import PseudoPrior
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.kernel import Proposer, State
from pymc_cc._numerics import Array, Generator


class ByValueProposer(Proposer):
    """A pseudo-prior for each of a few index values, over the coordinates that it uses.

    The others are proven not to matter, so they are drawn only for a candidate that is chosen.
    """

    def __init__(self, posteriors: list[Conditional], pseudo_priors: Sequence[PseudoPrior]):
        self._by_value = {t.m.tobytes(): (t, p) for t, p in zip(posteriors, pseudo_priors)}

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        if len(m) > 1:
            candidates, log_weights = np.empty((n, len(z))), np.empty(n)
            for value in np.unique(m, axis=0):
                rows = (m == value).all(1)
                candidates[rows], log_weights[rows] = self.propose(value[None], rows.sum(), z, rng)
            return candidates, log_weights
        posterior, pseudo_prior = self._by_value[m.tobytes()]
        x, log_weights = pseudo_prior.candidates(posterior, rng, n)
        return posterior.embed(x), log_weights

    def propose_beside(self, state: State, n: int, rng: Generator) -> tuple[Array, Array]:
        if state.proposer is self:
            return self.propose(state.m[None], n, state.z, rng)
        posterior, pseudo_prior = self._by_value[state.m.tobytes()]
        own = state.z[posterior.free][None]
        x, log_weights, log_weight = pseudo_prior.candidates_beside(posterior, own, rng, n)
        state.move_to(state.m, state.z, self, log_weight)
        return posterior.embed(x), log_weights

    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        posterior, pseudo_prior = self._by_value[m.tobytes()]
        return float(pseudo_prior.log_weights(posterior, z[None, posterior.free], rng)[0])

    def complete(self, m: Array, z: Array, rng: Generator) -> None:
        posterior, _ = self._by_value[m.tobytes()]
        posterior.target.draw_prior(posterior.m, z, posterior.drawn, rng)


class PriorProposer(Proposer):
    """Draw the marked coordinates from their prior and hold the rest; with none, this is Gibbs."""

    def __init__(self, target: Target, mask: Array):
        self.target, self.mask, self.uses_state = target, mask, not mask.all()

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        if not self.mask.any():
            log_weights = self.target.log_density(m, z[None])
            return np.broadcast_to(z, (n, len(z))), log_weights.repeat(n // len(log_weights))
        candidates = np.tile(z, (n, 1))
        self.target.draw_prior(m, candidates, self.mask[None], rng)
        return candidates, self.target.log_density(m, candidates, self.mask[None])

    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        return float(self.target.log_density(m[None], z[None], self.mask[None])[0])
