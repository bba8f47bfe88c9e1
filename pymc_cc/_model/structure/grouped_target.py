"""The target, split between elements of the index that are independent given all else."""

from collections.abc import Sequence

import numpy as np

from pymc_cc._graph import NO_LABEL
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.structure.group_sums import GroupSum, LabelledTerm, TermsByGroup
from pymc_cc._model.structure.groups import group_labels
from pymc_cc._numerics import Array, Generator, pick_columns

_N_CHECKED = 4  # states; a few will do, as a fault in the proof shows at almost any


class GroupedTarget:
    """The log density by group, for rows that set all groups at once, and differ in nothing else.

    Attributes
    ----------
    elements : ndarray
        Each group's element of the index.
    owner : ndarray
        The group of each coordinate of ``z``, or `NO_LABEL`.
    """

    def __init__(
        self,
        target: Target,
        terms: Sequence[LabelledTerm],
        elements: Array,
        owner: Array,
        function: PointFunction | None = None,
    ):
        self.target, self.elements, self.owner = target, elements, owner
        self.sum_coordinates = GroupSum(owner, len(elements))
        self._all_terms = TermsByGroup(target.graph, terms, len(elements), function)
        self._without_priors = self._all_terms
        drawn = target.space.names_of(target.drawable & (owner != NO_LABEL))
        if drawn:
            others = [x for x in terms if x.name not in drawn]
            self._without_priors = TermsByGroup(target.graph, others, len(elements))

    @classmethod
    def of_all(cls, target: Target, terms: Sequence[LabelledTerm]) -> "GroupedTarget":
        """Give every element a group, which holds its part of each variable of ``z``."""
        space, index = target.space, target.index
        owner = space.flatten({p.name: group_labels(index, p) for p in space.parameters}, int)
        return cls(target, terms, np.arange(index.size), owner)

    def log_density(self, m: Array, z: Array, with_priors: bool = True) -> Array:
        """Return a column for each group. Priors that ``z`` was drawn from can be left out."""
        terms = self._all_terms if with_priors else self._without_priors
        return terms(self.target.values(m, z), max(len(m), len(z)))

    def _random_states(self, rng: Generator) -> tuple[Array, Array]:
        """Return states near the initial one, which is the first but for its ``z``."""
        index, space = self.target.index, self.target.space
        m = np.tile(index.initial, (_N_CHECKED, 1))
        m[1:, self.elements] += rng.integers(-2, 3, (_N_CHECKED - 1, len(self.elements)))
        z = space.initial + 0.3 * rng.standard_normal((_N_CHECKED, space.dim))
        m = np.where(index.allows(m), m, index.initial)
        return m, np.where(self.owner == NO_LABEL, z[0], z)

    def _mixed(self, m: Array, z: Array, rows: Array) -> tuple[Array, Array]:
        """Make one state, which takes each group from its own row."""
        mixed_m = m[0].copy()
        mixed_m[self.elements] = m[rows, self.elements]
        return mixed_m, z[rows[self.owner], np.arange(len(self.owner))]

    def adds_up(self, rng: Generator) -> bool:
        """Check the proof: a column follows its own group alone, and their sum the target.

        Each trial takes each group from one of a few random states, where that group is possible.
        """
        m, z = self._random_states(rng)
        columns = self.log_density(m, z)
        log_weights = np.where(columns > -np.inf, 0.0, -100.0)
        sources = np.array([pick_columns(log_weights, rng) for _ in range(_N_CHECKED)])
        m, z = map(np.array, zip(*(self._mixed(m, z, rows) for rows in sources)))
        expected = np.take_along_axis(columns, sources, 0)
        if not np.allclose(self.log_density(m, z), expected):
            return False
        total = self.target.log_density(m, z)
        possible = total > -np.inf
        rest = total[possible] - expected[possible].sum(1)
        return np.allclose(rest, rest[:1], atol=1e-7 * (1 + np.abs(total[possible]).max(initial=0)))
