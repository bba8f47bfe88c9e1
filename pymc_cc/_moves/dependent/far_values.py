"""Stratified proposals for a count whose prior has distant parts, such as a zero-inflated one.

The support is cut into strata. One value ``v`` is drawn from each with probability ``q(v)``, except
that the current value stands for its own stratum. The next is chosen with weight ``pi(v) / q(v)``.
"""

import numpy as np

from pymc_cc._fitting import strata_of_prior
from pymc_cc._model import Target
from pymc_cc._moves.kernel import State, pick
from pymc_cc._numerics import Generator

_N_ELEMENTS = 3  # that are visited in one draw


class FarValues:
    """Gibbs's move among an element's own value and one random value of every other stratum."""

    def __init__(self, target: Target, rng: Generator):
        self.target, self._elements = target, np.flatnonzero(target.index.may_have_far_parts)
        self._strata = strata_of_prior(target, rng)

    def fit(self, state: State, rng: Generator) -> None:
        """Follow the prior as it is under the present parameters."""
        self._strata = strata_of_prior(self.target, rng, state.z[None])

    def run(self, state: State, rng: Generator) -> None:
        """Update a few elements in turn."""
        values, log_weights = (x[:, 0] for x in self._strata.draw(1, rng, state.m[None]))
        for element in rng.permutation(self._elements)[:_N_ELEMENTS]:
            m = np.tile(state.m, (len(values), 1))
            m[:, element] = values[:, element]
            log_density = self.target.log_density(m, state.z[None])
            state.move_to(m[pick(log_density + log_weights[:, element], rng)], state.z)
