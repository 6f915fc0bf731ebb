"""report.html, with the verdicts first and then the evidence; and its summary for a notebook."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from learn_lu.formats.pairs_file import PERIODS
from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.report import climate, decomposition, tables, verdicts
from learn_lu.report.rendering import render
from learn_lu.report.run import Run
from learn_lu.report.settings import grouped
from learn_lu.report.warnings import run_warnings
from learn_lu.report.wording import counted, few, listing

# Matplotlib is slow to import, so it is imported only by the functions that draw.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from learn_lu.report.canvas import Picture

_MOST_VARIABLES, _MOST_LEADS = 12, 6


def full_report(run: Run) -> bytes:
    """The same data and settings give the same bytes, wherever and whenever they were made."""
    from learn_lu.report.canvas import house_style
    from learn_lu.report.transport_figure import share_of_map

    scores, settings = run.scores, run.settings
    with house_style():
        return render(
            "report.html",
            name=settings.get("name", "run"),
            facts=_facts(run),
            verdicts=verdicts.of_forecasts(run),
            warnings=run_warnings(run),
            has_maps=run.maps is not None,
            scores=_score_table(run),
            abridged=len(scores.variables) > len(_tabled(run)) or len(scores.leads) > _MOST_LEADS,
            split=decomposition.summary(run),
            split_table=decomposition.table(run),
            climate=climate.summary(run),
            climate_table=climate.table(run),
            map_share=share_of_map(run),
            omissions=_omissions(run),
            pictures={
                section: [picture for draw in figures if (picture := draw(run))]
                for section, figures in _figures().items()
            },
            invariants=tables.invariant_drifts(scores),
            settings=grouped(settings),
        )


def notebook_summary(run: Run) -> str:
    """A piece of HTML that brings no style sheet, which would restyle the whole notebook."""
    from learn_lu.report.canvas import house_style
    from learn_lu.report.curves import scores_by_lead

    with house_style():
        return render(
            "notebook.html",
            verdicts=verdicts.of_forecasts(run),
            warnings=run_warnings(run),
            scores=_score_table(run),
            split=decomposition.summary(run),
            climate=climate.summary(run),
            picture=scores_by_lead(run),
        ).decode()


def text_summary(run: Run) -> str:
    table = tables.brief_scores(run.scores, run.drawn, few(run.scores.leads, 4))
    headlines = [verdict.headline for verdict in verdicts.of_forecasts(run)]
    return "\n".join([table.as_text(), "", *filter(None, [*headlines, climate.summary(run)])])


def single_figure(name: str, run: Run) -> "Figure | None":
    """By the name of the function that draws it. None if the run has nothing for it to show."""
    from learn_lu.report.canvas import house_style

    (draw,) = (draw for some in _figures().values() for draw in some if draw.__name__ == name)
    with house_style():
        if (picture := draw(run)) is None:
            return None
        # Ticks take their style when they are first drawn.
        picture.figure.draw_without_rendering()
    return picture.figure


def _figures() -> "dict[str, list[Callable[[Run], Picture | None]]]":
    """By section of the page."""
    from learn_lu.report import (
        climate_figures,
        curves,
        decomposition_figures,
        fields,
        profiles,
        transport_figure,
    )

    return {
        "scores": [curves.scores_by_lead, profiles.scores_by_level],
        "split": [decomposition_figures.error_by_scale, decomposition_figures.error_by_region],
        "noise": [
            transport_figure.transport,
            fields.displacement,
            fields.drift,
            fields.modes,
            profiles.noise_by_level,
            curves.explained_variance,
        ],
        "ensemble": [
            fields.members,
            profiles.vertical_correlation,
            curves.rank_histograms,
            curves.reliability,
            curves.error_by_spread,
            curves.spectra,
        ],
        "climate": [climate_figures.climates],
    }


def _tabled(run: Run) -> list[str]:
    """The variables in the table of scores. A field with many levels has some, evenly spread."""
    if run.layout.vertical is None:
        return run.scores.variables[:_MOST_VARIABLES]
    fields = [run.layout.labels([name]) for name in run.pairs.names[:_MOST_VARIABLES]]
    each = 2 * _MOST_VARIABLES // len(fields)
    return [labels[index] for labels in fields for index in few(range(len(labels)), each)]


def _score_table(run: Run) -> tables.Table:
    units = {name: run.units(name) for name in _tabled(run)}
    return tables.full_scores(run.scores, units, few(run.scores.leads, _MOST_LEADS), run.clock)


def _facts(run: Run) -> dict[str, str]:
    layout, sizes, starts = run.layout, run.ensemble.sizes, run.ensemble["start"].values
    shape = " × ".join(str(ordering.size) for ordering in layout.orderings[::-1])
    spans = [run.pairs.span(period) for period in PERIODS]
    counts = [f"{stop - first:,} {p}" for p, (first, stop) in zip(PERIODS, spans, strict=True)]
    return {
        "Grid": f"{shape} on {'the sphere' if layout.spherical else 'a plane'}"
        + (", with cells that vary" if isinstance(layout.grid, Curvilinear) else "")
        + (", land in grey" if layout.grid.has_land else ""),
        **({} if layout.vertical is None else {"Levels": layout.vertical.describe(8)}),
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
