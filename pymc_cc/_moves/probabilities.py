"""Record each element's conditional probabilities, for Rao-Blackwellised estimates."""

import numpy as np

from pymc_cc._model import Index
from pymc_cc._numerics import Array, Shared
from pymc_cc._results import chance_statistics

_MAX_VALUES = 32  # each is a statistic, which PyMC stores with a call of its own
_MAX_NUMBERS = (
    20_000  # for each draw; an indicator's are always kept, at half the size of its draws
)


class ProbabilityRecord(Shared):
    """The statistics of a move that weighs every value of every element. There may be none."""

    def __init__(self, index: Index):
        lowest, self._n_values = index.lower.min(), int(index.upper.max() - index.lower.min()) + 1
        small = self._n_values <= _MAX_VALUES and (self._n_values - 1) * index.size <= _MAX_NUMBERS
        self.names: tuple[str, ...] = ()
        if small or self._n_values == 2:
            self.names = chance_statistics(range(lowest, lowest + self._n_values))
        self.lengths = dict.fromkeys(self.names, index.size)
        self._offsets = index.lower - lowest

    def statistics(self, probabilities: Array) -> tuple[Array, ...]:
        """Lay out ``probabilities[k, i]``, which is for element i being k above its lower bound."""
        if self._offsets.any():
            shifted = np.zeros((self._n_values + len(probabilities), len(self._offsets)))
            np.put_along_axis(
                shifted, self._offsets + np.arange(len(probabilities))[:, None], probabilities, 0
            )
            probabilities = shifted[: self._n_values]
        return tuple(probabilities[1:].astype(np.float32))
