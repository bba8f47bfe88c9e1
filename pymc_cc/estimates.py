"""Probabilities of index values, with their Monte Carlo errors, and the draws given a value."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cc._display import UnreliableEstimateWarning, warn, with_errors
from pymc_cc._numerics import Array, column_chunks
from pymc_cc._results import (
    GIVEN_ATTRIBUTE,
    NAMES_ATTRIBUTE,
    SAMPLE_DIMS,
    IndexRun,
    Verdict,
    frequencies,
    groups_of,
    result_like,
    sharing_probabilities,
    value_probabilities,
    with_sample_dims,
)
from pymc_cc._results import find_problems as find_problems

_MAX_ALLOCATION_VALUES = 256
_MAX_PAIRED_ELEMENTS = 3000  # each table of their pairs takes 72 MB
_MIN_CHAIN_LENGTH = 4  # ArviZ refuses shorter chains


def _warn_of_problems(verdict: Verdict, advice: str = "") -> list[str]:
    problems = [problem.text for problem in verdict.problems]
    if problems:
        warn(" ".join([*problems, advice]).strip(), UnreliableEstimateWarning)
    elif advice:
        warn(advice, UserWarning)
    elif not verdict.run.statistics:
        warn(
            f"'{verdict.run.name}' was not sampled by a pymc_cc step, so its probabilities are "
            "visit counts.",
            UserWarning,
        )
    return problems


def _method(*runs: IndexRun) -> str:
    methods = {"Rao-Blackwellised" if run.is_rao_blackwellised else "visit counts" for run in runs}
    return " and ".join(sorted(methods))


def _labelled(table: pd.DataFrame, method: str, problems: list[str]) -> pd.DataFrame:
    table.attrs.update(method=method, problems=problems)
    return with_errors(table.rename_axis(columns=method), probability="mcse")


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
        By index value, or its name: the ``probability``, its Monte Carlo standard error ``mcse``,
        and the visits' ``frequency``, ``ess`` and ``r_hat``. The probability is Rao-Blackwellised
        where the step weighed every value, and a visit count otherwise; ``attrs["method"]`` says
        which.

    Warns
    -----
    UnreliableEstimateWarning
        If `diagnose` finds a problem.

    Examples
    --------
    >>> cc.model_probabilities(idata, "m")
    """
    run = IndexRun.read(idata, index)
    if not run.is_scalar:
        raise ValueError(
            f"'{run.name}' is a vector. Use inclusion_probabilities, most_probable_models or "
            "allocation_probabilities."
        )
    verdict = Verdict(run)
    estimates = value_probabilities(verdict, run.values)
    visits = frequencies(run.draws == np.array(run.values), verdict.block, verdict.slowest_time)
    columns = {
        "probability": estimates.probability[:, 0],
        "mcse": estimates.mcse[:, 0],
        "frequency": visits.probability,
        "ess": visits.ess,
        "r_hat": visits.r_hat,
    }
    table = pd.DataFrame(columns, pd.Index(run.labels_of(run.values), name=run.name))
    problems = _warn_of_problems(verdict)
    if problems and not run.changes.by_chain.any():
        table["mcse"] = np.nan
    return _labelled(table, _method(run), problems)


def _read_indicators(idata: Any, index: Any) -> list[IndexRun]:
    """Read one or several variables of indicators."""
    indices = index if isinstance(index, list | tuple) else [index]
    if not indices:
        raise ValueError("The list of indices is empty. Name at least one indicator.")
    runs = [IndexRun.read(idata, x) for x in indices]
    for run in runs:
        if not run.is_indicator:
            raise ValueError(
                f"'{run.name}' is not an indicator of 0 or 1. Use allocation_probabilities."
            )
    return runs


