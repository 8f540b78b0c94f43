"""A progress bar on a terminal or in a notebook, and an occasional line in a log."""

import datetime
import sys
import threading
import time
from typing import Any

_FIRST_LINE_SECONDS, _MOST_SECONDS_BETWEEN_LINES = 10.0, 600.0


class Progress:
    """Counts replications from any thread, and shows the count on standard error."""

    def __init__(self, total: int, shown: bool) -> None:
        self.total, self.shown = total, shown and sys.stderr is not None
        self.label, self.done = "Replications", 0
        self._bar: Any = None
        self._lock = threading.Lock()
        self._begin = time.monotonic()
        self._next_line = _FIRST_LINE_SECONDS

    def __enter__(self) -> "Progress":
        if self.shown:
            from rich import progress as rich
            from rich.console import Console

            console = Console(stderr=True)
            if console.is_interactive or (console.is_jupyter and _has_widgets()):
                self._bar = rich.Progress(
                    rich.TextColumn("{task.description}", markup=False),
                    rich.BarColumn(),
                    rich.MofNCompleteColumn(),
                    rich.TimeElapsedColumn(),
                    rich.TimeRemainingColumn(),
                    console=console,
                    refresh_per_second=4,
                    redirect_stdout=False,
                )
                self._task = self._bar.add_task(self.label, total=self.total)
                self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.stop()
            elif self.shown:
                self._write_line()
            self.shown = False

    def describe(self, label: str) -> None:
        self.label = label
        self.advance(0)

    def advance(self, count: int, timed: bool = True) -> None:
        """Count replications. Those read from a checkpoint are not `timed`: they say nothing of the speed."""
        with self._lock:
            self.done += count
            if not self.shown:
                return
            if self._bar is not None and not timed:
                self._bar.reset(self._task, completed=self.done)
            elif self._bar is not None:
                self._bar.update(self._task, completed=self.done, description=self.label)
            elif (elapsed := time.monotonic() - self._begin) > self._next_line and self.done < self.total:
                self._next_line = elapsed + min(elapsed, _MOST_SECONDS_BETWEEN_LINES)
                self._write_line()

    def _write_line(self) -> None:
        elapsed = datetime.timedelta(seconds=round(time.monotonic() - self._begin))
        print(f"{self.label}: {self.done}/{self.total} after {elapsed}", file=sys.stderr, flush=True)


def _has_widgets() -> bool:
    from importlib.util import find_spec

    return find_spec("ipywidgets") is not None
