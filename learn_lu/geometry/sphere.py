"""The latitude-longitude grid: the whole sphere with its poles, a band or a box."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from learn_lu.geometry import matrices
from learn_lu.geometry.axis import FACE_AFTER, FACE_BEFORE, Axis, reflected_weights
from learn_lu.geometry.grid import Difference, Grid
from learn_lu.kernels import geometry as kernels
from learn_lu.kernels.stencil import HALO, Stencil

EARTH_RADIUS = 6_371_000.0


class Sphere(Grid):
    """Axes are in radians, south to north. Vectors are in metres east and north.

    A displacement d leads along the great circle that starts in its direction, for the distance
    |d|. A row on a pole holds one point many times, with vectors in each meridian's own frame.
    """

    radius: float

    def __init__(
        self, lon: Axis, lat: Axis, mask: np.ndarray | None = None, radius: float = EARTH_RADIUS
    ) -> None:
        self.lon, self.lat, self.radius = lon, lat, radius
        self.latitudes = lat.centres.clip(-math.pi / 2, math.pi / 2)
        self.on_pole = math.pi / 2 - np.abs(self.latitudes) < 0.01 * lat.spacing
        super().__init__([lon, lat], mask)

    @staticmethod
    def whole(
        nlat: int, nlon: int, *, poles: bool = True, radius: float = EARTH_RADIUS
    ) -> "Sphere":
        """The globe, with rows on the poles or half a cell from them."""
        step = math.pi / (nlat - poles)
        lat = Axis(nlat, step, ("pole", "pole"), -math.pi / 2 + (0 if poles else step / 2))
        return Sphere(Axis(nlon, 2 * math.pi / nlon), lat, radius=radius)

    def with_mask(self, mask: np.ndarray) -> "Sphere":
        return Sphere(self.lon, self.lat, mask, self.radius)

    @property
    def spacings(self) -> list[float]:
        middle = math.cos(self.latitudes.mean())
        return [self.radius * self.lon.spacing * middle, self.radius * self.lat.spacing]

    @cached_property
    def is_plain_box(self) -> bool:
        return False

    @cached_property
    def sin(self) -> Tensor:
        return self.table(np.sin(self.latitudes)[:, None])

    @cached_property
    def cos(self) -> Tensor:
        # A hair off the pole, each point of its row keeps its own longitude.
        return self.table(np.cos(self.latitudes).clip(min=1e-9)[:, None])

    def divergence(self, flux: Tensor) -> Tensor:
        return self._one_value_a_pole(super().divergence(flux))

    def face_divergence(self, flux: Tensor) -> Tensor:
        return self._one_value_a_pole(super().face_divergence(flux))

    def _one_value_a_pole(self, out: Tensor) -> Tensor:
        for row in self._pole_rows():
            wet = self.like(out).wet[row]
            cap = out[..., row, :].sum(-1, keepdim=True) / wet.sum().clamp(min=1)
            out = out.select_scatter(cap * wet, -2, row)
        return out

    def offsets(self, displacement: Tensor) -> Tensor:
        return self._pointwise("offsets", self._offsets, displacement)

    def _offsets(self, displacement: Tensor) -> Tensor:
        east, north = (displacement / self.radius).unbind(1)
        angle = (east * east + north * north + 1e-30).sqrt()
        sinc, along = angle.sin() / angle, angle.cos()
        east, north = sinc * east, sinc * north
        outward = along * self.cos - north * self.sin
        lon, off_axis = torch.atan2(east, outward), torch.hypot(east, outward)
        # At a pole the longitude's derivative is unbounded, and would only magnify rounding.
        lon = lon.where(off_axis > 1e-6, lon.detach())
        # Written as a difference from the start, so that small steps stay exact in float32.
        bend = 2 * off_axis * (lon / 2).sin() ** 2
        lat = torch.atan2(north - bend * self.sin, along + bend * self.cos)
        return torch.stack([lon / self.lon.spacing, lat / self.lat.spacing], 1)

    def separations(self, origins: Tensor | slice = slice(None)) -> Tensor:
        return great_circles(self.coordinates[:, self.wet > 0], origins, self.radius)

    def deformation(self, displacement: Tensor, jacobian: Tensor) -> Tensor:
        def plain(displacement: Tensor, jacobian: Tensor) -> Tensor:
            return curved_deformation(displacement / self.radius, jacobian)

        return self._pointwise("deformation", plain, displacement, jacobian)

    def realign(self, components: Tensor, offsets: Tensor, rank: int) -> Tensor:
        """Parallel transport along the great circle; Napier's analogy gives the angle."""
        if not rank:
            return components
        plain = partial(self._realign, rank)
        if rank > 1:
            return plain(offsets, components)
        return self._pointwise("realign", plain, offsets, components)

    def _realign(self, rank: int, offsets: Tensor, components: Tensor) -> Tensor:
        lon, lat = offsets[:, 0] * self.lon.spacing / 2, offsets[:, 1] * self.lat.spacing / 2
        middle = self.sin * lat.cos() + self.cos * lat.sin()
        turn = 2 * torch.atan2(lon.sin() * middle, lon.cos() * lat.cos())
        return rotated(components, turn, rank)

    def _pointwise(
        self, formula: kernels.Formula, plain: Callable[..., Tensor], *inputs: Tensor
    ) -> Tensor:
        """`plain(*inputs)`, by the kernel for that formula if it can take them."""
        batch, slots = len(inputs[0]), (2, 2) if formula == "deformation" else (2,)
        fits = inputs[0].shape[:-2] == (batch, 2) and inputs[-1].shape[:-2] == (batch, *slots)
        if not fits or not self.fuses(*inputs):
            return plain(*inputs)

        def rows() -> Tensor:
            steps = self.table([1 / self.radius, self.lon.spacing, self.lat.spacing])
            return torch.cat([steps.expand(self.lat.size, -1), self.sin, self.cos], 1)

        return kernels.on_sphere(formula, plain, self.cached("rows", rows), *inputs)

    def _covariant(self, fields: Tensor, partials: list[Tensor], rank: int) -> list[Tensor]:
        grid = self.like(fields)
        east, north = partials
        if rank:
            curvature = grid.cached(
                "curvature",
                lambda: grid.table(np.sin(self.latitudes)[:, None] * self._per_radian()),
            )
            east = east + curvature * grid.wet * turn_rate(fields, rank)
        for row in self._pole_rows():
            # On a pole the eastward derivative is 0/0, and L'Hôpital's rule gives this.
            slope = north[..., row, :]
            around = grid.cached("around", grid._around_pole)(slope) * -grid.sin[row]
            east = east.select_scatter((around - turn_rate(slope, rank)) * grid.wet[row], -2, row)
        return [east, north]

    def _pole_rows(self) -> list[int]:
        return np.flatnonzero(self.on_pole).tolist() if self.lon.periodic else []

    def _around_pole(self) -> Stencil:
        weights = (FACE_AFTER - FACE_BEFORE) / self.lon.spacing
        return Stencil(self.table(np.repeat(weights[:, None], self.lon.size, 1)), -1)

    def _per_radian(self) -> np.ndarray:
        """Radians of longitude per metre east, with 0 on the poles."""
        return (~self.on_pole / (self.radius * np.cos(self.latitudes).clip(min=1e-9)))[:, None]

    def _faces(self) -> np.ndarray:
        faces = self.lat.start + self.lat.spacing * (np.arange(self.lat.size + 1) - 0.5)
        for index, end, pole in zip((0, -1), self.lat.ends, (-1, 1), strict=True):
            if end == "pole":
                faces[index] = pole * math.pi / 2
        return faces.clip(-math.pi / 2, math.pi / 2)

    def cell_areas(self) -> np.ndarray:
        rings = self.radius**2 * self.lon.spacing * np.diff(np.sin(self._faces()))
        return np.broadcast_to(rings[:, None], self.shape)

    def _ghosts(self, fields: Tensor, axis: int, end: int, odd: bool, rank: int) -> Tensor:
        if self.axes[axis].ends[end] != "pole":
            return super()._ghosts(fields, axis, end, odd, rank)
        skip = int(self.on_pole[-end])
        rows = fields.narrow(-2, -HALO - skip if end else skip, HALO).flip(-2)
        half, between = divmod(self.lon.size, 2)
        opposite = rows.roll(half, -1)
        if between:
            opposite = (opposite + opposite.roll(1, -1)) / 2
        return -opposite if rank % 2 else opposite

    def _differentiate(self, fields: Tensor, axis: int, kind: Difference, rank: int) -> Tensor:
        if "pole" not in self.axes[axis].ends:
            return super()._differentiate(fields, axis, kind, rank)
        extended = self._extend(fields, axis, kind in ("odd", "flux"), rank)
        return super()._differentiate(extended, axis, kind, rank)[..., HALO:-HALO, :]

    def _stencil(self, axis: int, kind: Difference) -> Stencil:
        after, before = FACE_AFTER[:, None, None], FACE_BEFORE[:, None, None]
        if kind == "index":
            weights = after - before
        elif axis == 0:
            weights = (after - before) * self._per_radian() / self.lon.spacing
        elif kind == "flux":
            widths = (self.radius * self.lon.spacing * np.cos(self._faces()))[:, None]
            weights = (after * widths[1:] - before * widths[:-1]) / self.cell_areas()
        else:
            weights = (after - before) / self.spacings[1]
        weights, mask = np.broadcast_to(weights, (5, *self.shape)), self.mask
        if "pole" in self.axes[axis].ends:
            weights = np.pad(weights, [(0, 0), (HALO, HALO), (0, 0)])
            mask = self._extend(torch.from_numpy(mask).double(), axis, False, 0).numpy() == 1
        odd = kind in ("odd", "flux")
        folded = reflected_weights(weights, mask, -1 - axis, self.axes[axis].ends, odd)
        return Stencil(self.table(folded), -1 - axis)


