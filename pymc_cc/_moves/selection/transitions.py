"""The Metropolis-Hastings moves of variable selection. The true density judges each."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_cc._moves.kernel import State
from pymc_cc._moves.selection.adaptation import Adaptation, Outcomes
from pymc_cc._moves.selection.surrogate import Candidate, Surrogate
from pymc_cc._moves.selection.walk import HubMoves, Proposals, walk
from pymc_cc._numerics import Array, Generator


class Flows(NamedTuple):
    """Estimates of each indicator's chance of flipping in one reversible move."""

    checked: Array
    """Unbiased."""
    unchecked: Array
    """As the surrogate has them."""
    acceptances: Array
    """Of the flips that were put to the true density."""


class Position:
    """A state, with the predictors that are in and the true log density."""

    def __init__(self, state: State, surrogate: Surrogate):
        self.m, self.z, self.surrogate = state.m, state.z, surrogate
        self.subset = surrogate.column_map.subset_of(state)
        left_out = surrogate.column_map.left_out(self.subset)
        self.height = surrogate.target.log_density(self.m[None], self.z[None], left_out[None])[0]

    @property
    def _hubs(self) -> Array:
        return self.z[self.surrogate.hubs.places]

    @np.errstate(invalid="ignore")
    def _chances(self, candidates: list[Candidate], heights: Array) -> Array:
        log_ratios = heights - self.height + [candidate.log_ratio for candidate in candidates]
        return np.fmax(np.exp(np.minimum(log_ratios, 0.0)), 0.0)

    def acceptances(self, candidates: list[Candidate], rng: Generator) -> Array:
        """Return the chance that each candidate would be accepted."""
        *_, heights = self.surrogate.complete(candidates, rng)
        return self._chances(candidates, heights)

    def offer(self, candidate: Candidate, rng: Generator) -> float:
        """Accept a candidate or not, and return the chance that it had."""
        m, z, heights = self.surrogate.complete([candidate], rng)
        (acceptance,) = self._chances([candidate], heights)
        if rng.random() < acceptance:
            self.m, self.z, self.subset, self.height = m[0], z[0], candidate.subset, heights[0]
        return acceptance

    def walk(
        self,
        surrogate: Surrogate,
        proposals: Proposals,
        adaptation: Adaptation,
        outcomes: Outcomes,
        rng: Generator,
    ) -> Candidate | None:
        """Walk under a surrogate, and return the end unless nothing has changed."""
        start, places = self.subset, surrogate.hubs.places
        bits, hubs, uniforms = (
            start.bits.copy(),
            self._hubs,
            rng.random((adaptation.walk_length, 4)),
        )
        moves = HubMoves.of(adaptation.hub_share, adaptation.steps[places])
        gain = walk(surrogate.walker(self.z), proposals, bits, start.columns, hubs, moves, uniforms)
        for place, n_tried, n_accepted in zip(places, moves.n_tried, moves.n_accepted):
            if n_tried:
                outcomes.steps.append((place, n_accepted / n_tried))
        # Fresh coefficients would add the surrogate's errors in all of them to those of the flips.
        renewal = 1.0 if adaptation.renewal == 1 else 0.0
        if not renewal and np.array_equal(bits, start.bits) and np.array_equal(hubs, self._hubs):
            return None
        end = surrogate.column_map.subset(bits)
        return surrogate.candidate(self.z, start, end, hubs, gain, renewal, rng)

    def renewal(self, share: float, rng: Generator) -> Candidate:
        """Move only the coefficients, by a step that leaves the surrogate invariant."""
        subset = self.subset
        return self.surrogate.candidate(self.z, subset, subset, self._hubs, 0.0, share, rng)

    def random_walk(self, rng: Generator) -> Candidate:
        """Move the coefficients by a symmetric step, which also works where the tails are heavy."""
        z, columns = self.z.copy(), self.subset.columns
        residuals, _ = self.surrogate.whiten(z, columns)
        size = np.exp(rng.uniform(-1, 1.5)) / np.sqrt(len(columns) + 1)  # around the best, 2.4
        self.surrogate.colour(z, columns, residuals + size * rng.standard_normal(len(columns)))
        return Candidate(self.subset, z, 0.0)

    def scalar_step(self, place: int, step: float, rng: Generator) -> Candidate:
        """Move one scalar. The left-out coefficients are drawn anew, so they do not hold it."""
        z = self.z.copy()
        z[place] += step * rng.logistic()
        return Candidate(self.subset, z, 0.0)

    def _flipped(self, indicator: int, gain: float, rng: Generator) -> Candidate:
        bits = self.subset.bits.copy()
        bits[indicator] = not bits[indicator]
        end = self.surrogate.column_map.subset(bits)
        return self.surrogate.candidate(self.z, self.subset, end, self._hubs, gain, 0.0, rng)

    def flows(self, looks: Array, n_checks: float, rng: Generator) -> Flows:
        """Estimate how likely the surrogate's Gibbs move is to flip each indicator and be accepted.

        Indicators that are off are looked at with the chances ``looks``, and about ``n_checks`` of
        all are put to the true density. Inverse weights make up for both.
        """
        bits = self.subset.bits
        seen = (bits | (rng.random(len(bits)) < looks)).nonzero()[0]
        gains = self.surrogate.gains(self.z, self.subset, seen)
        flows = expit(gains) / np.where(bits[seen], 1.0, looks[seen])
        unchecked = np.zeros(len(bits))
        unchecked[seen] = flows

        check_chances = np.minimum(flows * (n_checks / max(flows.sum(), 1.0)), 1.0)
        chosen = (rng.random(len(seen)) < check_chances).nonzero()[0]
        if not len(chosen):
            return Flows(unchecked, unchecked, np.zeros(0))
        acceptances = self.acceptances([self._flipped(seen[i], gains[i], rng) for i in chosen], rng)
        checked = unchecked.copy()
        checked[seen[chosen]] *= 1 - (1 - acceptances) / check_chances[chosen]
        return Flows(checked, unchecked, acceptances)
