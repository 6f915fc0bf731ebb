"""Zips of netCDF or GRIB files, as the Climate Data Store sends them."""

import atexit
import shutil
import tempfile
import zipfile
from functools import cache
from pathlib import Path

from learn_lu.errors import InputError
from learn_lu.limits import format_bytes
from learn_lu.reading.sources import data_files


def unzip(path: Path) -> list[str]:
    """The data files inside, in a temporary folder that lasts as long as this process."""
    status = path.stat()
    return _unzip(path, status.st_size, status.st_mtime_ns)


@cache
def _unzip(path: Path, *_version: int) -> list[str]:
    scratch = Path(tempfile.mkdtemp(prefix="learn-lu-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    # Named after the zip, so that messages about a file say where it came from.
    folder = scratch / path.name
    folder.mkdir()
    with zipfile.ZipFile(path) as archive:
        needed, free = sum(m.file_size for m in archive.infolist()), shutil.disk_usage(folder).free
        if needed > free:
            raise InputError(
                f"{path} unpacks to {format_bytes(needed)}, but {scratch.parent} has room for "
                f"{format_bytes(free)}. Unpack it elsewhere, or set TMPDIR."
            )
        # This keeps every member inside the folder, whatever its name, and makes no links.
        archive.extractall(folder)
    found = [str(file) for file in data_files(folder)]
    if not found:
        raise InputError(
            f"{path} is a zip with no netCDF, GRIB or Zarr data. Check `source` (data.path)."
        )
    return found
