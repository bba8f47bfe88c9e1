"""The pseudo-prior of the effects given the hubs: drawing from it, and weighing its draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_cc._fitting.nested.annealing import Schedule
from pymc_cc._fitting.nested.curvature import Curvature
from pymc_cc._fitting.nested.effects import Effects, Layout
from pymc_cc._fitting.nested.frame import Frame
from pymc_cc._fitting.nested.gaussians import Gaussians, laplace
from pymc_cc._fitting.nested.skew import Skew
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._model import Conditional
from pymc_cc._numerics import (
    Array,
    Arrow,
    ArrowFactor,
    Generator,
    RoundNoise,
    StudentMixture,
    log_sum_exp,
    pick_columns,
)

_CHUNK_ELEMENTS = 2**20  # bounds the memory of one frame
_MAX_ITERATIONS = 8  # of Newton's method; from the predicted mode it seldom needs two
_MAX_FIRST_ITERATIONS = 60  # a Gaussian that is found only once can take its time
_LIGHT_DF = 30.0  # a table's few entries are not to be spent on the far tails


@dataclass(frozen=True, eq=False)
class Nested:
    """A candidate is several draws of the effects for one row of the hubs, and one chosen of them.

    Its weight is their mean weight. A state's is the mean over itself and fresh siblings.
    """

    layout: Layout
    scale: Array
    """Roughly each effect's deviation given all the others."""
    mode: Trend
    """Where Newton's method starts."""
    skew: Trend | None = None
    n_siblings: int = 1
    annealing: Schedule | None = None
    precision: Array | None = None
    """If given, this matrix at ``mode`` takes the place of Laplace's approximation."""
    curvature: Curvature | None = None
    """The tie to a model."""

    def bound_to(self, posterior: Conditional | None) -> "Nested":
        """Return a copy that works on another model's density, or on none."""
        if posterior is None:
            return replace(self, curvature=None)
        return replace(self, curvature=Curvature(Effects(posterior, self.layout), self.scale))

    @np.errstate(all="ignore")
    def tabulate(self, mixture: StudentMixture) -> None:
        """Fill the table of curvatures afresh, if there is one, where the hubs are likely."""
        curvature = self._curvature
        if not curvature.capacity:
            return
        centre = mixture.centre[None]
        curvature.table = None
        curvature.centre_on(centre[0], self.mode(centre)[0])
        curvature.n_to_learn = curvature.capacity - 1
        light_tailed = replace(mixture, df=np.maximum(mixture.df, _LIGHT_DF))
        for hubs in light_tailed.sample(np.random.default_rng(0), 2 * curvature.capacity):
            self._gaussians(hubs[None])
        curvature.n_to_learn = 0

    @property
    def _curvature(self) -> Curvature:
        assert self.curvature is not None
        return self.curvature

    @property
    def effects(self) -> Effects:
        return self._curvature.effects

    @property
    def posterior(self) -> Conditional:
        return self.effects.posterior

    @property
    def hubs(self) -> Array:
        return self.layout.hubs

    @property
    def family(self) -> str:
        return "nested Laplace" if self.annealing is None else "annealed"

    @property
    def hub_cost(self) -> float:
        """Work for one row of the hubs, in operations on one element."""
        if not self.layout.hubs.any() and not self.posterior.target.context:
            return 0.0
        return self._curvature.cost + 2 * (self.effects.gradient_cost + self.posterior.cost)

    @property
    def draw_cost(self) -> float:
        """Work for one draw of the effects."""
        mapping = self.layout.mapping_cost
        if self.annealing is None:
            return self.posterior.cost + mapping
        return self.annealing.n_gradients * (self.effects.gradient_cost + 2 * mapping)

    @property
    def cost(self) -> float:
        """Work for one candidate."""
        return self.hub_cost + self.n_siblings * self.draw_cost

    @cached_property
    def _noise(self) -> RoundNoise:
        return RoundNoise(self.layout.size)

    def _single_gaussian(self) -> Gaussians:
        no_hubs = np.zeros((1, 0))
        if self.precision is None:
            return laplace(self._curvature, no_hubs, self.mode(no_hubs), _MAX_FIRST_ITERATIONS)
        factor = ArrowFactor.of(Arrow(np.zeros((1, 1, 0)), self.precision[None]))
        return Gaussians(self.mode(no_hubs), factor, self.scale, np.zeros(1))

    @cached_property
    def _fixed_gaussian(self) -> Gaussians:
        return self._single_gaussian()

    def _gaussians(self, hubs: Array) -> Gaussians:
        if hubs.shape[1]:
            return laplace(self._curvature, hubs, self.mode(hubs), _MAX_ITERATIONS)
        if self.posterior.target.context:
            return self._single_gaussian()
        return self._fixed_gaussian

    def frames(self, hubs: Array, n_draws: int = 1) -> Iterator[tuple[slice, Frame]]:
        """Yield the frames of some rows at a time, with room for ``n_draws`` in each row."""
        width = n_draws * len(self.layout.hubs) + (self.layout.n_entries if hubs.shape[1] else 0)
        size = max(1, _CHUNK_ELEMENTS // width)
        for start in range(0, len(hubs), size):
            part = hubs[rows := slice(start, start + size)]
            # Without hubs, one row of the skew serves all.
            distinct = part if hubs.shape[1] else part[:1]
            skew = None if self.skew is None else Skew.from_columns(self.skew(distinct))
            yield rows, Frame(self.effects, part, self._gaussians(part), skew)

    @np.errstate(all="ignore")
    def hub_log_density(self, hubs: Array) -> Array:
        """Return Laplace's approximation to the hubs' density with the effects integrated out."""
        found = [x.gaussians.height + x.gaussians.log_volume() for _, x in self.frames(hubs)]
        return np.fmax(np.concatenate(found), -np.inf) + self.layout.size / 2 * np.log(2 * np.pi)

    @np.errstate(all="ignore")
    def draw(self, hubs: Array, rng: Generator) -> tuple[Array, Array]:
        """Complete each row with one draw, not annealed. Also return its density given the hubs."""
        x, log_density = np.empty((len(hubs), len(self.layout.hubs))), np.empty(len(hubs))
        for rows, frame in self.frames(hubs):
            noise = self._noise.sample(rng, (len(frame.hubs), 1))
            points, log_volume = frame.locate(noise)
            x[rows] = points[:, 0]
            log_density[rows] = (self._noise.log_density(noise) - log_volume)[:, 0]
        return x, log_density

    @np.errstate(all="ignore")
    def log_density(self, x: Array) -> Array:
        """Evaluate the density that `draw` returns."""
        (hubs, effects), log_density = self.layout.split(x), np.empty(len(x))
        for rows, frame in self.frames(hubs):
            noise = frame.standardise(effects[rows, None])
            log_density[rows] = (self._noise.log_density(noise) - frame.locate(noise)[1])[:, 0]
        return log_density

    def _weigh(self, frame: Frame, noise: Array) -> Array:
        return frame.log_density(noise) - self._noise.log_density(noise)

    def _fresh(self, frame: Frame, n_draws: int, rng: Generator) -> tuple[Array, Array]:
        shape = (len(frame.hubs), n_draws)
        if self.annealing is not None:
            return self.annealing.run(frame, rng.standard_normal((*shape, self.layout.size)), rng)
        noise = self._noise.sample(rng, shape)
        return noise, self._weigh(frame, noise)

    @np.errstate(all="ignore")
    def candidates(self, hubs: Array, rng: Generator) -> tuple[Array, Array]:
        """Return a candidate for each row, with a weight that estimates the hubs' density."""
        x, log_weights = np.empty((len(hubs), len(self.layout.hubs))), np.empty(len(hubs))
        for rows, frame in self.frames(hubs, self.n_siblings):
            noise, weights = self._fresh(frame, self.n_siblings, rng)
            chosen = noise[np.arange(len(noise)), pick_columns(weights.T, rng)]
            x[rows] = frame.locate(chosen[:, None])[0][:, 0]
            log_weights[rows] = log_sum_exp(weights)
        return x, log_weights - np.log(self.n_siblings)

    @np.errstate(all="ignore")
    def log_weights(self, x: Array, rng: Generator) -> Array:
        """Weigh states as if each had been the chosen draw of a candidate."""
        (hubs, effects), log_weights = self.layout.split(x), np.empty(len(x))
        for rows, frame in self.frames(hubs, self.n_siblings):
            noise = frame.standardise(effects[rows, None])
            if self.annealing is None:
                weights = self._weigh(frame, noise)
            else:
                _, weights = self.annealing.run(frame, noise, rng, reverse=True)
            if self.n_siblings > 1:
                weights = np.hstack([weights, self._fresh(frame, self.n_siblings - 1, rng)[1]])
            log_weights[rows] = log_sum_exp(weights)
        return log_weights - np.log(self.n_siblings)
