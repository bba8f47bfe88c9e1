"""Record the prior of an index among the statistics, so that a Bayes factor needs no model."""

from functools import cached_property

import numpy as np

from pymc_cc._model import Index, PointFunction, Target, has_fixed_prior
from pymc_cc._moves import Move
from pymc_cc._numerics import Array, Shared
from pymc_cc._results import LOG_PRIOR

_MAX_ELEMENTS = 24  # no configuration of a longer vector is visited enough to have odds
_MAX_REMEMBERED = 2**14  # values; bounds the memory of an unbounded index


class RecordedPrior(Shared):
    """The log prior of every value that a draw weighs, or else of the value that it ends at."""

    def __init__(self, target: Target, move: Move):
        self.graph, self.index = graph, index = target.graph, target.index
        self.names: list[str] = []
        self._constants: tuple[float, ...] | None = ()
        self._remembered: dict[bytes, tuple[float]] = {}
        if len(index.names) > 1:
            for name in move.weighed:
                self._add_every_value(name, f"{LOG_PRIOR}_{name}")
        elif index.size == 1 and move.weighed:
            self._add_every_value(index.label, LOG_PRIOR)
        elif index.size <= _MAX_ELEMENTS and has_fixed_prior(graph, index.label):
            self.names, self._constants = [LOG_PRIOR], None

    def _add_every_value(self, name: str, stem: str) -> None:
        graph = self.graph
        if graph.parameters[name].size == 1 and has_fixed_prior(graph, name):
            scalar = Index(graph, [graph.parameters[name]])
            settings = scalar.settings()
            (term,) = PointFunction(graph, [graph.terms[name]])(scalar.values(settings))
            self.names += [f"{stem}_{value}" for value in settings[:, 0]]
            log_priors = np.broadcast_to(term.ravel(), len(settings))
            self._constants = (*(self._constants or ()), *log_priors.tolist())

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
