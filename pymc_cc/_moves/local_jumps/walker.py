"""A chain on the components in use, with the spare ones held at fixed values."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from pymc_cc._model import Conditional, Target
from pymc_cc._moves.hamiltonian import trajectory
from pymc_cc._moves.local_jumps.proposals import Offer, Proposals
from pymc_cc._moves.refresh import StepSizes
from pymc_cc._numerics import Array, Generator

_CALL_WORK = 150_000  # operations that take as long as the fixed cost of one call
_MAX_BATCH = 8  # offers; about one in five is accepted, and those after it are wasted
_N_LEAPFROGS = 5  # at tuned steps of half a deviation, about a quarter of an orbit
_GLIDE_ACCEPTANCE = 0.7
_SHORTEST_STEP = 0.04  # in deviations; a step tuned below this shows jumps in the density

# How often each proposal is made, with and without Hamiltonian moves to do the walking.
_WITH_GRADIENTS = {"replace": 0.05, "swap": 0.02, "walk": 0.05, "shift": 0.0}
_WITHOUT_GRADIENTS = {"replace": 0.04, "swap": 0.02, "walk": 0.27, "shift": 0.17}
_JUMPS = ("birth_or_death", "split_or_merge")


class Spot(NamedTuple):
    """A state whose spare components are at their initial values."""

    m: int
    z: Array
    height: float
    """The log density, without the spare components' priors."""


class Walker:
    """Reversible moves on that density, which is the posterior's if spare ones truly are unused."""

    def __init__(self, target: Target, proposals: Proposals):
        self.target, self.proposals, self.components = target, proposals, proposals.components
        self.glides = target.sum.gradient is not None
        self.scale = np.ones(target.space.dim)
        self._leapfrog = StepSizes(_GLIDE_ACCEPTANCE)
        self._batch = int(np.clip(1 + _CALL_WORK // target.cost, 2, _MAX_BATCH))
        self._tried, self._accepted = Counter[str](), Counter[str]()
        self._outcomes: list[tuple[StepSizes, object, bool]] = []
        self._choose_frequencies()

    def _choose_frequencies(self) -> None:
        """Share the jumps between births and splits by how well each has done."""
        chances = dict(_WITH_GRADIENTS if self.glides else _WITHOUT_GRADIENTS)
        if self.proposals.symmetries.size is None:
            chances["walk"] += chances.pop("shift")
        rates = np.array([(self._accepted[x] + 1) / (self._tried[x] + 10) for x in _JUMPS])
        shares = 0.1 + 0.8 * rates / rates.sum()
        chances |= dict(zip(_JUMPS, (1 - sum(chances.values())) * shares))
        self._names, self._cumulative = list(chances), np.cumsum(list(chances.values()))[:-1]

    def spare(self, m: int) -> Array:
        """Mark the coordinates that one value is guessed not to use."""
        return self.components.spare[self.components.count(m)]

    def heights(self, m: list[int], z: Array) -> Array:
        """Reset the spare components of some rows, in place, and evaluate them."""
        spare = self.components.spare[[self.components.count(value) for value in m]]
        np.copyto(z, self.target.space.initial, where=spare)
        return self.target.log_density(np.array(m)[:, None], z, spare)

    def _next_offers(self, spot: Spot, n_left: int, rng: Generator) -> list[tuple[int, str, Offer]]:
        """Propose until a batch is full. Each offer comes with the number of steps then left."""
        offers = []
        for choice in np.searchsorted(self._cumulative, rng.random(n_left)).tolist():
            name, n_left = self._names[choice], n_left - 1
            if (offer := getattr(self.proposals, name)(spot.m, spot.z, rng)) is not None:
                offers.append((n_left, name, offer))
                if len(offers) == self._batch:
                    break
        return offers

    def walk(self, spot: Spot, n_steps: int, rng: Generator) -> Spot:
        """Make ``n_steps`` Metropolis-Hastings steps.

        Until one is accepted they all start from the same state, so one call evaluates several.
        """
        while offers := self._next_offers(spot, n_steps, rng):
            z = np.array([offer.z for *_, offer in offers])
            heights = self.heights([offer.m for *_, offer in offers], z).tolist()
            for (n_left, name, offer), row, height in zip(offers, z, heights):
                accepted = height - spot.height + offer.log_ratio > -rng.standard_exponential()
                n_steps = n_left
                self._tried[name] += 1
                if offer.step is not None:
                    self._outcomes.append((self.proposals.steps, offer.step, accepted))
                if accepted:
                    self._accepted[name] += 1
                    spot = Spot(offer.m, row, height)
                    break
            else:
                if len(offers) < self._batch:
                    break
        return spot

    def _posterior(self, spot: Spot) -> Conditional:
        spare = self.spare(spot.m)
        return Conditional(self.target, np.array([spot.m]), ~spare, spare, spot.z)

    def glide(self, spot: Spot, rng: Generator) -> Spot:
        """Make a Hamiltonian move of all the coordinates in use."""
        posterior = self._posterior(spot)
        if not posterior.dim:
            return spot
        x, log_ratio = trajectory(
            spot.z[posterior.free],
            lambda x: posterior.exact_gradient(x[None])[0],
            np.diag(self.scale[posterior.free]),
            self._step_size * math.exp(rng.uniform(-0.7, 0.3)),
            _N_LEAPFROGS,
            rng,
        )
        height = float(posterior.log_density(x[None])[0])
        accepted = height - spot.height + log_ratio > -rng.standard_exponential()
        self._outcomes.append((self._leapfrog, None, accepted))
        return Spot(spot.m, posterior.embed(x[None])[0], height) if accepted else spot

    @property
    def _step_size(self) -> float:
        return self._leapfrog.get(None, 16)

    def forget_outcomes(self) -> None:
        """Start the record that `learn` reads afresh."""
        self._outcomes = []

    def learn(self) -> None:
        """Tune the step sizes by the recorded outcomes."""
        for sizes, key, accepted in self._outcomes:
            sizes.learn(key, accepted)

    def refit(self, spots: list[Spot], is_settled: bool) -> None:
        """Scale each coordinate by its gradients, pooled over the components."""
        if self.glides and is_settled and self._step_size < _SHORTEST_STEP:
            self.glides = False
        self._choose_frequencies()
        if not self.glides:
            return
        squares, counts = np.zeros((2, len(self.scale)))
        for spot in spots:
            posterior = self._posterior(spot)
            slope = posterior.exact_gradient(spot.z[None, posterior.free])[0]
            squares[posterior.free] += np.where(np.isfinite(slope), slope, 0.0) ** 2
            counts[posterior.free] += 1
        columns = self.components.columns
        for pooled in (columns, *self.components.carried):
            squares[pooled], counts[pooled] = squares[pooled].sum(0), counts[pooled].sum(0)
        known = squares > 0
        self.scale[known] = np.sqrt(counts[known] / squares[known])
