"""The exact distribution of the index given ``z``, from tables of its terms.

Values are counted from the start of each element's range.
"""

from functools import cached_property

import numpy as np

from pymc_cc._model.structure.forest import Forest
from pymc_cc._numerics import Array, Generator, log_sum_exp


class IndependentGiven:
    """Independent elements, with ``single[value, element]`` as their log densities."""

    def __init__(self, single: Array):
        self._single = single

    @staticmethod
    def log_sums(single: Array) -> Array:
        """Sum the index out of a table with an axis for the rows of ``z``."""
        return log_sum_exp(single, 0).sum(1)

    @cached_property
    @np.errstate(invalid="ignore")
    def chances(self) -> Array:
        """The probabilities by value and element."""
        weights = np.exp(self._single - self._single.max(0))
        return weights / weights.sum(0)

    @cached_property
    def _cumulative(self) -> Array:
        return self.chances.cumsum(0)

    def draw(self, rng: Generator) -> Array:
        """Draw all the elements."""
        cumulative = self._cumulative
        return (cumulative[:-1] <= cumulative[-1] * rng.random(cumulative.shape[1])).sum(0)

    def log_chance(self, values: Array) -> float:
        """Return the log probability of one configuration."""
        return float(np.log(np.take_along_axis(self.chances, values[None], 0)).sum())


class TiedGiven:
    """Elements in chains or trees. `messages` describes the tables."""

    def __init__(self, forest: Forest, single: Array, pair: Array):
        # Imported here because it loads Numba, which independent elements do without.
        from pymc_cc._model.structure import messages

        self._forest, (n_values, size) = forest, single.shape
        self._given_parent = np.empty((size, n_values, n_values))
        self.log_sum = messages.sum_towards_roots(
            np.ascontiguousarray(single),
            np.ascontiguousarray(pair).reshape(n_values, n_values, size),
            forest.parent,
            forest.order,
            forest.is_odd,
            self._given_parent,
        )
        self._marginals, self._draw = messages.marginals_from_roots, messages.draw_from_roots

    @cached_property
    def _all_marginals(self) -> tuple[Array, Array]:
        forest = self._forest
        return self._marginals(self._given_parent, forest.parent, forest.order, forest.is_odd)

    @property
    def chances(self) -> Array:
        """The probabilities by value and element."""
        return self._all_marginals[0]

    @property
    def pair_probabilities(self) -> Array:
        """The probabilities by configuration of the pair table and element."""
        return self._all_marginals[1].reshape(-1, len(self._given_parent))

    def draw(self, rng: Generator) -> Array:
        """Draw all the elements."""
        forest, uniforms = self._forest, rng.random(len(self._given_parent))
        return self._draw(self._given_parent, forest.parent, forest.order, uniforms)

    def log_chance(self, values: Array) -> float:
        """Return the log probability of one configuration."""
        parent = self._forest.parent
        above = np.where(parent >= 0, values[parent], 0)
        return float(np.log(self._given_parent[np.arange(len(values)), above, values]).sum())
