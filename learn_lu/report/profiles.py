"""The figures that are vertical profiles, for a run with levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from learn_lu.fit.methods import OURS
from learn_lu.formats.noise_file import layout_of
from learn_lu.reading.selection import as_typed
from learn_lu.report.canvas import COLOURS, GOOD, INK, Picture, add_legend, charts
from learn_lu.report.curves import method_line
from learn_lu.report.run import MOST_DRAWN, Run
from learn_lu.report.scores import CALIBRATED
from learn_lu.report.wording import few, rate_units, shortened, with_units

_MOST_TICKS, _MOST_MODES = 8, 4


def scores_by_level(run: Run) -> Picture | None:
    if not (names := _layered(run)):
        return None
    scores, lead = run.scores, run.scores.leads[-1]
    metrics = {"crps": "CRPS", "skill": "skill", "spread_skill": "spread/skill"}
    figure, all_axes = charts(len(names) * len(metrics), 3)
    cases = ((name, metric) for name in names for metric in metrics)
    for axes, (name, metric) in zip(all_axes, cases, strict=True):
        labels = run.layout.labels([name])
        for method in scores.methods:
            if method != "deterministic" or metric == "crps":
                values = [scores.value(metric, (label, lead), method) for label in labels]
                method_line(axes, values, _places(run), method)
        if metric == "spread_skill":
            axes.axvspan(*CALIBRATED, color=GOOD, zorder=0)
        if metric == "crps":
            axes.set(title=shortened(name, 80), xlim=(0, None))
        _frame(axes, run, run.label("CRPS", labels[0]) if metric == "crps" else metrics[metric])
    add_legend(figure)
    caption = f"At {run.clock.lead(lead)}. The green band is calibrated."
    return Picture(figure, "Scores by level", caption)


def noise_by_level(run: Run) -> Picture | None:
    if run.layout.vertical is None:
        return None
    a, e, places = run.noise["a"], run.noise["e"], _places(run)
    figure, (drift, modes) = charts(2)
    drift.plot(np.sqrt(_mean_squares(run, a)), places, color=COLOURS[0], marker="o")
    squares = _mean_squares(run, e)
    modes.plot(np.sqrt(squares.sum(0)), places, color=INK, marker="o", label="all modes")
    for index, (own, colour) in enumerate(zip(squares[:_MOST_MODES], COLOURS, strict=False)):
        modes.plot(np.sqrt(own), places, color=colour, marker="o", label=f"e{index + 1}")
    for axes, name, field in ((drift, "a", a), (modes, "e", e)):
        axes.set(title="The drift a" if name == "a" else "The modes eᵢ", xlim=(0, None))
        _frame(axes, run, with_units(f"rms |{name}|", rate_units(field.attrs.get("units", ""))))
    add_legend(figure)
    caption = "Root mean squares over each level's own sea."
    if "network_inputs" in run.noise.attrs or "tail_amplitude" in run.noise:
        caption += " What a network or a spectral tail adds is not included."
    return Picture(figure, "The drift and the modes by level", caption)


def vertical_correlation(run: Run) -> Picture | None:
    names, places = _layered(run), _places(run)
    if "vertical_correlation" not in run.diagnostics or len(places) < 2 or not names:
        return None
    between, leads = (places[1:] + places[:-1]) / 2, few(run.scores.leads, 2)
    cases = [(name, lead) for lead in leads for name in names]
    figure, all_axes = charts(len(cases), 3 if len(names) == 3 else 4)
    for axes, (name, lead) in zip(all_axes, cases, strict=True):
        chosen = {"variable": run.layout.labels([name])[1:], "lead": lead}
        found = run.diagnostics["vertical_correlation"].sel(chosen)
        for method in map(str, found["method"].values):
            own = found.sel({"method": method, "departure": "perturbation"})
            method_line(axes, own.values, between, method)
        errors = found.sel({"method": OURS, "departure": "error"}).values
        axes.plot(errors, between, color=INK, linestyle=":", marker="+", label="errors", zorder=4)
        axes.set(title=f"{shortened(name, 14)}, {run.clock.lead(lead)}")
        axes.set_xlim(min(axes.get_xlim()[0], 0), 1.02)
        _frame(axes, run, "correlation")
    add_legend(figure)
    caption = (
        "Between each level and the next, over the sea that both have. The methods' curves are of "
        "the members less their mean. The dotted one is of the truth less the mean of the "
        "transport ensemble, which a good ensemble matches."
    )
    return Picture(figure, "Vertical correlation", caption)


def _layered(run: Run) -> list[str]:
    """The drawn fields that have levels, or else the first that do."""
    layered = [name for name, level in run.channels.values() if level is not None]
    drawn = [name for label in run.drawn if (name := run.channels[label][0]) in layered]
    return list(dict.fromkeys(drawn or layered))[:MOST_DRAWN]


def _mean_squares(run: Run, vectors: xr.DataArray) -> np.ndarray:
    """(..., level), of the length. A noise with no levels is the same on them all."""
    layout, vertical = run.layout, run.layout.vertical
    assert vertical is not None
    own = layout_of(run.noise)
    squares = (vectors**2).sum("component").transpose(..., *own.sizes).values
    if own.vertical is None:
        squares = np.expand_dims(squares, -1 - len(own.dims))
    else:
        rows = own.vertical.following(vertical, "the noise", "the pairs").inward
        squares = squares.take(rows, -1 - len(own.dims))
    areas = layout.grid.cell_areas() * layout.sea()
    return (own.arrange(squares) * areas).sum(layout.grid.dims) / areas.sum(layout.grid.dims)


def _places(run: Run) -> np.ndarray:
    """The levels are drawn evenly spaced, since an ocean's crowd near the surface."""
    return np.arange(0 if run.layout.vertical is None else len(run.layout.vertical.inward))


def _frame(axes: Axes, run: Run, label: str) -> None:
    vertical = run.layout.vertical
    assert vertical is not None
    ticks: Sequence[Any] = few(_places(run).tolist(), _MOST_TICKS)
    values = vertical.axis.values[vertical.inward]
    axes.set_yticks(ticks, [shortened(as_typed(values[tick]), 7) for tick in ticks])
    limits = -0.3, len(values) - 0.7
    # Pressures and depths grow downwards, and heights upwards.
    attrs, grows_to_ground = vertical.axis.attrs, bool(vertical.remoteness.min() < 0)
    down = attrs.get("positive") == "down" or "depth" in vertical.dim.lower() or grows_to_ground
    units = shortened(attrs.get("units", ""), 12)
    axes.set(xlabel=label, ylabel=with_units(shortened(vertical.dim, 16), units))
    axes.set_ylim(limits[::-1] if down else limits)
    axes.locator_params(axis="x", nbins=4)
