"""Moves of the shared variables on their marginal density."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting import Fit, gradient
from pymc_cc._graph import VectorFunction
from pymc_cc._model import Given, Marginal
from pymc_cc._moves.hamiltonian import trajectory
from pymc_cc._moves.refresh import StepSizes
from pymc_cc._numerics import Array, Generator, StudentMixture, log_sum_exp

_PATH_LENGTH = 1.8  # posterior deviations; a quarter turn of a Gaussian orbit is 1.57
_MAX_LEAPFROGS = 24  # bounds the cost of a draw where the shape is far off
_FARTHER = 6  # times, at most, with a compiled gradient; a poor fit has long tails to explore
_HEAT = 0.4  # power of the components' shares, so that a trajectory may leave its component
_ACCEPTANCE = 0.75  # near the best for Hamiltonian moves, erring towards short steps
_RESHAPINGS = (90, 300)  # tuning iterations; early enough for the step size to settle after
_MAX_WASTED_WORK = 2**26  # operations on candidates that the chain may end without using


class Place(NamedTuple):
    """A value of ``z``, with all that the sum over the index has told of it."""

    z: Array
    log_density: float
    log_weight: float
    given: Given


class SharedMoves:
    """Independence jumps with a fitted pseudo-prior, and Hamiltonian moves shaped by it."""

    def __init__(self, marginal: Marginal, fit: Fit):
        self.marginal, self.fit = marginal, fit
        self.slope: VectorFunction | None = None
        self._accepted: bool | None = None
        self._history: list[Array] = []
        self._take_shapes(fit.mixture)
        self.forget()

    def _take_shapes(self, mixture: StudentMixture) -> None:
        self._centres, self.factors = mixture.location, mixture.factor
        self._inverses = np.linalg.inv(self.factors)
        self._log_shares = np.log(mixture.weight) + np.linalg.slogdet(self._inverses)[1]
        self._sizes = StepSizes(_ACCEPTANCE)

    def forget(self) -> None:
        """Drop the candidates that were weighed beforehand."""
        self._n_stocked = self._n_used = 0

    def place(self, z: Array) -> Place:
        """Sum the index out at one point."""
        summed = self.marginal.summed(z[None])
        log_density = float(summed.log_density[0])
        log_weight = log_density - float(self.fit.log_density(z[None])[0])
        return Place(z, log_density, log_weight, summed.given(0))

    def _restock(self, fewest: int, rng: Generator) -> None:
        marginal = self.marginal
        wanted = min(max(2 * self._n_stocked, fewest), _MAX_WASTED_WORK // marginal.cost + 1)
        self._n_stocked, self._n_used = min(wanted, marginal.rows_at_once), 0
        self._z, log_pseudo_prior = self.fit.draw(rng, self._n_stocked)
        self._summed = marginal.summed(self._z)
        self._log_weights = (self._summed.log_density - log_pseudo_prior).tolist()

    def jump(self, place: Place, n_candidates: int, rng: Generator) -> Place:
        """Offer candidates one after another, each by the rule of Metropolis and Hastings."""
        for _ in range(n_candidates):
            if self._n_used == self._n_stocked:
                self._restock(n_candidates, rng)
            row, self._n_used = self._n_used, self._n_used + 1
            if self._log_weights[row] - place.log_weight > -rng.standard_exponential():
                log_density, given = self._summed.log_density[row], self._summed.given(row)
                place = Place(self._z[row].copy(), log_density, self._log_weights[row], given)
        return place

    def _log_nearness(self, z: Array) -> Array:
        """Share a point out among the fit's components, so that each mode has its own shape."""
        distances = (np.einsum("cij,cj->ci", self._inverses, z - self._centres) ** 2).sum(1)
        # Tails as heavy as these let the shares change slowly along a trajectory.
        nearness = self._log_shares - (len(z) + 4) / 2 * np.log1p(distances / 4)
        return _HEAT * nearness - log_sum_exp(_HEAT * nearness)

    def _gradient(self, z: Array, unit: Array) -> Array:
        if self.slope is None:
            return gradient(self.marginal, z[None], unit)[0]
        return self.slope.compiled(self.marginal.target.with_context(z))

    def glide(self, place: Place, rng: Generator) -> Place:
        """Make a Hamiltonian move in the shape of a component that is drawn given ``z``."""
        nearness = self._log_nearness(place.z)
        component = int((nearness + rng.gumbel(size=len(nearness))).argmax())
        factor = self.factors[component]
        unit = np.abs(np.diag(factor))
        step = self._sizes.get(None, len(unit)) / 2
        reach = 1 if self.slope is None else _FARTHER ** rng.random()
        n_steps = math.ceil(reach * min(_PATH_LENGTH / step, _MAX_LEAPFROGS))
        z, log_ratio = trajectory(
            place.z,
            lambda x: self._gradient(x, unit),
            factor,
            step * rng.uniform(0.3, 1.2),
            n_steps,
            rng,
        )
        with np.errstate(all="ignore"):
            end = self.place(z)
            log_ratio += end.log_density - place.log_density
            change_of_shape = self._log_nearness(z)[component] - nearness[component]
        threshold = -rng.standard_exponential()
        # Shorter steps would do nothing for a change of shape, so it has no part in their tuning.
        self._accepted = bool(log_ratio > threshold)
        return end if log_ratio + change_of_shape > threshold else place

    def learn(self, z: Array, iteration: int) -> None:
        """Tune the step size by the last trajectory, and now and then the shapes by the draws."""
        if self._accepted is not None:
            self._sizes.learn(None, self._accepted)
            self._history.append(z)
        self._accepted = None
        if iteration in _RESHAPINGS and len(self._history) > iteration // 2:
            draws = np.array(self._history[len(self._history) // 3 :])
            self._take_shapes(self.fit.mixture.refit(draws, np.full(len(draws), 1 / len(draws))))
