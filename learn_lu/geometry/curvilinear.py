"""An orthogonal grid whose cells vary in width and direction, as those of ocean models do."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from learn_lu.geometry import sphere
from learn_lu.geometry.axis import FACE_AFTER, FACE_BEFORE, Axis, Boundary, reflected_weights
from learn_lu.geometry.grid import Difference, Grid
from learn_lu.geometry.maps import GAUSS_POINTS
from learn_lu.geometry.metric import Metric, slope, steps_around
from learn_lu.kernels.stencil import HALO, Stencil


class Curvilinear(Grid):
    """Vectors are in metres along the grid's own axes, which stay smooth over a geographic pole.

    As on `Sphere`, a displacement d leads along the great circle that starts in its direction.
    With the widths h₁ and h₂, the axes turn by ω = (−∂₂h₁ / h₂, ∂₁h₂ / h₁) radians a cell.
    """

    def __init__(
        self,
        metric: Metric,
        ends: Sequence[tuple[Boundary, Boundary]],
        mask: np.ndarray | None = None,
    ) -> None:
        """`ends` run x first. The last is "fold" to use the metric's northern fold."""
        self.metric, self.radius = metric, metric.radius
        self.north_fold = metric.fold if ends[1][1] == "fold" else None
        if mask is not None and self.north_fold and self.north_fold.through_centres:
            mask = np.concatenate([mask[:-1], mask[-1:] & mask[-1:, self.north_fold.partners]])
        sizes = metric.areas.shape[::-1]
        super().__init__([Axis(*a) for a in zip(sizes, metric.typical, ends, strict=True)], mask)

    def with_mask(self, mask: np.ndarray) -> "Curvilinear":
        grid = Curvilinear(self.metric, [axis.ends for axis in self.axes], mask)
        self.metric.require_orthogonal(grid.mask)
        return grid

    @cached_property
    def is_plain_box(self) -> bool:
        return False

    @cached_property
    def coordinates(self) -> Tensor:
        return self.table(np.nan_to_num(self.metric.points))

    @cached_property
    def widths(self) -> Tensor:
        """(axis, *space), with typical values on land."""
        typical = np.reshape(self.spacings, (2, 1, 1))
        return self._on_seam(self.table(np.where(self._measured, self.metric.widths, typical)))

    @cached_property
    def relative_area(self) -> Tensor:
        """Each cell's area over the mean of the sea's."""
        return self.table(self._whole_areas / self._whole_areas[self.mask].mean())

    def cell_areas(self) -> np.ndarray:
        areas = self._whole_areas.copy()
        if self.north_fold and self.north_fold.through_centres:
            areas[-1] /= 2
        return areas

    def along_axes(self, components: Tensor, rank: int = 1) -> Tensor:
        """Components (batch, 2ʳ, *space) towards east and north → along the grid's axes."""
        return sphere.in_frame(self.like(components)._frame, components, rank)

    def east_north(self, components: Tensor, rank: int = 1) -> Tensor:
        """The reverse of `along_axes`."""
        return sphere.in_frame(self.like(components)._frame.transpose(1, 2), components, rank)

    def divergence(self, flux: Tensor) -> Tensor:
        return super().divergence(self._on_seam(flux * self.like(flux).widths.flip(0), -1))

    def face_divergence(self, flux: Tensor) -> Tensor:
        total, fold = super().face_divergence(flux), self.north_fold
        if fold is None or fold.through_centres:
            return self._on_seam(total)
        # Both cells beside the seam call it the face after them.
        area, outward = self.like(flux).area[-1], flux[..., 1, -1, :]
        share = area.minimum(fold.opposite(area)) / area.where(area > 0, 1)
        passed = share * (outward - fold.opposite(outward)) / 2
        return total.select_scatter(total[..., -1, :] + passed, -2, -1)

    def offsets(self, displacement: Tensor) -> Tensor:
        """Follow each great circle through the cells, by one step of Kutta's third-order scheme.

        Only differences from the start appear, so small steps stay exact in float32.
        """
        grid = self.like(displacement)

        def rates(at: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
            """The speed in cells, and how fast the axes turn, `at` these offsets."""
            table = grid._padded_metric.expand(len(at), -1, -1, -1)
            found = grid.sweep(table, at[:, None], torch.ones_like(at[:, None, :1]))[:, :, 0]
            speed = found[:, :2] * sphere.rotated(displacement, -turn, 1)
            return speed, (found[:, 2:] * speed).sum(1) * grid._sign_past_seam(at)

        first = displacement / grid.widths
        first_turn = (grid._turning * first).sum(1)
        second, second_turn = rates(first / 2, first_turn / 2)
        third, _ = rates(2 * second - first, 2 * second_turn - first_turn)
        return (first + 4 * second + third) / 6

    def separations(self, origins: Tensor | slice = slice(None)) -> Tensor:
        points = self.coordinates[:, self.wet > 0]
        if self.metric.radius is None:
            paths = points[:, None] - points[:, origins, None]
            for path, axis, widths in zip(paths, self.axes, self.metric.widths, strict=True):
                if axis.periodic:
                    length = widths.mean() * axis.size
                    path -= length * (path / length).round()
            return paths
        frame = self._frame[0][:, :, self.wet > 0][:, :, origins]
        paths = sphere.great_circles(points, origins, self.metric.radius)
        return torch.einsum("pqi,qij->pij", frame, paths)

    def deformation(self, displacement: Tensor, jacobian: Tensor) -> Tensor:
        if self.metric.radius is None:
            return super().deformation(displacement, jacobian)
        return sphere.curved_deformation(displacement / self.metric.radius, jacobian)

    def realign(self, components: Tensor, offsets: Tensor, rank: int) -> Tensor:
        """Parallel transport: turn the components by ∫ ω along the way."""
        if not rank:
            return components
        grid = self.like(offsets)
        points = torch.stack([s * offsets for s in GAUSS_POINTS], 1)
        steps = offsets[:, None] / 2 * grid._sign_past_seam(points).unsqueeze(2)
        turns = grid.sweep(
            grid._padded_metric[:, 2:].expand(len(points), -1, -1, -1), points, steps
        )
        turned = sphere.rotated(components, turns[:, 0, 0] + turns[:, 1, 1], rank)
        return turned * grid._sign_past_seam(offsets)[:, None] if rank % 2 else turned

    @cached_property
    def _measured(self) -> np.ndarray:
        return self.mask & np.isfinite(self.metric.skew)

    @cached_property
    def _whole_areas(self) -> np.ndarray:
        areas = np.where(self._measured, self.metric.areas, self.cell_size**2)
        return self._on_seam(torch.from_numpy(areas)).numpy()

    @cached_property
    def _frame(self) -> Tensor:
        return self.table(np.where(self._measured, self.metric.frame, 0))[None]

    @cached_property
    def _turning(self) -> Tensor:
        """ω, as (axis, *space)."""
        widths = np.where(self._measured, self.metric.widths, np.nan)
        slopes = [
            slope(steps_around(widths[None, p], 1 - p, self.periodic[0], self.north_fold))[0]
            for p in (0, 1)
        ]
        return self.table(np.nan_to_num([-slopes[0] / widths[1], slopes[1] / widths[0]]))

    @cached_property
    def _padded_metric(self) -> Tensor:
        """1 / h and ω, ready to be interpolated."""
        return torch.cat([self.pad(1 / self.widths), self.pad(self._turning, rank=1)])[None]

    def _on_seam(self, fields: Tensor, sign: int = 1) -> Tensor:
        return fields if self.north_fold is None else self.north_fold.merged(fields, sign)

    def _sign_past_seam(self, offsets: Tensor) -> Tensor:
        ones = torch.ones_like(offsets[..., 0, :, :])
        return ones if self.north_fold is None else ones - 2 * self.north_fold.wrap(offsets)[1]

    def _covariant(self, fields: Tensor, partials: list[Tensor], rank: int) -> list[Tensor]:
        if not rank:
            return partials
        grid, turned = self.like(fields), sphere.turn_rate(fields, rank)
        curvatures = grid.cached("curvature", lambda: grid._turning / grid.widths)
        return [partial + k * turned for partial, k in zip(partials, curvatures, strict=True)]

    def _ghosts(self, fields: Tensor, axis: int, end: int, odd: bool, rank: int) -> Tensor:
        if self.north_fold is None or (axis, end) != (1, 1):
            return super()._ghosts(fields, axis, end, odd, rank)
        return self.north_fold.beyond(fields, HALO) * (-1) ** rank

    def _differentiate(self, fields: Tensor, axis: int, kind: Difference, rank: int) -> Tensor:
        if self.north_fold is None or axis == 0:
            return super()._differentiate(fields, axis, kind, rank)
        extended = torch.cat([fields, self._ghosts(fields, 1, 1, False, rank)], -2)
        return super()._differentiate(extended, axis, kind, rank)[..., :-HALO, :]

    def _stencil(self, axis: int, kind: Difference) -> Stencil:
        """A flux comes multiplied by the width across it, so its differences are per area."""
        widths = np.where(self._measured, self.metric.widths[axis], 1)
        sizes = {"index": np.ones(self.shape), "flux": self._whole_areas}.get(kind, widths)
        mask = self.mask
        if self.north_fold is not None and axis == 1:
            sizes, mask = (self.north_fold.extended(x, HALO) for x in (sizes, mask))
        weights = (FACE_AFTER - FACE_BEFORE)[:, None, None] / sizes
        odd = kind in ("odd", "flux")
        folded = reflected_weights(weights, mask, -1 - axis, self.axes[axis].ends, odd)
        return Stencil(self.table(folded), -1 - axis)
