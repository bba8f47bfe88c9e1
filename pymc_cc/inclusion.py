"""Inclusion Bayes factors: how much the data change the odds that a term is in the model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pymc.model import Model
from scipy.special import logit, softmax

from pymc_cc._display import UnreliableEstimateWarning, warn
from pymc_cc._evidence import IndexPrior
from pymc_cc._model import as_sampled
from pymc_cc._numerics import Array, log_sum_exp
from pymc_cc._results import IndexRun, Verdict, frequencies, groups_of
from pymc_cc.comparison import Comparison
from pymc_cc.estimates import inclusion_probabilities

_COLUMNS = ["prior", "probability", "log_bayes_factor", "mcse"]
_LARGEST_ERROR = 0.5  # of log odds; the delta method fails for a probability this near 0 or 1
_MAX_NAMED = 5


def _models_by_term(comparison: Comparison, groups: Mapping | None) -> dict[str, Array]:
    names = list(comparison.table.index)
    terms = {name: comparison._work.rivals[name].terms for name in names}
    every = list(dict.fromkeys(term for name in comparison._models for term in terms[name]))
    found = {}
    for label, members in (groups or {term: [term] for term in every}).items():
        members = [members] if isinstance(members, str) else list(members)
        if unknown := [x for x in members if x not in names and x not in every]:
            raise ValueError(
                f"{unknown} in group {label!r} is not among the models {names} or terms {every}."
            )
        # A name that is both a model's and a term's is taken for the term.
        found[label] = np.array(
            [any(x in terms[name] if x in every else x == name for x in members) for name in names]
        )
        if groups and found[label].all():
            raise ValueError(f"Every model is in group {label!r}, so it has no odds.")
    return {label: included for label, included in found.items() if not included.all()}


def _across_models(comparison: Comparison, groups: Mapping | None) -> pd.DataFrame:
    table, rows = comparison.table, {}
    log_joint = (table["log_evidence"] + np.log(table["prior"])).to_numpy()
    for label, included in _models_by_term(comparison, groups).items():
        prior = table["prior"][included].sum()
        log_odds = log_sum_exp(log_joint[included]) - log_sum_exp(log_joint[~included])
        errors = [softmax(log_joint[x]) * table["log_mcse"][x] for x in (included, ~included)]
        error = np.linalg.norm(np.concatenate(errors))
        rows[label] = prior, table["probability"][included].sum(), log_odds - logit(prior), error
    found = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), _COLUMNS)
    found.attrs["problems"] = list(comparison._problems.values())
    return found


def _positions(label: str, members: Any, labels: pd.Index, runs: list[IndexRun]) -> Array:
    """Find a group's indicators, given by their labels or by the names of whole variables."""
    variable = np.repeat([run.name for run in runs], [run.n_elements for run in runs])
    found = np.zeros(len(labels), bool)
    for member in [members] if isinstance(members, str) else members:
        matching = labels.isin([member]) | (variable == str(member))
        if not matching.any():
            raise ValueError(
                f"{member!r} in group {label!r} is not an indicator. Use labels such as "
                f"{labels[:3].tolist()}."
            )
        found |= matching
    if not found.any():
        raise ValueError(f"Group {label!r} is empty.")
    return np.flatnonzero(found)


def _posterior_of_groups(
    singles: pd.DataFrame, runs: list[IndexRun], groups: Sequence[Array]
) -> tuple[Array, Array]:
    """Return the probability that any indicator of each group is on, and its error."""
    first = [group[0] for group in groups]
    probability, error = (singles[x].to_numpy()[first] for x in ("probability", "mcse"))
    if large := [i for i, group in enumerate(groups) if len(group) > 1]:
        draws = np.concatenate([run.draws.astype(bool) for run in runs], -1)
        visits = np.stack([draws[..., groups[i]].any(-1) for i in large], -1)
        verdicts = list(map(Verdict, runs))
        block, slowest = max(x.block for x in verdicts), max(x.slowest_time for x in verdicts)
        probability[large], error[large] = frequencies(visits, block, slowest)[:2]
    return probability, error


@np.errstate(divide="ignore", invalid="ignore")
def _of_indicators(
    idata: Any, index: Any, groups: Mapping | None, model: Any, potentials: Any
) -> pd.DataFrame:
    runs = [
        IndexRun.read(idata, x) for x in (index if isinstance(index, list | tuple) else [index])
    ]
    prior = IndexPrior(as_sampled(model, groups_of(idata)), [run.name for run in runs], potentials)
    singles = inclusion_probabilities(idata, index)
    labels, members = singles.index, list(np.arange(len(singles))[:, None])
    if groups:
        members = [_positions(label, x, labels, runs) for label, x in groups.items()]
        labels = pd.Index(list(groups), name="group")
    after, after_error = _posterior_of_groups(singles, runs, members)
    before, before_error = prior.inclusion(members)
    error = np.hypot(after_error / (after * (1 - after)), before_error / (before * (1 - before)))
    error = np.where(error < _LARGEST_ERROR, error, np.inf)
    columns = before, after, logit(after) - logit(before), error
    table = pd.DataFrame(dict(zip(_COLUMNS, columns)), labels)
    problems = list(prior.doubts)
    if len(unmeasured := labels[error == np.inf]):
        problems.append(
            f"{len(unmeasured)} of the rows, such as {unmeasured[:_MAX_NAMED].tolist()}, are too "
            "nearly certain for their odds to be measured. Take more draws, or use compare()."
        )
    if problems:
        warn(" ".join(problems), UnreliableEstimateWarning)
    table.attrs.update(problems=singles.attrs["problems"] + problems, notes=prior.notes)
    return table


def inclusion_bayes_factors(
    result: Any,
    index: Any = None,
    groups: Mapping[str, Any] | None = None,
    *,
    model: Any = None,
    potentials: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Estimate the Bayes factor for including each term: its posterior odds over its prior odds.

    Parameters
    ----------
    result : InferenceData, DataTree or Comparison
        A result with indicators, or one of `compare`. There a term is a term of a Bambi formula,
        or a free variable of a PyMC model, that some models have and others lack.
    index : str, variable, or a list of them
        The indicators, as for `inclusion_probabilities`. Not for a comparison.
    groups : dict, optional
        The rows to give in place of the single terms, each with its members: labels of
        indicators, or names of terms or of models. A group is included if any member is.
    model : pymc.Model, optional
        The model that was sampled, from which the prior odds are computed under any hyperprior or
        heredity rule. By default, the model of the enclosing ``with`` block.
    potentials : dict, optional
        As in `bayes_factor`.

    Returns
    -------
    pandas.DataFrame
        By term or group: the ``prior`` and posterior ``probability`` of inclusion, the
        ``log_bayes_factor`` and its ``mcse``, which is infinite where the run cannot measure it.

    Warns
    -----
    UnreliableEstimateWarning
        If `diagnose` finds a problem, or some row cannot be measured.
    """
    if isinstance(result, Comparison):
        return _across_models(result, groups)
    model = model if model is not None else Model.get_context(error_if_none=False)
    if index is None or model is None:
        raise ValueError("The prior odds of inclusion need the indicators and model=.")
    return _of_indicators(result, index, groups, model, potentials)
