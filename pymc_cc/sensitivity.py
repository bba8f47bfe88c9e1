"""How a Bayes factor depends on the priors."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_cc._display import FitProgress, UnreliableEstimateWarning, warn
from pymc_cc._evidence import EvidenceEstimator, Goal, Reweighter, goal_for
from pymc_cc._model import (
    as_sampled,
    as_values,
    check_overrides,
    in_terms_of,
    is_improper,
    read_model,
    read_potentials,
)
from pymc_cc._results import IndexRun, groups_of, name_of
from pymc_cc.comparison import Comparison

_MAX_DRAWS = 2_000_000


def _under_values(
    idata: Any, index: Any, pair: tuple[Any, Any], model: Any, potentials: Any
) -> tuple[list[str], list[EvidenceEstimator]]:
    """Set up the evidence under each of two index values."""
    if index is None or model is None:
        raise ValueError("For the result of a step, pass index= and model=.")
    run = IndexRun.read(idata, index)
    check_overrides(potentials, [model])
    graph = read_model(as_sampled(model, groups_of(idata)))
    name, readings = graph.resolve(run.name, "index").name, read_potentials(graph.model, potentials)
    labels = [run.describe(value) for value in pair]
    return labels, [
        EvidenceEstimator(graph, label, readings, fixed=as_values(graph, name, run.value_of(value)))
        for label, value in zip(labels, pair)
    ]


def _checked(
    priors: Any, variables: list[str], models: list[Any]
) -> dict[Any, dict[str, Variable]]:
    """Refuse priors that are not proper distributions for free variables of these models."""
    if not (isinstance(priors, Mapping) and all(isinstance(x, Mapping) for x in priors.values())):
        raise TypeError("priors must be like {0.5: {'effect': pm.Normal.dist(0, 0.5)}, ...}.")
    rvs = [rv for model in models for rv in model.basic_RVs]
    checked = {key: {name_of(x): dist for x, dist in row.items()} for key, row in priors.items()}
    for key, row in checked.items():
        for name, dist in row.items():
            where = f"The prior of '{name}' under {key!r}"
            if name not in variables:
                raise ValueError(f"{where} is for no free variable. Choose among {variables}.")
            is_dist = isinstance(dist, Variable) and hasattr(
                dist.owner and dist.owner.op, "ndim_supp"
            )
            if not is_dist or dist in rvs:
                raise TypeError(f"{where} is {dist!r}. Use pm.Normal.dist(...) or the like.")
            if is_improper(dist, rvs):
                raise ValueError(f"{where} is improper, which leaves no Bayes factor.")
    return checked


def _for_model(row: dict[str, Variable], model: Any, models: list[Any]) -> dict[str, Variable]:
    """Let a prior that is given one model's variable be given its namesake in another."""
    foreign = [rv for other in models for rv in other.free_RVs if rv not in model.free_RVs]
    found = {}
    for name, dist in row.items():
        if name in model.named_vars:
            (dist,) = in_terms_of(model, [dist])
            parents = [x for x in ancestors([dist], blockers=foreign) if x in foreign]
            if missing := [x.name for x in parents if x.name not in model.named_vars]:
                raise ValueError(f"The prior of '{name}' is given {missing}, which a model lacks.")
            found[name] = (
                graph_replace(dist, {x: model[x.name] for x in parents}) if parents else dist
            )
    return found


def prior_sensitivity(
    result: Any,
    numerator: Any,
    denominator: Any,
    priors: Mapping[Any, Mapping[Any, Any]],
    *,
    index: Any = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    potentials: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Estimate a Bayes factor under other priors.

    One set of weighted draws serves every prior that is near the model's own. For a prior under
    which those weights are not sound, the model is copied and fitted again.

    Parameters
    ----------
    result : Comparison, InferenceData or DataTree
        From `compare`, or from sampling a model with an index.
    numerator, denominator
        Two of the models' names, or two values of the index.
    priors : dict
        By a key of your choice, a dict from variable to ``pm.X.dist(...)``. A prior applies in
        each model that has the variable, and may depend on the model's other variables.
    index : str or variable, optional
    model : pymc.Model, optional
        These two are needed for an index. The default model is that of the ``with`` block.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True
    potentials : dict, optional
        For an index, as in `bayes_factor`. A comparison keeps its own reading.

    Returns
    -------
    pandas.DataFrame
        By key: the ``log_bayes_factor``, its ``mcse``, and whether a model was ``refitted``.

    Warns
    -----
    UnreliableEstimateWarning
        If the weights behind some row are too uneven to trust.

    Examples
    --------
    >>> priors = {r: {"delta": pm.Cauchy.dist(0, r)} for r in (0.2, 0.707, 2)}
    >>> cc.plot_sensitivity(cc.prior_sensitivity(comparison, "effect", "null", priors))
    """
    rng, labels = np.random.default_rng(random_seed), [numerator, denominator]
    goal: Goal | None = None
    if isinstance(result, Comparison):
        result._check_names(labels)
        estimators, goal = [result._work.estimators[name] for name in labels], result._work.goal
        models = list(result._models.values())
    else:
        model = model if model is not None else Model.get_context(error_if_none=False)
        labels, estimators = _under_values(
            result, index, (numerator, denominator), model, potentials
        )
        models = [model]
    goal = goal or goal_for(None, _MAX_DRAWS).scaled(math.sqrt(0.5))
    variables = list(dict.fromkeys(name for x in estimators for name in x.graph.parameters))
    priors = _checked(priors, variables, models)
    rows, problems = [], []
    with FitProgress(progressbar) as progress:
        for estimator in estimators:
            if not estimator.is_fitted:
                estimator.fit(goal, rng, progress)
                estimator.measure(goal, rng, progress)
        reweighters = [Reweighter(estimator, goal, rng) for estimator in estimators]
        for key, row in priors.items():
            first, second = (
                x.revised(_for_model(row, x.estimator.graph.model, models), progress)
                for x in reweighters
            )
            error = math.hypot(first.estimate.mcse, second.estimate.mcse)
            refitted = first.was_refitted or second.was_refitted
            rows.append((first.estimate.log - second.estimate.log, error, refitted))
            problems += [f"Under {key!r}: {text}" for text in first.problems + second.problems]
    if problems:
        warn(" ".join(problems), UnreliableEstimateWarning)
    keys = pd.Index(list(priors), name="prior", tupleize_cols=False)
    table = pd.DataFrame(rows, keys, ["log_bayes_factor", "mcse", "refitted"])
    table.attrs.update(numerator=labels[0], denominator=labels[1], problems=problems)
    return table
