"""What the figures and tables read of an evaluation, in the shapes and units that they show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.fit.methods import BASELINES, OURS
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.reading import steps
from learn_lu.reading.selection import as_typed
from learn_lu.reading.times import calendar_of, format_time
from learn_lu.report.scores import Scores
from learn_lu.report.wording import Clock, printable, shortened, with_units

MOST_DRAWN = 4


class Run:
    def __init__(
        self,
        pairs: xr.Dataset,
        noise: xr.Dataset,
        maps: xr.Dataset | None,
        ensembles: Mapping[str, xr.Dataset],
        scores: pd.DataFrame,
        diagnostics: xr.Dataset,
        settings: Mapping[str, Any],
        *,
        drawn: Sequence[str] | None = None,
    ) -> None:
        """`drawn` names the variables of the figures. A field stands for its surface level."""
        self.pairs = PairsStore(pairs, torch.empty(0, dtype=torch.float64))
        self.layout = self.pairs.layout
        self.noise, self.maps, self.diagnostics = noise, maps, diagnostics
        self.ensemble, self.deterministic = ensembles[OURS], ensembles.get("deterministic")
        self.scores, self.settings = Scores(scores), settings
        #: Each variable's field, and the caller's index of its level if it has one.
        self.channels = dict(
            zip(self.pairs.labels, self.layout.channels(self.pairs.names), strict=True)
        )
        vertical, known = self.layout.vertical, self.scores.variables
        #: The level that maps show, unless a variable names its own.
        self.surface = None if vertical is None else int(vertical.inward[vertical.surface])
        shown = {n: label for label, (n, at) in self.channels.items() if at in (None, self.surface)}
        usual = known if vertical is None else list(shown.values())
        self.drawn = usual[:MOST_DRAWN] if drawn is None else [shown.get(n, n) for n in drawn]
        if not self.drawn or not set(self.drawn) <= set(known):
            raise InputError(f"Cannot draw the variables {self.drawn}. Choose from {known}.")
        time_units = steps.time_units(self.pairs.time)
        self.clock = Clock.of(self.pairs.interval, time_units, self.scores.leads[-1])

    @property
    def blew_up(self) -> list[str]:
        return list(self.ensemble.attrs.get("blew_up", []))

    @property
    def not_run(self) -> list[str]:
        """The baselines that could have been run, and were not."""
        # Persistence has no tendency for SPPT to perturb.
        model = str(self.settings.get("model", {}).get("name"))
        unsuited = ["sppt"] if model.lower() == "persistence" else []
        # The mass-fixed network has about the skill of the additive one, so either will do.
        ran = "mass_fixed_network" in self.scores.methods
        unsuited.append("additive_network" if ran else "mass_fixed_network")
        return [b for b in BASELINES if b not in (*self.scores.methods, *self.blew_up, *unsuited)]

    def units(self, variable: str) -> str:
        return str(self.pairs.data[self.channels[variable][0]].attrs.get("units", ""))

    def label(self, quantity: str, variable: str) -> str:
        """For an axis that has the variable's units."""
        return with_units(quantity, shortened(self.units(variable), 16))

    def moment(self, time: Any) -> str:
        if calendar_of(self.pairs.time):
            return format_time(time).replace("T", " ").removesuffix(":00")
        return f"t = {time:g}" if self.pairs.time.dtype.kind == "f" else f"t = {time}"

    def at_level(self, data: xr.DataArray, variable: str | None = None) -> xr.DataArray:
        """At the level of `variable`, or else at the one nearest the surface."""
        if self.layout.vertical is None:
            return data
        level = None if variable is None else self.channels[variable][1]
        index = self.surface if level is None else level
        return data.isel({self.layout.vertical.dim: index}, missing_dims="ignore")

    def where(self, variable: str | None = None) -> str:
        """For a caption: the level that `at_level` takes."""
        if (vertical := self.layout.vertical) is None:
            return ""
        level = self.at_level(vertical.axis, variable).values[()]
        return f" This is {printable(vertical.dim)} {printable(as_typed(level))}."

    def plane(self, field: xr.DataArray, variable: str | None = None) -> np.ndarray:
        """(..., y, x) with ascending axes, and NaN on land. See `at_level` for `variable`."""
        field = self.at_level(field, variable)
        return self.section(self.layout.arrange(field.transpose(..., *self.layout.dims).values))

    def section(self, values: np.ndarray) -> np.ndarray:
        """From (..., *space) in the grid's order. A volume gives its middle level."""
        values = np.where(self.layout.grid.mask, values.astype(np.float64), np.nan)
        if len(self.layout.dims) == 3:
            return values[..., values.shape[-3] // 2, :, :]
        return values if len(self.layout.dims) == 2 else values[..., None, :]
