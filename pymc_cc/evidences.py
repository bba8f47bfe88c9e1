"""The evidence, or marginal likelihood, of one model."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cc._display import (
    FitProgress,
    UnreliableEstimateWarning,
    as_html,
    logger,
    remarks,
    warn,
    with_error,
)
from pymc_cc._evidence import EvidenceEstimator, Goal, goal_for
from pymc_cc._model import AUTOMATIC_PRIORS, Rival, check_overrides, read_model, read_potentials
from pymc_cc._workers import check_workers, spread_calls


@dataclass(frozen=True, repr=False)
class Evidence:
    """The probability of the data under a model, with its parameters integrated out.

    Attributes
    ----------
    log : float
        The natural logarithm of the evidence.
    log_mcse : float
        Its Monte Carlo standard error.
    method : str
        How it was estimated.
    problems : tuple of str
        Why it cannot be trusted, and what to do. Empty if nothing is known to be wrong.
    notes : tuple of str
        What else a reader must know, such as how a Potential was read.

    Examples
    --------
    >>> found = cc.evidence(effect)
    >>> found.log, found.log_mcse, found.problems
    """

    log: float
    log_mcse: float
    method: str
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def _lines(self) -> list[str]:
        figure = f"Log evidence: {with_error(self.log, self.log_mcse)} (by {self.method})"
        return [figure, *remarks(self.problems, self.notes)]

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return as_html(self._lines())


def _evidence_of(estimator: EvidenceEstimator, goal: Goal) -> Evidence:
    """Collect what an estimator has found, which is nothing if it was interrupted early."""
    if not estimator.is_fitted:
        problem = f"The run was interrupted before {estimator.label} was measured."
        return Evidence(math.nan, math.inf, "importance weights", (problem,))
    if cautions := estimator.cautions():
        warn(" ".join(cautions), UserWarning)
    problems, notes = estimator.problems(goal), estimator.notes() + cautions
    return Evidence(*estimator.estimate, estimator.method, tuple(problems), tuple(notes))


def evidence(
    model: Any,
    idata: Any = None,
    *,
    random_seed: Any = None,
    progressbar: bool = True,
    precision: float | None = None,
    max_draws: int = 2_000_000,
    potentials: Mapping[str, str] | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
) -> Evidence:
    """Estimate a model's evidence, with its prior normalised.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        Its priors must be proper. It is not changed.
    idata : InferenceData or DataTree, optional
        The model's posterior draws, from any sampler. They place the fit, show modes and give a
        second side to the estimate. The posterior is not sampled again, with or without them.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True
        Whether to show the estimate so far when the work takes long. An interrupt returns it.
    precision : float, optional
        The standard error to reach. By default 0.0035 where that is cheap, and otherwise 0.035, so
        that a difference of two has the errors that `compare` gives.
    max_draws : int, default 2_000_000
        Stop at this many importance draws, with a warning, if that comes first.
    potentials : dict of str to {"prior", "likelihood"}, optional
        How to count each ``pm.Potential``. By default, one that only rules values out is prior.
    cores : int, optional
        How many processes share the calls of a black box: an ``Op`` of your own, or a function
        under ``wrap_py``. By default they are made in this one. No other model starts workers, and
        a seed gives the same number either way.
    executor : concurrent.futures.Executor, optional
        Workers of your own for those calls, such as a Dask client's ``get_executor()``.

    Returns
    -------
    Evidence

    Raises
    ------
    ValueError
        If the draws are from another model, other data or the prior, or lack a variable.

    Warns
    -----
    UnreliableEstimateWarning
        If the weights are too uneven, ``precision`` is not reached, a Potential could be read
        either way, or the draws are far from converged or miss a mode.
    UserWarning
        If the draws have a few divergences or disagree mildly. The estimate does not rest on them.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[2, 3, 5])
    >>> cc.evidence(model, random_seed=1)
    """
    check_workers(cores, executor)
    rival, goal = Rival.of(model, idata, "the model"), goal_for(precision, max_draws)
    goal = goal.scaled(math.sqrt(0.5)) if precision is None else goal
    check_overrides(potentials, [rival.model])
    graph = read_model(rival.model)
    if graph.improper:
        raise ValueError(
            f"The model has an improper prior on {sorted(graph.improper)}, so its evidence is "
            "undefined. compare() gives Bayes factors between models that share such a prior."
        )
    if rival.has_automatic_priors:
        logger.warning(AUTOMATIC_PRIORS)
    readings = read_potentials(rival.model, potentials)
    estimator = EvidenceEstimator(graph, "the model", readings, rival.groups)
    rng = np.random.default_rng(random_seed)
    with FitProgress(progressbar) as progress, spread_calls(cores, executor):
        try:
            estimator.fit(goal, rng, progress)
            estimator.measure(goal, rng, progress)
        except KeyboardInterrupt:
            if not estimator.is_fitted:
                raise
            estimator.was_interrupted = True
    found = _evidence_of(estimator, goal)
    if found.problems:
        warn(" ".join(found.problems), UnreliableEstimateWarning)
    return found
