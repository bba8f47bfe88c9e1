"""Moves of the shared variables on their marginal density."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_cc._fitting import Fit
from pymc_cc._graph import VectorFunction
from pymc_cc._model import Given, Marginal
from pymc_cc._moves.kernel import Geometry
from pymc_cc._moves.nuts import Nuts, Trajectory, density_of
from pymc_cc._moves.refresh import accept
from pymc_cc._numerics import Array, Generator

_MAX_WASTED_WORK = 2**26  # operations on candidates that the chain may end without using
_RESCALINGS = (12, 30, 70, 160, 360, 750)  # trajectories; each well before a usual end of tuning
_LARGEST_RESCALING = 10.0  # a few trajectories that hardly moved must not collapse a scale


@dataclass
class Place:
    """A value of ``z``, with whatever has been worked out for it."""

    z: Array
    log_weight: float | None = None
    log_density: float | None = None
    given: Given | None = None

    def summed(self, marginal: Marginal) -> tuple[float, Given]:
        """Return the marginal density here, and the distribution of the index."""
        if self.log_density is None or self.given is None:
            summed = marginal.summed(self.z[None])
            self.log_density, self.given = summed.log_density.item(), summed.given(0)
        return self.log_density, self.given


class Jumps:
    """Independence Metropolis-Hastings with a fitted pseudo-prior, weighed in batches."""

    def __init__(self, marginal: Marginal, fit: Fit):
        self.marginal, self.fit = marginal, fit
        self.forget()

    def forget(self) -> None:
        """Drop the candidates that were weighed beforehand."""
        self._n_prepared = self._n_used = 0

    def _prepare(self, fewest: int, rng: Generator) -> None:
        marginal, fit = self.marginal, self.fit
        affordable = int(_MAX_WASTED_WORK // fit.cost(marginal)) + 1
        self._n_prepared = min(max(2 * self._n_prepared, fewest), affordable, marginal.rows_at_once)
        self._n_used, self._summed = 0, None
        if fit.is_plain:
            # The sums that weigh a candidate also serve to draw the index back.
            self._z, log_pseudo_prior = fit.draw(rng, self._n_prepared)
            self._summed = marginal.summed(self._z)
            log_weights = self._summed.log_density - log_pseudo_prior
        else:
            self._z, log_weights = fit.candidates(marginal, rng, self._n_prepared)
        self._log_weights = log_weights.tolist()

    def _weigh(self, place: Place, rng: Generator) -> float:
        if self.fit.is_plain:
            return place.summed(self.marginal)[0] - self.fit.log_density(place.z[None]).item()
        return self.fit.log_weights(self.marginal, place.z[None], rng).item()

    def __call__(self, place: Place, n_candidates: int, rng: Generator) -> Place:
        """Offer candidates one after another."""
        if (log_weight := place.log_weight) is None:
            log_weight = place.log_weight = self._weigh(place, rng)
        for _ in range(n_candidates):
            if self._n_used == self._n_prepared:
                self._prepare(n_candidates, rng)
            row, self._n_used = self._n_used, self._n_used + 1
            if accept(self._log_weights[row] - log_weight, rng):
                log_weight = self._log_weights[row]
                place = Place(self._z[row].copy(), log_weight)
                if (summed := self._summed) is not None:
                    place.log_density, place.given = summed.log_density.item(row), summed.given(row)
        return place


def _evaluate(compiled: VectorFunction, marginal: Marginal, z: Array) -> tuple[float, Array]:
    found = compiled.compiled(marginal.target.with_context(z))
    if len(found) == 1:  # the compiled code has failed a check
        return -np.inf, np.zeros(len(z))
    return found.item(0), found[1:]


class GradientMoves:
    """NUTS, with scales that it learns while tuning.

    Attributes
    ----------
    diverged : bool
        Whether the last trajectory did.
    """

    def __init__(self, shape: Geometry, compiled: VectorFunction | None):
        self.shape, self.compiled, self.nuts = shape, compiled, Nuts()
        self.diverged = False
        self._n_learned = 0
        self._squared_moves, self._squared_forces = np.zeros((2, len(shape.factor)))

    def __call__(self, marginal: Marginal, place: Place, rng: Generator, tune: bool) -> Place:
        """Follow one trajectory."""
        density = density_of(marginal, self.shape)
        if self.compiled is not None:
            density = partial(_evaluate, self.compiled, marginal)
        path = self.nuts(density, place.z, self.shape, rng, tune)
        self.diverged = path.diverged
        if tune:
            self._learn(path)
        if path.end is path.start:
            return place
        # Delayed acceptance: an error in the compiled density could cost only speed.
        end = Place(path.end.x)
        error_at_end = end.summed(marginal)[0] - path.end.log_density
        error_at_start = place.summed(marginal)[0] - path.start.log_density
        return end if accept(error_at_end - error_at_start, rng) else place

    def _learn(self, path: Trajectory) -> None:
        """Balance the spread of the moves against that of the forces (Seyboldt and others).

        Unlike the spread of the draws, neither grows with the distance between modes.
        """
        factor, move = self.shape.factor, path.end.x - path.start.x
        whitened = move / factor if factor.ndim == 1 else np.linalg.solve(factor, move)
        self._squared_moves += whitened**2 / 2
        self._squared_forces += path.end.force**2
        self._n_learned += 1
        if self._n_learned in _RESCALINGS:
            ratio = (self._squared_moves + 1e-8) / (self._squared_forces + 1e-8)
            stretch = np.clip(ratio**0.25, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
            self.shape = Geometry(self._n_learned, self.shape.free, factor * stretch)
            self._squared_moves[:] = self._squared_forces[:] = 0
