"""Figures and results in words and in HTML."""

import html
import math
from collections.abc import Iterable

_LARGEST_LOG = 700  # a larger exponential overflows


def with_error(value: float, error: float) -> str:
    """Write a figure to two digits of its error."""
    if not math.isfinite(error):
        return f"{value:.1f}, with an unknown error"
    digits = min(max(1 - math.floor(math.log10(max(error, 1e-5))), 1), 5)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def exponential(log: float) -> str:
    """Write a number given by its logarithm, however large."""
    return f"{math.exp(log):.4g}" if abs(log) < _LARGEST_LOG else f"10^{log / math.log(10):.1f}"


def remarks(problems: Iterable[str], notes: Iterable[str]) -> list[str]:
    """Return the lines that go under a result."""
    return [*(f"Unreliable: {text}" for text in problems), *(f"Note: {text}" for text in notes)]


def as_html(lines: Iterable[str]) -> str:
    """Set lines for a notebook, each with the words before its colon in bold."""
    parts = (html.escape(line).partition(": ") for line in lines)
    return "".join(f"<p><b>{head}{colon}</b>{rest}</p>" for head, colon, rest in parts)
