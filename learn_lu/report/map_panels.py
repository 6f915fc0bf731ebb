"""Drawing fields and arrows on a run's grid. Arrays are (y, x), ascending, with NaN on land."""

import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import FuncFormatter, MaxNLocator

from learn_lu.geometry.curvilinear import Curvilinear
from learn_lu.reading.layout import Layout
from learn_lu.report.canvas import INK, WIDTH, panels, plain_ticks, tick_text
from learn_lu.report.resampling import Resampling
from learn_lu.report.wording import shortened, with_units

LAND = "#b4b4b4"
_ARROWS_PER_INCH = 6.5


class MapPanels:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        orderings = layout.orderings[::-1][:2]
        self.centres = [o.start + o.step * np.arange(o.size) for o in orderings]
        self.limits = [(o.start - o.step / 2, o.start + o.step * (o.size - 0.5)) for o in orderings]
        self._image = None
        if isinstance(grid := layout.grid, Curvilinear):
            self._image = grid.cached(Resampling, lambda: Resampling(grid))
            self.centres, self.limits = self._image.centres, self._image.limits
        if len(orderings) == 1:
            self.centres.append(np.zeros(1))
            self.limits.append((-0.5, 0.5))
        width, height = (high - low for low, high in self.limits)
        if layout.spherical:
            width *= math.cos(math.radians(sum(self.limits[1]) / 2))
        #: Height over width. A very long domain is stretched, or it would be a sliver.
        self.aspect = min(max(height / width, 0.25), 1.6) if len(orderings) > 1 else 0.25

    def panels(self, count: int, columns: int, *, bars: bool) -> tuple[Figure, list[Axes]]:
        """Empty maps. With `bars` each has room for a colour bar; without, each row has."""
        columns, gap = min(columns, count), 1.85 if bars else 0.22
        width = min((WIDTH - 1.85 - gap * (columns - 1)) / columns, 3.7 / self.aspect)
        size, gaps = (width, width * self.aspect), (gap, 0.8)
        figure, all_axes = panels(count, columns, size, gap=gaps, top=0.35, right=1.05)
        for place, axes in enumerate(all_axes):
            self._frame(axes, labelled=bars or place % columns == 0)
        return figure, all_axes

    def shade(
        self, axes: Axes, field: np.ndarray, colours: str, limits: tuple[float, float]
    ) -> AxesImage:
        palette = matplotlib.colormaps[colours].with_extremes(bad=LAND)
        return axes.imshow(
            field if self._image is None else self._image(field),
            palette,
            vmin=limits[0],
            vmax=limits[1],
            origin="lower",
            extent=(*self.limits[0], *self.limits[1]),
            aspect="auto",
            interpolation="nearest",
            alpha=None if self._image is None else 1.0 - self._image.outside,
        )

    def arrows(self, axes: Axes, vector: np.ndarray, typical: float, units: str | None) -> None:
        """`vector` is (component, y, x), x first. An arrow of `typical` size fills its place.

        With `units` there is a key, under the colour bar.
        """
        inches = _inches(axes)
        vector = vector if self._image is None else self._image(vector)
        x, y, picks = self._places(axes)
        u = vector[0][picks[1], picks[0]]
        v = vector[1][picks[1], picks[0]] if len(vector) > 1 else np.zeros_like(u)
        wet = np.isfinite(u + v)
        if not typical > 0 or not wet.any():
            return
        room = min(inches[0] / x.shape[1], 0.25)
        drawn = axes.quiver(
            *(values[wet] for values in (x, y, u, v)),
            color=INK,
            pivot="middle",
            units="inches",
            width=0.011,
            headwidth=3.8,
            scale_units="inches",
            scale=typical / (1.2 * room),
        )
        if units is not None:
            size = float(f"{typical:.1g}")
            label = f"{tick_text(size)} {'' if units == '1' else units}".strip()
            corner = 1 + 0.05 / inches[0], -0.38 / inches[1]
            axes.quiverkey(drawn, *corner, size, label, labelpos="E", labelsep=0.06)

    def ellipses(self, axes: Axes, covariance: np.ndarray) -> float:
        """`covariance` is (component, component, y, x). Returns the deviation that fills a gap."""
        covariance = covariance[:2, :2] if self._image is None else self._image(covariance[:2, :2])
        x, y, picks = self._places(axes)
        matrices = np.zeros((*x.shape, 2, 2))
        own = np.moveaxis(covariance[..., picks[1], picks[0]], (0, 1), (-2, -1))
        matrices[..., : len(covariance), : len(covariance)] = own
        wet = np.isfinite(matrices).all((-2, -1))
        variances, directions = np.linalg.eigh(matrices[wet])
        sizes = np.sqrt(variances.clip(min=0))
        if not (typical := largest(sizes[:, 1], 0.95)):
            return 0.0
        sizes = sizes * min(_inches(axes)[0] / x.shape[1], 0.25) / typical
        angles = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))
        drawn = EllipseCollection(
            sizes[:, 1],
            sizes[:, 0],
            angles,
            units="inches",
            offsets=np.stack([x[wet], y[wet]], 1),
            offset_transform=axes.transData,
            facecolors="none",
            edgecolors=INK,
            linewidths=0.6,
        )
        axes.add_collection(drawn, autolim=False)
        return typical

    def _places(self, axes: Axes) -> tuple[np.ndarray, np.ndarray, list[slice]]:
        """The x and y of the cells that get a symbol, and their indices along x and y."""
        picks = []
        for centres, side in zip(self.centres, _inches(axes), strict=True):
            stride = math.ceil(len(centres) / max(side * _ARROWS_PER_INCH, 1))
            picks.append(slice(min(stride, len(centres)) // 2, None, stride))
        x, y = np.meshgrid(self.centres[0][picks[0]], self.centres[1][picks[1]])
        return x, y, picks

    def _frame(self, axes: Axes, *, labelled: bool) -> None:
        axes.spines[:].set_visible(True)
        dims = self.layout.dims[::-1]
        for axis, dim, sides in zip((axes.xaxis, axes.yaxis), dims, ("EW", "NS"), strict=False):
            if self.layout.spherical:
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 6, 9, 10]))
                axis.set_major_formatter(FuncFormatter(lambda v, _, s=sides: _degrees(v, s)))
                axis.set_label_text("longitude" if sides == "EW" else "latitude")
            else:
                attrs = self.layout.coords[dim].attrs if dim in self.layout.coords else {}
                label = with_units(shortened(dim), shortened(attrs.get("units", ""), 16))
                axis.set_label_text(label)
        if not labelled or len(dims) == 1:
            axes.set(yticks=[], ylabel="")


def colour_bar(image: AxesImage, label: str) -> None:
    axes: Any = image.axes
    width = _inches(axes)[0]
    slot = axes.inset_axes((1 + 0.1 / width, 0, 0.11 / width, 1))
    bar = axes.figure.colorbar(image, cax=slot, label=label)
    plain_ticks(bar.ax.yaxis)


def largest(values: np.ndarray, share: float = 0.99) -> float:
    """The size that nearly all values stay under, so that one outlier does not set a scale."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.quantile(sizes, share) or sizes.max()) if sizes.size else 0.0


def about_zero(values: np.ndarray) -> tuple[float, float]:
    reach = largest(values) or 1.0
    return -reach, reach


def whole_range(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    margin = 0.0 if high - low > 1e-5 * abs(high) else 0.01 * abs(high) or 1.0
    return low - margin, high + margin


def _inches(axes: Any) -> tuple[float, float]:
    return axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi


def _degrees(value: float, sides: str) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°{'' if value in (0, -180) else sides[int(value < 0)]}"
