"""The files of a finished run, opened lazily."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
import xarray as xr

from learn_lu.formats.pairs_file import PairsStore
from learn_lu.formats.scores_file import read_scores
from learn_lu.formats.stores import open_ours
from learn_lu.reading import steps
from learn_lu.reading.times import calendar_of, format_time
from learn_lu.report.scores import Scores
from learn_lu.report.wording import Clock, shortened, with_units

MOST_DRAWN = 4


class Run:
    def __init__(self, folder: Path, results: Path) -> None:
        self.pairs = PairsStore(
            open_ours(folder / "pairs.zarr"), torch.empty(0, dtype=torch.float64)
        )
        self.layout = self.pairs.layout
        self.maps = open_ours(folder / "maps.zarr")
        self.ensemble = open_ours(folder / "ensemble.zarr")
        plain = folder / "baselines" / "deterministic.zarr"
        self.deterministic = open_ours(plain) if plain.exists() else None
        self.diagnostics = open_ours(results / "diagnostics.nc")
        self.scores = Scores(read_scores(results / "scores.csv"))
        self.drawn = self.scores.variables[:MOST_DRAWN]
        time_units = steps.time_units(self.pairs.time)
        self.clock = Clock.of(self.pairs.interval, time_units, self.scores.leads[-1])
        # Unlike `open_ours`, this leaves on disk the many modes that are not drawn.
        self.noise = xr.open_dataset(folder / "noise.nc", engine="netcdf4", decode_timedelta=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.noise.close()

    @property
    def blew_up(self) -> list[str]:
        return list(self.ensemble.attrs.get("blew_up", []))

    def units(self, variable: str) -> str:
        return str(self.pairs.data[variable].attrs.get("units", ""))

    def label(self, quantity: str, variable: str) -> str:
        """For an axis that has the variable's units."""
        return with_units(quantity, shortened(self.units(variable), 16))

    def moment(self, time: Any) -> str:
        if calendar_of(self.pairs.time):
            return format_time(time).replace("T", " ").removesuffix(":00")
        return f"t = {time:g}" if self.pairs.time.dtype.kind == "f" else f"t = {time}"

    def plane(self, field: xr.DataArray) -> np.ndarray:
        """(..., y, x) with ascending axes, and NaN on land."""
        return self.section(self.layout.arrange(field.transpose(..., *self.layout.dims).values))

    def section(self, values: np.ndarray) -> np.ndarray:
        """From (..., *space) in the grid's order. A volume gives its middle level."""
        values = np.where(self.layout.grid.mask, values.astype(np.float64), np.nan)
        if len(self.layout.dims) == 3:
            return values[..., values.shape[-3] // 2, :, :]
        return values if len(self.layout.dims) == 2 else values[..., None, :]
