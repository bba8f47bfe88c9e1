"""Pseudo-priors for independent pairs: each draws and weighs candidates for all groups at once."""

from collections.abc import Sequence

import numpy as np

from pymc_cc._base import Array, zero_where_undefined
from pymc_cc._groups import GroupDensity
from pymc_cc._kernel import Generator
from pymc_cc._user_priors import UserPseudoPrior

_N_FIT_DRAWS, _N_ELITE = 48, 6


class HeldSource:
    """Gibbs's pseudo-prior: every candidate is the current ``z``."""

    def __init__(self, groups: GroupDensity):
        self.groups = groups

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        """Return rows of ``z`` and log weights; each group's current ``z`` is in row ``own``."""
        return np.broadcast_to(z, (len(m), len(z))), self.groups(m, z[None])


class PriorSource(HeldSource):
    """The prior given the index. It follows the shared variables, and cancels in the weights."""

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        space, rows = self.groups.space, np.empty((len(m), len(z)))
        space.draw_prior(m, rows, space.drawable, rng)
        rows[own[self.groups.owner], np.arange(len(z))] = z
        return rows, self.groups(m, rows, with_priors=False)


class UserSource(HeldSource):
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


class FittedSource(HeldSource):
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
