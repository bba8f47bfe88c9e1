"""Elements of a vector index that never changed. Each is either certain or stuck."""

from functools import cached_property

import numpy as np

from pymc_cc._numerics import Array, column_chunks
from pymc_cc._results.problem import OWN_MORE, USE_OUR_STEP, Problem
from pymc_cc._results.run import IndexRun

_ENOUGH_CHAINS = 4  # our steps start chains apart, and four seldom all fall into one of two modes
_RARE = 0.01  # an element that is away from its usual value on fewer draws almost never moved
_OVERDUE = 0.2  # an element with this probability of another value should have taken it


class Frozen:
    """The elements that have one value on every draw of every chain."""

    def __init__(self, run: IndexRun):
        self.run = run
        starts_agree = (run.draws[:, 0] == run.draws[0, 0]).all(0)
        is_frozen = (run.changes.by_element == 0) & starts_agree
        # A scalar is judged by its weights or its switches, unless it has probabilities alone.
        is_judged = run.is_scalar and (run.record or not run.is_rao_blackwellised)
        self.elements = np.zeros(0, int) if is_judged else np.flatnonzero(is_frozen)
        self._resting_values = run.draws[0, 0, self.elements]

    def _some_leave_rarely(self, value: int) -> bool:
        for elements in self.run.chunks():
            away = (self.run.draws[..., elements] != value).mean((0, 1))
            if np.any((away > 0) & (away < _RARE)):
                return True
        return False

    @cached_property
    def _set_apart(self) -> Array:
        """The frozen elements, less those that are just the rarest of many rare movers."""
        values = np.unique(self._resting_values).tolist()
        rarely_left = [value for value in values if self._some_leave_rarely(value)]
        return self.elements[~np.isin(self._resting_values, rarely_left)]

    def _overdue(self) -> Array:
        """The frozen elements whose conditional probabilities call for a change."""
        run, overdue = self.run, [self.elements[:0]]
        for value in np.unique(self._resting_values).tolist():
            resting = self.elements[self._resting_values == value]
            for some in column_chunks(run.n_draws, len(resting)):
                probability_of_leaving = 1 - run.probabilities(value, resting[some]).mean((0, 1))
                overdue.append(resting[some][probability_of_leaving >= _OVERDUE])
        return np.sort(np.concatenate(overdue))

    @cached_property
    def doubtful(self) -> Array:
        """The frozen elements that the run gives no good reason to call certain."""
        if self.run.is_rao_blackwellised:
            return self._overdue()
        if self.run.statistics and self.run.n_chains >= _ENOUGH_CHAINS:
            return self.elements[:0]
        return self._set_apart

    def _never_changed(self, elements: Array) -> str:
        names = ", ".join(self.run.describe_element(element) for element in elements[:3])
        more = f" and {len(elements) - 3} more" if len(elements) > 3 else ""
        return f"{names}{more} never changed"

    def problems(self) -> list[Problem]:
        """Report the doubtful elements, if there are any."""
        run = self.run
        if not len(self.doubtful):
            return []
        if run.is_rao_blackwellised:
            reason = f"though the odds call for it, so the chain is stuck. {OWN_MORE}"
        elif run.statistics:
            chains = "one chain" if run.n_chains == 1 else f"{run.n_chains} chains"
            reason = (
                f"and {chains} cannot tell certain from stuck. Run {_ENOUGH_CHAINS} or more chains."
            )
        else:
            reason = f"and visit counts cannot tell certain from stuck. {USE_OUR_STEP}"
        return [Problem(f"{self._never_changed(self.doubtful)}, {reason}", stuck=True)]

    def caveats(self) -> list[str]:
        """Say what even a run without problems cannot rule out."""
        if not self.run.statistics and len(self.elements):
            return [f"{self._never_changed(self.elements)}; they were taken to be rare, not stuck."]
        if self.run.n_chains < _ENOUGH_CHAINS and len(self._set_apart):
            return [
                f"{self._never_changed(self._set_apart)}: fewer than {_ENOUGH_CHAINS} chains are "
                "a weak check for a distant mode with other values."
            ]
        return []
