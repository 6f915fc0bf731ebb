"""Progress bars, messages and the closing table."""

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from learn_lu.formats.scores_file import read_scores
from learn_lu.report.assimilation import analysis_scores
from learn_lu.report.comparison import Comparison
from learn_lu.report.scores import Scores
from learn_lu.report.settings import saved_settings
from learn_lu.report.tables import brief_scores
from learn_lu.report.wording import few, listing, printable

_PRODUCTS = {
    "pairs": "pairs.zarr",
    "maps": "maps.zarr",
    "fit": "noise.nc",
    "forecast": "ensemble.zarr",
}
_MOST_VARIABLES, _MOST_ROWS = 6, 16


class Terminal(logging.Handler):
    """While entered, shows the package's log and warnings above its progress bars."""

    def __init__(self, *, bars: bool) -> None:
        super().__init__()
        self.console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[note]}", markup=False),
        )
        self._bars = Progress(*columns, console=self.console, disable=not bars)
        self._warnings = warnings.catch_warnings()

    def __enter__(self) -> Self:
        log = logging.getLogger("learn_lu")
        log.addHandler(self)
        log.setLevel(logging.INFO)
        self._warnings.__enter__()
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
        if not self._bars.disable:
            self._bars.start()
        return self

    def __exit__(self, *error: Any) -> None:
        if error[0] is None:
            self._close_bars()
        if not self._bars.disable:
            self._bars.stop()
        self._warnings.__exit__(*error)
        logging.getLogger("learn_lu").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        self._say(*(prefix + record.getMessage()).split("\n"))

    def progress(self, label: str, steps: int) -> Callable[[], None]:
        """Work that stops early does not say so: its bar is closed when the next one begins."""
        self._close_bars()
        task = self._bars.add_task(printable(label), total=steps, note="")
        # The total is set again in case the bar was closed while it was only waiting.
        return lambda: self._bars.update(task, total=steps, advance=1, note="")

    def summarise(self, output: Path, stage: str) -> None:
        # Scores that are left from an earlier run say nothing of a saved noise just applied.
        applied = ((saved_settings(output) or {}).get("noise") or {}).get("path") is not None
        if applied or stage in _PRODUCTS or not (output / "scores.csv").exists():
            names = ["ensemble.zarr"] if applied else list(_PRODUCTS.values())
            names = [_PRODUCTS[stage]] if stage in _PRODUCTS else names
            written = [str(output / name) for name in names if (output / name).exists()]
            self._say(f"Wrote {listing(written) or 'nothing'}")
            return
        scores = Scores(read_scores(output / "scores.csv"))
        if (output / "assimilation.nc").exists():
            self._say("", *analysis_scores(scores).as_text().split("\n"), "")
        else:
            self._show_forecast_scores(scores, output)
        self._say(f"Report: {output / 'report.html'}")

    def show_comparison(self, comparison: Comparison) -> None:
        self._say(*comparison.summary.as_text().split("\n"), "")
        self._say("Choose by the validation rank, so that the test scores stay honest.")
        self._say(*comparison.notes, f"Table: {comparison.table}", f"Page: {comparison.page}")

    def _show_forecast_scores(self, scores: Scores, output: Path) -> None:
        variables = scores.variables[:_MOST_VARIABLES]
        leads = few(scores.leads, min(4, _MOST_ROWS // len(variables)))
        self._say("", *brief_scores(scores, variables, leads).as_text().split("\n"), "")
        self._say("Leads count intervals. Skill is 1 - CRPS / CRPS of the deterministic forecast.")
        if len(variables) * len(leads) < len(scores.cases):
            self._say(f"Every variable and lead: {output / 'scores.csv'}")

    def _close_bars(self) -> None:
        for task in self._bars.tasks:
            if task.total and task.completed < task.total:
                self._bars.update(task.id, total=task.completed, note="stopped early")

    def _say(self, *lines: str) -> None:
        text, encoding = "\n".join(map(printable, lines)), self.console.encoding
        self.console.print(text.encode(encoding, "backslashreplace").decode(encoding))
