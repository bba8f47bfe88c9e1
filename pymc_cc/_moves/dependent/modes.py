"""Mode jumping for a short vector index.

With modes ``c_1, ..., c_K``, of which ``c_k`` is nearest to ``m``, the kernel is applied to those
``m - c_k + c_j`` whose own nearest mode is ``c_j``.
"""

import numpy as np

from pymc_cc._fitting import Modes
from pymc_cc._model import Index
from pymc_cc._moves.index_search import PLAUSIBLE, rough_log_mass
from pymc_cc._moves.subsets.table import N_HEAVIEST, FitTable
from pymc_cc._numerics import Array, Generator, Shared

_WIDER = 1.2  # a mode's fit also serves the configurations around it


class IndexModes(Shared):
    """Some modes, each with a fit of ``z``.

    A configuration is its nearest mode plus an offset. Those with the same offset form a subset
    that each of its members would have produced, so the kernel needs no correction on it.
    """

    def __init__(self, index: Index, m: Array, fits: Modes):
        heaviest = np.arange(min(len(m), N_HEAVIEST))
        self.index, self.table = index, FitTable.of(m[heaviest], fits[heaviest], _WIDER)
        log_mass = rough_log_mass(fits[heaviest])
        self._n_plausible = np.count_nonzero(log_mass > log_mass[0] - PLAUSIBLE)

    def members(self, m: Array) -> Array:
        """Return the configurations with the same offset as ``m`` from their own nearest mode."""
        index, table = self.index, self.table
        nearest, _ = table.locate(m[None])
        moved = m - table.m[nearest] + table.m
        moved = np.where(index.counts == 2, index.lower + (moved - index.lower) % 2, moved)
        is_own = table.locate(moved)[0] == np.arange(len(moved))
        return moved[is_own & index.allows(moved).all(1)]

    def random_mode(self, rng: Generator) -> tuple[Array, Array]:
        """Pick a start. Chains from different modes disagree if the jumps fail, and R-hat tells."""
        row = rng.integers(self._n_plausible)
        return self.table.m[row], self.table.z[row]
