"""Pictures of a run. They need matplotlib, the ``plot`` extra."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_cc._display import (
    axes_with_rows,
    fit_side_by_side,
    label_columns,
    legend_above,
    legend_beside,
    make_logarithmic,
    subplots,
    without_frame,
)
from pymc_cc._numerics import Array, element_names
from pymc_cc._results import LOG_PRIOR, IndexRun, transition_counts
from pymc_cc.comparison import Comparison
from pymc_cc.diagnostics import common_values as common_values
from pymc_cc.effects import summary
from pymc_cc.estimates import allocation_probabilities, inclusion_probabilities, model_probabilities
from pymc_cc.pseudo_priors import PseudoPriors

_Z_95 = 1.96
_MAX_MODELS = 20
_MAX_ROWS = 40  # of terms or parameters; more do not fit on a page
_MAX_SCALAR_LABELS = 10  # more numbers than this read better on an ordinary axis
_MAX_BARS = 200
_MAX_STACKED = 2000  # elements; more than a figure has pixels
_MAX_LINES = 6
_MAX_PANELS = 6
_WIDE_RANGE = 30  # keys that differ by this factor get a log axis
_LARGEST_LOG = 300  # of a factor that a log axis can show, with its margins and ticks


def _bars(ax: Any, table: pd.DataFrame, places: Any, lying: bool, what: str) -> None:
    """Draw probabilities with their intervals, which stop at 0 and 1, and mark the priors."""
    height = table["probability"].to_numpy()
    margin = _Z_95 * table["mcse"].fillna(0).to_numpy()
    margins = [np.minimum(margin, height), np.minimum(margin, 1 - height).clip(min=0)]
    style = {"label": "posterior", "error_kw": {"linewidth": 1}}
    if lying:
        ax.barh(places, height, 0.7, xerr=margins, **style)
        ax.set(xlabel=what, xlim=(0, None))
    else:
        ax.bar(places, height, 0.7, yerr=margins, **style)
        ax.set(ylabel=what, ylim=(0, None))
    if "prior" in table:
        mark = ax.vlines if lying else ax.hlines
        mark(table["prior"], places - 0.45, places + 0.45, "black", label="prior", zorder=3)
        highest = 1.05 * np.nanmax([*table["prior"], *(height + margins[1])])
        ax.set(**{"xlim" if lying else "ylim": (0, highest)})
        legend_above(ax)
    without_frame(ax)


def _named_bars(ax: Any, table: pd.DataFrame, name: str, what: str) -> Any:
    """Draw a bar for each row. They lie down unless their names fit side by side."""
    places, lying = np.arange(len(table)), not fit_side_by_side(table.index, ax)
    if lying:
        ax = axes_with_rows(table.index, ax)
        ax.set_ylabel(name)
    else:
        ax = ax or subplots()
        label_columns(ax, places, table.index)
        ax.set_xlabel(name)
    _bars(ax, table, places, lying, what)
    return ax


def _numbered_bars(ax: Any, table: pd.DataFrame, places: Any, name: str, what: str) -> Any:
    ax = ax or subplots()
    _bars(ax, table, np.asarray(places), False, what)
    ax.set_xlabel(name)
    ax.locator_params(axis="x", integer=True, nbins=8)
    return ax


def _plot_models(ax: Any, table: pd.DataFrame, name: str) -> Any:
    what = "posterior probability"
    if len(table) > _MAX_MODELS:
        ranked = table.sort_values("probability", ascending=False, kind="stable")
        table, rest = ranked[:_MAX_MODELS], ranked["probability"][_MAX_MODELS:]
        what += f"\n(the best {_MAX_MODELS}; the other {len(rest)} have {rest.sum():.2g} in all)"
    return _named_bars(ax, table, name, what)


def _plot_values(ax: Any, idata: Any, run: IndexRun) -> Any:
    table = model_probabilities(idata, run.name)
    log_priors = [run.statistics.get(f"{LOG_PRIOR}_{value}") for value in run.values]
    if all(x is not None for x in log_priors):
        table["prior"] = softmax([x.flat[0] for x in log_priors if x is not None])
    if run.names or len(table) <= _MAX_SCALAR_LABELS:
        return _plot_models(ax, table, run.name)
    return _numbered_bars(ax, table, run.values, run.name, "posterior probability")


def _plot_stacked(ax: Any, run: IndexRun, shares: Array, values: list[int]) -> Any:
    """Stack each element's probabilities of the values, with similar elements side by side."""
    ax = ax or subplots()
    order = np.argsort(shares @ np.arange(len(values)))
    places = np.unique(np.linspace(0, len(order) - 1, _MAX_STACKED).round().astype(int))
    labels = [str(label) for label in run.labels_of(values)]
    ax.stackplot(places, shares[order[places]].T, labels=labels, step="mid")
    ax.set(xlabel=f"elements of {run.name}, sorted", ylabel="probability")
    ax.set(xlim=(0, len(order) - 1), ylim=(0, 1))
    legend_beside(ax, "value")
    return ax


