"""Pictures of a run. They need matplotlib, the ``plot`` extra."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pymc_cc._numerics import Array, element_names
from pymc_cc._results import IndexRun, transition_counts
from pymc_cc.diagnostics import common_values as common_values
from pymc_cc.estimates import allocation_probabilities, inclusion_probabilities, model_probabilities
from pymc_cc.pseudo_priors import PseudoPriors

_Z_95 = 1.96
_MAX_LABELS = 40
_MAX_SCALAR_LABELS = 10  # more numbers than this read better on an ordinary axis
_MAX_BARS = 200
_MAX_STACKED = 2000  # elements; more than a figure has pixels
_MAX_LINES = 6
_MAX_PANELS = 6
_LINE_LENGTH = 60  # characters of tick labels that fit side by side
_WIDE_RANGE = 30  # keys that differ by this factor get a log axis


def _subplots(*shape: int, **options: Any) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or pymc-cc's extra [plot]."
        ) from error
    return plt.subplots(*shape, layout="constrained", **options)[1]


def _label_ticks(ax: Any, places: Any, labels: Any) -> None:
    """Label the x axis, turning the labels if they would run into each other."""
    texts = [str(label) for label in labels]
    room = _LINE_LENGTH * ax.figure.get_figwidth() / 6 * ax.get_position().width / 0.8
    if (max(map(len, texts)) + 1) * len(texts) <= room:
        ax.set_xticks(places, texts)
    elif len(texts) <= _MAX_SCALAR_LABELS:
        ax.set_xticks(places, texts, rotation=30, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(places, texts, rotation=90, fontsize="small")


def _legend_beside(ax: Any, title: str) -> None:
    ax.legend(title=title, loc="center left", bbox_to_anchor=(1, 0.5))


def _bars(ax: Any, table: pd.DataFrame, places: Any, labelled: bool) -> None:
    """Draw probabilities with their intervals, which stop at 0 and 1."""
    height = table["probability"].to_numpy()
    margin = _Z_95 * table["mcse"].fillna(0).to_numpy()
    below, above = np.minimum(margin, height), np.minimum(margin, 1 - height).clip(min=0)
    capsize = 3 if labelled else 0
    ax.bar(places, height, yerr=[below, above], capsize=capsize, error_kw={"linewidth": 1})
    if labelled:
        _label_ticks(ax, places, table.index)
    else:
        ax.locator_params(axis="x", integer=True, nbins=8)


def _plot_models(ax: Any, idata: Any, run: IndexRun) -> None:
    table = model_probabilities(idata, run.name)
    if run.names and len(table) <= _MAX_LABELS:
        _bars(ax, table, np.arange(len(table)), labelled=True)
    else:
        _bars(ax, table, run.values, labelled=len(table) <= _MAX_SCALAR_LABELS)
    ax.set(xlabel=run.name, ylabel="posterior probability")


def _plot_stacked(ax: Any, run: IndexRun, shares: Array, values: list[int]) -> None:
    """Stack each element's probabilities of the values, with similar elements side by side."""
    order = np.argsort(shares @ np.arange(len(values)))
    places = np.unique(np.linspace(0, len(order) - 1, _MAX_STACKED).round().astype(int))
    labels = [str(label) for label in run.labels_of(values)]
    ax.stackplot(places, shares[order[places]].T, labels=labels, step="mid")
    ax.set(xlabel=f"elements of {run.name}, sorted", ylabel="probability")
    ax.set(xlim=(0, len(order) - 1), ylim=(0, 1))
    _legend_beside(ax, "value")


