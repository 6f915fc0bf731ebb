"""Detect truncated classic netCDF files, whose missing bytes the netCDF library reads as zeros."""

import math
from pathlib import Path
from typing import BinaryIO

from learn_lu.errors import InputError

_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_complete(path: Path) -> None:
    """Raise InputError if the file is shorter than its header says."""
    remedy = "Download or copy it again, or change `source` (data.path)."
    with path.open("rb") as file:
        try:
            needed = _Header(file).end_of_data()
        except (EOFError, LookupError, OverflowError, OSError, ValueError) as error:
            raise InputError(f"{path} is truncated or damaged in its header. {remedy}") from error
    size = path.stat().st_size
    if size < needed:
        raise InputError(f"{path} is truncated: it has {size} of {needed} bytes. {remedy}")


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """A walk through the header of the CDF-1, CDF-2 and CDF-5 formats."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = file.read(4)[3]
        self._count_size = 8 if version == 5 else 4
        self._offset_size = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        lengths = []
        for _ in self._items():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()

        fixed: list[tuple[int, int]] = []
        growing: list[tuple[int, int]] = []
        for _ in self._items():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_SIZES[self._integer(4)] * math.prod(n for n in shape if n)
            self._count()  # The stored size, which overflows for large variables.
            (growing if 0 in shape else fixed).append((self._integer(self._offset_size), size))

        ends = [begin + size for begin, size in fixed]
        streaming = records == 256**self._count_size - 1
        if records and growing and not streaming:
            # The format pads records only when they hold several variables.
            stride = sum(_padded(size) for _, size in growing) if growing[1:] else growing[0][1]
            ends += [begin + (records - 1) * stride + size for begin, size in growing]
        return max(ends, default=0)

    def _integer(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        return self._integer(self._count_size)

    def _items(self) -> range:
        self._integer(4)  # The tag of the list.
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._file.seek(_padded(size), 1)

    def _skip_attributes(self) -> None:
        for _ in self._items():
            self._skip(self._count())
            self._skip(_TYPE_SIZES[self._integer(4)] * self._count())
