"""Pseudo-priors for independent pairs: each draws and weighs candidates for all groups at once."""

from collections.abc import Sequence

import numpy as np

from pymc_cc._fitting import UserPseudoPrior
from pymc_cc._model import GroupedTarget
from pymc_cc._moves.independent.fit import draw_logistic, fit_groups, logistic_log_density
from pymc_cc._numerics import Array, Generator, log_sum_exp, zero_where_undefined


class HeldSource:
    """Gibbs's pseudo-prior: every candidate is the current ``z``."""

    def __init__(self, groups: GroupedTarget):
        self.groups = groups

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        """Return rows of ``z`` and log weights; each group's current ``z`` is in row ``own``."""
        return np.broadcast_to(z, (len(m), len(z))), self.groups.log_density(m, z[None])


class PriorSource(HeldSource):
    """The prior given the index. It follows the shared variables, and cancels in the weights.

    Coordinates whose prior cannot be drawn from are held, and keep their prior in the weights.
    """

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        target, rows = self.groups.target, np.tile(z, (len(m), 1))
        target.draw_prior(m, rows, target.drawable, rng)
        rows[own[self.groups.owner], np.arange(len(z))] = z
        return rows, self.groups.log_density(m, rows, with_priors=False)


class UserSource(HeldSource):
    """The user's distributions, one set for each value."""

    def __init__(self, groups: GroupedTarget, pseudo_priors: Sequence[UserPseudoPrior]):
        self.groups, self.pseudo_priors = groups, pseudo_priors

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        groups, columns = self.groups, np.arange(len(z))
        value = (m - groups.target.index.lower)[:, groups.owner]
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
            return rows, zero_where_undefined(
                groups.log_density(m, rows) - groups.sum_coordinates(terms)
            )


class FittedSource(HeldSource):
    """A logistic distribution for each coordinate and value; an even mixture for several modes."""

    def __init__(self, groups: GroupedTarget, n_values: int):
        self.groups = groups
        self.location = np.tile(groups.target.space.initial, (1, n_values, 1))
        self.scale = np.ones_like(self.location)
        self._looked_up: tuple[Array, Array, Array] | None = None

    def refit(self, values: Array, rng: Generator) -> None:
        """Fit at the present values of the other variables."""
        self.location, self.scale = fit_groups(
            self.groups, values, self.location[0], self.scale[0], rng
        )
        self._looked_up = None

    def parameters(self, m: Array) -> tuple[Array, Array]:
        """Return the location and scale by component, row of the index and coordinate."""
        if self._looked_up is None or self._looked_up[0] is not m:
            value = (m - self.groups.target.index.lower)[:, self.groups.owner]
            flat = value * value.shape[1] + np.arange(value.shape[1])
            location, scale = (x.reshape(len(x), -1) for x in (self.location, self.scale))
            self._looked_up = m, location.take(flat, 1), scale.take(flat, 1)
        return self._looked_up[1:]

    def candidates(self, m: Array, z: Array, own: Array, rng: Generator) -> tuple[Array, Array]:
        groups, (location, scale) = self.groups, self.parameters(m)
        current = own.take(groups.owner) * len(z) + np.arange(len(z))
        if len(location) == 1:
            # The density of a logistic draw follows cheaply from the uniform that made it.
            rows, log_density = draw_logistic(location.shape[1:], location[0], scale[0], rng)
            rows.put(current, z)
            log_density.put(
                current, logistic_log_density(z, location.take(current), scale.take(current))
            )
            return rows, groups.log_density(m, rows) - groups.sum_coordinates(log_density)
        component = rng.integers(len(location), size=(1, *m.shape))[..., groups.owner]
        centre, spread = (np.take_along_axis(x, component, 0)[0] for x in (location, scale))
        rows = draw_logistic(location.shape[1:], centre, spread, rng)[0]
        rows.put(current, z)
        parts = list(map(groups.sum_coordinates, logistic_log_density(rows, location, scale)))
        return rows, groups.log_density(m, rows) - log_sum_exp(np.array(parts), 0)
