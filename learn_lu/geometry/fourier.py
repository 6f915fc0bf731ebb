"""Fourier modes on a box. A wall is a mirror, and an open edge a window on a larger box.

Past a northern fold the box goes on as its own image, turned half round. Where cells vary, the
waves are even in cells, and their wavenumbers are those in a typical cell.
"""

import math
from functools import cached_property

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from learn_lu.geometry.axis import Axis
from learn_lu.geometry.basis import Basis
from learn_lu.geometry.grid import Grid
from learn_lu.kernels import gpu


class Fourier(Basis):
    """Coefficients are the real and imaginary parts of an FFT over the extended periodic box."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._sizes = [_period(axis) for axis in reversed(grid.axes)]
        turns = [*map(np.fft.fftfreq, self._sizes[:-1]), np.fft.rfftfreq(self._sizes[-1])]
        angles = 2 * np.pi * np.stack(np.meshgrid(*turns, indexing="ij")[::-1])
        spacings = np.reshape(grid.spacings, (-1, *[1] * grid.ndim))
        seen = (8 * np.sin(angles) - np.sin(2 * angles)).round(12) / 6 / spacings
        self.shape = (*angles.shape[1:], 2)
        self.wavenumber = self._doubled(np.linalg.norm(angles / spacings, axis=0))
        self.resolved = self._doubled(np.linalg.norm(seen, axis=0))
        # A real FFT counts each wave twice, except in its first and last columns.
        single = np.isin(turns[-1], (0, 0.5))
        self.height = math.sqrt(grid.mask.sum())
        # These tables also make the transforms orthonormal, which saves a pass over the fields.
        cells = self.height / math.sqrt(math.prod(self._sizes))
        to_field = np.where(single, 1, math.sqrt(0.5)) * cells
        #: From coefficients to what the inverse FFT takes.
        self.factors = self._doubled(np.broadcast_to(to_field, self.shape[:-1]))
        self._to_waves = self._doubled(np.where(single, 1, math.sqrt(2)) * cells)
        self._frame = self._doubled(_frame(seen))
        self._single = single

    def synthesise(self, coefficients: Tensor, gains: Tensor | None = None) -> Tensor:
        return self._restrict(self._inverse(coefficients, gains, None), None)

    def analyse(self, fields: Tensor) -> Tensor:
        return self._forward(self._embed(fields * self.grid.weights, None)) * self._to_waves

    def synthesise_vector(self, coefficients: Tensor, gains: Tensor | None = None) -> Tensor:
        return self._restrict(self._inverse(coefficients, gains, self.vector_factors), self._signs)

    def analyse_vector(self, vectors: Tensor) -> Tensor:
        mix = self.grid.cached("from vector", lambda: self._frame * self._to_waves)
        return _mix(mix, self._forward(self._embed(vectors * self.grid.weights, self._signs)))

    def filtered(self, *terms: tuple[Tensor, Tensor]) -> Tensor:
        if not self.grid.is_plain_box:
            return super().filtered(*terms)
        # All cells weigh alike, so every factor joins the gains, and the waves are read only once.
        cells, pairs = self.grid.mask.size, None
        scale = self.grid.cached("there and back", lambda: self._to_waves * self.factors / cells)
        for fields, gains in terms:
            waves = self._forward(self._embed(fields, None))
            pairs = (
                waves * (gains * scale) if pairs is None else pairs.addcmul(waves, gains * scale)
            )
        assert pairs is not None
        return self._restrict(self._fields(pairs), None)

    @property
    def vector_factors(self) -> Tensor:
        """(axis, part, *shape): `factors` for vectors, which mix their parts."""
        return self.grid.cached("to vector", lambda: self._frame * self.factors)

    @property
    def _signs(self) -> Tensor:
        """[p, q]: the sign of component q in the mirror across axis p."""
        grid = self.grid
        return grid.cached("mirror", lambda: grid.broadcast(grid.table(1 - 2 * np.eye(grid.ndim))))

    def _doubled(self, values: np.ndarray) -> Tensor:
        return self.grid.table(np.stack([values, values], -1))

    def _spectrum(self, pairs: Tensor, gains: Tensor | None, mix: Tensor | None) -> Tensor:
        if mix is None:
            return pairs * (self.factors if gains is None else gains * self.factors)
        return _mix(mix if gains is None else mix * gains, pairs)

    @cached_property
    def _conjugates(self) -> tuple[Tensor, Tensor]:
        """The coefficient that each must equal in the transform of a real field, and its sign."""
        own = np.arange(math.prod(self.shape)).reshape(self.shape)
        others = tuple(range(self.grid.ndim - 1))
        opposite = np.roll(np.flip(own, others), 1, others) if others else own
        single = self._single[:, None]
        partners = torch.tensor(np.where(single, opposite, own).ravel(), device=self.grid.device)
        return partners, self.grid.table(np.broadcast_to(np.where(single, [1, -1], 1), self.shape))

    def _of_real_field(self, pairs: Tensor) -> Tensor:
        """Less the part that a CPU's inverse FFT ignores, and that leaves cuFFT's undefined."""
        partners, signs = self._conjugates
        opposite = pairs.flatten(-len(self.shape)).index_select(-1, partners).view(pairs.shape)
        return torch.addcmul(pairs, signs, opposite) / 2

    def _inverse(self, pairs: Tensor, gains: Tensor | None, mix: Tensor | None) -> Tensor:
        """The fields of coefficients, which are vectors' if there is a `mix` of their parts."""
        matrix = self.factors[None, None] if mix is None else mix
        rows = (len(matrix), *self.shape) if mix is not None else self.shape
        rows = rows if gains is None else gains.shape
        if gpu.serves(pairs, matrix) and pairs.shape[-len(rows) :] == rows:
            if gains is None:
                gains = self.grid.cached(("ones", rows), lambda: matrix.new_ones(rows))
            pairs = gpu.run(
                "waves",
                lambda x, by: self._of_real_field(self._spectrum(x, by, mix)),
                (pairs, gains),
                matrix,
                *self._conjugates,
            )
        else:
            pairs = self._spectrum(pairs, gains, mix)
            pairs = pairs if pairs.is_cpu else self._of_real_field(pairs)
        return self._fields(pairs)

    def _fields(self, pairs: Tensor) -> Tensor:
        waves = torch.view_as_complex(pairs.contiguous())
        return torch.fft.irfftn(waves, self._sizes, self.grid.dims, norm="forward")

    def _forward(self, fields: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.rfftn(fields, self._sizes, self.grid.dims))

    def _restrict(self, fields: Tensor, signs: Tensor | None) -> Tensor:
        for p, axis in enumerate(self.grid.axes):
            if _mirrored(axis):
                inside, image = fields.chunk(2, -1 - p)
                image = image.flip(-1 - p) * (1 if signs is None else signs[p])
                fields = (inside + image) / math.sqrt(2)
            elif axis.ends[1] == "fold":
                fields = _folded(fields, self.grid, 1 if signs is None else -1)
            elif not axis.periodic:
                fields = fields.narrow(-1 - p, 0, axis.size)
        return fields * self.grid.wet if self.grid.has_land else fields

    def _embed(self, fields: Tensor, signs: Tensor | None) -> Tensor:
        """The adjoint of `_restrict`; the FFT itself pads open axes with zeros."""
        for p, axis in enumerate(self.grid.axes):
            if _mirrored(axis):
                image = fields.flip(-1 - p) * (1 if signs is None else signs[p])
                fields = torch.cat([fields, image], -1 - p) / math.sqrt(2)
            elif axis.ends[1] == "fold":
                fields = _unfolded(fields, self.grid, 1 if signs is None else -1)
        return fields