def _plot_indicators(ax: Any, idata: Any, run: IndexRun) -> None:
    table = inclusion_probabilities(idata, run.name)
    probability, xlabel = table["probability"].to_numpy(), run.name
    n_probable = np.count_nonzero(probability > 0.5)
    if len(table) > _MAX_BARS and n_probable > _MAX_LABELS:
        # Too many are on for a list of them: these are the two kinds of a mixture.
        _plot_stacked(ax, run, np.column_stack([1 - probability, probability]), [0, 1])
        return
    if len(table) > _MAX_BARS:
        n_shown = max(_MAX_LABELS // 2, min(_MAX_LABELS, 2 * n_probable))
        xlabel = f"{run.name}: the {n_shown} most probable of {len(table):,}"
        table = table.nlargest(n_shown, "probability")
    _bars(ax, table, np.arange(len(table)), labelled=len(table) <= _MAX_LABELS)
    ax.set(xlabel=xlabel, ylabel="inclusion probability")


def plot_probabilities(idata: Any, index: Any = None, ax: Any = None) -> Any:
    """Plot model or inclusion probabilities with 95% Monte Carlo intervals, or allocations.

    Parameters
    ----------
    idata : InferenceData, DataTree or Comparison
    index : str or variable
        Not needed for a `Comparison`. Of more than 200 indicators the most probable are shown,
        unless so many are on that they read better as allocations.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(table := getattr(idata, "table", None), pd.DataFrame):
        ax = ax or _subplots(figsize=(6, 3.5))
        _bars(ax, table, np.arange(len(table)), labelled=True)
        ax.set(xlabel="model", ylabel="posterior probability")
        return ax
    if index is None:
        raise TypeError("Name the index, as in plot_probabilities(idata, 'm').")

    run, ax = IndexRun.read(idata, index), ax or _subplots(figsize=(6, 3.5))
    if run.is_scalar:
        _plot_models(ax, idata, run)
    elif run.is_indicator:
        _plot_indicators(ax, idata, run)
    else:
        shares = allocation_probabilities(idata, run.name)["probability"].values
        _plot_stacked(ax, run, shares.reshape(-1, len(run.values)), run.values)
    return ax


def _most_interesting(interest: Any) -> Array:
    return np.sort(np.argsort(-np.asarray(interest), kind="stable")[:_MAX_LINES])


def _running_series(run: IndexRun) -> dict[Any, Array]:
    """Choose the few series whose running means are worth a line, by label."""
    if run.is_scalar:
        chosen = _most_interesting([run.chances(value).mean() for value in run.values])
        values = [run.values[i] for i in chosen]
        return {label: run.chances(x)[..., 0] for label, x in zip(run.labels_of(values), values)}
    if run.is_indicator:
        means = np.concatenate([run.chances(1, x).mean((0, 1)) for x in run.chunks()])
        chosen = _most_interesting(means * (1 - means))
        return {run.element_labels[i]: run.chances(1, i) for i in chosen}
    spreads = np.concatenate([run.draws[..., elements].std((0, 1)) for elements in run.chunks()])
    return {run.element_labels[i]: run.draws[..., i] for i in _most_interesting(spreads)}


def plot_running_estimates(idata: Any, index: Any, ax: Any = None) -> Any:
    """Plot each chain's estimates as the draws accumulate. The lines of one colour should meet.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable
        Of many values the most probable are shown; of many elements, the most uncertain.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    run, ax = IndexRun.read(idata, index), ax or _subplots(figsize=(6, 3.5))
    counts = np.arange(1, run.draws.shape[1] + 1)
    for colour, (label, series) in enumerate(_running_series(run).items()):
        running_means = series.cumsum(1, dtype=float) / counts
        lines = ax.plot(counts, running_means.T, color=f"C{colour}", linewidth=1)
        lines[0].set_label(str(label))
    ylabel = "probability" if run.is_scalar or run.is_indicator else "mean"
    ax.set(xlabel="draws (one line for each chain)", ylabel=ylabel)
    _legend_beside(ax, run.name)
    return ax


def plot_transitions(idata: Any, index: Any, ax: Any = None) -> Any:
    """Plot the share of moves from each value to each other. Rows that look alike mean good mixing.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    run, ax = IndexRun.read(idata, index), ax or _subplots(figsize=(4.5, 4))
    table = transition_counts(run)
    counts, places = table.to_numpy(), np.arange(len(table))
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    image = ax.imshow(shares, cmap="Blues", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="share of the row", shrink=0.8)
    if len(table) <= _MAX_LINES:
        for (row, column), count in np.ndenumerate(counts):
            is_dark = shares[row, column] > 0.6 * shares.max()
            colour = "white" if is_dark else "black"
            ax.text(column, row, str(count), ha="center", va="center", color=colour)
    _label_ticks(ax, places, table.columns)
    ax.set_yticks(places, [str(label) for label in table.index])
    ax.set(xlabel=f"{run.name}, to", ylabel=f"{run.name}, from")
    return ax


def plot_sensitivity(table: pd.DataFrame, ax: Any = None) -> Any:
    """Plot the log Bayes factor under each prior, with 95% Monte Carlo intervals.

    Parameters
    ----------
    table : pandas.DataFrame
        From `prior_sensitivity`. Numeric keys are joined by a line, on a log axis if they span
        decades. A row whose error is not finite is drawn hollow, as it has not been measured.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(table, pd.DataFrame) or not {"log_bayes_factor", "mcse"} <= set(table):
        raise TypeError(
            "Expected the table of prior_sensitivity, with the columns log_bayes_factor and mcse."
        )
    if table.empty:
        raise ValueError("The table has no rows. Give prior_sensitivity at least one prior.")
    ax = ax or _subplots(figsize=(6, 3.5))
    is_numeric = table.index.dtype.kind in "iuf" and np.isfinite(table.index).all()
    rows = table.sort_index() if is_numeric else table
    places = rows.index.to_numpy(float) if is_numeric else np.arange(len(rows))
    factor, error = rows["log_bayes_factor"].to_numpy(float), rows["mcse"].to_numpy(float)

    measured = np.isfinite(error) & np.isfinite(factor)
    style = "o-" if is_numeric else "o"
    margin = _Z_95 * error[measured]
    ax.errorbar(places[measured], factor[measured], margin, fmt=style, capsize=3, markersize=4)
    if not measured.all():
        unmeasured = places[~measured], factor[~measured]
        ax.plot(*unmeasured, "o", color="C0", fillstyle="none", label="not measured")
    ax.axhline(0, color="grey", linestyle="--", linewidth=1, label="no evidence")

    if not is_numeric:
        _label_ticks(ax, places, rows.index)
        ax.set_xlim(-0.5, len(places) - 0.5)
    elif places[0] > 0 and places[-1] >= _WIDE_RANGE * places[0]:
        ax.set_xscale("log")
    ax.set(xlabel=table.index.name or "prior", ylabel="log Bayes factor")
    if {"numerator", "denominator"} <= table.attrs.keys():
        ax.set_title(f"{table.attrs['numerator']} against {table.attrs['denominator']}")
    ax.legend(frameon=False)
    return ax


def _draws_by_element(run: IndexRun, names: list[str], choices: Any) -> dict[str, Array]:
    draws: dict[str, Array] = {}
    for name in names:
        if name not in run.posterior:
            raise ValueError(f"'{name}' is not in the posterior. Choose var_names from {choices}.")
        variable = run.posterior[name].values
        elements = variable.reshape(*variable.shape[:2], math.prod(variable.shape[2:]))
        draws.update(zip(element_names(name, variable.shape[2:]), np.moveaxis(elements, -1, 0)))
    return draws


def _compare_densities(ax: Any, draws: Array, levels: Array, quantiles: Array) -> None:
    """Draw a histogram of posterior draws, under the density that some quantiles imply."""
    if len(draws):
        ax.hist(draws, 30, density=True, color="C0", alpha=0.5, label="posterior")
    edges = np.linspace(quantiles[0], quantiles[-1], 25)
    if edges[-1] > edges[0]:
        heights = np.diff(np.interp(edges, quantiles, levels)) / np.diff(edges)
        ax.plot((edges[1:] + edges[:-1]) / 2, heights, color="C1", label="pseudo-prior")


def plot_pseudo_priors(idata: Any, pseudo_priors: Any, var_names: list[str] | None = None) -> Any:
    """Plot fitted pseudo-priors against the posterior draws given each index value.

    Parameters
    ----------
    idata : InferenceData or DataTree
    pseudo_priors : PseudoPriors, or the step that has them
    var_names : list of str, optional
        The variables to show. At most six parameters are shown for each index value.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One row for each index value.
    """
    fitted = pseudo_priors
    if not isinstance(fitted, PseudoPriors):
        fitted = pseudo_priors.pseudo_priors
    runs = [IndexRun.read(idata, name) for name in fitted.index.split(",")]
    index_draws = np.concatenate([run.draws for run in runs], -1)
    draws = _draws_by_element(runs[0], var_names or fitted.variables, fitted.variables)

    rows = {}
    for value in fitted.quality().index:
        if names := [name for name in fitted._quantiles(value)[1] if name in draws]:
            rows[value] = names[:_MAX_PANELS]
    n_rows, n_columns = max(len(rows), 1), max(map(len, rows.values()), default=1)
    size = (2.6 * n_columns + 0.5, 2.2 * n_rows)
    axes = _subplots(n_rows, n_columns, squeeze=False, figsize=size)

    for panels, (value, names) in zip(axes, rows.items()):
        levels, quantiles = fitted._quantiles(value)
        at_value = (index_draws == np.ravel(value)).all(-1)
        for ax, name in zip(panels, names):
            _compare_densities(ax, draws[name][at_value], levels, quantiles[name])
            ax.set(xlabel=name, yticks=[])
        is_named = len(runs) == 1 and runs[0].names
        panels[0].set_ylabel(runs[0].describe(value) if is_named else f"{fitted.index} = {value}")
        for ax in panels[len(names) :]:
            ax.set_visible(False)
    if rows:
        handles, labels = axes[0, 0].get_legend_handles_labels()
        axes[0, 0].figure.legend(handles, labels, loc="outside upper center", ncols=2)
    return axes
