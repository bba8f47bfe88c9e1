"""Record the prior of an index among the statistics, so that a Bayes factor needs no model."""

from functools import cached_property

import numpy as np

from pymc_cc._model import PointFunction, Target, has_fixed_prior
from pymc_cc._numerics import Array, Shared
from pymc_cc._results import LOG_PRIOR

_MAX_ELEMENTS = 24  # no single setting of a longer vector is visited often enough to have odds
_MAX_REMEMBERED = 2**14  # values; bounds the memory of an unbounded index


class RecordedPrior(Shared):
    """The log prior of every value that a draw weighs, or else of the value that it ends at."""

    def __init__(self, target: Target, weighed: Array | None):
        self.graph, self.index = graph, index = target.graph, target.index
        self.names: list[str] = []
        self._constants: tuple[float, ...] | None = ()
        self._remembered: dict[bytes, tuple[float]] = {}
        if len(index.names) != 1 or index.size > _MAX_ELEMENTS:
            return
        if not has_fixed_prior(graph, index.label):
            return
        if weighed is not None and index.size == 1:
            self.names = [f"{LOG_PRIOR}_{value}" for value in weighed[:, 0]]
            self._constants = tuple(self._log_prior(weighed).tolist())
        else:
            self.names, self._constants = [LOG_PRIOR], None

    @cached_property
    def _term(self) -> PointFunction:
        return PointFunction(self.graph, [self.graph.terms[self.index.label]])

    def _log_prior(self, m: Array) -> Array:
        (term,) = self._term(self.index.values(m))
        return np.broadcast_to(term.reshape(len(term), -1).sum(1), len(m))

    def statistics(self, m: Array) -> tuple[float, ...]:
        """Return the values of `names` for one draw."""
        if self._constants is not None:
            return self._constants
        if (found := self._remembered.get(key := m.tobytes())) is None:
            found = (float(self._log_prior(m[None])[0]),)
            if len(self._remembered) < _MAX_REMEMBERED:
                self._remembered[key] = found
        return found

    def columns(self, m: Array) -> list[Array]:
        """Return them for many draws."""
        if self._constants is None:
            return [self._log_prior(m)]
        return [np.full(len(m), value) for value in self._constants]