def _joint_labels(runs: list[IndexRun]) -> pd.Index:
    if len(runs) == 1:
        return runs[0].element_labels
    labels = []
    for run in runs:
        if run.variable.ndim > 2:
            labels += [f"{run.name}[{label}]" for label in run.element_labels]
        else:
            labels.append(run.name)
    return pd.Index(labels)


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
        By the model's coords: ``probability``, ``mcse``, ``ess`` and ``r_hat``. They are
        Rao-Blackwellised where the step recorded conditional probabilities, and come from visit
        counts otherwise; ``attrs["method"]`` says which.

    Warns
    -----
    UnreliableEstimateWarning
        If `diagnose` finds a problem.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(size=(30, 3))
    >>> with pm.Model(coords={"predictor": ["age", "dose", "weight"]}):
    ...     m = pm.Bernoulli("m", 0.5, dims="predictor")
    ...     pm.Normal("y", x @ (m * pm.Normal("beta", dims="predictor")), observed=0.5 * x[:, 1])
    ...     idata = pm.sample(step=cc.FrozenCCStep([m]))
    >>> cc.inclusion_probabilities(idata, "m")
    """
    runs = _read_indicators(idata, index)
    parts, problems = [], []
    for run in runs:
        verdict = Verdict(run)
        problems += _warn_of_problems(verdict)
        estimates = value_probabilities(verdict, [1])
        parts.append(pd.DataFrame({name: x[0] for name, x in estimates._asdict().items()}))
    table = pd.concat(parts).set_axis(_joint_labels(runs))
    return _labelled(table, _method(*runs), problems)


def _number_the_models(runs: list[IndexRun]) -> Array:
    """Give each draw a number that is the same for equal configurations of the indicators."""
    n_chains, length = runs[0].draws.shape[:2]
    numbers: dict[bytes, int] = {}
    models = np.empty((n_chains, length), int)
    for chain in range(n_chains):
        for draws in column_chunks(sum(run.n_elements for run in runs), length):
            included = np.concatenate([run.draws[chain, draws] != 0 for run in runs], -1)
            keys = map(bytes, np.packbits(included, axis=-1))
            models[chain, draws] = [numbers.setdefault(key, len(numbers)) for key in keys]
    return models


def most_probable_models(idata: Any, index: Any, n: int = 10) -> pd.DataFrame:
    """List the most visited combinations of some indicators.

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

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(size=(30, 3))
    >>> with pm.Model(coords={"predictor": ["age", "dose", "weight"]}):
    ...     m = pm.Bernoulli("m", 0.5, dims="predictor")
    ...     pm.Normal("y", x @ (m * pm.Normal("beta", dims="predictor")), observed=0.5 * x[:, 1])
    ...     idata = pm.sample(step=cc.FrozenCCStep([m]))
    >>> cc.most_probable_models(idata, "m", 3)
    """
    if n < 1:
        raise ValueError(f"n is {n}, but must be at least 1.")
    runs = _read_indicators(idata, index)
    verdicts = [Verdict(run) for run in runs]
    problems = [text for verdict in verdicts for text in _warn_of_problems(verdict)]

    models, labels = _number_the_models(runs), _joint_labels(runs)
    best = np.argsort(-np.bincount(models.ravel()), kind="stable")[:n]
    included = []
    for model in best:
        chain, draw = np.argwhere(models == model)[0]
        configuration = np.concatenate([run.draws[chain, draw] for run in runs])
        included.append(tuple(labels[configuration == 1]))
    estimates = frequencies(
        models[..., None] == best,
        block=max(verdict.block for verdict in verdicts),
        slowest_time=max(verdict.slowest_time for verdict in verdicts),
    )
    ranks = pd.RangeIndex(1, len(best) + 1, name="rank")
    table = pd.DataFrame({"included": included, **estimates._asdict()}, ranks)
    return _labelled(table, "visit counts", problems)


def allocation_probabilities(idata: Any, index: Any) -> xr.Dataset:
    """Estimate the probability of each value for each element of a vector index.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable

    Returns
    -------
    xarray.Dataset
        ``probability`` and ``mcse``, over the index's own dims and the dim ``value``, which holds
        the values or their names. ``attrs["method"]`` is as for `inclusion_probabilities`.

    Warns
    -----
    UnreliableEstimateWarning
        If `diagnose` finds a problem.
    UserWarning
        If the labels switch, so that `coallocation_probabilities` is the better summary.

    Examples
    --------
    >>> with pm.Model():
    ...     kind = pm.Categorical("kind", [0.5, 0.5], shape=4)
    ...     centre = pm.Normal("centre", [-2, 2], 0.5)
    ...     pm.Normal("y", centre[kind], observed=[-1.1, -0.4, 0.3, 1.2])
    ...     idata = pm.sample(step=cc.FrozenCCStep([kind]))
    >>> cc.allocation_probabilities(idata, "kind")["probability"].sel(value=1)
    """
    run = IndexRun.read(idata, index)
    if len(run.values) > _MAX_ALLOCATION_VALUES:
        raise ValueError(
            f"'{run.name}' takes {len(run.values)} values, and the limit is "
            f"{_MAX_ALLOCATION_VALUES}. Summarise it with az.summary."
        )
    verdict = Verdict(run)
    problems = _warn_of_problems(verdict, verdict.label_advice)
    estimates = value_probabilities(verdict, run.values)

    own_dims = run.variable.dims[2:]
    dims, shape = (*own_dims, "value"), (*run.variable.shape[2:], len(run.values))
    coords = {dim: run.variable[dim].values for dim in own_dims}
    return xr.Dataset(
        {
            "probability": (dims, estimates.probability.T.reshape(shape)),
            "mcse": (dims, estimates.mcse.T.reshape(shape)),
        },
        coords | {"value": pd.Index(run.labels_of(run.values))},
        {"method": _method(run), "problems": " ".join(problems)},
    )


def coallocation_probabilities(idata: Any, index: Any) -> xr.Dataset:
    """Estimate the probability that two elements have the same value, as in sharing a component.

    Unlike `allocation_probabilities`, this keeps its meaning when the labels of a mixture switch,
    and chains that differ only in their labels count as agreeing.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable
        A vector of up to 3,000 allocations. Of a longer one, select some with ``idata.isel``.

    Returns
    -------
    xarray.Dataset
        ``probability`` and ``mcse``, from visit counts, over the index's dims and a copy of each
        whose name starts with ``other_``.

    Warns
    -----
    UnreliableEstimateWarning
        If the run has a problem that is not just one of labels.

    Examples
    --------
    >>> with pm.Model():
    ...     kind = pm.Categorical("kind", [0.5, 0.5], shape=4)
    ...     centre = pm.Normal("centre", [-2, 2], 0.5)
    ...     pm.Normal("y", centre[kind], observed=[-1.1, -0.4, 0.3, 1.2])
    ...     idata = pm.sample(step=cc.FrozenCCStep([kind]))
    >>> cc.coallocation_probabilities(idata, "kind")["probability"]
    """
    run = IndexRun.read(idata, index)
    if run.is_scalar:
        raise ValueError(f"'{run.name}' has one element, so no pairs. Use model_probabilities.")
    own_dims = run.variable.dims[2:]
    if run.n_elements > _MAX_PAIRED_ELEMENTS:
        dim = str(own_dims[0])
        some = f"{dim}=slice(1000)" if dim.isidentifier() else f"**{{{dim!r}: slice(1000)}}"
        raise ValueError(
            f"'{run.name}' has {run.n_elements} elements, and the limit is {_MAX_PAIRED_ELEMENTS}. "
            f"Select some first, as in idata.isel({some})."
        )
    verdict = Verdict(run, ignores_labels=True)
    problems = _warn_of_problems(verdict)
    probability, error = sharing_probabilities(verdict)

    coords = {dim: run.variable[dim].values for dim in own_dims}
    coords |= {f"other_{dim}": labels for dim, labels in coords.items()}
    dims, shape = tuple(coords), 2 * run.variable.shape[2:]
    return xr.Dataset(
        {"probability": (dims, probability.reshape(shape)), "mcse": (dims, error.reshape(shape))},
        coords,
        {"method": "visit counts", "problems": " ".join(problems)},
    )


def _names_by_value(run: IndexRun, names: Any) -> dict[int, str]:
    """Check the user's names, and key them by value."""
    if isinstance(names, str | set) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list, or a dict by value, not {type(names).__name__}.")
    if not isinstance(names, Mapping):
        names = list(names)
        values = [0, 1] if run.is_indicator and not run.record and len(names) == 2 else run.values
        if len(names) != len(values):
            raise ValueError(
                f"There are {len(names)} names, but this run shows {len(values)} values of "
                f"'{run.name}', from {values[0]} to {values[-1]}. Give a dict from value to name."
            )
        names = dict(zip(values, names))
    for value, name in names.items():
        if not isinstance(value, int | np.integer) or not isinstance(name, str) or not name:
            raise TypeError(
                f"names must map integer values of '{run.name}' to strings that are not empty, "
                f"not {value!r} to {name!r}."
            )
        if run.record and value not in run.values:
            raise ValueError(f"'{run.name}' takes the values {run.values}, not {value}.")
    if repeated := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise ValueError(f"'{repeated[0]}' names two values of '{run.name}'. Give each its own.")
    return {int(value): str(name) for value, name in names.items()}


