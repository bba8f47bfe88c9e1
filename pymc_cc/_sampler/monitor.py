"""Warn of a stuck chain from inside ``pm.sample``, where a worker's warnings would be lost."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_cc._numerics import Array
from pymc_cc._results import CHANCE, TAG, Problem, WeightRecord, describe, run_problems

_CHECKPOINTS = (200, 500, 1000)  # draws after tuning; PyMC does not say when a chain ends
_SHORTEST_CHECKED = 50  # in fewer draws even a good chain may not switch


class Monitor:
    """Collects the statistics of a chain's first draws, and judges them at some checkpoints."""

    def __init__(self, variables: list[str], names: Sequence[str], n_draws: int | None):
        self.variables = variables
        self.finished = False
        # Conditional probabilities and tags are large arrays, and no check here reads them.
        self._places = {
            name: i for i, name in enumerate(names) if not name.startswith((CHANCE, TAG))
        }
        self._rows: list[list[float]] = []
        self._checkpoints = list(_CHECKPOINTS)
        if n_draws is not None and _SHORTEST_CHECKED <= n_draws < _CHECKPOINTS[-1]:
            self._checkpoints = [n_draws]

    def _statistics(self) -> dict[str, Array]:
        """Return the statistics so far, shaped as a run of one chain."""
        columns = np.array(self._rows, float).T
        return {name: column[None] for name, column in zip(self._places, columns)}

    def _problems(self, statistics: dict[str, Array]) -> list[Problem]:
        """Judge each variable that has weights, or else the index as a whole."""
        records = {name: WeightRecord.read(statistics, i) for i, name in enumerate(self.variables)}
        judged: dict[str, WeightRecord | None] = {name: x for name, x in records.items() if x}
        judged = judged or {",".join(self.variables): None}
        problems = []
        for name, record in judged.items():
            problems += run_problems(name, statistics, record, partial("{} = {}".format, name))
        return problems

    def watch(self, row: tuple) -> SamplerWarning | None:
        """Take one draw's statistics. Early on, only a chain that has never switched is judged."""
        self._rows.append([row[place] for place in self._places.values()])
        n_draws = len(self._rows)
        if n_draws not in self._checkpoints:
            return None
        statistics = self._statistics()
        is_last = n_draws == self._checkpoints[-1]
        is_early = n_draws == _CHECKPOINTS[0] and not is_last
        if is_early and statistics["switched"].any():
            return None
        stuck = [problem for problem in self._problems(statistics) if problem.stuck]
        if is_last or stuck:
            self.finished = True
            self._rows = []
        if not stuck:
            return None
        return SamplerWarning(WarningType.CONVERGENCE, describe(stuck), "warn")
