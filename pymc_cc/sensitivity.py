"""How a Bayes factor depends on the priors, by importance reweighting.

The evidence under a new prior q is the evidence under the old prior p, times the posterior mean of
q(theta) / p(theta). Where those ratios are too uneven, the model is fitted again.
"""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_cc._comparison import (
    Entry,
    Priors,
    Refit,
    Reweighting,
    Workers,
    describe_variation,
    log_factor,
    priors_by_model,
)
from pymc_cc._display import UnreliableEstimateWarning, warn, with_errors
from pymc_cc._evidence import Estimate, EvidenceEstimator, Goal, Revised, goal_for
from pymc_cc._model import (
    Term,
    as_sampled,
    as_values,
    check_overrides,
    read_model,
    read_potentials,
    rebuilt,
)
from pymc_cc._numerics import Generator
from pymc_cc._results import IndexRun, groups_of
from pymc_cc.comparison import Comparison

_MAX_DRAWS = 2_000_000
_CONDITION = "cc_condition"


class _Question(NamedTuple):
    """Two sets of models, and the names of the sets."""

    labels: tuple[str, str]
    first: list[Any]
    second: list[Any]
    entries: dict[Any, Entry]
    weights: Mapping[Any, float]

    def answer(self, estimates: Mapping[Any, Estimate]) -> tuple[float, float]:
        """Return the log Bayes factor and its error, given each model's log evidence."""
        rows = [(*estimates[name], self.weights[name]) for name in self.first + self.second]
        table = pd.DataFrame(rows, columns=["log_evidence", "log_mcse", "prior"])
        is_first = np.arange(len(table)) < len(self.first)
        return log_factor(table, is_first, ~is_first)


def _sides_of_term(comparison: Comparison, name: Any, matched: bool) -> list[list[str]]:
    comparison._whole_table()
    sets = comparison._term_sets()
    if len(labels := sets.labels_of(name)) > 1:
        raise ValueError(f"{name!r} could be any of the terms {labels}. Name one of them.")
    if not labels or (label := labels[0]) not in sets.optional:
        raise ValueError(
            f"{name!r} is not among the terms that some models lack, {sets.optional}. For two "
            "models, name both."
        )
    marks = sets.sides(label, matched)
    if not all(side.any() for side in marks):
        raise ValueError(f"No two models match but for {label!r}. Add those of cc.submodels.")
    return [[model for model, is_in in zip(sets.names, side) if is_in] for side in marks]


def _about_models(
    comparison: Comparison, numerator: Any, denominator: Any, matched: bool
) -> _Question:
    if denominator is None:
        labels = f"models with {numerator}", f"{'matched ' * matched}models without"
        first, second = _sides_of_term(comparison, numerator, matched)
    else:
        comparison._check_names(labels := (numerator, denominator))
        first, second = [numerator], [denominator]
    entries: dict[str, Entry] = {x: comparison._findings.entries[x] for x in first + second}
    if unmeasured := [name for name, entry in entries.items() if entry.estimator is None]:
        raise ValueError(f"The models {unmeasured} were not measured. Run compare again.")
    return _Question(labels, first, second, entries, comparison.table["prior"].to_dict())


def _given_an_indicator(model: Any, run: IndexRun, label: Any, potentials: Any) -> dict[str, Any]:
    """Set up the evidence with one indicator on, and off. The others are summed over."""
    labels = run.element_labels
    if not run.is_indicator or label not in labels:
        raise ValueError(
            f"{label!r} is not the label of an indicator in '{run.name}'. For two values of the "
            "index, name both."
        )
    shape = read_model(model).resolve(run.name, "index").shape
    position, estimators = run.positions_in(model, shape)[labels.get_loc(label)], {}
    for side, value in (f"models with {label}", 1), ("models without", 0):
        with rebuilt(model, {}) as cut:
            indicator = cut[run.name].ravel()[position]
            pm.Potential(_CONDITION, pt.switch(pt.eq(indicator, value), 0, -np.inf))
        readings = read_potentials(cut, {**(potentials or {}), _CONDITION: "prior"})
        estimators[side] = EvidenceEstimator(read_model(cut), f"the {side}", readings)
    return estimators


def _about_values(
    idata: Any, index: Any, pair: tuple[Any, Any], model: Any, potentials: Any
) -> _Question:
    if index is None or model is None:
        raise ValueError("For the result of a step, pass index= and model=.")
    run = IndexRun.read(idata, index)
    check_overrides(potentials, [model])
    model = as_sampled(model, groups_of(idata))
    if pair[1] is None:
        estimators = _given_an_indicator(model, run, pair[0], potentials)
        first, second = estimators
    else:
        graph, readings = read_model(model), read_potentials(model, potentials)
        name, estimators = graph.resolve(run.name, "index").name, {}
        first, second = map(run.describe, pair)
        for label, value in zip((first, second), pair):
            in_order = run.in_model_order(value, model, graph.parameters[name].shape)
            fixed = as_values(graph, name, in_order)
            estimators[label] = EvidenceEstimator(graph, label, readings, fixed=fixed)
    terms = [Term.of_variable(rv.name) for rv in model.free_RVs]
    entries = {label: Entry(x.graph.model, terms, estimator=x) for label, x in estimators.items()}
    weights = dict.fromkeys(estimators, 1.0)
    return _Question((first, second), [first], [second], entries, weights)


