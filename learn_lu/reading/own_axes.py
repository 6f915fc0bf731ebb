"""The names and the order that a user's dimensions had, before `open_data` made them plain."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.axes import find_axes
from learn_lu.reading.backends import Part, open_parts
from learn_lu.reading.faces import Staggering
from learn_lu.reading.layout import Layout
from learn_lu.reading.opening import extract
from learn_lu.reading.sources import Source

#: The attribute in which pairs keep them.
ATTRIBUTE = "own_axes"


@dataclass(frozen=True)
class OwnAxes:
    #: The layout's dimensions that the user calls something else.
    names: dict[str, str]
    #: Each field's dimensions, in the user's order and by the user's names.
    order: dict[str, list[str]]
    #: Where the user's points lie along each of the layout's dimensions that was sorted anew.
    points: dict[str, list[int]]
    #: The user's coordinate values along those dimensions.
    labels: dict[str, list[float]]

    @staticmethod
    def of(source: Source, fields: Sequence[str], layout: Layout) -> "OwnAxes":
        """Those of `fields` in `source`, which were read with `layout`."""
        if isinstance(source, xr.Dataset) and ATTRIBUTE in source.attrs:
            kept = OwnAxes(**json.loads(source.attrs[ATTRIBUTE]))
            if kept._describes(source, fields, layout):
                return kept._for(fields, layout)
        parts = [Part("", source)] if isinstance(source, xr.Dataset) else open_parts(source)
        holders = {name: next(part for part in parts if name in part.data) for name in fields}
        _require_centres(holders)
        first = holders[fields[0]].data[fields[0]]
        own = dict(zip(layout.dims, layout.dims, strict=True))
        if not set(own) <= set(first.dims):
            axes = find_axes(extract(holders[fields[0]], fields[0]))
            own |= zip(layout.dims[-2:], (str(axes.y), str(axes.x)), strict=True)
        order = {name: list(map(str, part.data[name].dims)) for name, part in holders.items()}
        points, labels = {}, {}
        for dim in (dim for dim in own if dim in layout.coords and own[dim] in first.coords):
            values = first[own[dim]].values
            if index := _positions(values, layout.coords[dim].values, circle=dim == "lon"):
                points[dim], labels[dim] = index, values.tolist()
        return OwnAxes({dim: own[dim] for dim in own if dim != own[dim]}, order, points, labels)

    def _describes(self, data: xr.Dataset, fields: Sequence[str], layout: Layout) -> bool:
        """Whether these are pairs, or states from them, that nobody has renamed or transposed."""
        return {*self.names, *self.labels} <= {*layout.dims} and all(
            name in self.order
            and layout.dims_of(name) == tuple(d for d in data[name].dims if d in layout.sizes)
            for name in fields
        )

    def _for(self, fields: Sequence[str], layout: Layout) -> "OwnAxes":
        """Some of the fields may have been left out since, or the points cut or sorted."""
        points = {
            dim: index
            for dim, own in self.labels.items()
            if dim in layout.coords
            and (index := _positions(np.array(own), layout.coords[dim].values, circle=dim == "lon"))
        }
        labels = {dim: self.labels[dim] for dim in points}
        return replace(self, order={n: self.order[n] for n in fields}, points=points, labels=labels)

    @property
    def attrs(self) -> dict[str, str]:
        return {ATTRIBUTE: json.dumps(asdict(self))}

    def for_user(self, data: xr.Dataset, first: str) -> xr.Dataset:
        """A layout's Dataset with the user's own axes, after the dimension `first`."""
        if self.points:
            labels = {dim: (dim, values, data[dim].attrs) for dim, values in self.labels.items()}
            data = data.isel(self.points).assign_coords(labels)
        data = data.rename(self.names) if self.names else data
        ordered = {
            name: data[name].variable.transpose(
                first, *(dim for dim in dims if dim != first), ..., missing_dims="ignore"
            )
            for name, dims in self.order.items()
        }
        return xr.Dataset(ordered, data.coords, data.attrs)

    def for_layout(self, data: xr.Dataset) -> xr.Dataset:
        """The reverse of `for_user`, for the values alone."""
        data = data.rename({own: dim for dim, own in self.names.items()}) if self.names else data
        firsts = {dim: np.unique(index, return_index=True)[1] for dim, index in self.points.items()}
        return data.isel(firsts)


def _positions(own: np.ndarray, read: np.ndarray, *, circle: bool) -> list[int]:
    """Of the `own` values among those `read`. Empty if they are in order, or are other points."""
    if own.dtype.kind not in "fiu" or np.array_equal(own, read):
        return []
    # A circle may repeat columns, as in 0° to 360° inclusive.
    if own.size != read.size and not (circle and own.size > read.size > 1):
        return []
    apart = own[:, None].astype(float) - read
    apart = np.abs((apart + 180) % 360 - 180 if circle else apart)
    index = apart.argmin(1)
    same = own.size == read.size or apart.min(1).max() < 0.01 * np.abs(np.diff(read)).min()
    return index.tolist() if same and np.unique(index).size == read.size else []


def _require_centres(holders: dict[str, Part]) -> None:
    for name, part in holders.items():
        staggering = Staggering.of(part.data)
        if staggering is not None and (face := staggering.face_of(part.data[name].variable)):
            raise InputError(
                f"{name!r} lies on the cells' faces, along {face!r}, but an ArrayModel is given "
                "every field at their centres. Read the data with `open_data`, which averages "
                "them, and let your step interpolate to the faces and back."
            )
