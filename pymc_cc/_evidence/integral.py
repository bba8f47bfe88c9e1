"""Integrate a density by importance sampling from fitted pseudo-priors, to a given error.

The estimate is the mean of the weights p(x) / q(x) of independent draws x from the fit q.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_cc._display import logger
from pymc_cc._evidence.own_draws import OwnDraws
from pymc_cc._fitting import Fit, candidates, is_stratified
from pymc_cc._model import Conditional
from pymc_cc._numerics import (
    SECOND,
    Array,
    Bridge,
    Budget,
    Generator,
    WeightQuality,
    bridge,
    log_sum_exp,
    spend,
)

_FIRST_WORK, _BATCH_WORK = 0.5 * SECOND, 0.75 * SECOND  # short enough for a lively progress bar
_CHEAP_WORK = 2.4 * SECOND
USUAL_WORK = 60 * SECOND
"""For one model: its search, its fit, its prior's mass and its draws."""
_WORK_ALONE = 7 * SECOND  # on fresh draws, beyond which a bridge is likely to be the quicker
_BRIDGE_WORK = 2000  # for each weight, to solve for the bridge a few times
_FIRST_OWN_DRAWS = 40  # in each chain
_FIRST_CALLS = 500  # of a black box; fewer understate the error
_MOST_CALLS = 100_000  # of a black box, unless the user asks for a precision
_FEWEST_DRAWS, _FIRST_DRAWS, _LARGEST_BATCH = 300, 2000, 20_000  # fewer show no tail
_SMALLEST_BATCH, _BATCH_MEMORY = 30, 2**22  # draws; numbers
_AS_IN_A_CHAIN = 4  # weights are judged as a step's are, whose draws each average this many
_ENOUGH_TO_JUDGE = 1000  # effective draws; more will not make heavy-tailed weights trustworthy
_FEWEST_OVERLAPPING = 50  # draws; with fewer, a bridge's error is itself too uncertain
_FEWEST_EFFECTIVE = 3  # draws; with fewer there is no telling how far off the mean is
_AIM, _ENOUGH = 0.005, 0.05  # errors of a log Bayes factor: half a percent, and five
_UNEVEN = 0.1  # an effective share below which a bridge can be the quicker