def _folded(fields: Tensor, grid: Grid, sign: int) -> Tensor:
    """The grid's rows of a box, plus their image from past the northern fold."""
    fold, rows = grid.north_fold, grid.shape[0]
    assert fold is not None
    image = fold.opposite(fields.narrow(-2, rows - fold.through_centres, rows).flip(-2))
    return (fields[..., :rows, :] + sign * image) / math.sqrt(2)


def _unfolded(fields: Tensor, grid: Grid, sign: int) -> Tensor:
    """The adjoint of `_folded`."""
    fold = grid.north_fold
    assert fold is not None
    added, image = grid.shape[0] - fold.through_centres, fold.opposite(fields.flip(-2))
    both = functional.pad(fields, (0, 0, 0, added)) + sign * functional.pad(image, (0, 0, added, 0))
    return both / math.sqrt(2)


def _mirrored(axis: Axis) -> bool:
    return axis.ends == ("wall", "wall")


def _period(axis: Axis) -> int:
    if axis.periodic:
        return axis.size
    if axis.ends[1] == "fold":
        return next_fast_len(round(2.2 * axis.size), real=True)
    return 2 * axis.size if _mirrored(axis) else next_fast_len(round(1.4 * axis.size), real=True)


def _frame(k: np.ndarray) -> np.ndarray:
    """A symmetric orthogonal matrix at each k whose first column lies along k.

    It is the same at k and −k, as the transform of a real field needs.
    """
    first = np.take_along_axis(k, (k != 0).argmax(0)[None], 0)
    length = np.linalg.norm(k, axis=0)
    normal = k * np.sign(first) / np.where(length > 0, length, 1)
    normal[0] += 1
    eye = np.eye(len(k)).reshape(len(k), len(k), *[1] * len(k))
    return 2 * normal[:, None] * normal / np.sum(normal**2, 0) - eye


def _mix(matrix: Tensor, parts: Tensor) -> Tensor:
    out = matrix[:, 0] * parts[:, :1]
    for q in range(1, len(matrix)):
        out = out.addcmul_(matrix[:, q], parts[:, q : q + 1])
    return out
