"""Progress bars, messages and the closing table."""

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from learn_lu.io.scores_file import read_scores


class Terminal(logging.Handler):
    """While entered, shows the package's log and warnings above its progress bars."""

    def __init__(self, *, bars: bool) -> None:
        super().__init__()
        self.console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = (
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
        )
        self._bars = Progress(*columns, console=self.console, disable=not bars)
        self._warnings = warnings.catch_warnings()

    def __enter__(self) -> Self:
        log = logging.getLogger("learn_lu")
        log.addHandler(self)
        log.setLevel(logging.INFO)
        self._warnings.__enter__()
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
        self._bars.start()
        return self

    def __exit__(self, *error: Any) -> None:
        self._bars.stop()
        self._warnings.__exit__(*error)
        logging.getLogger("learn_lu").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        self.console.print(prefix + record.getMessage())

    def progress(self, label: str, steps: int) -> Callable[[], None]:
        task = self._bars.add_task(label, total=steps)
        return lambda: self._bars.advance(task)

    def summarise(self, output: Path, stage: str) -> None:
        if (output / "scores.csv").exists():
            table = read_scores(output / "scores.csv")
            table = table[table.metric.isin(["crps", "skill", "spread_skill"])]
            print(
                table.pivot_table("value", ["variable", "lead"], ["metric", "method"]).to_string(
                    float_format="%.3g"
                )
            )
