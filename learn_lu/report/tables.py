"""Tables of scores, ready for a page or for plain text."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from learn_lu.fit.methods import OURS
from learn_lu.report.scores import CALIBRATED, Scores
from learn_lu.report.wording import Clock, number, printable, ratio, with_units


@dataclass(frozen=True)
class Cell:
    text: str
    #: A class in the style sheet.
    tone: str = ""
    note: str = ""
    link: str = ""


@dataclass(frozen=True)
class Table:
    #: For each column, the heading that it shares with its neighbours, and its own.
    columns: list[tuple[str, str]]
    #: On a page, a row of one cell is a heading.
    rows: list[list[Cell]]
    #: How many leading columns name a row.
    keys: int = 1

    @property
    def groups(self) -> list[tuple[str, int]]:
        return [(name, len(list(run))) for name, run in groupby(c[0] for c in self.columns)]

    def as_text(self) -> str:
        """As wide as it needs to be, so that no number is ever wrapped or cut."""
        lines = [[printable(name) for _, name in self.columns]]
        lines += [[printable(cell.text) for cell in row] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        above, first = [], 0
        for name, count in self.groups:
            title = f" {printable(name)} " if name else ""
            room = sum(widths[first : first + count]) + 2 * (count - 1)
            widths[first] += max(len(title) - room, 0)
            above.append(title.center(room, "-" if name else " "))
            first += count
        aligned = [
            [
                text.ljust(width) if place < self.keys else text.rjust(width)
                for place, (text, width) in enumerate(zip(line, widths, strict=True))
            ]
            for line in lines
        ]
        return "\n".join("  ".join(line).rstrip() for line in [above, *aligned]).lstrip("\n")


def brief_scores(scores: Scores, variables: Sequence[str], leads: Sequence[int]) -> Table:
    columns = [("", "variable"), ("", "lead"), *(("CRPS", method) for method in scores.methods)]
    columns += [(OURS, "skill"), (OURS, "spread/skill")]
    rows = [
        [
            Cell(variable),
            Cell(str(lead)),
            *(Cell(number(scores.value("crps", (variable, lead), m))) for m in scores.methods),
            *(Cell(ratio(scores.value(m, (variable, lead)))) for m in ("skill", "spread_skill")),
        ]
        for variable in variables
        for lead in leads
    ]
    return Table(columns, rows, keys=2)


def full_scores(
    scores: Scores, units: Mapping[str, str], leads: Sequence[int], clock: Clock
) -> Table:
    """One block of rows for each variable in `units`."""
    columns = [("", "lead"), *(("CRPS", method) for method in scores.methods)]
    columns += [(OURS, name) for name in ("skill", "RMSE", "spread", "spread/skill")]
    marks = {"wins": "we win", "loses": "we lose", "unclear": "unclear", "unknown": ""}
    rows = []
    for variable, unit in units.items():
        rows.append([Cell(with_units(variable, unit))])
        for lead in leads:
            case = variable, lead
            row = [Cell(clock.lead(lead).removeprefix("lead "))]
            for method in scores.methods:
                outcome = scores.outcome(case, method)
                crps = scores.value("crps", case, method)
                row.append(
                    Cell("blew up")
                    if math.isnan(crps)
                    else Cell(number(crps), outcome, marks[outcome])
                )
            row.append(Cell(ratio(scores.value("skill", case))))
            row += [Cell(number(scores.value(metric, case))) for metric in ("rmse", "spread")]
            rows.append([*row, spread_skill_cell(scores, variable, lead)])
    return Table(columns, rows)


def spread_skill_cell(scores: Scores, variable: str, lead: int) -> Cell:
    state = scores.calibration((variable, lead))
    value = scores.value("spread_skill", (variable, lead))
    if state not in ("narrow", "wide"):
        return Cell(ratio(value), state)
    # "0.80, narrow" would look like a mistake.
    return Cell(f"{value:.3f}" if round(value, 2) in CALIBRATED else ratio(value), state, state)


def invariant_drifts(scores: Scores) -> Table:
    methods = [method for method in scores.methods if method != "deterministic"]
    rows = [
        [
            Cell(name),
            *(Cell(number(_largest(scores.curve("invariant_drift", name, m)))) for m in methods),
        ]
        for name in scores.invariants
    ]
    return Table([("", "invariant"), *(("relative change", method) for method in methods)], rows)


def _largest(values: Sequence[float]) -> float:
    return max((value for value in values if not math.isnan(value)), default=math.nan)
