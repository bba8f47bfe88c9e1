"""Learn the walk's pseudo-priors, step sizes and choice of proposals from the chain's past."""

from collections import deque

import numpy as np

from pymc_cc._moves.local_jumps.components import Components
from pymc_cc._moves.local_jumps.counted import CountedTarget
from pymc_cc._moves.local_jumps.pseudo_priors import for_births, for_splits, spread
from pymc_cc._moves.local_jumps.symmetries import Symmetries
from pymc_cc._moves.local_jumps.walk import (
    ALL,
    BIRTH,
    LEAP,
    ONE,
    PROPOSALS,
    REPLACE,
    SHIFT,
    SPLIT,
    SWAP,
    Tuning,
)
from pymc_cc._numerics import Array, Generator

_REFITS = (5, 15, 40, 80, 150, 300, 600)  # tuning iterations; each fit speeds up the next stretch
_N_REMEMBERED = 200  # states
_N_PRIOR_DRAWS = 600
_LARGEST_STEP = 1e100  # a proposal that is always accepted would make its size overflow
_ACCEPTANCE = 0.35  # near the best for a walk in one dimension

# Births and splits share what these leave.
_FREQUENCIES = {
    LEAP: 0.04,
    REPLACE: 0.03,
    SWAP: 0.01,
    ONE: 0.4,
    ALL: 0.02,
    SHIFT: 0.1,
}
_JUMPS = [BIRTH, SPLIT]


def _weakest_factor(loadings: Array) -> Array:
    """Return the smallest factor that any rotation gives, which a death is likeliest to remove."""
    _, sizes, directions = np.linalg.svd(loadings, full_matrices=False)
    return np.outer([1, -1], sizes[-1] * directions[-1])


class Tuner:
    """Holds one chain's `Tuning`."""

    def __init__(
        self, target: CountedTarget, components: Components, symmetries: Symmetries, rng: Generator
    ):
        self.target, self.components, self.symmetries = target, components, symmetries
        self._history: deque[tuple[int, Array]] = deque(maxlen=_N_REMEMBERED)
        starts = [place.start for place in target.space.slices.values()]
        self._variables = np.searchsorted(starts, components.columns[0], "right")
        self._outcomes = self.no_outcomes()
        from_prior = self._prior_components([(target.index.initial[0], target.space.initial)], rng)
        step_sizes = np.ones(self._outcomes.shape[1:])
        step_sizes[:, components.columns[0]] = spread(from_prior) / 4
        self.tuning = Tuning(
            for_births(from_prior, from_prior[:0], self._variables, rng),
            for_splits(np.diff(from_prior, axis=0)),
            self._frequencies(),
            step_sizes,
        )

    def no_outcomes(self) -> Array:
        """Return an empty record for a walk to fill."""
        return np.zeros((2, len(PROPOSALS), self.target.space.dim))

    def _frequencies(self) -> Array:
        """Share the jumps between births and splits by how well each has done."""
        rejected, accepted = self._outcomes[:, _JUMPS].sum(2)
        rates = (accepted + 1) / (accepted + rejected + 10)
        probabilities = np.array([_FREQUENCIES.get(kind, 0.0) for kind in PROPOSALS])
        probabilities[_JUMPS] = (1 - probabilities.sum()) * (0.15 + 0.7 * rates / rates.sum())
        return probabilities.cumsum()

    def _prior_components(self, states: list[tuple[int, Array]], rng: Generator) -> Array:
        """Draw components from their prior, given the other variables of some states."""
        components = self.components
        chosen = [states[i] for i in rng.integers(len(states), size=_N_PRIOR_DRAWS)]
        m, z = map(np.array, zip(*chosen))
        self.target.draw_prior(m[:, None], z, components.rank > 0, rng)
        which = rng.integers(np.clip(m + components.offset + 1, 1, components.capacity))
        return np.take_along_axis(z, components.columns[which], 1)

    def _differences(self, held: list[Array], unit: Array) -> list[Array]:
        """List each component less its neighbour: the nearest one, if their order means nothing."""
        found = []
        for components in (x for x in held if len(x) > 1):
            if self.symmetries.exchangeable:
                distances = (((components - components[:, None]) / unit) ** 2).sum(2)
                np.fill_diagonal(distances, np.inf)
                found.append(components - components[distances.argmin(1)])
            else:
                found.append(np.diff(components, axis=0))
        return found

    def _refit(self, states: list[tuple[int, Array]], rng: Generator) -> None:
        held = [z[self.components.columns[: self.components.count(m)]] for m, z in states]
        from_prior, splits = self._prior_components(states, rng), self.tuning.splits
        if differences := self._differences(held, spread(from_prior)):
            splits = for_splits(np.vstack(differences))
        if self.symmetries.rotatable:
            held += [_weakest_factor(loadings) for loadings in held if len(loadings)]
        births = for_births(from_prior, np.vstack(held), self._variables, rng)
        self.tuning = Tuning(births, splits, self._frequencies(), self.tuning.step_sizes)

    def learn(self, m: int, z: Array, outcomes: Array, iteration: int, rng: Generator) -> None:
        """Take one tuning draw into account."""
        self._history.append((m, z))
        self._outcomes += outcomes
        tried = outcomes.sum(0)
        surplus = (outcomes[1] - _ACCEPTANCE * tried) / (tried + 2)
        sizes = self.tuning.step_sizes * np.exp(3 * surplus / np.sqrt(1 + iteration / 5))
        self.tuning = self.tuning._replace(step_sizes=np.minimum(sizes, _LARGEST_STEP))
        if iteration in _REFITS:
            self._refit(list(self._history)[-(iteration // 2) :], rng)
