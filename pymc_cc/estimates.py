"""Probabilities of index values, with their Monte Carlo errors, and the draws given a value."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cc._numerics import UnreliableEstimateWarning, frequency_summary, mean_error, warn
from pymc_cc._results import SAMPLE_DIMS, IndexRun, groups_of, result_like, with_sample_dims
from pymc_cc.diagnostics import find_problems

_SUMMARY = ["probability", "mcse", "ess", "r_hat"]
_MAX_ALLOCATION_VALUES = 256


def _warn_of_problems(run: IndexRun) -> list[str]:
    problems = [problem.text for problem in find_problems(run)]
    if problems:
        warn(" ".join(problems), UnreliableEstimateWarning)
    elif not run.statistics:
        warn(
            f"'{run.name}' was not sampled by a pymc_cc step, so its probabilities are visit "
            "counts.",
            UserWarning,
        )
    return problems


def _labelled(table: pd.DataFrame, method: str, problems: list[str]) -> pd.DataFrame:
    table.attrs.update(method=method, problems=problems)
    return table.rename_axis(columns=method)


def model_probabilities(idata: Any, index: Any) -> pd.DataFrame:
    """Estimate the posterior probability of each value of a scalar index.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample``; it may have been saved, thinned or cut to some chains.
    index : str or variable

    Returns
    -------
    pandas.DataFrame
        By index value: the ``probability``, its Monte Carlo standard error ``mcse``, and the
        visits' ``frequency``, ``ess`` and ``r_hat``. The probability is Rao-Blackwellised where the
        step weighed every value, and a visit count otherwise; ``attrs["method"]`` says which.

    Warns
    -----
    UnreliableEstimateWarning
        If `diagnose` finds a problem.
    """
    run = IndexRun.read(idata, index)
    if not run.is_scalar:
        raise ValueError(
            f"'{run.name}' is a vector. Use inclusion_probabilities, most_probable_models or "
            "allocation_probabilities."
        )
    rows = [frequency_summary(run.visits(value)) for value in run.values]
    table = pd.DataFrame(rows, pd.Index(run.values, name=run.name), _SUMMARY)
    table.insert(2, "frequency", table["probability"])
    if run.record:
        chances = np.moveaxis(run.chances(), -1, 0)
        table["probability"], table["mcse"] = chances.mean((1, 2)), list(map(mean_error, chances))
    problems = _warn_of_problems(run)
    if problems and not np.diff(run.draws, axis=1).any():
        table["mcse"] = np.nan
    return _labelled(table, "Rao-Blackwellised" if run.record else "visit counts", problems)


def _indicator_runs(idata: Any, index: Any) -> tuple[list[IndexRun], list[str]]:
    """Read one or several indicators, and warn of their problems."""
    runs = [
        IndexRun.read(idata, x) for x in (index if isinstance(index, list | tuple) else [index])
    ]
    for run in runs:
        if run.draws.min() < 0 or run.draws.max() > 1:
            raise ValueError(
                f"'{run.name}' is not an indicator of 0 or 1. Use allocation_probabilities."
            )
    return runs, [problem for run in runs for problem in _warn_of_problems(run)]


def _joint_labels(runs: list[IndexRun]) -> pd.Index:
    if len(runs) == 1:
        return runs[0].element_labels()
    return pd.Index(
        [f"{r.name}[{x}]" if r.variable.ndim > 2 else x for r in runs for x in r.element_labels()]
    )


def inclusion_probabilities(idata: Any, index: Any) -> pd.DataFrame:
    """Estimate the probability that each indicator is 1.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str, variable, or a list of them
        A vector of indicators, or several scalar ones.

    Returns
    -------
    pandas.DataFrame
        By the model's coords: ``probability``, ``mcse``, ``ess`` and ``r_hat``, from visit counts.
    """
    runs, problems = _indicator_runs(idata, index)
    rows = [frequency_summary(x) for run in runs for x in np.moveaxis(run.draws, -1, 0)]
    return _labelled(pd.DataFrame(rows, _joint_labels(runs), _SUMMARY), "visit counts", problems)


def most_probable_models(idata: Any, index: Any, n: int = 10) -> pd.DataFrame:
    """List the most visited settings of some indicators.

    Parameters
    ----------
    idata, index
        As for `inclusion_probabilities`.
    n : int, default 10
        How many to list.

    Returns
    -------
    pandas.DataFrame
        By rank: the labels of the ``included`` indicators, ``probability``, ``mcse``, ``ess`` and
        ``r_hat``.
    """
    runs, problems = _indicator_runs(idata, index)
    draws, labels = (
        np.concatenate([run.draws for run in runs], -1).astype(bool),
        _joint_labels(runs),
    )
    models, which, counts = np.unique(
        draws.reshape(-1, len(labels)), axis=0, return_inverse=True, return_counts=True
    )
    rows = [
        (tuple(labels[models[i]]), *frequency_summary(which.reshape(draws.shape[:2]) == i))
        for i in np.argsort(-counts, kind="stable")[:n]
    ]
    ranks = pd.RangeIndex(1, len(rows) + 1, name="rank")
    return _labelled(pd.DataFrame(rows, ranks, ["included", *_SUMMARY]), "visit counts", problems)


def allocation_probabilities(idata: Any, index: Any) -> xr.Dataset:
    """Estimate the probability of each value for each element of a vector index.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable

    Returns
    -------
    xarray.Dataset
        ``probability`` and ``mcse``, over the index's own dims and the dim ``value``.
    """
    run = IndexRun.read(idata, index)
    if len(run.values) > _MAX_ALLOCATION_VALUES:
        raise ValueError(
            f"'{run.name}' takes {len(run.values)} values, and the limit is "
            f"{_MAX_ALLOCATION_VALUES}. Summarise it with az.summary."
        )
    _warn_of_problems(run)
    found = np.array(
        [[frequency_summary(x == v)[:2] for v in run.values] for x in np.moveaxis(run.draws, -1, 0)]
    )
    found = found.reshape(*run.variable.shape[2:], len(run.values), 2)
    dims = (*run.variable.dims[2:], "value")
    coords = {dim: run.variable[dim].values for dim in dims[:-1]} | {"value": run.values}
    return xr.Dataset({"probability": (dims, found[..., 0]), "mcse": (dims, found[..., 1])}, coords)


def draws_given(idata: Any, index: Any, value: Any) -> Any:
    """Keep the draws at which the index has one value: the posterior under that model.

    While a parameter is unused its draws come from its prior, so summarise it on these alone.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable
    value : int, or an array of them for a vector index

    Returns
    -------
    InferenceData or DataTree
        A new result, for ``az.summary`` and ArviZ's plots. The draws keep their order and are cut
        into chains of equal length, which drops fewer draws than there are chains.
    """
    run = IndexRun.read(idata, index)
    chain, draw = np.nonzero(run.visits(value))
    if not len(chain):
        raise ValueError(
            f"The chains never visited {run.name} = {value}. Raise its prior probability, or "
            f"sample that model alone with pm.do(model, {{'{run.name}': {value}}})."
        )
    n_chains = min(len(run.draws), max(1, len(chain) // 4))
    kept = len(chain) - len(chain) % n_chains
    where = {
        dim: xr.DataArray(
            run.posterior[dim].values[at[:kept]].reshape(n_chains, -1), dims=["_chain", "_draw"]
        )
        for dim, at in zip(SAMPLE_DIMS, (chain, draw))
    }
    groups = {}
    for name, group in groups_of(idata).items():
        if "draw" not in group.dims or "prior" in name:
            groups[name] = group.copy(deep=True)
        elif not name.startswith("warmup") and group.sizes["draw"] >= run.posterior.sizes["draw"]:
            chosen = with_sample_dims(group).sel(where).drop_vars(SAMPLE_DIMS)
            chosen = chosen.rename(_chain="chain", _draw="draw")
            groups[name] = chosen.assign_coords(
                chain=np.arange(n_chains), draw=np.arange(kept // n_chains)
            )
    return result_like(idata, groups)
