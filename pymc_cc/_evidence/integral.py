"""Integrate a density by importance sampling from fitted pseudo-priors, to a given error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_cc._fitting import Fit
from pymc_cc._model import Conditional
from pymc_cc._numerics import SECOND, Array, Budget, Generator, WeightQuality, bridge, log_sum_exp

_FIRST_WORK, _BATCH_WORK = 0.5 * SECOND, 0.75 * SECOND  # short enough for a lively progress bar
_CHEAP_WORK = 3 * SECOND
USUAL_WORK = 60 * SECOND
"""For one model: its search, its fit, its prior's mass and its draws."""
_MOST_CALLS = 100_000  # of a black box, unless the user asks for a precision
_FEWEST_DRAWS, _FIRST_DRAWS, _LARGEST_BATCH = 300, 2000, 20_000  # fewer show no tail
_SMALLEST_BATCH, _BATCH_MEMORY = 30, 2**22  # draws; numbers
_AS_IN_A_CHAIN = 4  # weights are judged as a step's are, whose draws each average this many
_ENOUGH_TO_JUDGE = 1000  # effective draws; more will not make heavy-tailed weights trustworthy
_FEWEST_OVERLAPPING = 50  # draws; with fewer, a bridge's error is itself too uncertain
_FEWEST_EFFECTIVE = 3  # draws; with fewer there is no telling how far off the mean is
_AIM, _ENOUGH = 0.005, 0.05  # errors of a log Bayes factor: half a percent, and five


class Estimate(NamedTuple):
    """A logarithm with its Monte Carlo standard error."""

    log: float
    mcse: float


class Goal(NamedTuple):
    """When to stop drawing."""

    aim: float
    """The standard error to reach where that is cheap."""
    enough: float
    """The one to reach in any case."""
    max_draws: int

    @property
    def is_binding(self) -> bool:
        """Whether it is the user's own precision, which is obeyed whatever it costs."""
        return self.aim == self.enough

    def scaled(self, share: float) -> "Goal":
        """Return the goal for one of several errors that add up."""
        return Goal(share * self.aim, share * self.enough, self.max_draws)


class Integral:
    """The total mass of some posteriors, one for each value of the discrete variables."""

    def __init__(
        self, posteriors: Sequence[Conditional], fits: Sequence[Fit], work: float = USUAL_WORK
    ):
        self.posteriors, self.fits, self._work = posteriors, fits, work
        self._is_black_box = any(posterior.is_black_box for posterior in posteriors)
        self.cost = sum(fit.cost(posterior) for fit, posterior in zip(fits, posteriors))
        self.log_weights = np.zeros(0)
        self.posterior_log_weights: Array | None = None
        """Those of posterior draws, by chain. With them, the estimate is a bridge."""
        self.n_wanted = 0

    def affordable(self, work: float, most: int) -> int:
        """Return how many draws some work pays for."""
        return int(np.clip(work / self.cost, min(_FEWEST_DRAWS, most), most))

    def draw(self, n: int, rng: Generator, report: Callable[[], None] = lambda: None) -> None:
        """Draw until there are ``n`` weights. An interrupt loses only the batch in hand."""
        width = max(posterior.dim for posterior in self.posteriors) + 1
        batch = int(
            np.clip(
                min(_BATCH_WORK / self.cost, _BATCH_MEMORY / width), _SMALLEST_BATCH, _LARGEST_BATCH
            )
        )
        self.n_wanted = n
        while (size := min(batch, n - len(self.log_weights))) > 0:
            pairs = zip(self.fits, self.posteriors)
            with Budget() as counted:
                parts = [fit.candidates(posterior, rng, size)[1] for fit, posterior in pairs]
            self.cost = max(counted.spent / size, 1.0) if size >= _SMALLEST_BATCH else self.cost
            self.log_weights = np.append(self.log_weights, log_sum_exp(np.array(parts), 0))
            report()

    def start(self, goal: Goal, rng: Generator) -> None:
        """Draw enough for a first estimate."""
        self.draw(self.affordable(_FIRST_WORK, min(_FIRST_DRAWS, goal.max_draws)), rng)

    @property
    def quality(self) -> WeightQuality:
        return WeightQuality.of(self.log_weights)

    @property
    def estimate(self) -> Estimate:
        if self.posterior_log_weights is not None:
            return Estimate(*bridge(self.log_weights, self.posterior_log_weights)[:2])
        quality = self.quality
        is_measured = quality.n_effective >= _FEWEST_EFFECTIVE
        return Estimate(quality.log_mean, quality.log_mcse if is_measured else math.inf)

    @property
    def is_reliable(self) -> bool:
        """Whether the error can be believed. A bridge needs overlap, not light tails."""
        if self.posterior_log_weights is not None:
            found = bridge(self.log_weights, self.posterior_log_weights)
            return found.n_overlapping >= _FEWEST_OVERLAPPING or self.quality.share > 0.5
        return self.quality.reliable(_AS_IN_A_CHAIN)

    def _draws_needed(self, goal: Goal) -> float:
        n, error = len(self.log_weights), min(self.estimate.mcse, 1.0)
        for_aim, for_enough = (n * (error / wanted) ** 2 for wanted in (goal.aim, goal.enough))
        is_cheap = for_aim * self.cost <= _CHEAP_WORK and for_aim <= goal.max_draws
        needed = for_aim if is_cheap and not self._is_black_box else for_enough
        if not self.is_reliable and self.quality.n_effective < _ENOUGH_TO_JUDGE:
            needed = max(needed, min(2 * n, 10 * _CHEAP_WORK / self.cost))
        return needed

    def _most_draws(self, goal: Goal) -> float:
        affordable = _MOST_CALLS if self._is_black_box else self._work / self.cost
        return goal.max_draws if goal.is_binding else min(affordable, goal.max_draws)

    def extend(self, goal: Goal, rng: Generator, report: Callable[[], None] = lambda: None) -> None:
        """Draw until the goal is met, or its limit reached."""
        self.start(goal, rng)
        while self.quality.share and self._is_short_of(goal):
            # A little more than seems needed, since the error is itself an estimate.
            wanted = min(1.1 * self._draws_needed(goal), 10 * len(self.log_weights))
            self.draw(math.ceil(min(wanted, self._most_draws(goal))), rng, report)

    def _is_short_of(self, goal: Goal) -> bool:
        return len(self.log_weights) < min(self._draws_needed(goal), 0.98 * self._most_draws(goal))


def goal_for(precision: float | None, max_draws: int) -> Goal:
    """Read the user's arguments, as the goal for a log Bayes factor."""
    if not ((precision is None or precision > 0) and max_draws >= 100):
        raise ValueError("precision must be positive or None, and max_draws at least 100.")
    return Goal(precision or _AIM, precision or _ENOUGH, max_draws)