Report = Callable[[], None]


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
        self,
        posteriors: Sequence[Conditional],
        fits: Sequence[Fit],
        work: float = USUAL_WORK,
        own_draws: OwnDraws | None = None,
        can_bridge: bool = True,
    ):
        self.posteriors, self.fits, self._work = posteriors, fits, work
        self.can_bridge = can_bridge and len(posteriors) == 1
        self._own_draws = own_draws if self.can_bridge else None
        self._is_black_box = any(posterior.is_black_box for posterior in posteriors)
        self.cost = sum(fit.cost(posterior) for fit, posterior in zip(fits, posteriors))
        self.log_weights = np.zeros(0)
        self.fixed_log_weights = self.log_weights
        """Those that a bridge uses. For counts they come from the midpoint rule of the strata."""
        self.posterior_log_weights: Array | None = None
        """Those of posterior draws, by chain. With them, the estimate is a bridge."""
        self.n_wanted = 0
        self._bridged: tuple[Array, Array, Bridge] | None = None

    def affordable(self, work: float, most: int) -> int:
        """Return how many draws some work pays for."""
        return int(np.clip(work / self.cost, min(_FEWEST_DRAWS, most), most))

    def draw(self, n: int, rng: Generator, report: Report = lambda: None) -> None:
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
                parts = [candidates(fit, posterior, rng, size) for fit, posterior in pairs]
                fixed = new = log_sum_exp(np.array([x.log_weights for x in parts]), 0)
                if self.can_bridge and (log_proposal := parts[0].log_proposal) is not None:
                    fixed = self.posteriors[0].log_weights(parts[0].x, log_proposal)
            self.cost = max(counted.spent / size, 1.0) if size >= _SMALLEST_BATCH else self.cost
            self.fixed_log_weights = np.append(self.fixed_log_weights, fixed)
            self.log_weights = np.append(self.log_weights, new)
            report()

    def start(self, goal: Goal, rng: Generator) -> None:
        """Draw enough for a first estimate."""
        most = _FIRST_CALLS if self._is_black_box else _FIRST_DRAWS
        self.draw(self.affordable(_FIRST_WORK, min(most, goal.max_draws)), rng)

    @property
    def quality(self) -> WeightQuality:
        return WeightQuality.of(self.log_weights)

    def bridged_to(self, of_posterior: Array) -> Bridge:
        """Bridge to the weights of posterior draws, and add what a midpoint rule leaves out."""
        whole, fixed = self.log_weights, self.fixed_log_weights
        found = bridge(fixed, of_posterior)
        if not is_stratified(self.posteriors[0]):
            return found
        return found._replace(
            log_mean=found.log_mean + float(log_sum_exp(whole) - log_sum_exp(fixed)),
            log_mcse=math.hypot(found.log_mcse, np.linalg.norm(softmax(whole) - softmax(fixed))),
        )

    def _solved_bridge(self, of_posterior: Array) -> Bridge:
        """Solve again only for new weights. Their arrays are replaced, never changed."""
        last = self._bridged
        if last is None or last[0] is not self.log_weights or last[1] is not of_posterior:
            last = self.log_weights, of_posterior, self.bridged_to(of_posterior)
        self._bridged = last
        return last[2]

    @property
    def estimate(self) -> Estimate:
        if self.posterior_log_weights is not None:
            return Estimate(*self._solved_bridge(self.posterior_log_weights)[:2])
        quality = self.quality
        is_measured = quality.n_effective >= _FEWEST_EFFECTIVE
        return Estimate(quality.log_mean, quality.log_mcse if is_measured else math.inf)

    @property
    def is_reliable(self) -> bool:
        """Whether the error can be believed. A bridge needs overlap, not light tails."""
        if self.posterior_log_weights is not None:
            found = self._solved_bridge(self.posterior_log_weights)
            return found.n_overlapping >= _FEWEST_OVERLAPPING or self.quality.share > 0.5
        return self.quality.reliable(_AS_IN_A_CHAIN)

    def _draws_needed(self, goal: Goal) -> float:
        n, error = len(self.log_weights), min(self.estimate.mcse, 1.0)
        for_aim, for_enough = (n * (error / wanted) ** 2 for wanted in (goal.aim, goal.enough))
        is_cheap = for_aim * self.cost <= _CHEAP_WORK and for_aim <= goal.max_draws
        needed = for_aim if is_cheap and not self._is_black_box else for_enough
        if not self.is_reliable and self.quality.n_effective < _ENOUGH_TO_JUDGE:
            return max(needed, min(2 * n, 1.05 * _ENOUGH_TO_JUDGE / self.quality.share))
        return needed

    def _draw_towards(self, goal: Goal, most: float, rng: Generator, report: Report) -> None:
        most = min(most, goal.max_draws)
        while self.quality.share and len(self.log_weights) < 0.98 * most:
            if (needed := self._draws_needed(goal)) <= len(self.log_weights):
                break
            # A little more than seems needed, since the error is itself an estimate.
            self.draw(math.ceil(min(1.1 * needed, 10 * len(self.log_weights), most)), rng, report)

    def _is_enough(self, goal: Goal) -> bool:
        return self.is_reliable and self.estimate.mcse <= goal.enough

    def _wants_a_bridge(self, goal: Goal, rng: Generator, report: Report) -> bool:
        """Draw for a while, and tell whether fresh draws alone are too slow or too uneven."""
        self._draw_towards(goal, _CHEAP_WORK / self.cost, rng, report)
        is_slow = self._draws_needed(goal) * self.cost > _WORK_ALONE
        if not (is_slow and self.quality.share < _UNEVEN):
            self._draw_towards(goal, _WORK_ALONE / self.cost, rng, report)
        is_uneven = self.quality.share < _UNEVEN or self._draws_needed(goal) <= len(
            self.log_weights
        )
        return is_uneven and not self._is_enough(goal)

    def _bridge(self, own_draws: OwnDraws, goal: Goal, rng: Generator, report: Report) -> None:
        """Lengthen the chains until the goal is met, giving fresh draws half as much work."""
        weights = own_draws.log_weights(_FIRST_OWN_DRAWS, rng)
        while True:
            self.posterior_log_weights = weights
            # Fresh draws can miss mass, but they cannot invent it: the chains have missed it.
            (log, error), alone = self.estimate, self.quality
            if alone.log_mean - log > 4 * math.hypot(alone.log_mcse, error):
                self.posterior_log_weights = None
                return
            report()
            if self._is_enough(goal) or len(self.log_weights) >= goal.max_draws:
                return
            spend(_BRIDGE_WORK * (weights.size + len(self.log_weights)))
            growth = np.clip(1.1 * (error / goal.enough) ** 2 - 1, 0.25, 1.0)
            with Budget() as used:
                more = own_draws.log_weights(math.ceil(growth * weights.shape[1]), rng)
            weights = np.hstack([weights, more])
            n_fresh = len(self.log_weights) + math.ceil(used.spent / 2 / self.cost)
            self.draw(min(n_fresh, goal.max_draws), rng)

    def extend(self, goal: Goal, rng: Generator, report: Report = lambda: None) -> None:
        """Draw until the goal is met, or its limit reached."""
        self.start(goal, rng)
        with Budget(math.inf if goal.is_binding else self._work):
            own_draws = self._own_draws if self.posterior_log_weights is None else None
            if own_draws is not None and self._wants_a_bridge(goal, rng, report):
                try:
                    self._bridge(own_draws, goal, rng, report)
                except (ArithmeticError, ValueError) as error:
                    logger.info("A bridge to posterior draws failed and was dropped: %r", error)
                    self.posterior_log_weights = None
            if own_draws is None or self.posterior_log_weights is None:
                is_counted = self._is_black_box and not goal.is_binding
                self._draw_towards(goal, _MOST_CALLS if is_counted else math.inf, rng, report)


def goal_for(precision: float | None, max_draws: int) -> Goal:
    """Read the user's arguments, as the goal for a log Bayes factor."""
    if not ((precision is None or precision > 0) and max_draws >= 100):
        raise ValueError("precision must be positive or None, and max_draws at least 100.")
    return Goal(precision or _AIM, precision or _ENOUGH, max_draws)
