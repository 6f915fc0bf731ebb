"""What the public functions share: finding fields, their types, and the caller's batch."""

import datetime
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry.tensors import Schema, Tensors
from learn_lu.io.layout import Edges, Layout
from learn_lu.models.base import Model
from learn_lu.models.persistence import Persistence
from learn_lu.models.registry import make_model


def model_for(tensors: Tensors | None, model: Any) -> Model:
    """The model whose types and invariants apply."""
    if model is not None:
        return make_model(model, tensors)
    if tensors is None:
        raise InputError(
            "Say what kind of tensor each field is: pass `tensors`, as in {'h': 'density', "
            "'t': 'scalar'}, or a `model` such as 'thermal_shallow_water'."
        )
    return Persistence(tensors)


@dataclass(frozen=True)
class Fields:
    """The variables of a Dataset that a model names, on their grid."""

    data: xr.Dataset
    model: Model
    schema: Schema
    layout: Layout

    @staticmethod
    def of(
        data: xr.Dataset, model: Model, edges: Edges, ndim: int | None, *others: xr.Dataset
    ) -> "Fields":
        """Boundaries that `edges` leaves open come from the attributes of `others`, then `data`."""
        stored = next(
            (d.attrs["boundaries"] for d in (*others, data) if "boundaries" in d.attrs), None
        )
        layout = Layout.of(data.assign_attrs(boundaries=stored), edges, ndim)
        schema = model.schema(layout.grid)
        return Fields(data, model, schema, layout.with_land_of(select(data, schema.names)))

    @property
    def names(self) -> list[str]:
        return self.schema.names

    def batch(self, *others: xr.Dataset) -> dict[Hashable, int]:
        """The dimensions that are not space, with their sizes."""
        datasets = (*others, self.data[self.names])
        sizes = {
            d: n for data in datasets for v in data.data_vars.values() for d, n in v.sizes.items()
        }
        if 0 in sizes.values():
            raise InputError(f"The data are empty, with sizes {sizes}. Check your selection.")
        return {dim: size for dim, size in sizes.items() if dim not in self.layout.dims}

    def replaced(self, state: Tensor, batch: dict[Hashable, int]) -> xr.Dataset:
        """The caller's Dataset with new values. Its other variables, and land, stay as they are."""
        new, result = self.layout.dataset(state, self.names, batch), self.data.copy()
        for name in self.names:
            old = self.data[name].variable
            values = (
                new[name].variable.transpose(..., *old.dims).astype(precision(self.data[[name]]))
            )
            if self.layout.grid.has_land:
                values = values.fillna(old.compute())
            result[name] = xr.Variable(values.dims, values.data, old.attrs)
        return result


def select(data: xr.Dataset, names: Sequence[str], label: str = "The data") -> xr.Dataset:
    if missing := [name for name in names if name not in data.data_vars]:
        raise InputError(
            f"{label} have no variable {missing[0]!r}; they hold {list(data.data_vars)}. "
            "Rename it, or change `tensors`."
        )
    return data[list(names)]


def precision(*datasets: xr.Dataset) -> type:
    """float32 if every variable is, and otherwise float64."""
    dtypes = [array.dtype for data in datasets for array in data.data_vars.values()]
    if odd := [dtype for dtype in dtypes if dtype.kind not in "fiub"]:
        raise InputError(f"Fields must hold real numbers, but one holds {odd[0]}.")
    return np.float32 if all(d.kind == "f" and d.itemsize <= 4 for d in dtypes) else np.float64


def align(first: xr.Dataset, second: xr.Dataset, space: Sequence[Hashable], what: str) -> None:
    """Refuse two Datasets whose shared dimensions, other than `space`, carry different labels."""
    for dim in (set(first.dims) & set(second.dims)) - set(space):
        labelled = dim in first.coords and dim in second.coords
        same = not labelled or np.array_equal(first[dim].values, second[dim].values)
        if first.sizes[dim] != second.sizes[dim] or not same:
            raise InputError(
                f"{what} differ along {dim!r}, with {first.sizes[dim]} and {second.sizes[dim]} "
                "entries. Give them the same labels; a forecast's time is the time it is valid."
            )


def duration(value: Any, name: str, *, zero: bool = False) -> float:
    """A positive length of time as a number. A timedelta counts in seconds."""
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    elif isinstance(value, np.timedelta64):
        value = value / np.timedelta64(1, "s")
    real = isinstance(value, int | float | np.integer | np.floating)
    if not real or not (0 < value < math.inf or (zero and value == 0)):
        raise InputError(f"`{name}` must be a positive number or a timedelta, got {value!r}.")
    return float(value)


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"`{name}` must be a whole number from {least} up, got {value!r}.")
    return int(value)


def seed_from(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**63)) if seed is None else count(seed, "seed", 0)
