"""One table and one page for the jobs of a sweep."""

import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from learn_lu.errors import InputError
from learn_lu.formats.scores_file import read_scores, write_scores
from learn_lu.formats.stores import scratch, write_whole
from learn_lu.report.ranking import LOSS, SKILL, Place, Validation, rank, read_validation
from learn_lu.report.rendering import render
from learn_lu.report.scores import CALIBRATED, Scores
from learn_lu.report.settings import LEDGER, flatten, saved_settings
from learn_lu.report.tables import Cell, Table, spread_skill_cell
from learn_lu.report.wording import counted, few, listing, number, ratio, shortened

if TYPE_CHECKING:
    from learn_lu.report.canvas import Picture

_MOST_VARIABLES, _MOST_LEADS, _MOST_DRAWN = 12, 3, 4
_CASE_SETTINGS = ("source", "data.", "twin.", "split.", "ensemble.leads", "ensemble.starts")
# These change what a filter's validation loss measures, and not only how well the filter does.
_LOSS_SETTINGS = (
    "assimilation.spin_up",
    "assimilation.validation_cycles",
    "noise.calibration.spread_weight",
)


@dataclass(frozen=True)
class Comparison:
    summary: Table
    notes: list[str]
    table: Path
    page: Path


@dataclass(frozen=True)
class _Job:
    name: str
    settings: dict[str, Any]
    table: pd.DataFrame
    scores: Scores
    validation: Validation


def compare(folder: Path) -> Comparison:
    """Write comparison.csv and comparison.html in a sweep's folder."""
    jobs, unfinished = _jobs(folder)
    keys = list(dict.fromkeys(key for job in jobs for key in job.settings))
    varied = [key for key in keys if len({job.settings.get(key) for job in jobs}) > 1]
    places, notes = rank({job.name: job.validation for job in jobs})
    by_rank = [job for name in places for job in jobs if job.name == name]
    by_rank += [job for job in jobs if job.name not in places]
    if unfinished:
        notes.append(f"Unfinished or unreadable, and left out: job {listing(unfinished)}.")
    if unlike := [key for key in varied if key.startswith(_CASE_SETTINGS)]:
        notes.append(f"The jobs differ in {listing(unlike)}, so they are scored on other cases.")
    has_filters = any(job.validation.metric == LOSS for job in jobs)
    if has_filters and (unlike := [key for key in varied if key in _LOSS_SETTINGS]):
        notes.append(f"The jobs differ in {listing(unlike)}, so their losses are not alike.")
    summary = _summary(by_rank, varied, places)
    variables = list(dict.fromkeys(name for job in jobs for name in job.scores.variables))
    page = render(
        "comparison.html",
        jobs=counted(len(jobs), "job"),
        notes=notes,
        summary=summary,
        picture=_curves(by_rank, variables),
        details={name: _details(by_rank, varied, name) for name in variables[:_MOST_VARIABLES]},
        shared={key: jobs[0].settings[key] for key in keys if key not in varied},
    )
    table, report = folder / "comparison.csv", folder / "comparison.html"
    with scratch(table) as draft:
        write_scores(pd.concat([_labelled(job, varied) for job in jobs]), draft)
        _publish({table: draft.read_bytes(), report: page}, folder / LEDGER / "comparison.json")
    return Comparison(summary, notes, table, report)


def _jobs(folder: Path) -> tuple[list[_Job], list[str]]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that `learn-lu -m` wrote.")
    numbered = [path for path in folder.iterdir() if path.name.isdecimal() and path.is_dir()]
    jobs, unfinished = [], []
    for path in sorted(numbered, key=lambda path: int(path.name)):
        if job := _job(path):
            jobs.append(job)
        else:
            unfinished.append(path.name)
    if not jobs:
        state = f"job {listing(unfinished)} did not finish" if unfinished else "it has no jobs"
        raise InputError(
            f"{folder} holds no finished runs: {state}. Give the folder that `learn-lu -m` wrote, "
            "whose subfolders 0, 1, ... each hold a scores.csv."
        )
    return jobs, unfinished


def _job(path: Path) -> _Job | None:
    try:
        table = read_scores(path / "scores.csv")
        scores = Scores(table)
    except (OSError, ValueError, KeyError, AttributeError):
        return None
    settings = saved_settings(path)
    if settings is None or not scores.cases:
        return None
    validation = read_validation(path, is_filter=settings.get("task") == "assimilation")
    return _Job(path.name, flatten(settings), table, scores, validation)


def _labelled(job: _Job, varied: list[str]) -> pd.DataFrame:
    labels = {"job": int(job.name)} | {key: job.settings.get(key, "") for key in varied}
    rows = [*job.table.to_dict("records"), *(row._asdict() for row in job.validation.rows())]
    table = pd.DataFrame(rows, columns=job.table.columns)
    return pd.DataFrame(labels, table.index, dtype=object).join(table)


def _names(job: _Job, varied: list[str]) -> list[Cell]:
    link = Cell(job.name, link=f"{job.name}/report.html")
    return [link, *(Cell(str(job.settings.get(key, ""))) for key in varied)]


