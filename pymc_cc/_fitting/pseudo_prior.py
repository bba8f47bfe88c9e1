"""What every pseudo-prior can do."""

from abc import ABC, abstractmethod

import numpy as np

from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator


class TooCostly(ValueError):
    """A candidate for this posterior would take more work or memory than is allowed."""


class PseudoPrior(ABC):
    """A distribution over the coordinates that one index value uses, in unconstrained space."""

    @abstractmethod
    def draw(self, rng: Generator, n: int) -> tuple[Array, Array]:
        """Return ``n`` independent rows and their log densities."""

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """Evaluate rows of ``x``."""

    def candidates(self, posterior: Conditional, rng: Generator, n: int) -> tuple[Array, Array]:
        """Return ``n`` independent rows, with log weights whose mean estimates the evidence."""
        x, log_density = self.draw(rng, n)
        return x, posterior.log_weights(x, log_density)

    def candidates_beside(
        self, posterior: Conditional, state: Array, rng: Generator, n: int
    ) -> tuple[Array, Array, float]:
        """Return `candidates`, and the log weight of the state, which is one row."""
        return *self.candidates(posterior, rng, n), self.log_weights(posterior, state, rng).item()

    @np.errstate(invalid="ignore")
    def log_weights(self, posterior: Conditional, x: Array, rng: Generator) -> Array:
        """Weigh states as if they were candidates. One that could not be drawn weighs infinity."""
        return posterior.log_density(x) - self.log_density(x)
