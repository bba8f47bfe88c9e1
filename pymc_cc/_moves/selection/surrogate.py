"""The surrogate posterior of a regression, and the candidates that it proposes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_cc._model import PriorTables, Target
from pymc_cc._moves.selection.column_map import Subset
from pymc_cc._moves.selection.expansion import ExpansionPoint
from pymc_cc._moves.selection.hyperparameters import Hyperparameters
from pymc_cc._moves.selection.walk import Walker, scan, transform
from pymc_cc._numerics import Array, Generator


class Candidate(NamedTuple):
    """A proposed state, whose left-out coefficients are yet to be drawn from their prior."""

    subset: Subset
    z: Array
    log_ratio: float
    """The log of the probability of proposing the way back, over that of proposing this."""


class Surrogate:
    """An expansion whose coefficients can be integrated out, under any subset of predictors.

    It is a function of the other steps' variables and of the scalars that are not hyperparameters,
    which no proposal made from it changes.
    """

    def __init__(self, target: Target, point: ExpansionPoint, hypers: Hyperparameters):
        self.target, self.point, self.column_map, self.hypers = (
            target,
            point,
            point.column_map,
            hypers,
        )
        self.held = np.setdiff1d(self.column_map.scalars, hypers.places)
        self._walker: Walker | None = None
        self._held_values = b""
        self._prior: PriorTables | None = None
        self._prior_inputs: list[bytes] = []

    def __reduce__(self) -> tuple:
        # A copy of the walker would copy the design, and part its shifts from their memory.
        return Surrogate, (self.target, self.point, self.hypers)

    def forget(self) -> None:
        """Note that the other steps' variables have moved."""
        self._walker = None

    def walker(self, z: Array) -> Walker:
        """Return the surrogate, given the scalars that it holds still."""
        if self._walker is not None and z[self.held].tobytes() == self._held_values:
            return self._walker
        # Nothing that a proposal changes may reach the expansion, even if the model was misread.
        regression, centre = self.column_map.regression, np.zeros(len(z))
        centre[self.held], centre[self.hypers.places] = z[self.held], self.hypers.tables.centres
        values = self.target.values(regression.on[None], centre[None])
        prior_inputs = [values[name].tobytes() for name in regression.indicator_prior.reads]
        if self._prior is None or prior_inputs != self._prior_inputs:
            self._prior = regression.indicator_prior.tables(values)
        self._prior_inputs, self._held_values = prior_inputs, z[self.held].tobytes()
        expansion = self.point.expansion(values)
        self._walker = Walker.of(
            self.column_map.wiring, self._prior, self.hypers.tables, self.point.gram, expansion
        )
        return self._walker

    def gains(self, z: Array, subset: Subset, indicators: Array) -> Array:
        """Return the change in the log posterior that flipping each of some indicators makes."""
        return self.flip(z, subset, indicators, np.inf)[1]

    def flip(
        self, z: Array, subset: Subset, indicators: Array, threshold: float
    ) -> tuple[Array, Array]:
        """Flip, in turn, those that gain more than the threshold. Return the bits and the gains."""
        bits, hypers, gains = subset.bits.copy(), z[self.hypers.places], np.empty(len(indicators))
        scan(self.walker(z), bits, subset.columns, hypers, indicators, threshold, gains)
        return bits, gains

    def whiten(self, z: Array, columns: Array) -> tuple[Array, float]:
        """Return the standard normal residuals of some coefficients, and their log density."""
        residuals = z[self.column_map.places[columns]]
        log_density, _ = transform(self.walker(z), columns, z[self.hypers.places], residuals, True)
        return residuals, log_density

    def unwhiten(self, z: Array, columns: Array, residuals: Array) -> float:
        """Set the coefficients in ``z`` that have these residuals, and return their log density."""
        values = residuals.copy()
        log_density, _ = transform(self.walker(z), columns, z[self.hypers.places], values, False)
        z[self.column_map.places[columns]] = values
        return log_density

    def candidate(
        self,
        z: Array,
        start: Subset,
        end: Subset,
        hypers: Array,
        gain: float,
        renewal: float,
        rng: Generator,
    ) -> Candidate:
        """Give coefficients to the end of a reversible walk, which gained ``gain`` on its way.

        Those that stay in keep their residuals, but for the share ``renewal`` of fresh noise. They
        come first in the factor, so these are their residuals given the ones that come or go.
        """
        staying = (start.active & end.active).nonzero()[0]
        leaving = (start.active > end.active).nonzero()[0]
        entering = (start.active < end.active).nonzero()[0]
        before, log_backward = self.whiten(z, np.concatenate([staying, leaving]))
        after = rng.standard_normal(len(staying) + len(entering))
        if renewal < 1:
            kept = slice(len(staying))
            after[kept] = np.sqrt(1 - renewal**2) * before[kept] + renewal * after[kept]
        z = z.copy()
        z[self.hypers.places] = hypers
        log_forward = self.unwhiten(z, np.concatenate([staying, entering]), after)
        return Candidate(end, z, log_backward - log_forward - gain)

    def complete(self, candidates: Sequence[Candidate], rng: Generator) -> tuple[Array, ...]:
        """Draw what is left out. Return rows of ``m`` and ``z``, and the true log densities."""
        m = np.array([self.column_map.setting(x.subset.bits) for x in candidates])
        z = np.array([x.z for x in candidates])
        drawn = np.array([self.column_map.left_out(x.subset) for x in candidates])
        self.target.draw_prior(m, z, drawn, rng)
        return m, z, self.target.log_density(m, z, drawn)
