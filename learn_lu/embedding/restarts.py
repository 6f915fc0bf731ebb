"""A member's random numbers, memory and last error, in a netCDF file."""

import hashlib
import json
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from learn_lu.embedding.member import Member
from learn_lu.errors import InputError
from learn_lu.formats.stores import open_ours, stamp, write_netcdf


def save(member: Member, path: Path) -> None:
    if path.is_dir() or path.resolve() == member.path.resolve():
        raise InputError(f"{path} is a folder, or the noise itself. Give another file name.")
    arrays = {"generator": _generator(member).get_state()}
    arrays |= {} if member.memory is None else {"memory": member.memory}
    arrays |= {} if member.last_error is None else {"last_error": member.last_error}
    data = xr.Dataset(
        {
            name: ([f"{name}_axis{axis}" for axis in range(x.ndim)], x.numpy())
            for name, x in arrays.items()
        },
        attrs={"noise": _checksum(member.stored), "identity": json.dumps(member.identity)},
    )
    write_netcdf(data.assign_attrs(checksum=_checksum(data)), path)


def restore(member: Member, path: Path) -> None:
    """The member changes only if the file is whole, and its own."""
    data = open_ours(path)
    if data.attrs.pop("checksum", None) != _checksum(data):
        raise InputError(f"{path} is damaged, or was not written by learn_lu_save. Check the path.")
    if data.attrs["noise"] != _checksum(member.stored):
        raise InputError(
            f"{path} belongs to another noise than {member.path}. Create the noise from the file "
            "that the stopped run used."
        )
    saved = json.loads(data.attrs["identity"])
    for key, value in member.identity.items():
        if saved.get(key) != value:
            raise InputError(
                f"{path} was saved with {key} = {saved.get(key)}, but this noise has {value}. "
                "Create it with the arguments of the stopped run."
            )
    arrays = {name: torch.tensor(array.values) for name, array in data.items()}
    _generator(member).set_state(arrays["generator"])
    member.memory, member.last_error = arrays.get("memory"), arrays.get("last_error")


def _generator(member: Member) -> torch.Generator:
    (generator,) = member.draws.generators
    assert generator is not None
    return generator


def _checksum(data: xr.Dataset) -> str:
    """Of the contents and not of the file, so that a noise may be copied or saved again."""
    attrs = {key: str(value) for key, value in data.attrs.items() if key not in stamp()}
    digest = hashlib.sha256(json.dumps(attrs, sort_keys=True).encode())
    for name in sorted(data.variables, key=str):
        values = data[name].values
        digest.update(f"{name}{values.shape}".encode())
        numbers = values.dtype.kind in "fiub"
        digest.update(
            np.ascontiguousarray(values).data if numbers else str(values.tolist()).encode()
        )
    return digest.hexdigest()
