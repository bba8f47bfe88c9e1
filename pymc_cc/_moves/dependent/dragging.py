"""Dragging (Neal, 2004, "Taking bigger Metropolis steps by dragging fast variables").

A new ``z'`` is drawn from a pseudo-prior ``rho``. The index follows by one compiled Gibbs sweep
under each ``pi(m, z)**(1 - t / T) * pi(m, z')**(t / T)``, for ``0 < t < T``, which gives ``m_t``.
The log acceptance ratio is the mean of ``log pi(m_t, z') - log pi(m_t, z)`` over ``0 <= t < T``,
plus ``log rho(z) - log rho(z')``. As ``T`` grows, this tends to the ratio with ``m`` summed out.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pymc_cc._model import Target
from pymc_cc._moves.dependent.factors import Factors
from pymc_cc._moves.kernel import State
from pymc_cc._moves.refresh import accept, change_of_error
from pymc_cc._numerics import Array, Generator, StudentMixture, compiled

_N_OFFERS = 4  # in each draw
_JUMP_PROBABILITY = (
    0.8  # of an offer; the others hold z, so that the index moves even if jumps fail
)
_DF = 8.0
_FEWEST_DRAWS = 8  # for each coordinate, to fit a pseudo-prior
_HELD_BACK = 1.25  # z's spread over its spread given the index; from here a jump repays its cost
_WORK, _MAX_SWEEPS = 1.5e5, 20  # of one offer's sweeps


def _drag(
    levels: Array,
    cells: Array,
    old_table: Array,
    new_table: Array,
    order: Array,
    uniforms: Array,
    ruled_out: Array,
    edges: tuple[Array, Array, Array],
) -> float:
    """Make a Gibbs sweep for each row of ``uniforms``, and return the annealing run's log weight.

    ``levels`` and each factor's ``cells`` change in place.
    """
    (starts, factors, strides), n_stages = edges, len(uniforms) + 1
    change, weights = new_table - old_table, np.empty(len(ruled_out))
    log_weight = change[cells].sum() / n_stages
    if not math.isfinite(log_weight):
        return -math.inf
    for stage in range(1, n_stages):
        share = stage / n_stages
        table = (1 - share) * old_table + share * new_table
        for element in order:
            old, highest, total = levels[element], -math.inf, 0.0
            for level in range(len(weights)):
                logp = ruled_out[level, element]
                for edge in range(starts[element], starts[element + 1]):
                    logp += table[cells[factors[edge]] + (level - old) * strides[edge]]
                weights[level], highest = logp, max(highest, logp)
            for level in range(len(weights)):
                total += math.exp(weights[level] - highest)
                weights[level] = total
            new = 0
            while weights[new] <= uniforms[stage - 1, element] * total and new < len(weights) - 1:
                new += 1
            if new != old:
                levels[element] = new
                for edge in range(starts[element], starts[element + 1]):
                    cells[factors[edge]] += (new - old) * strides[edge]
        log_weight += change[cells].sum() / n_stages
    return log_weight


@cache
def _compiled_drag() -> Callable:
    return compiled(_drag)


class _Candidates(NamedTuple):
    """The present ``z``, then a new one for each offer that jumps."""

    z: Array
    log_rest: Array
    """The terms that are in no table."""
    log_weights: Array
    """Those, over the pseudo-prior."""
    jumps: list[bool]


class Dragging:
    """Offers under the tables, then one test with the true density: a wrong table costs only speed.

    The offers are alike and independent, and each sweeps forwards or backwards at random. That
    makes the whole run of them reversible, as the test requires.
    """

    def __init__(self, target: Target, factors: Factors):
        self.target, self.factors = target, factors
        self._rest = target.part(factors.other_terms)
        self._n_sweeps = int(np.clip(_WORK // factors.sweep_work, 2, _MAX_SWEEPS))
        forwards = np.arange(target.index.size)
        self._orders = forwards, forwards[::-1].copy()
        self._pseudo_prior: StudentMixture | None = None
        self._seen: list[Array] = []

    def _candidates(self, state: State, rng: Generator) -> _Candidates:
        if self._pseudo_prior is None:
            return _Candidates(state.z[None], np.zeros(1), np.zeros(1), [False])
        jumps = (rng.random(_N_OFFERS) < _JUMP_PROBABILITY).tolist()
        z = np.vstack([state.z, self._pseudo_prior.sample(rng, _N_OFFERS)[: sum(jumps)]])
        log_rest = self._rest.log_density(state.m[None], z)
        return _Candidates(z, log_rest, log_rest - self._pseudo_prior.log_density(z), jumps)

    def _dragged(
        self, levels: Array, old: Array, new: Array, rng: Generator
    ) -> tuple[Array, float]:
        factors, order = self.factors, self._orders[rng.random() < 0.5]
        levels, uniforms = levels.copy(), rng.random((self._n_sweeps, len(levels)))
        run = levels, factors.cells(levels), old, new, order, uniforms
        return levels, _compiled_drag()(*run, factors.ruled_out, factors.edges)

    @np.errstate(invalid="ignore")
    def run(self, state: State, rng: Generator) -> None:
        """Move the index, and perhaps ``z``."""
        target, factors = self.target, self.factors
        z, log_rest, log_weights, jumps = self._candidates(state, rng)
        tables = factors.tables(target, z)

        def logp(levels: Array, row: int) -> float:
            return tables[row, factors.cells(levels)].sum() + log_rest[row]

        levels, here = state.m - target.index.lower, 0
        before = logp(levels, here)
        for jumps_now, n_jumps in zip(jumps, accumulate(map(int, jumps))):
            there = n_jumps if jumps_now else here
            moved, log_weight = self._dragged(levels, tables[here], tables[there], rng)
            if accept(log_weight + log_weights[there] - log_weights[here], rng):
                levels, here = moved, there
        m = np.stack([state.m, target.index.lower + levels])
        tabulated = np.array([before, logp(levels, here)])
        if accept(change_of_error(self.target, m, z[[0, here]], tabulated), rng):
            state.move_to(m[1], z[here] if here else state.z)

    def learn(self, state: State) -> None:
        """Take one tuning draw into account."""
        self._seen.append(state.z)

    def fit(self, spread_given_index: Array) -> None:
        """Fit a pseudo-prior to the later tuning draws, if the index holds ``z`` back."""
        draws = np.array(self._seen[len(self._seen) // 3 :])
        if len(draws) < _FEWEST_DRAWS * (dim := draws.shape[1]):
            return
        self._pseudo_prior = None
        if (draws.std(0) > _HELD_BACK * spread_given_index).any():
            covariance = np.cov(draws.T) + np.diag(spread_given_index**2) * dim / len(draws)
            factor = np.linalg.cholesky(covariance)
            self._pseudo_prior = StudentMixture.single(draws.mean(0), factor, _DF)
