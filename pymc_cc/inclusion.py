"""Inclusion Bayes factors: how much the data change the odds that a term is in the model.

The factor is the posterior odds of the models with the term against those without, divided by their
prior odds (Hinne, Gronau, van den Bergh and Wagenmakers 2020).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pymc.model import Model
from scipy.special import logit

from pymc_cc._comparison import log_factor
from pymc_cc._display import UnreliableEstimateWarning, warn, with_errors
from pymc_cc._evidence import IndexPrior
from pymc_cc._model import as_sampled
from pymc_cc._numerics import Array
from pymc_cc._results import IndexRun, Verdict, frequencies, groups_of
from pymc_cc.comparison import Comparison
from pymc_cc.estimates import inclusion_probabilities

_COLUMNS = ["prior", "probability", "log_bayes_factor", "mcse"]
_LARGEST_ERROR = 0.5  # of log odds; the delta method fails for a probability this near 0 or 1
_MAX_NAMED = 5


def _across_models(comparison: Comparison, groups: Mapping | None, matched: bool) -> pd.DataFrame:
    table, sets = comparison._whole_table(), comparison._term_sets()
    if groups:
        marks = {label: sets.having_any(members, label) for label, members in groups.items()}
        sides = {label: (included, ~included) for label, included in marks.items()}
    else:
        sides = {label: sets.sides(label, matched) for label in sets.optional}
    rows, problems = [], list(dict.fromkeys(comparison._problems.values()))
    for label, (included, excluded) in sides.items():
        factor = np.nan, np.inf
        if included.any() and excluded.any():
            factor = log_factor(table, included, excluded)
        else:
            problems.append(f"No two models match but for {label!r}. Add those of cc.submodels.")
            warn(problems[-1], UnreliableEstimateWarning)
        rows.append((*table.loc[included, ["prior", "probability"]].sum(), *factor))
    found = pd.DataFrame(rows, pd.Index(list(sides), name="term"), _COLUMNS, dtype=float)
    found.attrs.update(problems=problems, matched=matched)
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


def _positions_in_model(runs: list[IndexRun], prior: IndexPrior) -> Array:
    """Find each indicator of a result, which may be sorted or subset, among the model's."""
    parts, start = [], 0
    for run in runs:
        parameter = prior.graph.parameters[run.name]
        parts.append(start + run.positions_in(prior.graph.model, parameter.shape))
        start += parameter.size
    return np.concatenate(parts)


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
    in_model = _positions_in_model(runs, prior)
    before, before_error = prior.inclusion([in_model[group] for group in members])
    error = np.hypot(after_error / (after * (1 - after)), before_error / (before * (1 - before)))
    error = np.where(error < _LARGEST_ERROR, error, np.inf)
    columns = before, after, logit(after) - logit(before), error
    table = pd.DataFrame(dict(zip(_COLUMNS, columns)), labels)
    problems = list(prior.doubts)
    if len(unmeasured := labels[error == np.inf]):
        more = f" and {len(unmeasured) - _MAX_NAMED} more" if len(unmeasured) > _MAX_NAMED else ""
        problems.append(
            f"The odds of {unmeasured[:_MAX_NAMED].tolist()}{more} are too nearly certain to be "
            "measured. Take more draws, or use compare()."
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
    matched: bool = False,
) -> pd.DataFrame:
    """Estimate the Bayes factor for including each term: its posterior odds over its prior odds.

    Parameters
    ----------
    result : InferenceData, DataTree or Comparison
        A result with indicators, or one of `compare`. There a term is a term of a Bambi formula,
        a parameter of a family or a free variable of a PyMC model, that some models have and others
        lack. ``a:b``, ``b:a`` and ``C(a):b`` are one term, under any family and link. Two dummies
        of one column are two.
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
    matched : bool, default False
        For a comparison: weigh a term only across matched models, as JASP and bayestestR do. The
        models that have an interaction of the term with more are left out, and so are those that
        lack something that the term is made of. ``prior`` and ``probability`` are then those of
        the matched models with the term. A PyMC variable named ``a:b`` is an interaction.

    Returns
    -------
    pandas.DataFrame
        By term or group: the ``prior`` and posterior ``probability`` of inclusion, the
        ``log_bayes_factor`` and its ``mcse``, which is infinite where the run cannot measure it.

    Warns
    -----
    UnreliableEstimateWarning
        If `diagnose` finds a problem, or some row cannot be measured.

    Examples
    --------
    >>> cc.inclusion_bayes_factors(cc.compare(cc.submodels(full)), matched=True)
    >>> cc.inclusion_bayes_factors(idata, "m", model=model)
    """
    if matched and (groups or not isinstance(result, Comparison)):
        raise ValueError(
            "matched=True is for the single terms of a comparison, such as that of cc.submodels."
        )
    if isinstance(result, Comparison):
        return with_errors(_across_models(result, groups, matched), log_bayes_factor="mcse")
    model = model if model is not None else Model.get_context(error_if_none=False)
    if index is None or model is None:
        raise ValueError("The prior odds of inclusion need the indicators and model=.")
    table = _of_indicators(result, index, groups, model, potentials)
    return with_errors(table, log_bayes_factor="mcse")
