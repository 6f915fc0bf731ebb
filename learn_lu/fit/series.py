"""Time series of fields that need not fit in memory."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from learn_lu.kernels.devices import upload

# Values in one chunk: few enough to stay in cache, and enough to hide Python's overhead.
CHUNK_VALUES = 2**19
_MOST_BYTES_IN_MEMORY = 2**26
# Statistics of a larger grid than this are taken from fewer of its states.
_AMPLE_CELLS = 2**16
Rows = Sequence[int] | np.ndarray


@dataclass(frozen=True)
class Series:
    """Samples (channel, *space), read a few at a time."""

    read: Callable[[np.ndarray], Tensor]
    #: Whether each sample comes one interval after the one before it.
    follows: np.ndarray
    #: Each sample's time of day in seconds, where times are dates.
    clock: np.ndarray | None = None
    #: The most values that reading one sample passes through, where `map` has made it smaller.
    footprint: int = 0

    @staticmethod
    def of(values: Tensor, follows: np.ndarray | None = None) -> "Series":
        follows = np.arange(len(values)) > 0 if follows is None else follows
        return Series(lambda rows: _taken(values, rows), follows)

    def __len__(self) -> int:
        return len(self.follows)

    def __getitem__(self, rows: Rows) -> Tensor:
        return self.read(np.asarray(rows, dtype=np.int64))

    def chunks(self) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Every sample in order, with its row."""
        size = max(1, CHUNK_VALUES // self._values_read())
        for first in range(0, len(self), size):
            rows = np.arange(first, min(first + size, len(self)))
            yield rows, self[rows]

    def clock_at(self, rows: Rows, like: Tensor) -> Tensor | None:
        return None if self.clock is None else upload(self.clock[np.asarray(rows)], like)

    def part(self, first: int, stop: int) -> "Series":
        follows = self.follows[first:stop] & (np.arange(stop - first) > 0)
        clock = None if self.clock is None else self.clock[first:stop]
        return Series(lambda rows: self.read(rows + first), follows, clock, self.footprint)

    def without(self, first: int, stop: int) -> "Series":
        """All but that `part`."""
        rows = np.r_[:first, stop : len(self)]
        follows = self.follows[rows] & (rows != stop)
        clock = None if self.clock is None else self.clock[rows]
        return Series(lambda some: self.read(rows[some]), follows, clock, self.footprint)

    def then(self, later: "Series") -> "Series":
        """This series and then a `later` one, which does not follow it."""

        def read(rows: np.ndarray) -> Tensor:
            first = rows < len(self)
            if first.all() or not first.any():
                return self[rows] if first.all() else later[rows - len(self)]
            values = torch.cat([self[rows[first]], later[rows[~first] - len(self)]])
            return _taken(values, np.argsort(np.argsort(~first, kind="stable")))

        follows = np.concatenate([self.follows, [False], later.follows[1:]])
        timed = self.clock is not None and later.clock is not None
        clock = np.concatenate([self.clock, later.clock]) if timed else None
        return Series(read, follows, clock, self.footprint)

    def map(self, function: Callable[[np.ndarray, Tensor], Tensor]) -> "Series":
        """The series of function(rows, samples), computed when read."""
        return replace(
            self, read=lambda rows: function(rows, self.read(rows)), footprint=self._values_read()
        )

    def mean(self) -> Tensor:
        return total(chunk.double().sum(0) for _, chunk in self.chunks()) / len(self)

    def stored(self) -> "Series":
        """Read everything once, and keep it in memory if it is small and on disk otherwise."""
        like = self[[0]]
        if len(self) * like.nbytes <= _MOST_BYTES_IN_MEMORY:
            values = torch.cat([chunk for _, chunk in self.chunks()])
            return replace(self, read=Series.of(values).read)
        scratch = tempfile.TemporaryFile()  # noqa: SIM115 (it closes when the series is dropped)
        for _, chunk in self.chunks():
            scratch.write(chunk.cpu().contiguous().numpy().data)
        scratch.flush()

        def read(rows: np.ndarray) -> Tensor:
            out = torch.empty(len(rows), *like.shape[1:], dtype=like.dtype)
            for sample, row in zip(out.numpy(), rows, strict=True):
                os.preadv(scratch.fileno(), [sample.data], int(row) * like.nbytes)
            return upload(out, like)

        return replace(self, read=read)

    def lagged_moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """At each point: the mean of x², and over consecutive samples of x x′ and (x² + x′²)/2."""
        squares, products, both = (torch.zeros_like(self[[0]][0]).double() for _ in range(3))
        last = squares[None].clone()
        for rows, chunk in self.chunks():
            now = chunk.double()
            linked = torch.as_tensor(self.follows[rows], device=now.device)
            earlier, later = torch.cat([last, now[:-1]])[linked], now[linked]
            squares += now.square().sum(0)
            products += (earlier * later).sum(0)
            both += (earlier.square() + later.square()).sum(0) / 2
            last = now[-1:]
        links = max(int(self.follows.sum()), 1)
        return squares / len(self), products / links, both / links

    def starts(self, length: int) -> np.ndarray:
        """The rows from which `length` samples follow one another."""
        return unbroken_starts(self.follows, length)

    def _values_read(self) -> int:
        return max(self.footprint, self[[0]].numel())


def _taken(values: Tensor, rows: np.ndarray) -> Tensor:
    if values.is_cpu or not len(rows):
        return values[torch.as_tensor(rows)]
    # Sending the rows to a GPU as an index would make the host wait.
    return torch.stack([values[row] for row in rows.tolist()])


def unbroken_starts(follows: np.ndarray, length: int) -> np.ndarray:
    breaks = np.cumsum(~follows)
    count = max(len(follows) - length + 1, 0)
    return np.flatnonzero(breaks[:count] == breaks[length - 1 :][:count])


def evenly(rows: np.ndarray, most: int | None) -> np.ndarray:
    """At most `most` of `rows`, spread over all of them."""
    if most is None or len(rows) <= most:
        return rows
    return rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]


def sample_rows(count: int, most: int, cells: int) -> np.ndarray:
    """`most` of `count` rows, or fewer where each has so many `cells` that fewer will do."""
    return evenly(np.arange(count), min(most, max(4, most * _AMPLE_CELLS // cells)))


def total(terms: Iterable[Tensor]) -> Tensor:
    rest = iter(terms)
    return sum(rest, next(rest))