def _summary(jobs: list[_Job], varied: list[str], places: dict[str, Place]) -> Table:
    baselines = list(dict.fromkeys(name for job in jobs for name in job.scores.baselines))
    metrics = [m for m in (SKILL, LOSS) if any(job.validation.metric == m for job in jobs)]
    columns = [("", name) for name in ("job", *varied)]
    columns += [("validation", m.removeprefix("validation_")) for m in ("rank", *metrics)]
    columns += [("test", "skill"), ("test", "calibrated")]
    columns += [("test cases won-lost against", baseline) for baseline in baselines]
    rows = []
    for job in jobs:
        scores, cases = job.scores, job.scores.cases
        skill = sum(scores.value("skill", case) for case in cases) / len(cases)
        calibrated = [scores.calibration(case) for case in cases].count("calibrated")
        row = _names(job, varied)
        if place := places.get(job.name):
            row.append(Cell(str(place.rank), "best" if place.rank == 1 else ""))
            row += [
                Cell(f"{place.score:z.3f}" if m == job.validation.metric else "") for m in metrics
            ]
        else:
            row += [Cell("n/a")] * (1 + len(metrics))
        row.append(Cell("n/a" if math.isnan(skill) else f"{skill:z.3f}"))
        row.append(Cell(f"{calibrated} of {len(cases)}"))
        for baseline in baselines:
            outcomes = [scores.outcome(case, baseline) for case in cases]
            record = f"{outcomes.count('wins')}-{outcomes.count('loses')}"
            row.append(Cell("n/a" if set(outcomes) == {"unknown"} else record))
        rows.append(row)
    return Table(columns, rows, keys=1 + len(varied))


def _details(jobs: list[_Job], varied: list[str], variable: str) -> Table:
    jobs = [job for job in jobs if variable in job.scores.variables]
    leads = few(sorted({lead for job in jobs for lead in job.scores.leads}), _MOST_LEADS)
    columns = [("", name) for name in ("job", *varied)]
    rows = [_names(job, varied) for job in jobs]
    for lead in leads:
        columns += [(f"lead {lead}", name) for name in ("CRPS", "skill", "spread/skill")]
        for job, row in zip(jobs, rows, strict=True):
            row.append(Cell(number(job.scores.value("crps", (variable, lead)))))
            row.append(Cell(ratio(job.scores.value("skill", (variable, lead)))))
            row.append(spread_skill_cell(job.scores, variable, lead))
    return Table(columns, rows, keys=1 + len(varied))


def _curves(jobs: list[_Job], variables: list[str]) -> "Picture":
    # Matplotlib is slow to import, and the command imports this module whatever it is to do.
    from learn_lu.report import canvas
    from learn_lu.report.curves import lead_axis

    drawn, names = jobs[: len(canvas.COLOURS)], variables[:_MOST_DRAWN]
    cases = [(metric, name) for metric in ("skill", "spread_skill") for name in names]
    leads = [lead for job in drawn for lead in job.scores.leads]
    caption = (
        "The transport ensemble of each job, on the test period. The green band is calibrated."
    )
    if len(drawn) < len(jobs) or len(names) < len(variables):
        caption += (
            f" Drawn are {len(drawn)} of {counted(len(jobs), 'job')} and {len(names)} of "
            f"{counted(len(variables), 'variable')}; comparison.csv holds them all."
        )
    with canvas.house_style():
        figure, all_axes = canvas.charts(len(cases), 3 if len(names) == 3 else 4)
        for axes, (metric, name) in zip(all_axes, cases, strict=True):
            for job, colour, marker in zip(drawn, canvas.COLOURS, "os^DvPX*", strict=False):
                values, label = job.scores.curve(metric, name), f"job {job.name}"
                axes.plot(job.scores.leads, values, color=colour, marker=marker, label=label)
            if metric == "spread_skill":
                axes.axhspan(*CALIBRATED, color=canvas.GOOD, zorder=0)
            axes.set(title=shortened(name), ylabel=metric.replace("_", "/"))
            lead_axis(axes, leads, "lead (intervals)")
        canvas.add_legend(figure)
        return canvas.Picture(figure, "Scores against lead", caption)


def _publish(files: dict[Path, bytes], record: Path) -> None:
    """A file is ours if its digest is on record. The record comes first, in case of a kill."""
    try:
        known = list(json.loads(record.read_text()))
    except (OSError, ValueError, TypeError):
        known = []
    ours = [_digest(content) for content in files.values()]
    for path in files:
        if path.exists() or path.is_symlink():
            found = _digest(path.read_bytes()) if path.is_file() else ""
            if found not in known + ours:
                raise InputError(
                    f"{path} was not written by `learn-lu compare`, or has been changed since, so "
                    "it will not be overwritten. Move it away."
                )
            ours.append(found)
    write_whole(record, json.dumps(ours).encode())
    for path, content in files.items():
        write_whole(path, content)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
