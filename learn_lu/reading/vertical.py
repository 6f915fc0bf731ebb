"""The caller's vertical dimension: its order, its thicknesses, and where the surface is."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import role_by_description, role_of
from learn_lu.reading.levels import matching_levels
from learn_lu.reading.selection import as_typed, listing
from learn_lu.units import find_conversion, stated

#: The coordinate that holds each level's thickness.
THICKNESS = "level_thickness"
# Of NEMO, CMIP, MOM, POP, MITgcm and FV3.
_THICKNESSES = (THICKNESS, "e3t_1d", "e3t_0", "e3t", "thkcello", "dz", "dzt", "drF", "delp")
_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", "positive", "axis")
# By their names or their standard names: coordinates that start from the surface, those that grow
# towards the ground, and those that do so unless they are said to be positive up.
_FROM_SURFACE = r"sea_|ocean_|depth|height|altitude|atmosphere_(ln_pressure|hybrid_height|sleve)"
_DOWN_TO_GROUND = (
    r"atmosphere_(hybrid_)?sigma.*|air_pressure|plev.*|pressure.*|isobaric.*|lv_isbl.*"
)
_MODEL_LEVELS = r"hybrid.*|sigma|model_level.*|lv_hybl.*"
_STANDARD_PRESSURES = {1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 70, 50}


@dataclass(frozen=True)
class Vertical:
    """Inside, the levels ascend, and those with no sea are left out."""

    dim: str
    #: The caller's coordinate, or else a count.
    axis: xr.DataArray
    #: Whether it is the caller's.
    labelled: bool
    thickness: xr.Variable | None
    #: For each of the caller's levels, a number that grows away from the surface.
    remoteness: np.ndarray
    #: For each level inside, its index among the caller's.
    inward: np.ndarray

    @staticmethod
    def of(data: xr.Dataset, names: Iterable[Hashable]) -> "Vertical | None":
        """That of the variables with these `names`, if any of them has several levels."""
        sizes = {dim: size for name in names for dim, size in data[name].sizes.items()}
        dims = [str(d) for d, size in sizes.items() if size > 1 and role_of(data, d) == "z"]
        if len(dims) > 1:
            raise InputError(
                f"The fields lie on different levels, along {dims}. Choose fields that share "
                "theirs, or interpolate them to the same ones."
            )
        if not dims:
            return None
        dim, labelled = dims[0], dims[0] in data.coords
        axis = xr.DataArray(plain_levels(data[dim]), name=dim)
        order = np.argsort(axis.values, kind="stable") if _is_numeric(axis) else range(axis.size)
        remoteness = _remoteness(axis, labelled)
        return Vertical(dim, axis, labelled, _thickness(data, dim), remoteness, np.array(order))

    @property
    def size(self) -> int:
        return self.axis.size

    @property
    def coords(self) -> dict[str, xr.Variable]:
        own = {self.dim: self.axis.variable} if self.labelled else {}
        return own if self.thickness is None else own | {THICKNESS: self.thickness}

    @property
    def surface(self) -> int:
        """The level nearest the surface, as an index of those inside."""
        return int(self.remoteness[self.inward].argmin())

    @property
    def weights(self) -> np.ndarray:
        """The thickness of each level inside. They count alike unless all are known."""
        ones = np.ones(len(self.inward))
        known = ones if self.thickness is None else self.thickness.values[self.inward]
        return known if (known > 0).all() else ones

    def label(self, name: str, level: int | None) -> str:
        """A field at one of the caller's levels, as tables and figures call it."""
        return channel_label(name, None if level is None else self.axis.values[level])

    def positions(self, other: "Vertical", mine: str, theirs: str) -> np.ndarray:
        """For each of the `other`'s levels, its index here. All of those inside must be here."""
        rows = self._rows_of(other)
        if (rows[other.inward] < 0).any() or len(set(rows[other.inward])) < len(other.inward):
            raise InputError(
                f"The levels of {mine} are {self.describe()}, but those of {theirs} are "
                f"{other.describe()}. Choose the same ones, with `level` (data.level) or xarray's "
                "`sel`."
            )
        return rows

    def following(self, other: "Vertical", mine: str, theirs: str) -> "Vertical":
        """With the `other`'s levels inside, in its order, and with its surface."""
        inward = self.positions(other, mine, theirs)[other.inward]
        alike = replace(self, inward=inward)
        return replace(alike, remoteness=alike.outward(other.remoteness[other.inward], 0, np.inf))

    def ordered_like(self, other: "Vertical") -> "Vertical":
        """With the order and the surface of the levels inside the `other`. Any others come last."""
        rows, count = other._rows_of(self), len(other.inward)

        def theirs(values: np.ndarray) -> np.ndarray:
            return np.where(rows < 0, np.inf, other.outward(values, 0, np.inf)[rows])

        rank = theirs(np.arange(float(count)))[self.inward]
        inward = self.inward[np.argsort(rank, kind="stable")]
        return replace(self, inward=inward, remoteness=theirs(other.remoteness[other.inward]))

    def outward(self, values: np.ndarray, axis: int, fill: Any = np.nan) -> np.ndarray:
        """From the levels inside to the caller's, along `axis`."""
        inside = np.moveaxis(values, axis, 0)
        whole = np.full((self.size, *inside.shape[1:]), fill, values.dtype)
        whole[self.inward] = inside
        return np.moveaxis(whole, 0, axis)

    def describe(self, most: int = 60) -> str:
        units = stated(self.axis.attrs)
        return f"{self.dim} {listing(self.axis.values, most)}" + (f" {units}" if units else "")

    def _rows_of(self, other: "Vertical") -> np.ndarray:
        """For each of the `other`'s levels, its index here or −1."""
        missing = np.full(other.size, -1)
        if not (self.labelled and other.labelled) or self.axis.variable.identical(
            other.axis.variable
        ):
            return np.arange(other.size) if self.size == other.size else missing
        try:
            return matching_levels(other.axis, self.axis)
        except InputError:
            return missing


