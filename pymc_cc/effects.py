"""How large the parameters are, given that they are in use."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from pymc.model import Model

from pymc_cc._comparison import COLUMNS, Effect, rows_across_models, rows_of_index
from pymc_cc._display import UnreliableEstimateWarning, warn, with_errors
from pymc_cc._model import as_sampled, read_model
from pymc_cc._results import IndexRun, Verdict, groups_of, name_of
from pymc_cc.comparison import Comparison

_Rows = dict[str, Effect]


def _of_comparison(comparison: Comparison, names: Sequence[str] | None) -> tuple[_Rows, list[str]]:
    table = comparison._whole_table()
    posteriors = {
        name: groups_of(result)["posterior"]
        for name, result in comparison.posteriors.items()
        if result is not None
    }
    return rows_across_models(table, comparison._findings, posteriors, names)


def _of_index(
    idata: Any, index: Any, names: Sequence[str] | None, model: Any
) -> tuple[_Rows, list[str]]:
    groups = groups_of(idata)
    if model is None:
        raise ValueError("Only the model shows when a parameter is in use. Pass model=.")
    graph = read_model(as_sampled(model, groups))
    if index is None:
        index = [x for x, p in graph.parameters.items() if p.discrete and x not in graph.imputed]
    indices = index if isinstance(index, list | tuple) else [index]
    if not indices:
        raise ValueError("The model has no index, so every parameter is in use. Use az.summary.")
    runs = [IndexRun.read(idata, graph.resolve(name_of(x), "index").name) for x in indices]
    problems = [problem.text for run in runs for problem in Verdict(run).problems]
    return rows_of_index(graph, runs, names), problems


def summary(
    result: Any, index: Any = None, var_names: Any = None, *, model: Any = None
) -> pd.DataFrame:
    """Give the probability that each parameter is in use, and its posterior given that it is.

    ``az.summary`` would mix that posterior with the prior, which is what a parameter is drawn from
    while it is switched off.

    Parameters
    ----------
    result : Comparison, InferenceData or DataTree
        In a comparison, PyMC variables of one name are taken for one parameter. Bambi's are one
        only if they have the same family, link, units, coding and reference level. Otherwise each
        has a row, labelled as in ``x as in 'lognormal'``.
    index : str, variable, or a list of them, optional
        For the result of a step. By default, all the model's discrete variables.
    var_names : str or list of str, optional
        Variables, Deterministics or Bambi's terms. By default, all the parameters.
    model : pymc.Model, optional
        The model that was sampled. By default, that of the enclosing ``with`` block.

    Returns
    -------
    pandas.DataFrame
        By element: the ``probability`` that it is in use; and given that it is, its ``mean``, its
        ``sd``, the 95% highest density interval from ``hdi_low`` to ``hdi_high``, and the mean's
        ``mcse``. ``averaged_mean`` is the mean over all models, and NaN unless to be absent is to
        be zero. An element that was in use on fewer than 10 draws has only its probability.

    Warns
    -----
    UnreliableEstimateWarning
        If the run, or the comparison, has a problem.
    UserWarning
        If PyMC variables of one name plainly differ in scale. ``attrs["notes"]`` has the text.

    Examples
    --------
    >>> cc.summary(cc.compare(cc.submodels(full)))
    >>> cc.summary(idata, "m", ["beta"], model=model)
    """
    names = None
    if var_names is not None:
        given = var_names if isinstance(var_names, list | tuple) else [var_names]
        names = [name_of(x) for x in given]
    if isinstance(result, Comparison):
        if index is not None:
            raise ValueError("A comparison has no index. To choose parameters, pass var_names=.")
        rows, notes = _of_comparison(result, names)
        problems = list(dict.fromkeys(result._problems.values()))
    else:
        model = model if model is not None else Model.get_context(error_if_none=False)
        rows, problems = _of_index(result, index, names, model)
        notes = []
    if notes:
        warn(" ".join(notes), UserWarning)
    if problems:
        warn(" ".join(problems), UnreliableEstimateWarning)
    labels = pd.Index(list(rows), name="parameter")
    table = pd.DataFrame([row.figures for row in rows.values()], labels, COLUMNS)
    optional = [label for label, row in rows.items() if row.is_optional]
    table.attrs.update(problems=problems, notes=notes, optional=optional)
    figures = ["sd", "hdi_low", "hdi_high", "averaged_mean", "mean"]
    return with_errors(table, **dict.fromkeys(figures, "mcse"))