def with_names(idata: Any, index: Any, names: Any) -> Any:
    """Name the values of an index, for tables, plots and Bayes factors.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is left as it is.
    index : str or variable
    names : list of str, or dict from int to str
        A list follows the values in rising order. A dict may leave some values unnamed.

    Returns
    -------
    InferenceData or DataTree
        A new result that shares the draws. The names are saved with it, and will do wherever a
        value is asked for.

    Examples
    --------
    >>> named = cc.with_names(idata, "m", ["no effect", "effect"])
    >>> cc.bayes_factor(named, "m", "effect", "no effect", model=model)
    """
    run = IndexRun.read(idata, index)
    saved = json.dumps(_names_by_value(run, names))
    groups = {name: group.copy() for name, group in groups_of(idata).items()}
    named = groups["posterior"][run.name].assign_attrs({NAMES_ATTRIBUTE: saved})
    groups["posterior"] = groups["posterior"].assign({run.name: named})
    return result_like(idata, groups)


def draws_given(idata: Any, index: Any, value: Any) -> Any:
    """Keep the draws at which the index has one value: the posterior under that model.

    While a parameter is unused its draws come from its prior, so summarise it on these alone.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable
    value : int or str, or an array of them for a vector index
        A value, or the name that `with_names` gave it.

    Returns
    -------
    InferenceData or DataTree
        A new result, for ``az.summary`` and ArviZ's plots. The draws keep their order and are cut
        into chains of equal length, which drops fewer draws than there are chains.

    Examples
    --------
    >>> import arviz as az
    >>> az.summary(cc.draws_given(idata, "m", 1), var_names=["beta"])
    """
    run = IndexRun.read(idata, index)
    chain, draw = np.nonzero(run.visits(value))
    if not len(chain):
        raise ValueError(
            f"The chains never visited {run.describe(value)}. Sample that model alone with "
            f"pm.do(model, {{'{run.name}': {run.value_of(value)}}})."
        )
    n_chains = min(run.n_chains, max(1, len(chain) // _MIN_CHAIN_LENGTH))
    length = len(chain) // n_chains
    selection = {}
    for dim, positions in zip(SAMPLE_DIMS, (chain, draw)):
        labels = run.posterior[dim].values[positions[: n_chains * length]]
        selection[dim] = xr.DataArray(labels.reshape(n_chains, length), dims=["_chain", "_draw"])

    groups = {}
    for name, group in groups_of(idata).items():
        if "draw" not in group.dims or "prior" in name:
            groups[name] = group.copy(deep=True)
            continue
        # Tuning draws, and groups made from thinned draws, cannot be matched to the selection.
        if name.startswith("warmup") or group.sizes["draw"] < run.posterior.sizes["draw"]:
            continue
        chosen = with_sample_dims(group).sel(selection).drop_vars(SAMPLE_DIMS)
        chosen = chosen.rename(_chain="chain", _draw="draw")
        groups[name] = chosen.assign_coords(chain=np.arange(n_chains), draw=np.arange(length))
    groups["posterior"] = groups["posterior"].assign_attrs({GIVEN_ATTRIBUTE: run.describe(value)})
    return result_like(idata, groups)
