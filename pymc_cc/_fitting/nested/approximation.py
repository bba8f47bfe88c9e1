"""The pseudo-prior of the effects given the hyperparameters: drawing from it, and weighing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_cc._fitting.nested.effects import Partition
from pymc_cc._fitting.nested.gaussians import MAX_ITERATIONS, Gaussians, Laplace
from pymc_cc._fitting.nested.skew import Skew
from pymc_cc._fitting.nested.transport import MAPPING_WORK, Transport
from pymc_cc._fitting.trend import Trend
from pymc_cc._model import Conditional
from pymc_cc._numerics import (
    Array,
    Generator,
    RoundNoise,
    log_sum_exp,
    pick_columns,
)

CHUNK_ELEMENTS = 2**19  # for some rows at a time; stays near the processor


@dataclass(frozen=True, eq=False)
class Nested:
    """A candidate is several inner draws of the effects under one row of hyperparameters.

    One of them is chosen by weight, and the candidate has their mean weight. A state's weight is
    the mean over itself and fresh inner draws.
    """

    partition: Partition
    typical: Array
    """A point of the posterior, from which the search for each mode starts."""
    skew: Trend | None = None
    n_inner: int = 1
    laplace: Laplace | None = None
    """The tie to a model."""

    family = "nested Laplace"

    def bound_to(self, posterior: Conditional | None) -> "Nested":
        """Return a copy that works on another model's density, or on none."""
        laplace = None if posterior is None else Laplace(posterior, self.partition, self.typical)
        return replace(self, laplace=laplace)

    @property
    def _laplace(self) -> Laplace:
        assert self.laplace is not None
        return self.laplace

    @property
    def posterior(self) -> Conditional:
        return self._laplace.effects.posterior

    @property
    def is_hyper(self) -> Array:
        return self.partition.is_hyper

    @property
    def row_cost(self) -> float:
        """Work for one row of the hyperparameters, in operations on one element."""
        return self._laplace.cost if self.is_hyper.any() or self.posterior.target.context else 0.0

    @property
    def draw_cost(self) -> float:
        """Work for one draw of the effects."""
        solving = self._laplace.hessian.equations.elimination.n_entries / 2
        again = 0.0 if self._laplace.conditional is None else self._laplace.conditional.cost
        return self.posterior.cost + solving + again + MAPPING_WORK * self.partition.n_effects

    @property
    def cost(self) -> float:
        """Work for one candidate."""
        return self.row_cost + self.n_inner * self.draw_cost

    @cached_property
    def _noise(self) -> RoundNoise:
        return RoundNoise(self.partition.n_effects)

    def _gaussians(self, hyper: Array) -> Gaussians:
        if hyper.shape[1]:
            return self._laplace(hyper)
        if self.posterior.target.context:
            return self._laplace(hyper, MAX_ITERATIONS)
        return self._laplace.only_gaussian

    def transports(self, hyper: Array, n_draws: int = 1) -> Iterator[tuple[slice, Transport]]:
        """Yield the maps of some rows at a time, with room for ``n_draws`` in each row."""
        conditional = self._laplace.conditional
        width = n_draws * (conditional.hessian.n_numbers if conditional else len(self.is_hyper))
        width += self._laplace.hessian.n_numbers if hyper.shape[1] else 0
        size = max(1, CHUNK_ELEMENTS // width)
        for start in range(0, len(hyper), size):
            part = hyper[rows := slice(start, start + size)]
            # Without hyperparameters, one row serves all.
            distinct = part if hyper.shape[1] else part[:1]
            skew = None if self.skew is None else Skew.from_columns(self.skew(distinct))
            yield rows, Transport(self._laplace, part, self._gaussians(distinct), skew)

    @np.errstate(all="ignore")
    def draw(self, hyper: Array, rng: Generator) -> tuple[Array, Array]:
        """Complete each row with one draw. Also return its density given the hyperparameters."""
        x, log_density = np.empty((len(hyper), len(self.is_hyper))), np.empty(len(hyper))
        for rows, transport in self.transports(hyper):
            noise = self._noise.sample(rng, (len(transport.hyper), 1))
            effects, log_jacobian, _ = transport(noise)
            x[rows] = self.partition.join(transport.hyper, effects)[:, 0]
            log_density[rows] = (self._noise.log_density(noise) - log_jacobian)[:, 0]
        return x, log_density

    @np.errstate(all="ignore")
    def log_density(self, x: Array) -> Array:
        """Evaluate the density that `draw` returns."""
        (hyper, effects), log_density = self.partition.split(x), np.empty(len(x))
        for rows, transport in self.transports(hyper):
            noise = transport.standardise(effects[rows, None])
            log_density[rows] = (self._noise.log_density(noise) - transport(noise).log_jacobian)[
                :, 0
            ]
        return log_density

    def _weigh(self, transport: Transport, noise: Array) -> tuple[Array, Array]:
        mapped = transport(noise)
        return mapped.effects, transport.log_density(mapped) - self._noise.log_density(noise)

    @np.errstate(all="ignore")
    def candidates(self, hyper: Array, rng: Generator) -> tuple[Array, Array]:
        """Return a candidate for each row, with a weight that estimates that row's density."""
        x, log_weights = np.empty((len(hyper), len(self.is_hyper))), np.empty(len(hyper))
        for rows, transport in self.transports(hyper, self.n_inner):
            noise = self._noise.sample(rng, (len(transport.hyper), self.n_inner))
            effects, weights = self._weigh(transport, noise)
            chosen = effects[np.arange(len(noise)), pick_columns(weights.T, rng)]
            x[rows] = self.partition.join(transport.hyper, chosen[:, None])[:, 0]
            log_weights[rows] = log_sum_exp(weights)
        return x, log_weights - np.log(self.n_inner)

    @np.errstate(all="ignore")
    def log_weights(self, x: Array, rng: Generator) -> Array:
        """Weigh states as if each had been the chosen draw of a candidate."""
        (hyper, effects), log_weights = self.partition.split(x), np.empty(len(x))
        for rows, transport in self.transports(hyper, self.n_inner):
            own = transport.standardise(effects[rows, None])
            fresh = self._noise.sample(rng, (len(own), self.n_inner - 1))
            log_weights[rows] = log_sum_exp(self._weigh(transport, np.hstack([own, fresh]))[1])
        return log_weights - np.log(self.n_inner)
