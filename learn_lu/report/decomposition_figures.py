"""Position and amplitude errors, by scale and by region."""

import numpy as np
import torch

from learn_lu.geometry.spectral import basis_of
from learn_lu.report.canvas import COLOURS, Picture, add_legend, charts
from learn_lu.report.curves import log_ticks
from learn_lu.report.decomposition import position_shares, share_of
from learn_lu.report.map_panels import MapPanels, colour_bar, largest
from learn_lu.report.run import Run
from learn_lu.report.wording import shortened, with_units
from learn_lu.verify.decomposition import CAUSES

# A few pairs give a patchy map, so it is blurred over this share of the domain's longer side.
_BLUR = 1 / 40


def error_by_scale(run: Run) -> Picture | None:
    names = _drawn(run)
    lengths = run.diagnostics["wavelength"].values.astype(np.float64)
    if not names or len(lengths) < 2:
        return None
    units = shortened(run.layout.length_units, 16)
    if run.layout.spherical:
        lengths, units = lengths / 1000, "km"
    figure, all_axes = charts(len(names))
    for axes, name in zip(all_axes, names, strict=True):
        split = run.diagnostics["error_split_by_scale"].sel(variable=name).values
        total = float(run.diagnostics["error_split"].sel(variable=name).sum())
        # Ring n spans 1 / (n log 2) octaves, so on a log axis areas are shares of the error.
        density = 100 * np.log(2) * np.arange(1, len(lengths) + 1) * split / total
        for cause, curve, colour in zip(CAUSES, density, COLOURS, strict=False):
            axes.plot(lengths, curve, color=colour, label=cause)
            axes.fill_between(lengths, curve, color=colour, alpha=0.15, linewidth=0)
        axes.set(xscale="log", xlim=(lengths.max(), lengths.min()), title=shortened(name, 28))
        axes.set(xlabel=with_units("wavelength", units), ylabel="% of squared error per octave")
        log_ticks(axes.xaxis, lengths.max() / lengths.min())
    add_legend(figure)
    caption = (
        "The area under each curve is that cause's share of the squared error. An error in the "
        "domain's mean, or in waves longer than its shorter side, is not drawn."
    )
    return Picture(figure, "Position and amplitude by scale", caption)


def error_by_region(run: Run) -> Picture | None:
    if not (names := _drawn(run)):
        return None
    domain, grid = MapPanels(run.layout), run.pairs.grid
    width = max(_BLUR * max(grid.shape), 1) * grid.cell_size
    figure, panels = domain.panels(2 * len(names), 2, bars=False)
    for row, name in enumerate(names):
        split = run.diagnostics["error_split_by_region"].sel(variable=name)
        values = run.layout.arrange(split.values)
        sea = np.isfinite(values[0])
        own = grid if grid.levels is None or not sea.any() else grid.with_mask(sea)
        smooth = basis_of(own).smooth(torch.tensor(np.nan_to_num(values)), width).numpy()
        position, amplitude = run.section(np.where(own.mask, smooth, np.nan))
        whole = (position + amplitude).clip(min=0)
        share = np.nan_to_num(share_of(position, whole))
        sizes = np.sqrt([share * whole, (1 - share) * whole])
        for axes, cause, size in zip(panels[2 * row :], CAUSES, sizes, strict=False):
            image = domain.shade(axes, size, "YlOrBr", (0, largest(sizes, 0.999) or 1))
            axes.set_title(f"{shortened(name, 28)}, {cause}")
        colour_bar(image, run.label("rms error", name))
    caption = (
        "The root of each cause's part of the squared error, blurred a little, on one colour scale "
        "for each variable. The sample is small, so trust the broad pattern and not single spots."
    )
    return Picture(figure, "Position and amplitude by region", caption)


def _drawn(run: Run) -> list[str]:
    known = position_shares(run) if "error_split" in run.diagnostics else {}
    return [name for name in run.drawn if name in known]
