"""The page and the table that compare a filter's inflations."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.fit.methods import OURS
from learn_lu.formats.scores_file import read_scores
from learn_lu.formats.stores import open_ours
from learn_lu.report.rendering import render
from learn_lu.report.scores import CALIBRATED, Scores
from learn_lu.report.settings import grouped
from learn_lu.report.tables import Cell, Table
from learn_lu.report.verdicts import Verdict, strongest_first
from learn_lu.report.wording import in_prose, listing, number, printable, ratio

_MOST_VARIABLES = 6
# The other filters are ours with a part left out, or have no inflation.
_RIVALS = ("multiplicative", "rtps", "additive", "additive_network")


def write_filter_report(folder: Path, settings: dict[str, Any]) -> None:
    """From the folder's scores.csv and assimilation.nc."""
    # Matplotlib is slow to import, and only this stage needs it.
    from learn_lu.report import cycles
    from learn_lu.report.canvas import house_style

    scores = Scores(read_scores(folder / "scores.csv"))
    history, options = open_ours(folder / "assimilation.nc"), settings["assimilation"]
    with house_style():
        page = render(
            "assimilation.html",
            name=settings["name"],
            facts={
                "Members": options["members"],
                "Test cycles": f"{history.sizes['cycle'] - options['spin_up']} after "
                f"{options['spin_up']} of spin-up",
                "Stations": f"one in {options['spacing']} cells along each axis",
                "Observation error": f"{options['error']:g} of each field's variability",
            },
            verdicts=_verdicts(scores, history["inflation"].values.tolist()),
            warnings=_warnings(history),
            scores=analysis_scores(scores),
            tuned=_tuned(history),
            errors=cycles.error_and_spread(history),
            changes=cycles.invariant_changes(history),
            invariants=_largest_changes(scores),
            settings=grouped(settings),
        )
    (folder / "report.html").write_bytes(page)


def analysis_scores(scores: Scores) -> Table:
    variables = scores.variables[:_MOST_VARIABLES]
    kinds = (("analysis RMSE", "rmse", number), ("spread/skill", "spread_skill", ratio))
    columns = [("", "inflation"), *((title, name) for title, *_ in kinds for name in variables)]
    rows = [
        [
            Cell(method),
            *(
                Cell(text(scores.value(metric, (name, 0), method)))
                for _, metric, text in kinds
                for name in variables
            ),
        ]
        for method in scores.methods
    ]
    return Table(columns, rows)


def _verdicts(scores: Scores, tried: Sequence[str]) -> list[Verdict]:
    if OURS not in scores.methods:
        return [Verdict("bad", "The filter with transport inflation blew up.", [])]
    band = "{} to {}".format(*CALIBRATED)
    off = [printable(v) for v in scores.variables if scores.calibration((v, 0)) != "calibrated"]
    if off:
        tone = "bad" if len(off) == len(scores.variables) else "mixed"
        detail = f"Spread/skill is outside {band} for {listing(off)}."
        calibration = Verdict(tone, "The analysis is not calibrated throughout.", [detail])
    else:
        detail = f"Spread/skill is within {band} for every variable."
        calibration = Verdict("good", "The analysis is calibrated.", [detail])
    compared = {method: _against(scores, method) for method in scores.baselines}
    rivals = [method for method in scores.baselines if method in _RIVALS]
    not_run = [method for method in _RIVALS if method not in tried]
    setting = "assimilation.baselines, and one that adds noise to ensemble.baselines too"
    return [calibration, *strongest_first(compared, scores, rivals, not_run, setting)]


def _against(scores: Scores, rival: str) -> Verdict:
    """Won or lost by the CRPS, which has an interval. The RMSE gives the margin."""
    cases = [(variable, 0) for variable in scores.variables]
    outcomes = [scores.outcome(case, rival) for case in cases]
    wins, losses, name = outcomes.count("wins"), outcomes.count("loses"), in_prose(rival)
    shares = [
        scores.value("rmse", case) / theirs
        for case in cases
        if (theirs := scores.value("rmse", case, rival)) > 0
    ]
    details = [_margin(shares)] if shares else []
    if wins == len(cases):
        return Verdict("good", f"It beats {name} for every variable.", details)
    if not wins and not losses:
        return Verdict("unknown", f"It cannot be told apart from {name}.", details)
    headline = f"Against {name} it wins {wins} and loses {losses} of {len(cases)} variables."
    return Verdict("bad" if losses > wins else "mixed", headline, details)


def _margin(shares: Sequence[float]) -> str:
    gain = 1 - math.prod(shares) ** (1 / len(shares))
    side = "lower" if gain >= 0 else "higher"
    return f"Its analysis RMSE is {abs(gain):.0%} {side}, as a geometric mean over the variables."


def _warnings(history: xr.Dataset) -> list[str]:
    notes = []
    for method in history["inflation"].values:
        one = history.sel(inflation=method)
        if one["blew_up"]:
            cycle = int(np.isfinite(one["rmse"].values[:, 0, 0]).sum()) + 1
            notes.append(f"The filter '{method}' blew up in cycle {cycle}, and has no scores.")
        if split := int(one["maps_split"]):
            notes.append(f"{split:,} maps of '{method}' would have folded, and were split.")
    return notes


def _tuned(history: xr.Dataset) -> Table:
    rows = [
        [Cell(str(method)), Cell(ratio(strength) if strength else ""), Cell(f"{radius:.1f}")]
        for method, strength, radius in zip(
            *(history[key].values for key in ("inflation", "strength", "radius")), strict=True
        )
    ]
    return Table([("", "inflation"), ("", "strength"), ("", "localisation (cells)")], rows)


def _largest_changes(scores: Scores) -> Table:
    rows = [
        [
            Cell(method),
            *(
                Cell(number(scores.value("invariant_drift", (n, 0), method)))
                for n in scores.invariants
            ),
        ]
        for method in scores.methods
    ]
    return Table([("", "inflation"), *(("relative change", n) for n in scores.invariants)], rows)
