"""Progress as plain lines on stderr, which a terminal, a notebook and a log file can all show."""

import sys
import time
from collections.abc import Callable
from typing import Any, Self

_SECONDS_BETWEEN_UPDATES = 0.5


class ProgressLines:
    """One line for each piece of work. Where someone is watching, it counts as the work goes."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._live = shown, sys.stderr.isatty() or "ipykernel" in sys.modules
        self._label: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._close()

    def __call__(self, label: str, steps: int) -> Callable[[], None]:
        """Work that stops early does not say so: its line ends when the next one begins."""
        self._close()
        if self._shown:
            self._label, self._steps, self._done = label, steps, 0
            self._began = time.monotonic()
            self._update()
        return self._tick

    def _tick(self) -> None:
        if self._label is not None:
            self._done += 1
            if self._done == self._steps:
                self._close()
            elif time.monotonic() - self._updated > _SECONDS_BETWEEN_UPDATES:
                self._update()

    def _update(self) -> None:
        self._updated = time.monotonic()
        if self._live:
            self._write("")

    def _close(self) -> None:
        if self._label is not None:
            self._write("\n")
            self._label = None

    def _write(self, end: str) -> None:
        line = f"{self._label} {self._done}/{self._steps}, {time.monotonic() - self._began:.0f} s"
        print("\r" * self._live + line, end=end, file=sys.stderr, flush=True)
