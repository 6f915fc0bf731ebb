"""The caller's Dataset as tensors on a grid, and new values back in its place."""

import logging
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.formats.maps_file import in_length_units
from learn_lu.formats.noise_channels import levels_of
from learn_lu.formats.pairs_file import state_size
from learn_lu.geometry.tensors import Schema
from learn_lu.limits import require_memory
from learn_lu.models.base import Model
from learn_lu.models.persistence import Persistence
from learn_lu.reading.axes import role_of
from learn_lu.reading.converting import in_units_of
from learn_lu.reading.edges import COMPONENTS, Edges
from learn_lu.reading.faces import Staggering, on_centres, without_faces
from learn_lu.reading.layout import Layout
from learn_lu.reading.opening import open_any
from learn_lu.reading.sentinels import fields_without_sentinels
from learn_lu.reading.sources import Source
from learn_lu.reading.vectors import with_stated_frames
from learn_lu.reading.vertical import Vertical, with_thickness
from learn_lu.steps.applying import with_land_of_noise

log = logging.getLogger(__name__)
# The dimensions that are not space, with their sizes. Tensors hold them as one flat axis.
Batch = dict[Hashable, int]


@dataclass(frozen=True)
class Fields:
    """The variables of a Dataset that a model names, on their grid."""

    data: xr.Dataset
    #: Those variables alone, at the centres of the cells and with NaN for whatever is missing.
    named: xr.Dataset
    model: Model
    schema: Schema
    layout: Layout

    @staticmethod
    def of(
        data: xr.Dataset,
        model: Model,
        edges: Edges,
        ndim: int | None,
        *others: xr.Dataset,
        levels: Vertical | None = None,
    ) -> "Fields":
        """Boundaries that `edges` does not name come from `others`, or else from `data`.

        A noise's `levels` give their order and their surface, which `data` may not state.
        """
        stored = (d.attrs["boundaries"] for d in (*others, data) if "boundaries" in d.attrs)
        centres = without_faces(data).assign_attrs(boundaries=next(stored, None))
        layout = Layout.of(centres, edges, ndim)
        schema = model.schema(layout.grid)
        named = with_stated_frames(select(data, schema.names, layout=layout), schema)
        named = fields_without_sentinels(named, layout.dims)
        layout = layout.with_levels(with_thickness(named, [data]), schema.names)
        layout = layout.with_order_of(levels)
        layout = layout.with_vectors(schema, {name: named[name].attrs for name in schema.names})
        return Fields(data, named, model, schema, layout.with_land_of(named))

    @staticmethod
    def for_noise(data: xr.Dataset, model: Model, edges: Edges, noise: xr.Dataset) -> "Fields":
        given = Fields.of(
            data, model, edges, noise.sizes["component"], noise, levels=levels_of(noise)
        )
        return replace(given, layout=with_land_of_noise(given.layout, noise))

    @staticmethod
    def of_maps(maps: Source, edges: Edges) -> "Fields":
        """The displacements themselves as fields."""
        data = displacements(maps)
        layout = Layout.of(data, edges, len(data.data_vars))
        layout = layout.with_levels(data, layout.displacement_names)
        data = in_length_units(data, layout)
        scalars = Persistence(dict.fromkeys(map(str, data.data_vars), "scalar"))
        return Fields(data, data, scalars, scalars.schema(layout.grid), layout.with_land_of(data))

    @property
    def names(self) -> list[str]:
        return self.schema.names

    @property
    def attributes(self) -> dict[str, dict[str, Any]]:
        """Each field's, in the order of the channels."""
        return {name: self.named[name].attrs for name in self.names}

    def batch(self, *others: xr.Dataset) -> Batch:
        """The batch of these fields, spread over that of `others`."""
        arrays = (array for data in (*others, self.named) for array in data.data_vars.values())
        sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
        return {dim: size for dim, size in sizes.items() if dim not in self.layout.sizes}

    def nbytes(self, dtype: Any) -> int:
        """The size of one state."""
        return state_size(self.layout, self.names) * np.dtype(dtype).itemsize

    def read(self, batch: Batch, dtype: Any, *, copies: int = 4, gaps: bool = True) -> Tensor:
        """(batch, channel, *space), if memory can hold the `copies` that the work will make.

        Any `gaps` are filled, or else refused.
        """
        states = math.prod(batch.values())
        require_memory(
            copies * states * self.nbytes(dtype),
            f"{states:,} states, over {batch},",
            "Work on a part of them at a time.",
        )
        state = self.layout.read(self.named, self.names, batch, dtype, gaps=gaps)
        if lost := int(state.isnan().sum()):
            log.warning("%d values off the land are missing, and are filled in for the work.", lost)
        return self.layout.filled(state)

    def beside(
        self, other: xr.Dataset, mine: str, theirs: str, *, difference: bool = False
    ) -> xr.Dataset:
        """`other`, which must be on the same grid, with these fields' units, axes and order."""
        other = in_units_of(other, self.named, theirs, mine, difference=difference)
        layout, own = self.layout, Layout.of(other, ndim=len(self.layout.dims))
        layout.require_same(own, mine, theirs)
        other = other.drop_vars([n for n, c in other.coords.items() if set(c.dims) & set(own.dims)])
        for dim, stored, wanted in zip(own.dims, own.orderings, layout.orderings, strict=True):
            # A row past a northern fold is never read.
            index = stored.inward.take(wanted.outward, mode="clip")
            if not np.array_equal(index, range(other.sizes[dim])):
                other = other.isel({dim: index})
        renamed = {old: new for old, new in zip(own.dims, layout.dims, strict=True) if old != new}
        other = other.rename_dims(renamed)
        if (ours := layout.vertical) and (levels := Vertical.of(other, other.data_vars)):
            rows = levels.positions(ours, theirs, mine).clip(min=0)
            labels = [name for name, c in other.coords.items() if levels.dim in c.dims]
            other = other.drop_vars(labels).isel({levels.dim: rows})
            other = other if levels.dim == ours.dim else other.rename_dims({levels.dim: ours.dim})
        require_aligned(self.named, other, f"{mine.capitalize()} and {theirs}")
        return other

    def read_beside(
        self, other: Source, argument: str, batch: Batch, dtype: Any, *, difference: bool = False
    ) -> Tensor:
        """The same fields from the `argument` of that name, spread over this `batch`.

        Gaps are filled, or are 0 in a `difference` of fields such as an error.
        """
        label = f"`{argument}`"
        named = select(open_any(other), self.names, f"The fields of {label}")
        named = without_single(
            self.beside(named, "the fields", label, difference=difference), list(batch)
        )
        if extra := [dim for dim in named.dims if dim not in (*batch, *self.layout.sizes)]:
            raise InputError(
                f"{label} varies over {extra}, but the fields do not. Select one entry, or give "
                "the fields that dimension too."
            )
        levels = set(self.layout.sizes) - set(self.layout.dims)
        for name in self.names:
            if levels & set(named[name].dims) != levels & set(self.named[name].dims):
                raise InputError(
                    f"{name!r} has levels in only one of {label} and the fields. Give both the "
                    "same levels."
                )
        values = self.layout.read(named, self.names, batch, dtype, gaps=True)
        return values.nan_to_num() if difference else self.layout.filled(values)

    def dataset(self, state: Tensor, batch: Batch) -> xr.Dataset:
        """The fields of `state` alone, each with the precision and attributes that it came with."""
        if not state.isfinite().all():
            raise InputError(
                "The moved fields are not finite. A model that moves its conserved variables needs "
                "a valid state: thermal shallow water, for one, needs h > 0. Check the fields."
            )
        result = self.layout.dataset(state, self.names, batch)
        for name in self.names:
            values = result[name].astype(precision(self.data[[name]]), copy=False)
            result[name] = values.assign_attrs(self.named[name].attrs)
        return result

    def on_faces(
        self, new: xr.Dataset, renamed: Mapping[Hashable, Hashable] | None = None
    ) -> dict[str, xr.Variable]:
        """The fields that the caller has off the centres, with the change that `new` makes to them.

        In `new`, some of the other dimensions may be `renamed`.
        """
        if (staggering := Staggering.of(self.data)) is None:
            return {}
        fields, names = {}, renamed or {}
        for name in self.names:
            old, centred = (
                xr.Variable([names.get(d, d) for d in x.dims], x.values, x.attrs)
                for x in (self.data[name], self.named[name])
            )
            if set(old.dims) & set(staggering.axes):
                change = new[name].variable - centred
                moved = staggering.changed(old, change, self.layout)
                fields[name] = moved.astype(new[name].dtype)
        return fields

    def replaced(self, state: Tensor, batch: Batch) -> xr.Dataset:
        """The caller's Dataset with new values. Its other variables, land and gaps stay."""
        new, result = self.dataset(state, batch), self.data.copy()
        on_faces = self.on_faces(new)
        result.update(on_faces)
        # A surface field does not gain the only level of the others.
        only = [d for d, n in self.named.sizes.items() if n == 1 and role_of(self.named, d) == "z"]
        for name in (name for name in self.names if name not in on_faces):
            old = self.data[name].variable
            values = new[name].variable.squeeze([d for d in only if d not in old.dims])
            values = values.transpose(..., *old.dims)
            if (missing := self.named[name].variable.isnull().compute()).any():
                values = values.where(~missing).transpose(*values.dims)
            result[name] = values.fillna(old.compute()) if values.isnull().any() else values
        return result


