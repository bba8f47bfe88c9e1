"""Moves of the shared variables on their marginal density: an independence sampler, and NUTS.

A draw from the pseudo-prior ``rho`` is accepted with probability ``min(1, w' / w)``, where
``w = pi(z) / rho(z)``. If ``pi(z)`` is an unbiased estimate, the state keeps its own, as in
pseudo-marginal MCMC (Andrieu and Roberts, 2009).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_cc._fitting import Fit, summed_candidates, summed_log_weight
from pymc_cc._graph import VectorFunction
from pymc_cc._model import Given, Marginal, Summed
from pymc_cc._moves.kernel import Geometry
from pymc_cc._moves.nuts import Nuts, Trajectory, density_of
from pymc_cc._moves.refresh import accept
from pymc_cc._numerics import Array, Generator

RENEWAL = 0.1
"""How often a state's random sums are drawn afresh, so that a lucky one cannot hold the chain."""
_MAX_WASTED_WORK = 2**26  # operations on candidates that the chain may end without using
_RESCALINGS = (12, 30, 70, 160, 360, 750)  # trajectories; each well before a usual end of tuning
_LARGEST_RESCALING = 10.0  # a few trajectories that hardly moved must not collapse a scale


@dataclass
class Place:
    """A value of ``z``, with whatever has been worked out for it.

    Where the sums over counts are random, they are part of the chain's state: the same ones weigh
    the place and give its index.
    """

    z: Array
    log_weight: float | None = None
    m: Array | None = None
    """The chain's own index, if the place is its state and not a proposal."""
    summed: Summed | None = None
    row: int = 0
    given: Given | None = None

    def _sums(self, marginal: Marginal, rng: Generator) -> Summed:
        if self.summed is None:
            m = None if self.m is None else self.m[None]
            self.summed, self.row = marginal.estimated(self.z[None], rng, m), 0
        return self.summed

    def log_density(self, marginal: Marginal, rng: Generator) -> float:
        """Return the marginal density here."""
        return self._sums(marginal, rng).log_density.item(self.row)

    def draw_index(self, marginal: Marginal, rng: Generator) -> tuple[Array, Given]:
        """Draw the index, and also return the distribution over its strata."""
        summed = self._sums(marginal, rng)
        self.given = self.given or summed.given(self.row)
        strata = self.given.draw(rng)
        return summed.values_at(self.row)[strata, np.arange(len(strata))], self.given


class Jumps:
    """Candidates from a fitted pseudo-prior, weighed in batches."""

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
        self._z, log_weights, self._summed = summed_candidates(fit, marginal, rng, self._n_prepared)
        self._n_used, self._log_weights = 0, log_weights.tolist()

    def candidates(self, n: int, rng: Generator) -> Iterator[Place]:
        """Yield fresh candidates."""
        for _ in range(n):
            if self._n_used == self._n_prepared:
                self._prepare(n, rng)
            row, self._n_used = self._n_used, self._n_used + 1
            yield Place(self._z[row], self._log_weights[row], None, self._summed, row)

    def log_weight(self, place: Place, rng: Generator) -> float:
        """Weigh a place, unless that has been done."""
        if place.log_weight is None:
            log_density = place.log_density(self.marginal, rng)
            place.log_weight = summed_log_weight(self.fit, self.marginal, place.z, log_density, rng)
        return place.log_weight

    def __call__(self, place: Place, n_candidates: int, rng: Generator) -> Place:
        """Offer candidates one after another, by the Metropolis-Hastings rule."""
        log_weight = self.log_weight(place, rng)
        for candidate in self.candidates(n_candidates, rng):
            if accept((offered := self.log_weight(candidate, rng)) - log_weight, rng):
                place, log_weight = candidate, offered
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
        # Delayed acceptance: an error in the compiled density or a midpoint rule costs only speed.
        end = Place(path.end.x)
        error_at_end = end.log_density(marginal, rng) - path.end.log_density
        error_at_start = place.log_density(marginal, rng) - path.start.log_density
        return end if accept(error_at_end - error_at_start, rng) else place

    def _learn(self, path: Trajectory) -> None:
        """Rescale each axis by ``(var(moves) / var(gradients)) ** 0.25``, much as nutpie does.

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
