"""Arakawa C grids: velocities on the faces of cells → at their centres, and changes back."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from cf_xarray import sgrid

from learn_lu.errors import InputError
from learn_lu.geometry.metric import unit_vectors
from learn_lu.reading.axes import find_positions, position_pairs, role_of
from learn_lu.reading.cells import SEA_MASK, in_radians, points_of, varying_dims
from learn_lu.reading.layout import Layout
from learn_lu.reading.sentinels import fields_without_sentinels
from learn_lu.reading.vectors import FRAME

#: COMODO's attribute: how many cells a dimension's points lie past the centres.
SHIFT = "c_grid_axis_shift"
_AXES = {"x": 0, "lon": 0, "y": 1, "lat": 1}
# The faces of ROMS, NEMO, MOM6 and WRF, and the dimensions that go with them.
_FACE_NAMES = r"xi_(u|psi)|eta_(v|psi)|x_grid_[uf]|y_grid_[vf]|[xy]q|\w+_stag"
_AFTER_NAMES = r"(xi|eta|[xy]_grid)_\w+"
_SGRID_SHIFTS = {"low": 0.5, "both": 0.5, "high": -0.5, "none": -0.5}


@dataclass(frozen=True)
class Staggering:
    #: The dimensions of the cells' centres, x first.
    centres: tuple[Hashable, Hashable]
    #: Every other horizontal dimension, and its axis.
    axes: Mapping[Hashable, int]
    #: How many cells its first point lies past the first centre: 0 or ±½. None if nothing tells.
    shifts: Mapping[Hashable, float | None]

    @staticmethod
    def of(data: xr.Dataset) -> "Staggering | None":
        """None unless some dimensions lie beside those of the centres."""
        axes = {d: _AXES[role] for d in data.dims if (role := role_of(data, d)) in _AXES}
        declared = _declared(data, axes)
        if len(axes) < 3:
            return None
        if find_positions(data) and (dims := varying_dims(data)):
            centres: list[Hashable] = [dims[1], dims[0]]
        else:
            plain = [d for d in axes if not declared.get(d, _has_face_name(d))]
            centres = sorted(plain, key=lambda d: (axes[d], not str(d).endswith("rho")))
            centres = [d for d in centres if not re.fullmatch("xi_v|eta_u", str(d))]
            if [axes[d] for d in centres] != [0, 1]:
                return None
        others = {dim: axis for dim, axis in axes.items() if dim not in centres}
        shifts = {
            dim: _shift(data, dim, centres[axis], axis, declared.get(dim))
            for dim, axis in others.items()
        }
        return Staggering((centres[0], centres[1]), others, shifts) if others else None

    def face_of(self, variable: xr.Variable) -> Hashable | None:
        """The dimension along which a variable lies on faces."""
        return next((dim for dim in variable.dims if self.shifts.get(dim)), None)

    def obstacle(self, variable: xr.Variable) -> str | None:
        """Why a variable cannot be brought to the centres, if it cannot."""
        own = [dim for dim in variable.dims if dim in self.axes]
        if unknown := [dim for dim in own if self.shifts[dim] is None]:
            return (
                f"lies along {unknown[0]!r}, and nothing tells where that is among the cells. Give "
                f"that coordinate the attribute {SHIFT}, −0.5 or 0.5, and one point a cell."
            )
        if sum(bool(self.shifts[dim]) for dim in own) > 1:
            return "lies on the cells' corners. Interpolate it to their centres or their faces."
        return None

    def centred(self, data: xr.Dataset, layout: Layout, names: Collection[Hashable]) -> xr.Dataset:
        """Each of `names` as the mean of a cell's two faces, with no flow through a closed one.

        A face is closed where it is missing, or beside land. So is every face of a cell of land.
        """
        moved: dict[Hashable, xr.Variable] = {}
        seas: dict[frozenset[Hashable], xr.Variable] = {}
        for name, variable in data.data_vars.variables.items():
            dims = [d for d in variable.dims if d in self.axes or d in self.centres]
            if name not in names or len(dims) < 2 or self.obstacle(variable):
                continue
            if (dim := self.face_of(variable)) is None:
                moved[name] = self._renamed(variable, variable.dims)
                continue
            faces = fields_without_sentinels(xr.Dataset({name: variable}), dims)[name].variable
            faces = self._renamed(faces, set(faces.dims) - {dim})
            if SEA_MASK in data.variables:
                before, after = self._beside_faces(data[SEA_MASK].variable, dim, faces, layout)
                faces = faces.where((before > 0.5) & (after > 0.5))
            before, after = self._around_cells(faces, dim, layout)
            mean = (before.fillna(0) + after.fillna(0)) / 2
            mean.attrs = variable.attrs | {FRAME: "grid"}
            moved[name], key = mean, frozenset(mean.dims)
            seas[key] = seas.get(key, False) | before.notnull() | after.notnull()
        for name, variable in moved.items():
            if self.face_of(data[name].variable) is not None:
                moved[name] = variable.where(seas[frozenset(variable.dims)])
                moved[name].attrs = variable.attrs
        return data.drop_dims(set(self.axes) & set(data.dims)).assign(moved)

    def changed(self, old: xr.Variable, change: xr.Variable, layout: Layout) -> xr.Variable:
        """`old` plus a `change` at the centres, which is NaN on land. Closed faces get none."""
        dim = self.face_of(old)
        if dim is not None:
            axis, sides = self.axes[dim], self._beside_faces(change, dim, old, layout, vector=True)
            change = (sides[0] + sides[1]) / 2
            ends, cells = layout.grid.axes[axis].ends, self._cells_before(dim, old)
            size = layout.shape[-1 - axis]
            walled = (cells < 0) | ((cells + 1 >= size) & (ends[1] == "wall"))
            change = change.where(xr.Variable(dim, ~walled | (ends[0] != "wall")))
        own = {self.centres[self.axes[d]]: d for d in old.dims if d in self.axes and d != dim}
        change = xr.Variable([own.get(d, d) for d in change.dims], change.data)
        new = (old + change.fillna(0)).transpose(..., *old.dims)
        new.attrs = old.attrs
        return new

    def _renamed(self, variable: xr.Variable, dims: Iterable[Hashable]) -> xr.Variable:
        names = {dim: self.centres[self.axes[dim]] for dim in dims if dim in self.axes}
        return xr.Variable([names.get(d, d) for d in variable.dims], variable.data, variable.attrs)

    def _cells_before(self, dim: Hashable, faces: xr.Variable) -> np.ndarray:
        return np.arange(faces.sizes[dim]) - (self.shifts[dim] == -0.5)

    def _around_cells(self, faces: xr.Variable, dim: Hashable, layout: Layout) -> list[xr.Variable]:
        """The face before each cell and the one after. At an edge that lacks one, the other."""
        axis = self.axes[dim]
        before = np.arange(layout.shape[-1 - axis]) - (self.shifts[dim] == 0.5)
        sides = (_inside(before + side, faces.sizes[dim], layout, axis) for side in (0, 1))
        return [self._renamed(faces.isel({dim: index}), [dim]) for index in sides]

    def _beside_faces(
        self,
        cells: xr.Variable,
        dim: Hashable,
        faces: xr.Variable,
        layout: Layout,
        vector: bool = False,
    ) -> list[xr.Variable]:
        """The cell before each face and the one after. At an edge that lacks one, the other."""
        axis = self.axes[dim]
        centre = self.centres[axis]
        if axis == 1 and layout.grid.north_fold is not None:
            rows = cells.transpose(..., *layout.dims)
            beyond = layout.next_row(rows.values) * (-1 if vector else 1)
            cells = xr.Variable(rows.dims, np.concatenate([rows.values, beyond], -2))
        before, names = (
            self._cells_before(dim, faces),
            [dim if d == centre else d for d in cells.dims],
        )
        sides = (_inside(before + side, cells.sizes[centre], layout, axis) for side in (0, 1))
        return [xr.Variable(names, cells.isel({centre: index}).data) for index in sides]


def without_faces(data: xr.Dataset) -> xr.Dataset:
    """Only what lies at the centres of the cells, or nowhere."""
    staggering = Staggering.of(data)
    return data if staggering is None else data.drop_dims(list(staggering.axes))


def on_centres(
    data: xr.Dataset, names: Collection[Hashable] | None = None, layout: Layout | None = None
) -> xr.Dataset:
    """With velocities at the centres, and NaN where ROMS's mask says land.

    What cannot be brought there is refused if it is among `names`, and is otherwise dropped.
    """
    staggering, positions = Staggering.of(data), find_positions(data)
    if staggering is None and positions is None:
        return data
    for name in (name for name in names or () if name in data.data_vars):
        obstacle = staggering and staggering.obstacle(data[name].variable)
        if obstacle := obstacle or (positions and _lies_elsewhere(data, name, positions)):
            raise InputError(f"{name!r} {obstacle}")
    if staggering is not None:
        layout = layout or Layout.of(data.drop_dims(list(staggering.axes)), ndim=2)
        data = staggering.centred(data, layout, data.keys() if names is None else names)
    if positions is None or SEA_MASK not in data.variables:
        return data
    sea = data[SEA_MASK].variable > 0.5
    fields = {
        name: variable.where(sea)
        for name, variable in data.data_vars.variables.items()
        if set(sea.dims) <= set(variable.dims)
        and name != SEA_MASK
        and (names is None or name in names)
    }
    for name, field in fields.items():
        field.attrs = data[name].attrs
    return data.assign(fields)


def offsets_between(centres: np.ndarray, others: np.ndarray) -> tuple[float, float] | None:
    """How many cells along x and y one array of points lies past another: each 0 or ±½."""
    if centres.shape != others.shape:
        return None
    here = unit_vectors(*centres)
    way, found = unit_vectors(*others) - here, []
    for step in np.gradient(here, axis=(2, 1)):
        length = (step * step).sum(0)
        known = np.isfinite(way).all(0) & (length > 0)
        cells = np.median((way * step).sum(0)[known] / length[known]) if known.any() else np.inf
        if not min(abs(cells), abs(abs(cells) - 0.5)) < 0.1:
            return None
        found.append(round(2 * cells) / 2)
    return found[0], found[1]


def _lies_elsewhere(
    data: xr.Dataset, name: Hashable, positions: tuple[Hashable, Hashable]
) -> str | None:
    """As on a B grid, whose velocities share the dimensions of the centres but not their places."""
    variable = data[name].variable
    own = str((variable.encoding | variable.attrs).get("coordinates", "")).split()
    for lon, _ in position_pairs(data):
        if lon in own and positions[0] not in own and data[lon].dims == data[positions[0]].dims:
            return (
                f"lies at {lon!r}, and the cells' centres at {positions[0]!r}. Give it dimensions "
                f"of its own with the attribute {SHIFT}, or interpolate it to the centres."
            )
    return None


def _inside(index: np.ndarray, size: int, layout: Layout, axis: int) -> np.ndarray:
    """Indices past an end come round again, or else stay at that end."""
    if layout.grid.periodic[axis]:
        index = index + layout.grid.axes[axis].size * (1 * (index < 0) - (index >= size))
    return index.clip(0, size - 1)


def _has_face_name(dim: Hashable) -> bool:
    return bool(re.fullmatch(_FACE_NAMES, str(dim).lower()))


def _declared(data: xr.Dataset, axes: dict[Hashable, int]) -> dict[Hashable, float]:
    """The shifts that COMODO or SGRID attributes state. SGRID's dimensions are added to `axes`."""
    shifts = {
        d: float(data[d].attrs[SHIFT]) for d in axes if d in data.coords and SHIFT in data[d].attrs
    }
    topology = next(
        (v.attrs for v in data.variables.values() if v.attrs.get("cf_role") == "grid_topology"),
        None,
    )
    if topology is None:
        return shifts
    pattern = r"(\w+):\s*\w+\s*\(padding:\s*(\w+)\)"
    paddings = [padding for _, padding in re.findall(pattern, topology.get("face_dimensions", ""))]
    cell_like = {dim for text in topology.values() for dim, _ in re.findall(pattern, str(text))}
    try:
        named = sgrid.parse_axes(data)
        face_shifts = [_SGRID_SHIFTS[padding] for padding in paddings]
    except (KeyError, ValueError, AssertionError) as error:
        raise InputError(f"The SGRID attributes are incomplete ({error}). Correct them.") from error
    for axis, (letter, shift) in enumerate(zip("XY", face_shifts, strict=False)):
        for dim in named.get(letter, set()) & set(data.dims):
            axes[dim], shifts[dim] = axis, 0.0 if dim in cell_like else shift
    return shifts


def _shift(
    data: xr.Dataset, dim: Hashable, centre: Hashable, axis: int, declared: float | None
) -> float | None:
    extra = data.sizes[dim] - data.sizes[centre]
    if extra:
        return {-1: 0.5, 1: -0.5}.get(extra)
    if declared is not None:
        return declared if declared in (0, 0.5, -0.5) else None
    for lon, lat in position_pairs(data) if find_positions(data) else ():
        if dim in data[lon].dims and data[lon].ndim == 2:
            offsets = offsets_between(
                points_of(data), in_radians(data[lon].variable, data[lat].variable)
            )
            if offsets is not None:
                return offsets[axis]
    if re.fullmatch(_AFTER_NAMES, str(dim)):
        return 0.5 * _has_face_name(dim)
    if dim not in data.coords or centre not in data.coords:
        return None
    cells = np.median((data[dim].values - data[centre].values)[1:] / np.diff(data[centre].values))
    return next((shift for shift in (0.0, 0.5, -0.5) if abs(cells - shift) < 0.1), None)
