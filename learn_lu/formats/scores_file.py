"""scores.csv, in which users' names stay text."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from learn_lu.reading.selection import as_typed

# A spreadsheet runs a cell that starts with one of these. An apostrophe in front stops that.
_ACTIVE = ("=", "+", "-", "@", "\t", "\r", "'")


class Score(NamedTuple):
    """One row. A difference between methods has the bounds of its 95% interval too."""

    method: str
    variable: str
    lead: int
    metric: str
    value: float
    lower: float = math.nan
    upper: float = math.nan


def write_scores(table: pd.DataFrame, path: Path) -> None:
    inert = table.map(_inert).rename(columns=_inert)
    inert.to_csv(path, index=False, float_format="%.9g", lineterminator="\n")


def read_scores(path: Path) -> pd.DataFrame:
    """The table as it was before it was written."""
    columns = ["method", "variable", "level", "metric"]
    table = pd.read_csv(
        path, converters=dict.fromkeys(columns, lambda cell: cell.removeprefix("'"))
    )
    return table.assign(level=level_column(table["level"])) if "level" in table else table


def level_column(texts: pd.Series) -> pd.Series:
    """Numbers, unless the levels are names. A row that has no level gets NaN."""
    levels = texts.mask(texts == "")
    numbers = pd.to_numeric(levels, errors="coerce").astype(float)
    known = levels.notna()
    return numbers if list(map(as_typed, numbers[known])) == list(levels[known]) else levels


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_ACTIVE) else cell
