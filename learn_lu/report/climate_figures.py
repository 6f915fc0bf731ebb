"""The distributions and spectra of the long runs and of the truth."""

import numpy as np
from matplotlib.axes import Axes

from learn_lu.report.canvas import Picture, add_legend, charts
from learn_lu.report.curves import log_ticks, method_line
from learn_lu.report.run import Run
from learn_lu.report.wording import shortened, with_units


def climates(run: Run) -> Picture | None:
    if "climate_density" not in run.diagnostics:
        return None
    lengths = run.diagnostics["wavelength"].values.astype(np.float64)
    units = shortened(run.layout.length_units, 16)
    if run.layout.spherical:
        lengths, units = lengths / 1000, "km"
    figure, all_axes = charts(2 * len(run.drawn), 2 if len(run.drawn) % 2 else 4)
    for name, left, right in zip(run.drawn, all_axes[::2], all_axes[1::2], strict=True):
        own = run.diagnostics.sel(variable=name).drop_sel(climate_source="earlier_truth")
        # A model's filter can leave mere round-off, which would flatten every other curve.
        floor = 1e-3 * own["climate_spectrum"].sel(climate_source="truth").values
        for source in own["climate_source"].values.tolist():
            curves = own.sel(climate_source=source)
            power = curves["climate_spectrum"].values
            _positive(left, own["climate_value"].values, curves["climate_density"].values, source)
            _positive(right, lengths, np.where(power > floor, power, 0), source)
        left.set(title=shortened(name, 28), xlabel=run.label("value", name), ylabel="density")
        right.set(title=shortened(name, 28), xlabel=with_units("wavelength", units))
        right.set(ylabel="variance")
        if right.lines:
            right.set(xscale="log", xlim=(1.1 * lengths.max(), lengths.min() / 1.1))
            log_ticks(right.xaxis, lengths.max() / lengths.min())
        for axes in (axes for axes in (left, right) if axes.lines):
            axes.set_yscale("log")
            log_ticks(axes.yaxis, axes.dataLim.y1 / axes.dataLim.minposy)
    add_legend(figure)
    caption = (
        "The probability density of each field's values, and its variance in each ring of "
        "wavenumber, over the second half of each long run and over the test period. A spectrum "
        "is not drawn where it has under a thousandth of the truth's variance."
    )
    return Picture(figure, "Distributions and spectra of the long runs", caption)


def _positive(axes: Axes, x: np.ndarray, y: np.ndarray, source: str) -> None:
    if (y > 0).any():
        method_line(axes, x, np.where(y > 0, y, np.nan), source, marker="")
