"""Figures of one style and fixed margins, as inline images."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

INK, GREY, GOOD = "#1c2733", "#8a939c", "#e1f1e6"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#000000", "#8a939c")
WIDTH = 10.4
_DPI = 125
_STYLE = {
    # Users' names are text, whatever dollar signs they hold.
    "text.parse_math": False,
    "font.size": 8.5,
    "text.color": INK,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    # A fixed height spares matplotlib a slow search for one.
    "axes.titley": 1.0,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 7.5,
    "ytick.labelsize": 7.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.2,
    "legend.frameon": False,
}


class NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used. This one shows itself."""

    def _repr_png_(self) -> bytes:
        return _png(self)


@dataclass(frozen=True)
class Picture:
    """A figure as a page shows it."""

    figure: Figure
    title: str
    caption: str

    @property
    def data(self) -> str:
        """The PNG, in base64."""
        return base64.b64encode(_png(self.figure)).decode()

    @property
    def pixels(self) -> list[int]:
        """Its width and height on the page."""
        return [round(100 * side) for side in self.figure.get_size_inches()]


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Starts from matplotlib's defaults, so that a user's matplotlibrc changes nothing."""
    style: Any = ["default", _STYLE]
    with matplotlib.style.context(style), warnings.catch_warnings():
        # Such a name is still readable in the page's own text.
        warnings.filterwarnings("ignore", message="Glyph .* missing from|Matplotlib currently does")
        yield


def panels(
    count: int,
    columns: int,
    size: tuple[float, float],
    *,
    gap: tuple[float, float] = (0.78, 0.85),
    top: float = 0.7,
    right: float = 0.2,
) -> tuple[Figure, list[Axes]]:
    """`count` axes of one size, row by row. Lengths are in inches.

    Matplotlib's layout engines would take longer than all of the drawing.
    """
    columns = min(columns, count)
    rows, left, bottom = -(-count // columns), 0.8, 0.52
    width = left + columns * (size[0] + gap[0]) - gap[0] + right
    height = top + rows * (size[1] + gap[1]) - gap[1] + bottom
    figure = NotebookFigure((width, height), dpi=_DPI)
    for place in range(count):
        row, column = divmod(place, columns)
        x, y = left + column * (size[0] + gap[0]), bottom + (rows - 1 - row) * (size[1] + gap[1])
        axes = figure.add_axes((x / width, y / height, size[0] / width, size[1] / height))
        for axis in (axes.xaxis, axes.yaxis):
            plain_ticks(axis)
        axes.xaxis.set_label_coords(0.5, -0.26 / size[1])
        axes.yaxis.set_label_coords(-0.5 / size[0], 0.5)
    return figure, list(figure.axes)


def charts(count: int, columns: int = 4) -> tuple[Figure, list[Axes]]:
    """Panels for curves. Fewer of them in a row are wider, so that a legend always fits."""
    width = {1: 5.0, 2: 4.0, 3: 2.6, 4: 1.76}[min(count, columns)]
    return panels(count, columns, (width, 1.55 if width < 2 else 1.9))


def plain_ticks(axis: Any) -> None:
    """Whole values at each tick: an offset or a power in the corner is easily missed."""
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(tick_text))


def tick_text(value: float, _: Any = None) -> str:
    if 0 < abs(value) < 1e-3 or abs(value) >= 1e6:
        # Rounded first, or a tick a hair off 1e-6 would keep its point, as "1.e-6".
        rounded = float(f"{value:.4e}")
        return np.format_float_scientific(rounded, trim="-", exp_digits=1).replace("-", "−")
    return f"{value:zg}".replace("-", "−")


def add_legend(figure: Figure) -> None:
    """Above the panels, with each label once."""
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    named = {label: line for label, line in lines.items() if not label.startswith("_")}
    if named:
        figure.legend(
            named.values(), named, loc="upper center", ncols=len(named), columnspacing=1.3
        )


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with house_style():
        figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()
