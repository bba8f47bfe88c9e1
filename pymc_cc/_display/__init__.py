"""What the user sees: warnings, the log, progress, and numbers as text."""

from pymc_cc._display.axes import (
    axes_with_rows,
    fit_side_by_side,
    label_columns,
    legend_above,
    legend_beside,
    make_logarithmic,
    subplots,
    without_frame,
)
from pymc_cc._display.messages import PseudoPriorWarning, UnreliableEstimateWarning, logger, warn
from pymc_cc._display.progress import FitProgress
from pymc_cc._display.tables import with_errors
from pymc_cc._display.text import as_html, exponential, remarks, with_error

__all__ = [
    "FitProgress",
    "PseudoPriorWarning",
    "UnreliableEstimateWarning",
    "as_html",
    "axes_with_rows",
    "exponential",
    "fit_side_by_side",
    "label_columns",
    "legend_above",
    "legend_beside",
    "logger",
    "make_logarithmic",
    "remarks",
    "subplots",
    "warn",
    "with_error",
    "with_errors",
    "without_frame",
]
