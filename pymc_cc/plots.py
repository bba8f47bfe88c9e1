"""Pictures of a run. They need matplotlib, the ``plot`` extra."""

from typing import Any

import numpy as np

from pymc_cc._results import IndexRun
from pymc_cc.diagnostics import common_values, transition_counts
from pymc_cc.estimates import allocation_probabilities, inclusion_probabilities, model_probabilities
from pymc_cc.pseudo_priors import PseudoPriors, element_names

_MAX_LABELS = 40
_MAX_LINES = 6
_MAX_PANELS = 6


def _subplots(*shape: int, **options: Any) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or pymc-cc's extra [plot]."
        ) from error
    return plt.subplots(*shape, layout="constrained", **options)[1]


def _plot_allocations(idata: Any, run: IndexRun, ax: Any) -> None:
    shares = allocation_probabilities(idata, run.name)["probability"].values.reshape(
        -1, len(run.values)
    )
    order = np.argsort(shares @ np.arange(len(run.values)))
    ax.stackplot(np.arange(len(order)), shares[order].T, labels=run.values, step="mid")
    ax.set(
        xlabel=f"elements of {run.name}, sorted",
        ylabel="probability",
        xlim=(0, len(order) - 1),
        ylim=(0, 1),
    )
    ax.legend(title="value", loc="center left", bbox_to_anchor=(1, 0.5))


def plot_probabilities(idata: Any, index: Any, ax: Any = None) -> Any:
    """Plot model or inclusion probabilities with 95% Monte Carlo intervals, or allocations.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    run, ax = IndexRun.read(idata, index), ax or _subplots(figsize=(6, 3.5))
    if not run.is_scalar and (
        not set(run.values) <= {0, 1} or run.draws.shape[-1] > 5 * _MAX_LABELS
    ):
        _plot_allocations(idata, run, ax)
        return ax
    table = (model_probabilities if run.is_scalar else inclusion_probabilities)(idata, index)
    places = table.index if run.is_scalar else np.arange(len(table))
    few = len(table) <= (_MAX_LABELS // 4 if run.is_scalar else _MAX_LABELS)
    errors = {
        "yerr": 1.96 * table["mcse"].fillna(0),
        "capsize": 3 * few,
        "error_kw": {"linewidth": 1},
    }
    ax.bar(places, table["probability"], **errors)
    if few:
        ax.set_xticks(places, list(map(str, table.index)), rotation=0 if run.is_scalar else 90)
    ax.set(
        xlabel=run.name,
        ylabel="posterior probability" if run.is_scalar else "inclusion probability",
    )
    return ax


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
    series = run.chances() if run.is_scalar else run.draws
    labels = run.values if run.is_scalar else run.element_labels()
    interest = series.mean((0, 1)) if run.is_scalar else series.std((0, 1))
    counts = np.arange(1, series.shape[1] + 1)
    for colour, i in enumerate(np.sort(np.argsort(-interest)[:_MAX_LINES])):
        lines = ax.plot(
            counts, (series[..., i].cumsum(1) / counts).T, color=f"C{colour}", linewidth=1
        )
        lines[0].set_label(str(labels[i]))
    ax.set(
        xlabel="draws (one line for each chain)", ylabel="probability" if run.is_scalar else "mean"
    )
    ax.legend(title=run.name, loc="center left", bbox_to_anchor=(1, 0.5))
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
    counts, values = transition_counts(run).to_numpy(), common_values(run)
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    ax.figure.colorbar(
        ax.imshow(shares, cmap="Blues", vmin=0), ax=ax, label="share of the row", shrink=0.8
    )
    for (row, column), count in np.ndenumerate(
        counts if len(values) <= _MAX_LINES else np.zeros((0, 0))
    ):
        colour = "white" if shares[row, column] > 0.6 * shares.max() else "black"
        ax.text(column, row, str(count), ha="center", va="center", color=colour)
    ax.set_xticks(range(len(values)), values, rotation=0 if len(values) <= _MAX_LINES else 90)
    ax.set_yticks(range(len(values)), values)
    ax.set(xlabel=f"{run.name}, to", ylabel=f"{run.name}, from")
    return ax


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
    fitted = (
        pseudo_priors if isinstance(pseudo_priors, PseudoPriors) else pseudo_priors.pseudo_priors
    )
    runs = [IndexRun.read(idata, name) for name in fitted.index.split(",")]
    index_draws = np.concatenate([run.draws for run in runs], -1)
    draws: dict[str, np.ndarray] = {}
    for name in var_names or fitted.variables:
        if name not in runs[0].posterior:
            raise ValueError(
                f"'{name}' is not in the posterior. Choose var_names from {fitted.variables}."
            )
        x = runs[0].posterior[name].values
        draws.update(
            zip(element_names(name, x.shape[2:]), np.moveaxis(x.reshape(*x.shape[:2], -1), -1, 0))
        )
    rows = {
        v: [n for n in fitted._quantiles(v)[1] if n in draws][:_MAX_PANELS]
        for v in fitted.quality().index
    }
    rows = {value: names for value, names in rows.items() if names}
    shape = max(len(rows), 1), max(map(len, rows.values()), default=1)
    axes = _subplots(*shape, squeeze=False, figsize=(2.6 * shape[1] + 0.5, 2.2 * shape[0]))
    for panels, (value, names) in zip(axes, rows.items()):
        levels, quantiles = fitted._quantiles(value)
        for ax, name in zip(panels, names):
            edges = np.linspace(quantiles[name][0], quantiles[name][-1], 25)
            if len(given := draws[name][(index_draws == np.ravel(value)).all(-1)]):
                ax.hist(given, 30, density=True, color="C0", alpha=0.5, label="posterior")
            if edges[-1] > edges[0]:
                heights = np.diff(np.interp(edges, quantiles[name], levels)) / np.diff(edges)
                ax.plot((edges[1:] + edges[:-1]) / 2, heights, color="C1", label="pseudo-prior")
            ax.set(xlabel=name, yticks=[])
        panels[0].set_ylabel(f"{fitted.index} = {value}")
        for ax in panels[len(names) :]:
            ax.set_visible(False)
    if rows:
        axes[0, 0].figure.legend(
            *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2
        )
    return axes