def great_circles(points: Tensor, origins: Tensor | slice, radius: float) -> Tensor:
    """The way east and north from some `points` (lon or lat, point) to all, as (axis, from, to)."""
    lon, lat = points
    apart, sin, cos = lon - lon[origins, None], lat.sin(), lat.cos()
    sin_from, cos_from = sin[origins, None], cos[origins, None]
    east, inward = cos * apart.sin(), cos * apart.cos()
    north = cos_from * sin - sin_from * inward
    angle = torch.atan2(torch.hypot(east, north), sin_from * sin + cos_from * inward)
    # Towards the antipode east and north both vanish, so they give the bearing alone.
    bearing = torch.atan2(north, east)
    return torch.stack([bearing.cos(), bearing.sin()]) * (radius * angle)


def curved_deformation(step: Tensor, jacobian: Tensor) -> Tensor:
    """F for a `step` in radians. Great circles converge, so across it F is a Jacobi field."""
    squared = (step * step).sum(1)[:, None, None] + 1e-12
    angle = squared.sqrt()
    eye = matrices.identity_like(jacobian)
    across = angle.cos() * eye + angle.sin() / angle * jacobian
    excess = (step[:, :, None] * (eye + jacobian - across)).sum(1, keepdim=True)
    return across + step[:, :, None] * excess / squared


def rotated(components: Tensor, turn: Tensor, rank: int) -> Tensor:
    """A tensor (batch, 2ʳ, *space) turned from x towards y by `turn` (batch, *space) radians."""
    cos, sin = turn.cos(), turn.sin()
    return in_frame(torch.stack([cos, -sin, sin, cos], 1).unflatten(1, (2, 2)), components, rank)


def in_frame(frame: Tensor, components: Tensor, rank: int) -> Tensor:
    """A tensor's components along the rows of an orthonormal `frame` (batch, 2, 2, *space)."""
    for slot in range(rank):
        components = matrices.apply(frame, components, slot)
    return components


def turn_rate(components: Tensor, rank: int) -> Tensor | float:
    """How the components of a tensor change per radian that it is turned anticlockwise."""
    total: Tensor | float = 0.0
    for slot in range(rank):
        east, north = components.unflatten(1, (2**slot, 2, -1)).unbind(2)
        total = total + torch.stack([-north, east], 2).flatten(1, 3)
    return total
