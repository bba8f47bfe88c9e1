"""Figures, and axes of names that stay readable."""

import textwrap
from collections.abc import Sequence
from typing import Any

_WIDTH, _HEIGHT = 6.0, 3.5  # inches, for the width of a page
_ROW, _MARGINS = 0.24, 1.3  # inches for a line of text, and for an axis and a legend
_LINE_LENGTH = 60  # characters of tick labels that fit side by side
_MOST_SIDE_BY_SIDE = 10
_LONGEST_LINE = 36  # characters of a name beside the axes
_LARGEST_WRITTEN_OUT = 1e5


def subplots(*shape: int, **options: Any) -> Any:
    """Return the axes of a new figure."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or pymc-cc's extra [plot]."
        ) from error
    options.setdefault("figsize", (_WIDTH, _HEIGHT))
    return plt.subplots(*shape, layout="constrained", **options)[1]


def _texts(labels: Sequence[Any]) -> list[str]:
    """Write labels so that a dollar in a name does not start mathematics."""
    texts = [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]
    return [text.replace("$", r"\$") if text.count("$") % 2 else text for text in texts]


def fit_side_by_side(labels: Sequence[Any], ax: Any = None) -> bool:
    """Tell whether names can be written under the x axis, of these axes or of new ones."""
    share = 1.0 if ax is None else ax.figure.get_figwidth() / _WIDTH * ax.get_position().width / 0.8
    length = (max(map(len, _texts(labels)), default=0) + 1) * len(labels)
    return len(labels) <= _MOST_SIDE_BY_SIDE and length <= _LINE_LENGTH * share


def label_columns(ax: Any, places: Any, labels: Sequence[Any]) -> None:
    """Label the x axis, turning the labels if they would run into each other."""
    turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, _texts(labels), **({} if fit_side_by_side(labels, ax) else turned))


def axes_with_rows(labels: Sequence[Any], ax: Any = None) -> Any:
    """Return axes with a named row at each of 0, 1, ..., from the top. New ones are tall enough."""
    texts = [textwrap.fill(text, _LONGEST_LINE) for text in _texts(labels)]
    n_lines = 1 + max(text.count("\n") for text in texts)
    height = _MARGINS + _ROW * (0.3 + 0.7 * n_lines) * max(len(texts), 3)
    ax = ax or subplots(figsize=(_WIDTH, height))
    ax.set_yticks(range(len(texts)), texts)
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    return ax


def without_frame(ax: Any) -> None:
    """Leave only the two axes of the box."""
    ax.spines[["top", "right"]].set_visible(False)


def legend_above(ax: Any) -> None:
    """Put the legend where it hides nothing."""
    style = {"frameon": False, "borderaxespad": 0.2, "handlelength": 1.4, "columnspacing": 1.2}
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, fontsize="small", **style)


def legend_beside(ax: Any, title: str) -> None:
    """Put a legend of many entries to the right."""
    ax.legend(title=title, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def make_logarithmic(ax: Any, which: str) -> None:
    """Give the x or the y axis a log scale. Over a few decades its numbers are written out."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    ax.autoscale_view()
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    if low > 1 / _LARGEST_WRITTEN_OUT and high < _LARGEST_WRITTEN_OUT:
        steps = (1,) if high > 1000 * low else (1, 3) if high > 30 * low else (1, 2, 5)
        is_narrow = high < 5 * low
        axis.set_major_locator(
            ticker.MaxNLocator(5) if is_narrow else ticker.LogLocator(subs=steps)
        )
        axis.set_major_formatter("{x:,g}")
        axis.set_minor_formatter(ticker.NullFormatter())