def _plot_terms(ax: Any, table: pd.DataFrame, name: str) -> Any:
    what = "inclusion probability"
    if table.attrs.get("matched"):
        what = "probability of the matched models with the term"
    if _MAX_ROWS < len(table) <= _MAX_BARS and table.index.dtype.kind in "iu":
        return _numbered_bars(ax, table, table.index, name, what)
    if len(table) > _MAX_ROWS:
        n_probable = np.count_nonzero(table["probability"] > 0.5)
        n_shown = int(np.clip(2 * n_probable, _MAX_MODELS, _MAX_ROWS))
        what += f"\n(the {n_shown} most probable of {len(table):,})"
        table = table.nlargest(n_shown, "probability")
    return _named_bars(ax, table, name, what)


def _plot_indicators(ax: Any, idata: Any, run: IndexRun) -> Any:
    table = inclusion_probabilities(idata, run.name)
    probability = table["probability"].to_numpy()
    if len(table) > _MAX_BARS and np.count_nonzero(probability > 0.5) > _MAX_ROWS:
        # Too many are on for a list of them: these are the two kinds of a mixture.
        return _plot_stacked(ax, run, np.column_stack([1 - probability, probability]), [0, 1])
    dims = [str(dim) for dim in run.variable.dims[2:] if not str(dim).startswith(f"{run.name}_dim")]
    return _plot_terms(ax, table, ", ".join(dims) or run.name)


def plot_probabilities(idata: Any, index: Any = None, ax: Any = None) -> Any:
    """Plot model or inclusion probabilities with 95% Monte Carlo intervals, or allocations.

    Long or many names lie horizontally. Of more than 20 models, or 40 named terms, the most
    probable are shown. A line marks each prior probability that the result holds.

    Parameters
    ----------
    idata : InferenceData, DataTree, Comparison, or the table of `inclusion_bayes_factors`
        That table has the priors of indicators, which a result alone lacks.
    index : str or variable
        Only for the result of a step.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cc.plot_probabilities(comparison)
    >>> cc.plot_probabilities(cc.inclusion_bayes_factors(comparison))
    """
    if isinstance(idata, pd.DataFrame):
        if idata.empty or not {"probability", "log_bayes_factor"} <= set(idata):
            raise TypeError("Expected a result, or the table of inclusion_bayes_factors with rows.")
        # Its errors are those of the log odds, so these are near enough.
        probability = idata["probability"]
        table = idata.assign(mcse=(idata["mcse"] * probability * (1 - probability)).clip(upper=1))
        table["mcse"] = table["mcse"].where(np.isfinite(idata["mcse"]))
        return _plot_terms(ax, table, idata.index.name or "")
    if isinstance(table := getattr(idata, "table", None), pd.DataFrame):
        if isinstance(idata, Comparison) and fit_side_by_side(table.index, ax):
            table = table.loc[list(idata._findings.entries)]  # a few read best as they were given
        return _plot_models(ax, table.dropna(subset="probability"), "model")
    if index is None:
        raise TypeError("Name the index, as in plot_probabilities(idata, 'm').")

    run = IndexRun.read(idata, index)
    if run.is_scalar:
        return _plot_values(ax, idata, run)
    if run.is_indicator:
        return _plot_indicators(ax, idata, run)
    shares = allocation_probabilities(idata, run.name)["probability"].values
    return _plot_stacked(ax, run, shares.reshape(-1, len(run.values)), run.values)


def _written_probability(probability: float) -> str:
    if 0 < probability < 0.005 or 0.995 <= probability < 1:
        return "<0.01" if probability < 0.5 else ">0.99"
    return f"{probability:.2f}"


