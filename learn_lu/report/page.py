"""report.html: the verdicts first, then the evidence."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from learn_lu.formats.pairs_file import PERIODS
from learn_lu.report import tables, verdicts
from learn_lu.report.rendering import render
from learn_lu.report.run import Run
from learn_lu.report.settings import grouped
from learn_lu.report.warnings import run_warnings
from learn_lu.report.wording import counted, few, listing

_MOST_VARIABLES, _MOST_LEADS = 12, 6


def write_report(run: Path, results: Path, settings: dict[str, Any]) -> None:
    """`run` holds the stores. `results` holds the scores and diagnostics, and receives the page.

    The same files and settings give the same bytes, wherever and whenever they were made.
    """
    # Matplotlib is slow to import, and only this stage needs it.
    from learn_lu.report import curves, fields
    from learn_lu.report.canvas import Picture, house_style

    with Run(run, results) as found, house_style():
        scores, clock = found.scores, found.clock
        units = {name: found.units(name) for name in scores.variables[:_MOST_VARIABLES]}
        leads = few(scores.leads, _MOST_LEADS)
        figures: dict[str, list[Callable[[Run], Picture | None]]] = {
            "scores": [curves.scores_by_lead],
            "noise": [fields.displacement, fields.drift, fields.modes, curves.explained_variance],
            "ensemble": [
                fields.members,
                curves.rank_histograms,
                curves.reliability,
                curves.error_by_spread,
                curves.spectra,
            ],
        }
        page = render(
            "report.html",
            name=settings.get("name", "run"),
            facts=_facts(found),
            verdicts=[
                verdicts.calibration(scores, clock),
                *(verdicts.contest(scores, baseline, clock) for baseline in scores.baselines),
            ],
            run_warnings=run_warnings(found),
            scores=tables.full_scores(scores, units, leads, clock),
            abridged=len(units) * len(leads) < len(scores.cases),
            omissions=_omissions(found),
            pictures={
                section: [picture for draw in drawers if (picture := draw(found))]
                for section, drawers in figures.items()
            },
            invariants=tables.invariant_drifts(scores),
            settings=grouped(settings),
        )
    (results / "report.html").write_bytes(page)


def _facts(run: Run) -> dict[str, str]:
    layout, sizes, starts = run.layout, run.ensemble.sizes, run.ensemble["start"].values
    shape = " × ".join(str(ordering.size) for ordering in layout.orderings[::-1])
    spans = [run.pairs.span(period) for period in PERIODS]
    counts = [f"{stop - first:,} {p}" for p, (first, stop) in zip(PERIODS, spans, strict=True)]
    return {
        "Grid": f"{shape} on {'the sphere' if layout.spherical else 'a plane'}"
        + (", land in grey" if layout.grid.has_land else ""),
        "Interval": run.clock.duration(run.pairs.interval),
        "Pairs": ", ".join(counts),
        "Ensemble": f"{counted(sizes['member'], 'member')}, {counted(sizes['start'], 'start')}",
        "Starts": " to ".join(dict.fromkeys(map(run.moment, (starts[0], starts[-1])))),
    }


def _omissions(run: Run) -> list[str]:
    notes, count = [], len(run.scores.variables)
    if len(run.drawn) < count:
        notes.append(
            f"The figures show {len(run.drawn)} of {count} variables: {listing(run.drawn)}. "
            "The verdicts cover them all."
        )
    if len(run.layout.dims) == 3:
        notes.append(f"Maps show the middle level of {run.layout.dims[0]}, with arrows in it.")
    if "by_spread" not in run.diagnostics:
        notes.append("Error against spread is left out, as it needs at least four members.")
    return notes
