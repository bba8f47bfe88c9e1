"""The index move for pairs that are independent given the other variables: all at once."""

from collections.abc import Sequence

import numpy as np

from pymc_cc._base import Array, zero_where_undefined
from pymc_cc._density import Density
from pymc_cc._groups import GroupDensity
from pymc_cc._kernel import REFIT_ITERATIONS, Generator, Geometry, Move, State, pick_columns
from pymc_cc._neighbourhoods import WINDOW, ever_farther
from pymc_cc._proposers import PriorProposer
from pymc_cc._refresh import Refresh, StepSizes
from pymc_cc._user_priors import UserPseudoPrior

MAX_COMPONENTS = 64
_PRIOR_CHANCE = 0.1
_N_FIT_DRAWS, _N_ELITE = 48, 6


class _Held:
    """Gibbs's pseudo-prior: every candidate is the current ``z``."""

    def __init__(self, groups: GroupDensity):
        self.groups = groups

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        """Return rows of ``z`` and log weights; each group's current ``z`` is in row ``own``."""
        return np.broadcast_to(z, (len(m), len(z))), self.groups(m, z[None])


class _FromPrior(_Held):
    """The prior given the index. It follows the shared variables, and cancels in the weights."""

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        space, rows = self.groups.space, np.empty((len(m), len(z)))
        space.draw_prior(m, rows, space.drawable, rng)
        rows[own[self.groups.owner], np.arange(len(z))] = z
        return rows, self.groups(m, rows, with_priors=False)


class _FromUser(_Held):
    """The user's distributions, one set for each value."""

    def __init__(self, groups: GroupDensity, pseudo_priors: Sequence[UserPseudoPrior]):
        self.groups, self.pseudo_priors = groups, pseudo_priors

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        groups, columns = self.groups, np.arange(len(z))
        value = (m - groups.space.index.lower)[:, groups.owner]
        rows, terms = np.zeros((2, len(m), len(z)))
        own = own[groups.owner]
        for k, pseudo_prior in enumerate(self.pseudo_priors):
            wanted = (value == k).any(1)
            drawn = np.zeros((2, len(m), len(z)))
            drawn[:, wanted] = (
                pseudo_prior.draw_terms(rng, int(wanted.sum())) if wanted.any() else 0
            )
            drawn[0, own, columns], drawn[1, own, columns] = z, pseudo_prior.log_terms(z[None])[0]
            rows, terms = np.where(value == k, drawn, [rows, terms])
        with np.errstate(invalid="ignore"):
            return rows, zero_where_undefined(groups(m, rows) - groups.sum_coordinates(terms))


class _Fitted(_Held):
    """A logistic distribution for each coordinate and value: near normal, with heavier tails."""

    def __init__(self, groups: GroupDensity, n_values: int):
        self.groups, space = groups, groups.space
        self.location = np.tile(space.initial, (n_values, 1))
        self.scale = np.ones_like(self.location)
        self._looked_up: tuple[Array, Array, Array] | None = None

    def parameters(self, m: Array) -> tuple[Array, Array]:
        """Return the location and scale for rows of the index."""
        if self._looked_up is None or self._looked_up[0] is not m:
            value = (m - self.groups.space.index.lower)[:, self.groups.owner]
            flat = value * value.shape[1] + np.arange(value.shape[1])
            self._looked_up = m, self.location.take(flat), self.scale.take(flat)
        return self._looked_up[1:]

    def _draw(
        self, shape: tuple, location: Array, scale: Array, rng: Generator
    ) -> tuple[Array, Array]:
        """Return draws and the reciprocals of their densities."""
        below = rng.random(shape) + 2.0**-54
        above = (1 + 2.0**-52) - below
        return location + scale * np.log(below / above), scale / (below * above)

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        location, scale = self.parameters(m)
        rows, inverse_density = self._draw(location.shape, location, scale, rng)
        current = own.take(self.groups.owner) * len(z) + np.arange(len(z))
        own_scale = scale.take(current)
        distance = np.abs(z - location.take(current)) / own_scale
        rows.put(current, z)
        log_inverse = np.log(inverse_density)
        log_inverse.put(current, distance + np.log(own_scale * (1 + np.exp(-distance)) ** 2))
        return rows, self.groups(m, rows) + self.groups.sum_coordinates(log_inverse)

    def _moments(self, rows: Array, log_weights: Array) -> tuple[Array, Array, Array]:
        """Return each coordinate's weighted mean and variance, and whether its weights are even."""
        # Capping at the sixth largest keeps a few draws in play however uneven the weights.
        cap = np.partition(log_weights, -_N_ELITE, 0)[-_N_ELITE]
        weights = np.exp(np.minimum(log_weights - cap, 0))
        weights, even = weights / weights.sum(0), ~(log_weights.max(0) - cap > 1.0)
        weights, even = weights[:, self.groups.owner], even[self.groups.owner]
        mean = (weights * rows).sum(0)
        return mean, (weights * (rows - mean) ** 2).sum(0), even

    @np.errstate(all="ignore")
    def refit(self, values: Array, rng: Generator) -> None:
        """Match the moments of weighted draws, starting from the prior and narrowing in rounds."""
        space, shape = self.groups.space, (_N_FIT_DRAWS, self.groups.space.dim)
        self.location, self.scale, self._looked_up = self.location.copy(), self.scale.copy(), None
        for m, location, scale in zip(values[:, None], self.location, self.scale):
            n_settled = np.zeros(space.dim)
            for attempt in range(12):
                if attempt == 0 and space.drawable.all():
                    rows = np.empty(shape)
                    space.draw_prior(m, rows, space.drawable, rng)
                    log_weights = self.groups(m, rows, with_priors=False)
                else:
                    rows, inverse_density = self._draw(shape, location, 1.5 * scale, rng)
                    log_weights = self.groups(m, rows) + self.groups.sum_coordinates(
                        np.log(inverse_density)
                    )
                mean, variance, even = self._moments(rows, log_weights)
                # A fit that is still travelling stays wide; settled rounds are averaged.
                variance += np.where(even | (attempt == 0), 0.0, (mean - location) ** 2)
                pull = np.where(variance > 0, 1 / (n_settled + 1), 0.0)
                location += np.nan_to_num(pull * (mean - location))
                scale[:] = np.sqrt((1 - pull) * scale**2 + pull * 0.4 * np.nan_to_num(variance))
                n_settled += even & (attempt > 0)
                if np.mean(n_settled < 3) < 0.001:
                    break


