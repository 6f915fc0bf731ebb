"""The figures that are curves: scores, calibration, spectra and explained variance."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from learn_lu.fit.methods import OURS
from learn_lu.report.canvas import (
    COLOURS,
    GOOD,
    GREY,
    INK,
    Picture,
    add_legend,
    charts,
    tick_text,
)
from learn_lu.report.run import Run
from learn_lu.report.scores import CALIBRATED
from learn_lu.report.wording import counted, few, shortened, with_units

_LOOKS: dict[str, dict[str, Any]] = {
    OURS: {"color": COLOURS[0], "marker": "o", "linewidth": 2, "zorder": 3},
    "deterministic": {"color": GREY, "marker": "x", "linestyle": "--"},
    "additive": {"color": COLOURS[1], "marker": "s"},
    "sppt": {"color": COLOURS[2], "marker": "^"},
    "additive_network": {"color": COLOURS[3], "marker": "D"},
    "mass_fixed_network": {"color": COLOURS[4], "marker": "d"},
    "none": {"color": GREY, "marker": "x"},
    "multiplicative": {"color": COLOURS[2], "marker": "^"},
    "rtps": {"color": COLOURS[4], "marker": "v"},
    "transport_no_drift": {"color": COLOURS[5], "marker": "o"},
    "transport_no_stretch": {"color": COLOURS[3], "marker": "o"},
    "truth": {"color": INK, "linestyle": ":", "linewidth": 1.6, "zorder": 4},
}
_ALWAYS_IN_VIEW = (OURS, "deterministic")
# A bin with less of the area than this is mostly sampling noise.
_LEAST_AREA = 1e-3


def scores_by_lead(run: Run) -> Picture:
    scores, clock = run.scores, run.clock
    metrics = {"crps": "CRPS", "skill": "skill", "rmse": "RMSE", "spread_skill": "spread/skill"}
    figure, all_axes = charts(len(run.drawn) * len(metrics))
    leads = [clock.position(lead) for lead in scores.leads]
    cases = ((variable, metric) for variable in run.drawn for metric in metrics)
    for axes, (variable, metric) in zip(all_axes, cases, strict=True):
        for method in scores.methods:
            if (method, metric) != ("deterministic", "spread_skill"):
                method_line(axes, leads, scores.curve(metric, variable, method), method)
        label = metrics[metric]
        if metric == "spread_skill":
            axes.axhspan(*CALIBRATED, color=GOOD, zorder=0)
        if metric != "skill":
            axes.update_datalim([(leads[0], 0)])
            axes.set_ylim(bottom=0)
        _keep_in_view(axes, metric, [scores.curve(metric, variable, m) for m in _ALWAYS_IN_VIEW])
        if metric == "crps":
            axes.set_title(shortened(variable, 80))
        axes.set_ylabel(run.label(label, variable) if metric in ("crps", "rmse") else label)
        lead_axis(axes, leads, clock.axis)
    add_legend(figure)
    return Picture(
        figure,
        "Scores against lead",
        "Lower CRPS and RMSE are better, and higher skill. The RMSE is that of the ensemble's "
        "mean. The green band is calibrated.",
    )


def _keep_in_view(axes: Axes, metric: str, curves: list[list[float]]) -> None:
    """A baseline that is blowing up leaves the panel, and does not flatten these `curves`."""
    values = [value for curve in curves for value in curve if np.isfinite(value)]
    low, high = axes.get_ylim()
    if metric == "skill":
        if low < (floor := min([0.0, *values]) - 2):
            axes.set_ylim(floor, 1)
    elif 0 < (ceiling := 4 * max([float(metric == "spread_skill"), *values])) < high:
        axes.set_ylim(top=ceiling)


def lead_axis(axes: Axes, leads: Sequence[float], label: str) -> None:
    axes.set(xlabel=label, xlim=(0, 1.06 * max(leads)))
    steps = [1, 1.2, 2.4, 3, 6, 10] if label.endswith("(h)") else [1, 2, 5, 10]
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=steps, integer=True))


def explained_variance(run: Run) -> Picture | None:
    periods = {"training": "in sample (training)", "validation": "out of sample (validation)"}
    shares = {
        p: run.noise[f"explained_{p}"].values for p in periods if f"explained_{p}" in run.noise
    }
    if not any(values.size for values in shares.values()):
        return None
    kept = run.noise.sizes["mode"]
    figure, (each, summed) = charts(2)
    for (period, values), colour in zip(shares.items(), COLOURS, strict=False):
        counts = np.arange(1, len(values) + 1)
        look: Any = {"color": colour, "marker": "o" if len(values) < 33 else "", "clip_on": False}
        each.plot(counts, 100 * values, label=periods[period], **look)
        summed.plot(counts, 100 * values.cumsum(), **look)
    each.set(title="Each EOF", xlabel="EOF")
    summed.set(title="Cumulative", xlabel="number of EOFs")
    for axes in (each, summed):
        axes.axvline(kept, color=GREY, linestyle=":", label="last mode kept")
        axes.set(ylabel="share of the variance (%)", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5], min_n_ticks=1))
    add_legend(figure)
    held = " and ".join(f"{v[:kept].sum():.0%} of the {p} variance" for p, v in shares.items())
    return Picture(
        figure,
        "Variance explained",
        f"The noise keeps {counted(kept, 'mode')}, with {held}. A wide gap between the curves "
        "means that the EOFs fit the training period's accidents.",
    )


def rank_histograms(run: Run) -> Picture | None:
    def draw(axes: Axes, method: str, areas: np.ndarray, variable: str) -> None:
        ranks, heights = np.arange(len(areas)), 100 * areas / areas.sum()
        if method == OURS:
            axes.bar(ranks, heights, 0.9, color=COLOURS[0], alpha=0.25)
            axes.axhline(100 / len(areas), color=INK, linewidth=0.7, linestyle=":")
        method_line(axes, ranks, heights, method)
        axes.set(xlabel="members below the truth", ylabel="share of the area (%)")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))

    caption = (
        "Flat, on the dotted line, is calibrated. A U is too narrow, a dome is too wide, and a "
        "slope is a bias."
    )
    return _by_case(run, "ranks", draw, "Rank histograms", caption, leads=2)


def reliability(run: Run) -> Picture | None:
    def draw(axes: Axes, method: str, sums: np.ndarray, variable: str) -> None:
        area, observed = sums.T
        kept = area > _LEAST_AREA * area.sum()
        method_line(
            axes, np.linspace(0, 100, len(area))[kept], 100 * observed[kept] / area[kept], method
        )
        if method == OURS:
            _diagonal(axes)
        axes.set(xlabel="forecast probability (%)", ylabel="observed frequency (%)")
        axes.set(xlim=(-4, 104), ylim=(-4, 104))

    caption = (
        "The event: the truth exceeds the deterministic forecast by half a typical error, which is "
        "the one-interval rms error times √lead. A reliable ensemble follows the diagonal; with "
        "few members, even a perfect one is somewhat flatter."
    )
    return _by_case(run, "reliability", draw, "Reliability", caption)


def error_by_spread(run: Run) -> Picture | None:
    def draw(axes: Axes, method: str, sums: np.ndarray, variable: str) -> None:
        area, variance, error = sums[sums[:, 0] > _LEAST_AREA * sums[:, 0].sum()].T
        order = np.argsort(variance / area)
        method_line(axes, np.sqrt(variance / area)[order], np.sqrt(error / area)[order], method)
        axes.set(xlabel=run.label("spread", variable), ylabel=run.label("RMSE", variable))
        if method == OURS:
            _diagonal(axes)
        # Equal ranges keep the diagonal at the corner, whichever method reaches furthest.
        reach = 1.06 * max(axes.dataLim.x1, axes.dataLim.y1, 0) or 1
        axes.set(xlim=(0, reach), ylim=(0, reach))
        axes.locator_params(axis="x", nbins=4)

    caption = (
        "Points are grouped by their spread, which is corrected for the ensemble's size. On the "
        "diagonal, the ensemble knows where its errors are large. Above it, it is overconfident."
    )
    return _by_case(run, "by_spread", draw, "Error against spread", caption)


def spectra(run: Run) -> Picture | None:
    lengths = run.diagnostics["wavelength"].values.astype(np.float64)
    units = shortened(run.layout.length_units, 16)
    if run.layout.spherical:
        lengths, units = lengths / 1000, "km"
    if not lengths.size:
        return None

    def draw(axes: Axes, source: str, power: np.ndarray, variable: str) -> None:
        own = shortened(run.units(variable), 12)
        squared = own if own in ("", "1") else f"{own}²" if own.isalpha() else f"({own})²"
        axes.set(xlabel=with_units("wavelength", units), ylabel=with_units("variance", squared))
        if (kept := power > 0).any():
            method_line(
                axes, lengths[kept], power[kept], source, marker="" if kept.sum() > 1 else "o"
            )
            axes.set(xscale="log", yscale="log", xlim=(1.1 * lengths.max(), lengths.min() / 1.1))
            log_ticks(axes.xaxis, lengths.max() / lengths.min())
            log_ticks(axes.yaxis, axes.dataLim.y1 / axes.dataLim.minposy)

    caption = (
        "The variance in each ring of wavenumber, averaged over members and starts. Members above "
        "the truth at short wavelengths are too rough; below it, too smooth. A constant field has "
        "no curve."
    )
    return _by_case(run, "spectrum", draw, "Spectra", caption)


def _by_case(
    run: Run,
    name: str,
    draw: Callable[[Axes, str, np.ndarray, str], None],
    title: str,
    caption: str,
    *,
    leads: int = 1,
) -> Picture | None:
    """A panel for each variable at some leads: at least `leads`, or as many as fill one row."""
    if name not in run.diagnostics:
        return None
    sums, count = run.diagnostics[name], len(run.drawn)
    chosen = few(run.scores.leads, max(leads, 4 // count))
    cases = [(variable, lead) for lead in chosen for variable in run.drawn]
    figure, all_axes = charts(len(cases), 3 if count == 3 else 4)
    for axes, (variable, lead) in zip(all_axes, cases, strict=True):
        values = sums.sel(variable=variable, lead=lead).values
        for method, own in zip(sums[sums.dims[0]].values, values, strict=True):
            if method == "truth" or (variable, lead) in run.scores.scored(method):
                draw(axes, str(method), own, variable)
        gap = "\n" if max(map(len, run.drawn)) > 12 else " "
        axes.set_title(f"{shortened(variable, 22)},{gap}{run.clock.lead(lead)}")
    add_legend(figure)
    return Picture(figure, title, caption)


def method_line(axes: Axes, x: Any, y: Any, method: str, **changes: Any) -> None:
    look = _LOOKS.get(method, {"color": COLOURS[4], "marker": "v"}) | changes
    axes.plot(x, y, label=shortened(method), markevery=max(1, len(x) // 12), **look)


def _diagonal(axes: Axes) -> None:
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.7, linestyle=":")


def log_ticks(axis: Any, span: float) -> None:
    """Matplotlib's own labels for powers of ten need mathtext, which is off."""
    subs = (1.0,) if span > 100 else (1.0, 3.0) if span > 15 else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=subs, numticks=6))
    axis.set_major_formatter(FuncFormatter(tick_text))
    axis.set_minor_locator(NullLocator())
