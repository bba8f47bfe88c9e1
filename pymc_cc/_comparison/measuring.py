"""Measure the evidences of many models, sharing what they have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors

from pymc_cc._comparison.sharing import Restriction, restrictions
from pymc_cc._comparison.workers import Outcome, Workers
from pymc_cc._display import FitProgress
from pymc_cc._evidence import EvidenceEstimator, Goal
from pymc_cc._graph import is_users_op
from pymc_cc._model import Reading, Rival, read_model, read_potentials
from pymc_cc._numerics import Generator
from pymc_cc._workers import spread_calls

_ACTIVITY = "Measuring the models"
_FEW_FOR_AN_EXECUTOR = 4  # models; an executor does not say how many workers it has


@dataclass
class Measurement:
    """Read a model, fit it, and sharpen the estimate of its evidence."""

    model: Any
    """None beside a restriction, so that a worker is not sent a design matrix for each submodel."""
    label: str
    readings: Mapping[str, Reading]
    groups: Mapping[str, xr.Dataset]
    goal: Goal
    rng: Generator
    restriction: Restriction | None = None
    estimator: EvidenceEstimator | None = None
    is_done: bool = False

    @property
    def has_estimate(self) -> bool:
        return self.estimator is not None and self.estimator.is_fitted

    def advance(self, progress: FitProgress) -> None:
        if self.estimator is None:
            graph, zeros = self.restriction or (read_model(self.model), {})
            self.estimator = EvidenceEstimator(graph, self.label, self.readings, self.groups, zeros)
            self.groups = {}
        elif not self.estimator.is_fitted:
            self.estimator.fit(self.goal, self.rng, progress)
        else:
            self.estimator.measure(self.goal, self.rng, progress)
            self.is_done = True


def measure_models(
    rivals: Mapping[str, Rival],
    potentials: Mapping[str, str] | None,
    goal: Goal,
    rng: Generator,
    workers: Workers,
) -> Outcome[Measurement]:
    """Measure each model with random numbers of its own."""
    jobs, shared = {}, restrictions(rivals)
    for (name, rival), stream in zip(rivals.items(), rng.spawn(len(rivals))):
        readings, label = read_potentials(rival.model, potentials), f"model {name!r}"
        model = None if name in shared else rival.model
        jobs[name] = Measurement(
            model, label, readings, rival.groups, goal, stream, shared.get(name)
        )
    if _has_cores_to_spare(rivals, workers):
        with spread_calls(workers.cores, workers.executor):
            return replace(workers, cores=1, executor=None).run(jobs, _ACTIVITY)
    return workers.run(jobs, _ACTIVITY)


def _has_cores_to_spare(rivals: Mapping[str, Rival], workers: Workers) -> bool:
    """Tell whether there are black boxes, and whole models would leave workers idle."""
    if workers.executor is None:
        is_idle = len(rivals) < (workers.cores or 1)
    else:
        is_idle = len(rivals) <= _FEW_FOR_AN_EXECUTOR
    terms = [x for rival in rivals.values() for x in rival.model.basic_RVs + rival.model.potentials]
    ops = (x.owner.op for x in ancestors(terms) if x.owner)
    return is_idle and any(is_users_op(op) and not isinstance(op, MeasurableOp) for op in ops)
