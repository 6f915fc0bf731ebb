"""The figures of a filter, against its cycles."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from learn_lu.report.canvas import GREY, Picture, add_legend, charts
from learn_lu.report.curves import log_ticks, method_line
from learn_lu.report.run import MOST_DRAWN
from learn_lu.report.wording import shortened, with_units


def error_and_spread(history: xr.Dataset) -> Picture:
    analyses = history.sel(lead=0).isel(variable=slice(MOST_DRAWN))
    count = analyses.sizes["variable"]
    figure, all_axes = charts(2 * count, 2)
    for index, pair in enumerate(zip(all_axes[::2], all_axes[1::2], strict=True)):
        one = analyses.isel(variable=index)
        values = np.concatenate([one["rmse"].values, one["spread"].values])
        shown = values[values > 0]
        for axes, key, label in zip(pair, ("rmse", "spread"), ("RMSE", "spread"), strict=True):
            _by_cycle(axes, one[key], history.attrs["spin_up"])
            axes.set_ylabel(with_units(label, shortened(one["units"].item(), 16)))
            if shown.size:
                axes.set(yscale="log", ylim=(0.9 * shown.min(), 1.1 * shown.max()))
                log_ticks(axes.yaxis, shown.max() / shown.min())
        pair[0].set_title(shortened(one["variable"].item(), 50))
    add_legend(figure)
    return Picture(
        figure,
        "Error and spread against cycle",
        "Of the analysis, on the same logarithmic scale. A filter whose spread lies far below its "
        "error has stopped listening to the observations. Scores start at the dotted line.",
    )


def invariant_changes(history: xr.Dataset) -> Picture | None:
    changes = history["invariant_change"].isel(invariant=slice(MOST_DRAWN))
    if not (changes > 0).any():
        return None
    figure, all_axes = charts(changes.sizes["invariant"], 2)
    for axes, name in zip(all_axes, changes["invariant"].values, strict=True):
        _by_cycle(
            axes, changes.sel(invariant=name).where(lambda x: x > 0), history.attrs["spin_up"]
        )
        limits = 0.3 * float(changes.where(changes > 0).min()), 3 * float(changes.max())
        axes.set(ylim=limits, title=shortened(name, 50), ylabel="relative change", yscale="log")
        axes.yaxis.set_major_locator(LogLocator(numticks=6))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    add_legend(figure)
    return Picture(
        figure,
        "What each inflation does to the invariants",
        "The largest change to any member's total in each cycle, by the inflation alone. The "
        "analysis changes them too, whatever the inflation.",
    )


def _by_cycle(axes: Axes, values: xr.DataArray, spin_up: int) -> None:
    for method in values["inflation"].values:
        curve = values.sel(inflation=method).values
        if np.isfinite(curve).any():
            method_line(axes, values["cycle"].values, curve, str(method), linewidth=1)
    axes.axvline(spin_up, color=GREY, linestyle=":")
    axes.set(xlabel="cycle", xlim=(0, values.sizes["cycle"]))
