"""Measure a fit on its own weighted draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_cc._fitting.fit import Fit
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator, WeightQuality, truncated_weights

EXCELLENT, GOOD, PASSABLE, FAIR = 0.9, 0.7, 0.5, 0.25  # effective shares of the draws
_WORK_PER_SAMPLE = 1.5e8  # operations on one element
_FEWEST_DRAWS = 100  # to measure a share at all


@dataclass
class Trial:
    """A fit with the draws that measured it."""

    fit: Fit
    x: Array
    log_weights: Array
    first_share: float = 0.0
    """The effective share before any refinement."""

    @property
    def share(self) -> float:
        return self.fit.quality.share

    def weights(self) -> Array:
        """Return weights that sum to one and are even enough to fit with."""
        enough = min(len(self.x) / 5, 20 * self.fit.mixture.dim + 50)
        return truncated_weights(self.log_weights, enough)

    def resample(self, n: int, rng: Generator) -> Array:
        """Return roughly posterior draws."""
        return self.x[rng.choice(len(self.x), n, p=self.weights())]

    def beats(self, other: "Trial") -> bool:
        """Prefer even weights, but not at the price of mass that the other fit has found."""
        mine, theirs = self.fit.quality, other.fit.quality
        if not (mine.share and theirs.share):
            return mine.share > 0
        found = mine.log_mean - theirs.log_mean
        if abs(found) > 4 * np.hypot(mine.log_mcse, theirs.log_mcse):
            return found > 0
        return mine.share > theirs.share


def better(best: Trial | None, other: Trial | None) -> Trial | None:
    """Return the better of two trials, either of which may be missing."""
    if best is None or other is None:
        return best or other
    return other if other.beats(best) else best


@dataclass
class Bench:
    """One posterior, with what every attempt to fit it needs."""

    posterior: Conditional
    rng: Generator
    thorough: bool
    report: Callable[[], None]

    def affordable_draws(self, fit: Fit, wanted: int) -> int:
        """Return how many candidates the budget of one sample allows."""
        return int(np.clip(_WORK_PER_SAMPLE / fit.cost(self.posterior), _FEWEST_DRAWS, wanted))

    def measure(self, fit: Fit, n_draws: int | None = None) -> Trial:
        """Draw candidates, and note in the fit how even their weights are."""
        wanted = min(3000 + 100 * fit.mixture.location.size, 16_000) if self.thorough else 1000
        n_draws = n_draws or self.affordable_draws(fit, wanted)
        x, log_weights = fit.candidates(self.posterior, self.rng, n_draws)
        self.report()
        return Trial(replace(fit, quality=WeightQuality.of(log_weights)), x, log_weights)
