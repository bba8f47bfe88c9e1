"""Warn of a stuck chain from inside ``pm.sample``, where a worker's warnings would be lost."""

from collections.abc import Sequence

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_cc._results import describe, run_problems

_CHECKPOINTS = (200, 500, 1000)  # draws after tuning; PyMC does not say when a chain ends
_SHORTEST_CHECKED = 50


class Monitor:
    """Collects the statistics of a chain's first draws, and judges them at some checkpoints."""

    def __init__(self, label: str, names: Sequence[str], n_draws: int | None):
        self.label, self.names, self.finished = label, names, not label
        self._rows: list[tuple] = []
        self._checkpoints = list(_CHECKPOINTS)
        if n_draws is not None and _SHORTEST_CHECKED <= n_draws < _CHECKPOINTS[-1]:
            self._checkpoints = [n_draws]

    def watch(self, row: tuple) -> SamplerWarning | None:
        """Take one draw's statistics. Early on, only a chain that has never switched is judged."""
        self._rows.append(row)
        if (n_rows := len(self._rows)) not in self._checkpoints:
            return None
        statistics = dict(zip(self.names, np.array(self._rows, float).T[:, None]))
        last = n_rows == self._checkpoints[-1]
        if n_rows == _CHECKPOINTS[0] and not last and statistics["switched"].any():
            return None
        stuck = [problem for problem in run_problems(self.label, statistics) if problem.stuck]
        if last or stuck:
            self.finished, self._rows = True, []
        return SamplerWarning(WarningType.CONVERGENCE, describe(stuck), "warn") if stuck else None
