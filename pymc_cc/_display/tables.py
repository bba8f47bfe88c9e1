"""Tables that print aligned, with digits that follow the errors."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

_SMALLEST_PLAIN = 1e-4  # a smaller figure is written with an exponent
_FORMATS = {"ess": "{:.0f}", "r_hat": "{:.3f}"}


def _figures(value: float, error: float) -> tuple[str, str]:
    """Write a value and its error to the same decimal, which shows two digits of the error."""
    if math.isnan(value):
        return "NaN", "NaN"
    if not math.isfinite(value + error):
        return f"{value:.3g}", f"{error:.2g}"
    if 0 < abs(value) < _SMALLEST_PLAIN and error < _SMALLEST_PLAIN:
        return f"{value:.1e}", f"{error:.0e}"
    if error == 0:
        return f"{value:.6g}", "0"
    digits = max(1 - math.floor(math.log10(max(error, 1e-5 * min(abs(value) or 1, 1)))), 0)
    return f"{value:.{digits}f}", f"{error:.{digits}f}"


def _aligned(texts: Iterable[str]) -> list[str]:
    """Pad figures so that their decimal points line up."""
    parts = [text.partition(".") for text in texts]
    left = max((len(whole) for whole, _, _ in parts), default=0)
    right = max((len(point + rest) for _, point, rest in parts), default=0)
    return [whole.rjust(left) + (point + rest).ljust(right) for whole, point, rest in parts]


class Table(pd.DataFrame):
    """A DataFrame that prints each figure to the digits that its error supports.

    ``attrs["errors"]`` names, for each column that has one, the column of its errors.
    """

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame  # what is computed from it may have other errors

    def _part(self, part: Any) -> Any:
        """Let a selection print as the whole does."""
        is_table = isinstance(part, pd.DataFrame)
        return with_errors(part, **self.attrs.get("errors", {})) if is_table else part

    def __getitem__(self, key: Any) -> Any:
        return self._part(super().__getitem__(key))

    def head(self, n: int = 5) -> pd.DataFrame:
        return self._part(super().head(n))

    def sort_values(self, *arguments: Any, **options: Any) -> Any:
        return self._part(super().sort_values(*arguments, **options))

    def _as_text(self) -> pd.DataFrame:
        errors: Mapping[str, str] = self.attrs.get("errors", {})
        plain = pd.DataFrame(self)
        floats = plain.select_dtypes(float)
        shares = [name for name, x in floats.items() if x.dropna().between(0, 1).all()]
        formats = dict.fromkeys(shares, "{:.3g}") | _FORMATS
        texts = {x: list(map(formats[x].format, floats[x])) for x in floats if x in formats}
        for name, error in errors.items():
            if name in floats and error in floats:
                pairs = list(map(_figures, plain[name], plain[error]))
                texts[name], texts[error] = [x for x, _ in pairs], [x for _, x in pairs]
        shown = plain.copy()
        for name, column in texts.items():
            shown[name] = _aligned(column)
        return shown

    def __repr__(self) -> str:
        with pd.option_context("display.max_columns", None, "display.expand_frame_repr", False):
            return repr(self._as_text())

    def _repr_html_(self) -> str | None:
        return self._as_text()._repr_html_()


def with_errors(table: pd.DataFrame, **errors: str) -> pd.DataFrame:
    """Return a table that prints its figures by their errors, as in ``mean="mcse"``."""
    shown = Table(table)
    shown.attrs = {**table.attrs, "errors": errors}
    return shown