class IndependentMove(Move):
    """One vectorised kernel for all groups, at a cost linear in their number."""

    def __init__(
        self,
        density: Density,
        groups: GroupDensity,
        source: str | Sequence[UserPseudoPrior],
        n_candidates: int | None,
        rng: Generator,
    ):
        self.groups, self.space, index = groups, density.space, density.space.index
        self.proposer = PriorProposer(density, self.space.drawable)
        width = int(index.counts.max())
        self._values = None if width > MAX_COMPONENTS else index.lower + np.arange(width)[:, None]
        self._prior = _FromPrior(groups) if self.space.drawable.all() else None
        self.source = _Held(groups)
        if not isinstance(source, str):
            self.source = _FromUser(groups, source)
        elif source == "prior" or (source == "fitted" and self.space.dim and self._values is None):
            self.source = _FromPrior(groups)
        elif source == "fitted" and self.space.dim:
            self.source = _Fitted(groups, width)
        automatic = source == "fitted" and self.space.dim
        self.n_candidates = n_candidates or (2 if automatic else 1)
        self._rows: tuple[Array, Array] | None = None
        self.description = f"{index.size} independent elements at once"
        self._refit(rng)

    def _safe(self, values: Array) -> tuple[Array, Array]:
        """Replace values outside the support, and say where they were."""
        allowed = self.space.index.allows(values)
        return np.where(allowed, values, self.space.index.initial), ~allowed

    def _refit(self, rng: Generator) -> None:
        if isinstance(self.source, _Fitted) and self._values is not None:
            self.source.refit(self._safe(self._values)[0], rng)

    def advance(self, state: State, rng: Generator) -> tuple[float, ...]:
        index, source = self.space.index, self.source
        if self._values is None:
            place = rng.integers(WINDOW, size=index.size)
            values = state.m + int(2 ** rng.integers(-3, 4).clip(0)) * (
                np.arange(WINDOW)[:, None] - place
            )
            m, outside = self._safe(values.repeat(self.n_candidates, 0))
        else:
            self._rows = self._rows or self._safe(self._values.repeat(self.n_candidates, 0))
            place, (m, outside) = state.m - index.lower, self._rows
        if isinstance(source, _Fitted) and self._prior and rng.random() < _PRIOR_CHANCE:
            source = self._prior
        z, log_weights = source.candidates(m, state.z, place * self.n_candidates, rng)
        log_weights[outside] = -np.inf
        chosen = pick_columns(log_weights, rng)
        if type(source) is not _Held:
            state.z = z.take(chosen[self.groups.owner] * len(state.z) + np.arange(len(state.z)))
        state.move_to(m.take(chosen * index.size + np.arange(index.size)), state.z)
        return ()

    def adapt(self, state: State, iteration: int, rng: Generator) -> None:
        if self.space.context and iteration in REFIT_ITERATIONS:
            self._refit(rng)

    def warm_start(self, state: State, rng: Generator) -> None:
        if isinstance(self.source, _Fitted):
            z = self.source.parameters(state.m[None])[0][0]
            usable = np.isfinite(self.groups(state.m[None], z[None])[0])
            state.move_to(state.m, np.where(usable[self.groups.owner], z, state.z))

    def possible_starts(self, state: State) -> Array:
        values = self._safe(np.vstack([state.m, ever_farther(state.m)]))[0]
        return np.take_along_axis(values, self.groups(values, state.z[None]).argmax(0)[None], 0)

    def geometry(self, m: Array) -> Geometry:
        scale = np.ones(self.space.dim)
        if isinstance(self.source, _Fitted):
            scale = 1.6 * self.source.parameters(m[None])[1][0]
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
            log_weights = groups(m[:1], z)
        else:
            source = move.source if self.kind == "pseudo_prior" else _FromPrior(groups)
            z, log_weights = source.candidates(m, state.z, np.zeros(len(state.m), int), rng)
        accepted = log_weights[1] - log_weights[0] > -rng.standard_exponential(len(state.m))
        if tune and self.kind == "random_walk":
            self._sizes.learn(None, accepted.mean())
        state.move_to(state.m, np.where(accepted[groups.owner], z[1], state.z))
