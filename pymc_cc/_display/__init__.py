"""What the user sees: warnings, the log, progress, and numbers as text."""

from pymc_cc._display.messages import PseudoPriorWarning, UnreliableEstimateWarning, logger, warn
from pymc_cc._display.progress import FitProgress
from pymc_cc._display.text import as_html, exponential, remarks, with_error

__all__ = [
    "FitProgress",
    "PseudoPriorWarning",
    "UnreliableEstimateWarning",
    "as_html",
    "exponential",
    "logger",
    "remarks",
    "warn",
    "with_error",
]
