"""Adaptation of the proposals' lengths, by stochastic approximation (Robbins and Monro, 1951).

During tuning, ``log(length) += rate * (acceptance - wanted acceptance)``.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_cc._numerics import Array

_SHORTEST_WALK = 4  # moves; about one of them changes anything
_MAX_WALKS = 4  # in a draw; each costs an evaluation of the model
# Near the best for a random walk. Renewals aim higher, since walks add their own errors to them.
_WALK_ACCEPTANCE, _RENEWAL_ACCEPTANCE, _STEP_ACCEPTANCE = 0.4, 0.6, 0.4
_HEADROOM = 1.0  # above the log of 1, so that a few rejections do not shorten a good proposal
_LEAST_LOG_RENEWAL = -5.0  # smaller steps would get nowhere
_MEMORY = 50  # draws over which outcomes are averaged
_FEWEST_CHECKS, _MOST_CHECKS = 0.05, 3.0  # a draw; three cost as much as all the rest of it
_FIRST_CHECKS = 30  # enough to tell an exact surrogate from a rough one
_ROUGH = 0.03  # the mean squared probability of rejection in a well-behaved logistic regression
_NOISE_COST = 3.0  # checks add noise to every predictor, while the term helps mainly uncertain ones

_MOVES_BY_INCLUDED = 18  # successive draws of uncorrelated predictors are then all but independent
_MOVES_BY_COLUMN = 0.5  # to search a wide design; they cost about as much as the rest of a draw
_WALK_WORK = 3e7  # multiplications; continuous spikes are always in, which makes every move costly
_CHEAP_MOVE = 2000  # multiplications; a move with more than this costs in proportion


@dataclass
class Outcomes:
    """The probabilities of acceptance that one draw's proposals had."""

    walks: list[float] = field(default_factory=list)
    renewals: list[float] = field(default_factory=list)
    steps: list[tuple[int, float]] = field(default_factory=list)
    """Each with the place of its scalar."""
    checks: list[float] = field(default_factory=list)
    flow: float = 0.0
    """How many indicators Gibbs's sampler would have flipped."""


class Adaptation:
    """The tuning parameters of one chain."""

    def __init__(self, dim: int):
        self.full_walk, self.hyper_share = _SHORTEST_WALK, 0.0
        self._log_share = self._log_renewal = 0.0
        self.steps = np.full(dim, 0.3)
        """Of the random walks of the scalars, by place in ``z``."""
        self._rejection = self._flow = 0.0
        self._n_checked = 0
        self.acceptance = 1.0
        """Of recent walks."""

    def size_up(self, n_on: float, n_in: float, design: Array, n_hypers: int) -> None:
        """Set the length of a full walk, from the usual numbers of indicators and columns in."""
        n_columns, n_rows = design.shape
        searching = _MOVES_BY_COLUMN * n_columns / max((n_in + 1) * n_rows / _CHEAP_MOVE, 1)
        affordable = max(_WALK_WORK / (n_in + 1) ** 2, 2 * n_in)
        self.full_walk = int(min(_MOVES_BY_INCLUDED * (n_on + 3), affordable) + searching)
        # A hyperparameter's move costs as much as a third of the columns coming in.
        self.hyper_share = min(n_hypers / (2 * n_in + 10), 0.5)

    @property
    def walk_length(self) -> int:
        return max(int(self.full_walk * math.exp(min(self._log_share, 0))), _SHORTEST_WALK)

    @property
    def n_walks(self) -> int:
        return min(round(self.full_walk / self.walk_length), _MAX_WALKS)

    @property
    def renewal(self) -> float:
        """The share of fresh noise in the coefficients when only they move."""
        return math.exp(min(self._log_renewal, 0))

    @property
    def is_cautious(self) -> bool:
        """Whether the surrogate is too rough for proposals that forget the present state."""
        return min(self._log_share, self._log_renewal) < 0

    @property
    def n_checks(self) -> float:
        """How many flips a draw puts to the true density: more if it often disagrees."""
        if self._n_checked < _FIRST_CHECKS:
            return _MOST_CHECKS
        wanted = _MOST_CHECKS * math.sqrt(self._rejection / _ROUGH)
        return min(max(wanted, _FEWEST_CHECKS), _MOST_CHECKS)

    @property
    def trust(self) -> float:
        """The weight of the Rao-Blackwell term, which gives way if its checks make it noisy."""
        return 1 / (1 + _NOISE_COST * self._flow * self._rejection / self.n_checks)

    def learn(self, outcomes: Outcomes, rate: float) -> None:
        """Take one draw into account."""
        shortest = math.log(_SHORTEST_WALK / self.full_walk)
        for acceptance in outcomes.walks:
            step = rate * (acceptance - _WALK_ACCEPTANCE)
            self._log_share = min(max(self._log_share + step, shortest), _HEADROOM)
            self.acceptance += (acceptance - self.acceptance) / _MEMORY
        for acceptance in outcomes.renewals:
            step = rate * (acceptance - _RENEWAL_ACCEPTANCE)
            self._log_renewal = min(max(self._log_renewal + step, _LEAST_LOG_RENEWAL), _HEADROOM)
        for place, acceptance in outcomes.steps:
            self.steps[place] *= math.exp(rate * (acceptance - _STEP_ACCEPTANCE))
        for acceptance in outcomes.checks:
            self._n_checked += 1
            weight = 1 / min(self._n_checked, _MEMORY * _MOST_CHECKS)
            self._rejection += weight * ((1 - acceptance) ** 2 - self._rejection)
            self._flow += weight * (outcomes.flow - self._flow)