def plot_effects(
    result: Any, index: Any = None, var_names: Any = None, *, model: Any = None, ax: Any = None
) -> Any:
    """Plot each parameter's mean and 95% interval given that it is in use, and how likely that is.

    Parameters
    ----------
    result, index, var_names, model
        As for `summary`. By default only the parameters that can be absent are shown. Of more than
        40, the most probable are.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cc.plot_effects(comparison)
    >>> cc.plot_effects(idata, "m", "beta", model=model)
    """
    table, what = summary(result, index, var_names, model=model), "effect"
    if var_names is None and table.attrs["optional"]:
        table = table.loc[table.attrs["optional"]]
    if table.empty:
        raise ValueError("There is no parameter to plot.")
    if len(table) > _MAX_ROWS:
        what += f"\n(the {_MAX_MODELS} most probable of {len(table):,})"
        table = table.nlargest(_MAX_MODELS, "probability")
    ax, places = axes_with_rows(table.index, ax), np.arange(len(table))
    ax.hlines(places, table["hdi_low"], table["hdi_high"], "C0", linewidth=1.5)
    ax.plot(table["mean"], places, "o", color="C0", markersize=5, label="if in use, with 95% HDI")
    averaged = table["averaged_mean"].where(table["probability"] < 1)
    if averaged.notna().any():
        style = {"color": "black", "fillstyle": "none", "markersize": 5}
        ax.plot(averaged, places, "D", label="model-averaged", **style)
        ax.axvline(0, color="grey", linewidth=0.8, zorder=0)

    right = ax.secondary_yaxis("right")
    right.set_yticks(places, list(map(_written_probability, table["probability"])))
    right.set_ylabel("P(in use)")
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    ax.set_xlabel(what)
    without_frame(ax)
    legend_above(ax)
    return ax


def _most_interesting(interest: Any) -> Array:
    return np.sort(np.argsort(-np.asarray(interest), kind="stable")[:_MAX_LINES])


def _running_series(run: IndexRun) -> dict[Any, Array]:
    """Choose the few series whose running means are worth a line, by label."""
    if run.is_scalar:
        chosen = _most_interesting([run.probabilities(value).mean() for value in run.values])
        values = [run.values[i] for i in chosen]
        return {
            label: run.probabilities(x)[..., 0] for label, x in zip(run.labels_of(values), values)
        }
    if run.is_indicator:
        means = np.concatenate([run.probabilities(1, x).mean((0, 1)) for x in run.chunks()])
        chosen = _most_interesting(means * (1 - means))
        return {run.element_labels[i]: run.probabilities(1, i) for i in chosen}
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

    Examples
    --------
    >>> cc.plot_running_estimates(idata, "m")
    """
    run, ax = IndexRun.read(idata, index), ax or subplots()
    counts = np.arange(1, run.draws.shape[1] + 1)
    for colour, (label, series) in enumerate(_running_series(run).items()):
        running_means = series.cumsum(1, dtype=float) / counts
        lines = ax.plot(counts, running_means.T, color=f"C{colour}", linewidth=1)
        lines[0].set_label(str(label))
    ylabel = "probability" if run.is_scalar or run.is_indicator else "mean"
    ax.set(xlabel="draws (one line for each chain)", ylabel=ylabel)
    legend_beside(ax, run.name)
    return ax


def plot_transitions(idata: Any, index: Any, ax: Any = None) -> Any:
    """Plot the fraction of moves from each value to each other. Similar rows mean good mixing.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cc.plot_transitions(idata, "m")
    """
    run, ax = IndexRun.read(idata, index), ax or subplots(figsize=(4.5, 4))
    table = transition_counts(run)
    counts, places = table.to_numpy(), np.arange(len(table))
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    image = ax.imshow(shares, cmap="Blues", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="fraction of the row", shrink=0.8)
    if len(table) <= _MAX_LINES:
        for (row, column), count in np.ndenumerate(counts):
            is_dark = shares[row, column] > 0.6 * shares.max()
            colour = "white" if is_dark else "black"
            ax.text(column, row, str(count), ha="center", va="center", color=colour)
    label_columns(ax, places, table.columns)
    ax.set_yticks(places, [str(label) for label in table.index])
    ax.set(xlabel=f"{run.name}, to", ylabel=f"{run.name}, from")
    return ax


def _draw_factors(ax: Any, table: pd.DataFrame, places: Array, lying: bool, joined: bool) -> None:
    """Draw the factors on a log axis. Factors too large for one are drawn as their logarithms."""
    log, error = table["log_bayes_factor"].to_numpy(float), table["mcse"].to_numpy(float)
    log_used = table.attrs.get("log_bayes_factor_used", math.nan)
    is_huge = any(_LARGEST_LOG < abs(x) < math.inf for x in (*log, log_used))
    shown: Any = np.asarray if is_huge else np.exp
    line_at = ax.axvline if lying else ax.axhline

    def point(place: Any, log_factor: Any) -> tuple[Any, Any]:
        return (shown(log_factor), place) if lying else (place, shown(log_factor))

    measured = np.isfinite(error) & np.isfinite(log)
    ends = shown(log[measured] + _Z_95 * np.outer([-1, 1], error[measured]))
    margins = {"xerr" if lying else "yerr": abs(ends - shown(log[measured]))}
    style = "o-" if joined else "o"
    ax.errorbar(*point(places[measured], log[measured]), fmt=style, markersize=4, **margins)
    if not measured.all():
        hollow = point(places[~measured], log[~measured])
        ax.plot(*hollow, "o", color="C0", fillstyle="none", label="not measured")

    key, used = table.attrs.get("key_used"), {"color": "black", "label": "prior that was used"}
    if key is not None and (joined or key in list(table.index)):
        place = key if joined else list(table.index).index(key)
        ax.plot(*point(place, log_used), "D", fillstyle="none", markersize=8, **used)
    elif math.isfinite(log_used):
        line_at(float(shown(log_used)), linestyle=":", linewidth=1, **used)
    line_at(float(shown(0)), color="grey", linestyle="--", linewidth=1, label="no evidence")

    axis, label = ax.xaxis if lying else ax.yaxis, "log Bayes factor" if is_huge else "Bayes factor"
    if {"numerator", "denominator"} <= table.attrs.keys():
        label += f" of {table.attrs['numerator']}\nagainst {table.attrs['denominator']}"
    axis.set_label_text(label)
    if not is_huge:
        make_logarithmic(ax, "x" if lying else "y")


def _with_the_prior_used(table: pd.DataFrame) -> pd.DataFrame:
    """Let the line pass through the models' own prior, if it has a place among the keys."""
    table, key = table[["log_bayes_factor", "mcse"]].astype(float), table.attrs.get("key_used")
    if key is not None and key not in table.index:
        table.loc[key] = table.attrs["log_bayes_factor_used"], 0.0
    return table


