"""Carlin and Chib's move for many conditionally independent groups at once.

Given the other variables, ``pi(m, z) = prod(pi_i(m_i, z_i))``. So each group picks among its own
candidates, with weights ``pi_i(j, u) / rho_ij(u)``, and one evaluation weighs a candidate for all.
"""

import numpy as np

from pymc_cc._model import ever_farther
from pymc_cc._moves.independent.sources import FittedSource, HeldSource, PriorSource
from pymc_cc._moves.kernel import REFIT_ITERATIONS, Geometry, Move, State
from pymc_cc._moves.neighbourhoods import WINDOW
from pymc_cc._moves.probabilities import ProbabilityRecord
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._moves.refresh import Refresh, StepSizes
from pymc_cc._numerics import Array, Generator, pick_columns

MAX_COMPONENTS = 64  # values weighed on every draw; an element with more gets a window
_PRIOR_PROBABILITY = 0.1  # of candidates from the prior, which follows the shared variables
_STRIDES = (1, 1, 1, 1, 2, 4, 8)  # of a window; most counts are known to within a few units
_LOGISTIC_DEVIATION = 1.6  # in units of its scale, without the far tails


class IndependentMove(Move):
    """One vectorised kernel for all groups, at a cost linear in their number."""

    def __init__(self, source: HeldSource, n_candidates: int, rng: Generator):
        self.source, self.n_candidates = source, n_candidates
        self.groups, self.target = source.groups, source.groups.target
        self.space, index = self.target.space, self.target.index
        self.proposer = PriorProposer(self.target, self.target.drawable)
        width = int(index.counts.max())
        self._values = None if width > MAX_COMPONENTS else index.lower + np.arange(width)[:, None]
        self._prior = PriorSource(self.groups) if self.target.drawable.all() else None
        self._rows: tuple[Array, Array] | None = None
        self._record = ProbabilityRecord(index)
        self.statistics, self.statistic_lengths = self._record.names, self._record.lengths
        holds_some = isinstance(source, PriorSource) and not self.target.drawable.all()
        self._walk = GroupRefresh("random_walk") if holds_some else None
        self.description = f"{index.size} independent elements at once"
        self._refit(rng)

    def _safe(self, values: Array) -> tuple[Array, Array]:
        """Replace values outside the support, and say where they were."""
        allowed = self.target.index.allows(values)
        return np.where(allowed, values, self.target.index.initial), ~allowed

    def _refit(self, rng: Generator) -> None:
        if isinstance(self.source, FittedSource) and self._values is not None:
            self.source.refit(self._safe(self._values)[0], rng)

    def _rows_around(self, m: Array, rng: Generator) -> tuple[Array, Array, Array]:
        """Return the candidates' values, those that only stand in, and each element's own row."""
        index, n_candidates = self.target.index, self.n_candidates
        if self._values is not None:
            self._rows = self._rows or self._safe(self._values.repeat(n_candidates, 0))
            return *self._rows, (m - index.lower) * n_candidates
        place, stride = rng.integers(WINDOW, size=index.size), _STRIDES[rng.integers(len(_STRIDES))]
        values = m + stride * (np.arange(WINDOW)[:, None] - place)
        return *self._safe(values.repeat(n_candidates, 0)), place * n_candidates

    def advance(self, state: State, rng: Generator) -> tuple:
        size, source, z = self.target.index.size, self.source, state.z
        m, outside, own = self._rows_around(state.m, rng)
        if isinstance(source, FittedSource) and self._prior and rng.random() < _PRIOR_PROBABILITY:
            source = self._prior
        candidates, log_weights = source.candidates(m, z, own, rng)
        log_weights[outside] = -np.inf
        chosen = pick_columns(log_weights, rng)
        if type(source) is not HeldSource:
            z = candidates.take(chosen[self.groups.owner] * len(z) + np.arange(len(z)))
        state.move_to(m.take(chosen * size + np.arange(size)), z)
        if self._walk is not None:
            self._walk(state, self, rng, False)
        if not self.statistics:
            return ()
        weights = np.exp(log_weights - log_weights.max(0))
        by_value = weights.reshape(-1, self.n_candidates, size).sum(1)
        return self._record.statistics(by_value / by_value.sum(0))

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self._walk is not None:
            self._walk(state, self, rng, True)
        if self.target.context and iteration in REFIT_ITERATIONS:
            self._refit(rng)

    def warm_start(self, state: State, rng: Generator) -> None:
        if isinstance(self.source, FittedSource):
            if len(self.source.location) > 1:
                # Chains with fits of their own miss different modes, and R-hat tells.
                self._refit(rng)
            z = self.source.parameters(state.m[None])[0][0, 0]
            usable = np.isfinite(self.groups.log_density(state.m[None], z[None])[0])
            state.move_to(state.m, np.where(usable[self.groups.owner], z, state.z))

    def possible_starts(self, state: State) -> Array:
        values = self._safe(np.vstack([state.m, ever_farther(state.m)]))[0]
        return np.take_along_axis(
            values, self.groups.log_density(values, state.z[None]).argmax(0)[None], 0
        )

    def geometry(self, m: Array) -> Geometry:
        scale = np.ones(self.space.dim)
        if isinstance(self.source, FittedSource):
            scale = _LOGISTIC_DEVIATION * self.source.parameters(m[None])[1][0, 0]
        return Geometry(None, np.ones(self.space.dim, bool), scale)


class GroupRefresh(Refresh):
    """A Metropolis-Hastings refresh that accepts or rejects each group by itself."""

    def __init__(self, kind: str):
        self.kind, self._sizes = kind, StepSizes(0.4)

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        assert isinstance(move, IndependentMove)
        groups, m = move.groups, state.m[None].repeat(2, 0)
        if self.kind == "random_walk":
            step = self._sizes.get(None, 1) * move.geometry(state.m).factor
            z = np.stack([state.z, state.z + step * rng.standard_normal(len(step))])
            log_weights = groups.log_density(m[:1], z)
        else:
            source = move.source if self.kind == "pseudo_prior" else PriorSource(groups)
            z, log_weights = source.candidates(m, state.z, np.zeros(len(state.m), int), rng)
        accepted = log_weights[1] - log_weights[0] > -rng.standard_exponential(len(state.m))
        if tune and self.kind == "random_walk":
            self._sizes.learn(None, accepted.mean())
        state.move_to(state.m, np.where(accepted[groups.owner], z[1], state.z))
