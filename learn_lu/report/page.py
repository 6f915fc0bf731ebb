"""The report."""

from pathlib import Path
from typing import Any


def write_report(run: Path, results: Path, settings: dict[str, Any]) -> None:
    (results / "report.html").write_text("")