def channel_label(name: str, level: Any) -> str:
    return name if level is None else f"{name} at {as_typed(level)}"


def plain_levels(axis: xr.DataArray) -> xr.Variable:
    """Without the attributes that name other variables."""
    attrs = {key: axis.attrs[key] for key in _KEPT_ATTRIBUTES if key in axis.attrs}
    # Zarr returns text in a type that numpy cannot cast.
    values = np.array(axis.values.tolist()) if axis.dtype.kind == "T" else axis.values
    plain = xr.Variable(axis.dims, values, attrs)
    if role_by_description(axis.name, plain) != "z":
        # It was known as the vertical by one of the other attributes, such as `cartesian_axis`.
        plain.attrs["axis"] = "Z"
    return plain


def with_thickness(data: xr.Dataset, sources: Iterable[xr.Dataset]) -> xr.Dataset:
    """With its levels' thickness as a coordinate, from the first of the `sources` to give it."""
    if (own := Vertical.of(data, data.data_vars)) is None:
        return data
    for source in (source for source in sources if own.dim in source.dims):
        if (thickness := _thickness(source, own.dim)) is not None:
            known, wanted = source.get_index(own.dim), data.get_index(own.dim)
            rows = np.arange(own.size) if known.equals(wanted) else known.get_indexer_for(wanted)
            if len(rows) == own.size and (rows >= 0).all():
                return data.assign_coords({THICKNESS: thickness[rows]})
    return data


def _thickness(data: xr.Dataset, dim: str) -> xr.Variable | None:
    """One that varies, as over partial cells, is averaged over the level at the first time."""
    variables = data.variables
    standard = (n for n, v in variables.items() if v.attrs.get("standard_name") == "cell_thickness")
    found = (*_THICKNESSES, *standard)
    name = next((n for n in found if n in variables and dim in variables[n].dims), None)
    bounds = (data[dim].encoding | data[dim].attrs).get("bounds")
    if name is not None:
        given = variables[name]
        first = given.isel({d: 0 for d in given.dims if role_of(data, d) in ("time", "member")})
        cells = first.transpose(dim, ...).values.reshape(data.sizes[dim], -1).astype(np.float64)
        known = np.isfinite(cells) & (cells > 0)
        values = cells.sum(1, where=known) / known.sum(1).clip(min=1)
    elif bounds in variables and dim in (edges := variables[bounds]).dims:
        given = variables[dim]
        values = np.ptp(edges.transpose(dim, ...).values.reshape(data.sizes[dim], -1), axis=1)
    else:
        return None
    attrs = {"long_name": "thickness of each level", "units": stated(given.attrs) or "1"}
    return xr.Variable(dim, values.astype(np.float64), attrs)


def _is_numeric(axis: xr.DataArray) -> bool:
    return axis.dtype.kind in "fiu"


def _remoteness(axis: xr.DataArray, labelled: bool) -> np.ndarray:
    """Pressure and sigma grow towards the surface. Depths, heights and counts start from it."""
    if not (labelled and _is_numeric(axis)):
        # ROMS counts from the sea floor.
        return np.arange(axis.size) * (-1.0 if axis.name in ("s_rho", "s_w") else 1.0)
    values, units = axis.values.astype(np.float64), stated(axis.attrs)
    standard = str(axis.attrs.get("standard_name", ""))
    if re.match(_FROM_SURFACE, standard) or units in ("dbar", "decibar"):
        return np.abs(values)

    def named(pattern: str) -> bool:
        return any(re.fullmatch(pattern, text.lower()) for text in (standard, str(axis.name)))

    if named(_DOWN_TO_GROUND) or (units is not None and find_conversion(units, "Pa") is not None):
        return -values
    # The Met Office counts its model levels from the ground, and ECMWF from the top.
    if str(axis.attrs.get("positive")).lower() == "up":
        return np.abs(values)
    described = axis.attrs.get("long_name") == "model_level_number" or units == "sigma_level"
    # No usual set of depths or of counts has 850 or 925 and nothing beyond 1000.
    usual = set(values) <= _STANDARD_PRESSURES or ({850, 925} & set(values) and max(values) <= 1000)
    bare = units is None and axis.name in ("level", "lev") and usual
    return -values if named(_MODEL_LEVELS) or described or bare else np.abs(values)
