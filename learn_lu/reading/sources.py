"""From paths, globs, folders and URLs to a list of data files."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import xarray as xr

from learn_lu.errors import InputError

Location = str | os.PathLike[str]
Source = Location | xr.Dataset | xr.DataArray | Sequence[Location | xr.Dataset | xr.DataArray]
Format = Literal["netCDF3", "netCDF4", "GRIB", "Zarr", "zip"]

_SIGNATURES: dict[Format, tuple[bytes, ...]] = {
    "netCDF3": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "netCDF4": (b"\x89HDF",),
    "GRIB": (b"GRIB",),
}
_GRIB_SUFFIXES = {".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"}
_DATA_SUFFIXES = {".nc", ".nc3", ".nc4", ".cdf", ".netcdf", *_GRIB_SUFFIXES}
_ZIP = b"PK\x03\x04"
_ARCHIVES = {b"\x1f\x8b": "gzip", b"BZh": "bzip2"}


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+://", location) is not None


def expand(source: Source) -> list[str | xr.Dataset | xr.DataArray]:
    """Every file, store or object that `source` names, each once."""
    many = isinstance(source, Sequence) and not isinstance(source, str | bytes)
    found: dict[str | int, str | xr.Dataset | xr.DataArray] = {}
    for item in source if many else [source]:  # type: ignore[union-attr]
        if isinstance(item, xr.Dataset | xr.DataArray):
            found[id(item)] = item
        elif isinstance(item, str | os.PathLike) and str(item):
            found.update({location: location for location in _locations(os.fspath(item))})
        else:
            raise InputError(
                "The data must be a path, glob, folder, URL or xarray object, or a list of those, "
                f"not {item!r:.60}. Set `source` (data.path), in quotes if it looks like a number."
            )
    if not found:
        raise InputError("The list of files is empty. Set `source` (data.path).")
    return list(found.values())


def format_of(location: str) -> Format:
    """The format by content, since names such as `download.nc` often mislead."""
    path = Path(location)
    if is_url(location) or path.is_dir():
        return "Zarr"
    with path.open("rb") as file:
        head = file.read(1024)
    for name, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return name
    if head.startswith(_ZIP):
        return "zip"
    # Bulletins put a line of text before the first message.
    if path.suffix.lower() in _GRIB_SUFFIXES and b"GRIB" in head:
        return "GRIB"
    if not head:
        raise InputError(f"{path} is empty. Download it again, or change `source` (data.path).")
    for signature, archive in _ARCHIVES.items():
        if head.startswith(signature):
            raise InputError(
                f"{path} is a {archive} archive. Unpack it, and give the files inside as `source` "
                "(data.path)."
            )
    raise InputError(
        f"{path} is not netCDF, GRIB or Zarr: it starts with {head[:40]!r}. "
        "If it is a failed download, fetch it again; otherwise convert it to netCDF, or change "
        "`source` (data.path)."
    )


def _locations(text: str) -> list[str]:
    if is_url(text):
        return [text]
    try:
        path = Path(text).expanduser()
        if path.exists():
            matches = [path]
        else:
            # Path.glob takes no absolute patterns.
            matches = sorted(map(Path, glob.glob(_pattern(path), recursive=True)))  # noqa: PTH207
        if not matches:
            raise InputError(
                f"No file matches {text} (looked from {Path.cwd()}). Check `source` (data.path)."
            )
        if matches == [path] and not path.is_dir():
            return [str(path.absolute())]
        found = [str(file.absolute()) for match in matches for file in data_files(match)]
        # Beside other data, a zip is most likely what those were unpacked from.
        zips = (z for m in matches for z in (sorted(m.glob("*.zip")) if m.is_dir() else [m]))
        found = found or [str(file.absolute()) for file in zips if file.suffix == ".zip"]
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot read {text}: {error}. Check `source` (data.path).") from error
    if not found:
        raise InputError(f"{text} holds no netCDF, GRIB or Zarr data. Check `source` (data.path).")
    return found


def _pattern(path: Path) -> str:
    """Brackets in the name of a folder that exists are no wildcards."""
    folder = next((parent for parent in path.parents if parent.is_dir()), Path())
    return str(Path(glob.escape(str(folder))) / path.relative_to(folder))


def data_files(path: Path) -> Iterator[Path]:
    """The data at or below `path`, passing over licences, checksums and hidden files."""
    if path.is_dir():
        if any((path / marker).exists() for marker in ("zarr.json", ".zgroup", ".zarray")):
            yield path
            return
        for child in sorted(path.iterdir()):
            if not child.name.startswith("."):
                yield from data_files(child)
    elif path.suffix.lower() in _DATA_SUFFIXES:
        # Even a broken one, which must be reported rather than become a gap.
        yield path
    elif path.is_file():
        with path.open("rb") as file:
            head = file.read(8)
        if any(head.startswith(signatures) for signatures in _SIGNATURES.values()):
            yield path
