"""A progress display that appears only when a fit takes long."""

import time
from typing import Any, Self

from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

_DELAY = 2.0  # seconds


class FitProgress:
    """Call it often from long work; set `activity` to say what the work is."""

    def __init__(self, enabled: bool):
        self.activity = "Fitting pseudo-priors"
        self._show_at = time.monotonic() + _DELAY if enabled else float("inf")
        self._display: Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __call__(self) -> None:
        if self._display is None and time.monotonic() >= self._show_at:
            columns = (
                SpinnerColumn(),
                TextColumn("{task.description}", markup=False),
                TimeElapsedColumn(),
            )
            self._display = Progress(*columns)
            self._display.add_task(self.activity, total=None)
            self._display.start()
        if self._display is not None:
            self._display.update(self._display.task_ids[0], description=self.activity)

    def __exit__(self, *_: Any) -> None:
        if self._display is not None:
            self._display.stop()
