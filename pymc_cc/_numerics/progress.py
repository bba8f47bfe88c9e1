"""A progress display that appears only when a fit takes long."""

import time
from typing import Any, Self

from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from pymc_cc._numerics.messages import logger

_DELAY = 2.0  # seconds


class FitProgress:
    """Call it often from long work; set `activity` to say what the work is."""

    def __init__(self, enabled: bool):
        self.activity, self._shown = "Fitting pseudo-priors", ""
        self._show_at = time.monotonic() + _DELAY if enabled else float("inf")
        text = TextColumn("{task.description}", markup=False)
        self._display = Progress(SpinnerColumn(), text, TimeElapsedColumn(), transient=True)
        self._task = self._display.add_task("", total=None)

    def __enter__(self) -> Self:
        return self

    def __call__(self) -> None:
        if self.activity == self._shown or time.monotonic() < self._show_at:
            return
        self._shown, console = self.activity, self._display.console
        if console.is_terminal or console.is_jupyter:
            self._display.update(self._task, description=self.activity)
            self._display.start()
        else:
            logger.info("%s...", self.activity)

    def __exit__(self, *_: Any) -> None:
        if self._display.live.is_started:
            self._display.stop()
