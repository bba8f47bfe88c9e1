"""A progress display that appears only when work takes long."""

import time
from typing import Any, Self

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from pymc_cc._display.messages import logger

_DELAY = 2.0  # seconds
_LOG_EVERY = 10.0  # seconds between lines of a running estimate, where there is no terminal


class FitProgress:
    """Call it often from long work; set `activity` to say what the work is."""

    def __init__(self, enabled: bool):
        self.enabled, self.activity, self._shown = enabled, "Fitting pseudo-priors", ""
        self._show_at = time.monotonic() + _DELAY if enabled else float("inf")
        text = TextColumn("{task.description}", markup=False)
        columns = text, BarColumn(20), TimeElapsedColumn(), TimeRemainingColumn()
        self._display = Progress(*columns, transient=True)
        self._task = self._display.add_task("", total=None)

    def __enter__(self) -> Self:
        return self

    def __call__(self) -> None:
        if self.activity != self._shown:
            self.show(0, None)

    def show(self, n_done: int, n_wanted: int | None, unit: str = "draws") -> None:
        """Show the activity, and how far it has come if its length is known."""
        if time.monotonic() < self._show_at:
            return
        self._shown, console = self.activity, self._display.console
        if console.is_terminal or console.is_jupyter:
            self._display.update(
                self._task, description=self.activity, completed=n_done, total=n_wanted
            )
            self._display.start()
        elif n_wanted is None:
            logger.info("%s...", self.activity)
        else:
            logger.info("%s (%d of %d %s)", self.activity, n_done, n_wanted, unit)
            self._show_at = time.monotonic() + _LOG_EVERY

    def __exit__(self, *_: Any) -> None:
        if self._display.live.is_started:
            self._display.stop()