def _revise(
    estimators: Mapping[Any, EvidenceEstimator],
    priors: Mapping[Any, Priors],
    goal: Goal,
    rng: Generator,
    workers: Workers,
) -> tuple[dict[Any, Estimate], dict[tuple, Revised], str]:
    """Return the evidences as they are, those by model and key, and why any are missing."""
    jobs = {
        name: Reweighting(estimator, priors[name], goal, stream)
        for (name, estimator), stream in zip(estimators.items(), rng.spawn(len(estimators)))
    }
    reweighted = workers.run(jobs, "Reweighting the models")
    reweighted.check()
    revised, refits = {}, {}
    for name, job in reweighted.jobs.items():
        for key, row in job.priors.items():
            if (found := job.revised[key]) is not None:
                revised[name, key] = found
            else:
                refits[name, key] = Refit(job.estimator, row, goal, rng.spawn(1)[0])
    outcome = workers.run(refits, "Fitting the models under other priors")
    revised |= {x: job.revised for x, job in outcome.jobs.items() if job.revised is not None}
    missing = list(dict.fromkeys(key for name, key in refits if (name, key) not in revised))
    own = {name: job.estimator.estimate for name, job in reweighted.jobs.items()}
    return own, revised, outcome.explain(missing) if missing else ""


def prior_sensitivity(
    result: Any,
    numerator: Any,
    denominator: Any = None,
    priors: Mapping[Any, Mapping[Any, Any]] | None = None,
    *,
    index: Any = None,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    potentials: Mapping[str, str] | None = None,
    matched: bool = False,
    cores: int | None = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Estimate a Bayes factor, or an inclusion Bayes factor, under other priors.

    One set of weighted draws serves every prior that is near the model's own. For a prior under
    which those weights are not sound, the model is copied and fitted again.

    Parameters
    ----------
    result : Comparison, InferenceData or DataTree
        From `compare`, or from sampling a model with an index.
    numerator, denominator
        Two of the models' names, or two values of the index. With no denominator, the numerator
        is a term of a comparison or the label of an indicator, and the factor is that of its
        inclusion.
    priors : dict
        By a key of your choice, a dict from variable to ``pm.X.dist(...)`` or a ``bambi.Prior``. A
        prior applies in each model that has the variable, and may depend on the model's other
        variables. Bambi's names are read as Bambi reads them: ``"common"`` and ``"group_specific"``
        are for the main formula, and ``{"sigma": {...}}`` for that of sigma. An intercept changes
        with ``"common"`` only if its prior came from there. A name such as ``"x as in 'normal'"``
        picks one of the parameters that `summary` keeps apart. A number, as in ``{"sigma": 2}``,
        fixes a family's own parameter or a continuous variable of a PyMC model.
    index : str or variable, optional
    model : pymc.Model, optional
        These two are needed for an index. The default model is that of the ``with`` block.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True
    potentials : dict, optional
        For an index, as in `bayes_factor`. A comparison keeps its own reading.
    matched : bool, default False
        For a term of a comparison, as in `inclusion_bayes_factors`.
    cores, executor
        As in `compare`.

    Returns
    -------
    pandas.DataFrame
        By key: the ``log_bayes_factor``, its ``mcse``, and whether a model was ``refitted``.

    Warns
    -----
    UnreliableEstimateWarning
        If the weights behind some row are too uneven to trust.
    UserWarning
        If one prior goes to Bambi terms on different scales, or misses a term in other units.

    Examples
    --------
    >>> priors = {r: {"delta": pm.Cauchy.dist(0, r)} for r in (0.2, 0.707, 2)}
    >>> cc.plot_sensitivity(cc.prior_sensitivity(comparison, "effect", "null", priors))
    >>> priors = {s: {"common": bmb.Prior("Normal", mu=0, sigma=s)} for s in (1, 3, 10)}
    >>> cc.prior_sensitivity(cc.compare(cc.submodels(full)), "N", priors=priors, matched=True)
    """
    if priors is None and isinstance(denominator, Mapping):
        denominator, priors = None, denominator
    if matched and not (denominator is None and isinstance(result, Comparison)):
        raise ValueError("matched=True is for a term of a comparison, with no denominator.")
    workers, goal = Workers(cores, executor, progressbar), None
    orders = {}
    if isinstance(result, Comparison):
        question = _about_models(result, numerator, denominator, matched)
        goal, orders = result._findings.goal, result._findings.orders
    else:
        model = model if model is not None else pm.Model.get_context(error_if_none=False)
        question = _about_values(result, index, (numerator, denominator), model, potentials)
    goal = goal or goal_for(None, _MAX_DRAWS).scaled(math.sqrt(0.5))
    estimators = {name: x.estimator for name, x in question.entries.items() if x.estimator}
    new = priors_by_model(priors, question.entries, orders)
    assert priors is not None

    rng = np.random.default_rng(random_seed)
    own, revised, failure = _revise(estimators, new, goal, rng, workers)
    rows, problems = [], [failure] if failure else []
    for key in priors:
        found = {name: revised[name, key] for name in estimators if (name, key) in revised}
        if len(found) < len(estimators):
            rows.append((math.nan, math.inf, True))
            continue
        factor = question.answer({name: x.estimate for name, x in found.items()})
        rows.append((*factor, any(x.was_refitted for x in found.values())))
        problems += [f"Under {key!r}: {text}" for x in found.values() for text in x.problems]
    if problems:
        warn(" ".join(problems), UnreliableEstimateWarning)

    keys = pd.Index(list(priors), name="prior", tupleize_cols=False)
    table = pd.DataFrame(rows, keys, ["log_bayes_factor", "mcse", "refitted"])
    table.attrs.update(numerator=question.labels[0], denominator=question.labels[1])
    table.attrs.update(problems=problems, log_bayes_factor_used=question.answer(own)[0])
    table.attrs.update(describe_variation(priors, new, question.entries)._asdict())
    return with_errors(table, log_bayes_factor="mcse")