def displacements(maps: Source) -> xr.Dataset:
    """`dx`, and `dy` and `dz` as far as the maps have them."""
    data = open_any(maps)
    names = [f"d{letter}" for letter in COMPONENTS]
    while len(names) > 1 and names[-1] not in data.data_vars:
        names.pop()
    if missing := [name for name in names if name not in data.data_vars]:
        raise InputError(
            f"The maps have no {missing[0]!r}; they hold {list(data.data_vars)}. Give the "
            "displacements as dx, dy (and dz), as estimate_maps does."
        )
    return data[names]


def select(
    data: xr.Dataset, names: Sequence[str], label: str = "The data", layout: Layout | None = None
) -> xr.Dataset:
    """These variables, at the centres of the cells."""
    if missing := [name for name in names if name not in data.data_vars]:
        raise InputError(
            f"{label} have no variable {missing[0]!r}; they hold {list(data.data_vars)}. "
            "Rename it, or change `tensors`."
        )
    chosen = on_centres(data, names, layout)[list(names)]
    if 0 in chosen.sizes.values():
        raise InputError(f"{label} are empty, with sizes {dict(chosen.sizes)}. Select more.")
    return chosen


def without_single(data: xr.Dataset, keep: Sequence[Hashable]) -> xr.Dataset:
    """Squeeze out the dimensions of one entry, such as a file's only level, but for `keep`."""
    return data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in keep])


def precision(*datasets: xr.Dataset) -> type:
    """float32 if every variable is, and otherwise float64."""
    dtypes = [array.dtype for data in datasets for array in data.data_vars.values()]
    if odd := [dtype for dtype in dtypes if dtype.kind not in "fiub"]:
        raise InputError(f"Fields must hold real numbers, but one holds {odd[0]}.")
    return np.float32 if all(d.kind == "f" and d.itemsize <= 4 for d in dtypes) else np.float64


def require_aligned(first: xr.Dataset, second: xr.Dataset, what: str) -> None:
    """Refuse two Datasets whose shared dimensions carry different labels."""
    for dim in set(first.dims) & set(second.dims):
        labelled = dim in first.coords and dim in second.coords
        same = not labelled or np.array_equal(first[dim].values, second[dim].values)
        if first.sizes[dim] != second.sizes[dim] or not same:
            raise InputError(
                f"{what} differ along {dim!r}, with {first.sizes[dim]} and {second.sizes[dim]} "
                "entries. Give them the same labels; a forecast's time is the time it is valid."
            )