def plot_sensitivity(table: pd.DataFrame, ax: Any = None) -> Any:
    """Plot the Bayes factor under each prior, on a log axis, with 95% Monte Carlo intervals.

    Parameters
    ----------
    table : pandas.DataFrame
        From `prior_sensitivity`. Numeric keys are joined by a line, on a log axis if they span
        decades. A row whose error is not finite is drawn hollow, as it has not been measured. The
        models' own prior is marked: by a diamond if it has a place among the keys, else by a line.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cc.plot_sensitivity(cc.prior_sensitivity(comparison, "effect", "null", priors))
    """
    if not isinstance(table, pd.DataFrame) or not {"log_bayes_factor", "mcse"} <= set(table):
        raise TypeError(
            "Expected the table of prior_sensitivity, with the columns log_bayes_factor and mcse."
        )
    if table.empty:
        raise ValueError("The table has no rows. Give prior_sensitivity at least one prior.")
    is_numeric = table.index.dtype.kind in "iuf" and np.isfinite(table.index).all()
    if is_numeric:
        table = _with_the_prior_used(table).sort_index()
    places = table.index.to_numpy(float) if is_numeric else np.arange(len(table))
    lying = not (is_numeric or fit_side_by_side(table.index, ax))
    ax = axes_with_rows(table.index, ax) if lying else ax or subplots()
    _draw_factors(ax, table, places, lying, is_numeric)

    name = table.index.name or "prior"
    varied = table.attrs.get("varied", name) if name == "prior" else name
    (ax.yaxis if lying else ax.xaxis).set_label_text(varied)
    if is_numeric and places[0] > 0 and places[-1] >= _WIDE_RANGE * places[0]:
        make_logarithmic(ax, "x")
    elif not (is_numeric or lying):
        label_columns(ax, places, table.index)
        ax.set_xlim(-0.5, len(places) - 0.5)
    without_frame(ax)
    legend_above(ax)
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


def _in_recorded_order(run: IndexRun) -> Array:
    return run.draws if run.positions is None else run.draws[..., np.argsort(run.positions)]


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

    Examples
    --------
    >>> cc.plot_pseudo_priors(idata, step)
    """
    fitted = pseudo_priors
    if not isinstance(fitted, PseudoPriors):
        fitted = pseudo_priors.pseudo_priors
    runs = [IndexRun.read(idata, name) for name in fitted.index.split(",")]
    index_draws = np.concatenate([_in_recorded_order(run) for run in runs], -1)
    draws = _draws_by_element(runs[0], var_names or fitted.variables, fitted.variables)

    rows = {}
    for value in fitted.quality().index:
        if names := [name for name in fitted._quantiles(value)[1] if name in draws]:
            rows[value] = names[:_MAX_PANELS]
    n_rows, n_columns = max(len(rows), 1), max(map(len, rows.values()), default=1)
    size = (2.6 * n_columns + 0.5, 2.2 * n_rows)
    axes = subplots(n_rows, n_columns, squeeze=False, figsize=size)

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
