"""The Metropolis-Hastings moves of variable selection, each accepted by the true density.

A walk that is reversible for the surrogate ``q`` proposes ``x'``, which is accepted with
probability ``min(1, (pi(x') / q(x')) / (pi(x) / q(x)))``.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_cc._moves.kernel import State
from pymc_cc._moves.selection.adaptation import Adaptation, Outcomes
from pymc_cc._moves.selection.surrogate import Candidate, Surrogate
from pymc_cc._moves.selection.walk import HyperMoves, Proposals, walk
from pymc_cc._numerics import Array, Generator


class Flows(NamedTuple):
    """Estimates of each indicator's probability of flipping in one reversible move."""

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
        self.logp = surrogate.target.log_density(self.m[None], self.z[None], left_out[None])[0]

    @property
    def _hypers(self) -> Array:
        return self.z[self.surrogate.hypers.places]

    @np.errstate(invalid="ignore")
    def _probabilities(self, candidates: list[Candidate], logps: Array) -> Array:
        log_ratios = logps - self.logp + [candidate.log_ratio for candidate in candidates]
        return np.fmax(np.exp(np.minimum(log_ratios, 0.0)), 0.0)

    def acceptances(self, candidates: list[Candidate], rng: Generator) -> Array:
        """Return the probability that each candidate would be accepted."""
        *_, logps = self.surrogate.complete(candidates, rng)
        return self._probabilities(candidates, logps)

    def offer(self, candidate: Candidate, rng: Generator) -> float:
        """Accept a candidate or not, and return the probability that it had."""
        m, z, logps = self.surrogate.complete([candidate], rng)
        (acceptance,) = self._probabilities([candidate], logps)
        if rng.random() < acceptance:
            self.m, self.z, self.subset, self.logp = m[0], z[0], candidate.subset, logps[0]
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
        start, places = self.subset, surrogate.hypers.places
        bits, hypers, uniforms = (
            start.bits.copy(),
            self._hypers,
            rng.random((adaptation.walk_length, 4)),
        )
        moves = HyperMoves.of(adaptation.hyper_share, adaptation.steps[places])
        gain = walk(
            surrogate.walker(self.z), proposals, bits, start.columns, hypers, moves, uniforms
        )
        for place, n_tried, n_accepted in zip(places, moves.n_tried, moves.n_accepted):
            if n_tried:
                outcomes.steps.append((place, n_accepted / n_tried))
        # Fresh coefficients would add the surrogate's errors in all of them to those of the flips.
        renewal = 1.0 if adaptation.renewal == 1 else 0.0
        if (
            not renewal
            and np.array_equal(bits, start.bits)
            and np.array_equal(hypers, self._hypers)
        ):
            return None
        end = surrogate.column_map.subset(bits)
        return surrogate.candidate(self.z, start, end, hypers, gain, renewal, rng)

    def renewal(self, share: float, rng: Generator) -> Candidate:
        """Move only the coefficients, by a step that leaves the surrogate invariant."""
        subset = self.subset
        return self.surrogate.candidate(self.z, subset, subset, self._hypers, 0.0, share, rng)

    def random_walk(self, rng: Generator) -> Candidate:
        """Move the coefficients by a symmetric step, which also works where the tails are heavy."""
        z, columns = self.z.copy(), self.subset.columns
        residuals, _ = self.surrogate.whiten(z, columns)
        size = np.exp(rng.uniform(-1, 1.5)) / np.sqrt(len(columns) + 1)  # around the best, 2.4
        self.surrogate.unwhiten(z, columns, residuals + size * rng.standard_normal(len(columns)))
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
        return self.surrogate.candidate(self.z, self.subset, end, self._hypers, gain, 0.0, rng)

    def flows(self, looks: Array, n_checks: float, rng: Generator) -> Flows:
        """Estimate how likely the surrogate's Gibbs move is to flip each indicator and be accepted.

        Indicators that are off are looked at with the probabilities ``looks``, and about
        ``n_checks`` of all are put to the true density. Inverse weights make up for both.
        """
        bits = self.subset.bits
        seen = (bits | (rng.random(len(bits)) < looks)).nonzero()[0]
        gains = self.surrogate.gains(self.z, self.subset, seen)
        flows = expit(gains) / np.where(bits[seen], 1.0, looks[seen])
        unchecked = np.zeros(len(bits))
        unchecked[seen] = flows

        check_probabilities = np.minimum(flows * (n_checks / max(flows.sum(), 1.0)), 1.0)
        chosen = (rng.random(len(seen)) < check_probabilities).nonzero()[0]
        if not len(chosen):
            return Flows(unchecked, unchecked, np.zeros(0))
        acceptances = self.acceptances([self._flipped(seen[i], gains[i], rng) for i in chosen], rng)
        checked = unchecked.copy()
        checked[seen[chosen]] *= 1 - (1 - acceptances) / check_probabilities[chosen]
        return Flows(checked, unchecked, acceptances)
