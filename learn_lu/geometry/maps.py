"""The map T(x) = x + d(x), and what it does to the values that it reads."""

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce

import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.geometry import fused, matrices
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers, level_by_level

# A cell squeezed below this share of its size is beyond what the grid can tell from a fold.
LEAST_VOLUME = 0.02
# Path integrals hardly damp, but amplify past half a cell. Interpolation is the reverse.
NEAR, FAR = 0.25, 0.5
GAUSS_POINTS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)


def can_peek(tensor: Tensor) -> bool:
    """Whether values can steer Python without making the host wait for a device."""
    return tensor.is_cpu


class Map:
    """A batch of maps, from displacements (batch, axis, *space). Each quantity is computed once.

    `repeated` marks the maps that are one of several equal sub-steps.
    """

    def __init__(self, displacement: Tensor, grid: Grid, repeated: Tensor | None = None) -> None:
        self.grid, self.repeated = grid.like(displacement), repeated
        if displacement.shape[1:] != (grid.ndim, *grid.shape):
            raise InputError(
                f"Expected displacements ending in {(grid.ndim, *grid.shape)}, "
                f"got {tuple(displacement.shape)}."
            )
        self.displacement = displacement * self.grid.wet if grid.has_land else displacement

    @cached_property
    def jacobian(self) -> Tensor:
        """∇d."""
        return fused.jacobian(self.displacement, self.grid)

    @cached_property
    def deformation(self) -> Tensor:
        """F = ∇T."""
        return self.grid.deformation(self.displacement, self.jacobian)

    @cached_property
    def volume(self) -> Tensor:
        """J = det F, as (batch, 1, *space)."""
        return matrices.determinant(self.deformation).unsqueeze(1)

    @cached_property
    def inverse_deformation(self) -> Tensor:
        """F⁻¹, kept finite where the map folds."""
        return matrices.adjugate(self.deformation) / self.volume.clamp(min=LEAST_VOLUME)[:, None]

    @cached_property
    def folded(self) -> Tensor:
        """Which maps fold. Two reversed axes leave J positive, so the trace is checked too."""
        # A subclass has a Jacobian of its own, which the kernel does not know.
        if type(self) is Map and (worst := fused.distortion(self.displacement, self.grid)):
            return (worst.volume < LEAST_VOLUME) | (worst.trace <= 0)
        bad = (self.volume[:, 0] < LEAST_VOLUME) | (matrices.trace(self.deformation) <= 0)
        return bad.flatten(1).any(1)

    @cached_property
    def offsets(self) -> Tensor:
        """d in cells."""
        return self.grid.offsets(self.displacement)

    @cached_property
    def nearness(self) -> Tensor | None:
        """Falls smoothly from 1 to 0 as a step grows from NEAR to FAR. None if it is 1 all over."""
        return _nearness(self.offsets)

    def interpolate(self, fields: Tensor, rank: int = 0) -> Tensor:
        """θ∘T by cubic interpolation."""
        return self.grid.realign(_read(fields, self._landing, self.grid, rank), self._landing, rank)

    def compose(self, fields: Tensor, rank: int = 0) -> Tensor:
        """θ∘T, taken for small steps as θ + ∫₀¹ d·∇θ(x + s d) ds, which hardly damps."""
        # Sub-steps squeeze a front below the cell size, where it would ring if nothing damped it.
        if self.repeated is not None and can_peek(self.repeated) and self.repeated.all():
            return self.interpolate(fields, rank)
        plain = partial(_composed, self.grid, rank, self.repeated)
        inputs = fields, self.offsets, self._landing
        moved = fused.compose(plain, inputs, self.repeated, self.grid, rank, (NEAR, FAR))
        return self.grid.realign(plain(*inputs) if moved is None else moved, self._landing, rank)

    def swept_flux(self, density: Tensor) -> Tensor:
        """∫₀¹ ρ(x + s d) adj(I + s ∇d) d ds, whose divergence is T*ρ − ρ."""
        grid, d = self.grid, self.displacement
        points = [grid.offsets(s * d) for s in GAUSS_POINTS]
        faces = [
            matrices.adjugate(grid.deformation(s * d, s * self.jacobian)) for s in GAUSS_POINTS
        ]
        carriers = torch.stack([matrices.apply(face, d / 2) for face in faces], 1)
        return self.grid.sweep(grid.pad(density), torch.stack(points, 1), carriers)

    def inverse(self) -> Tensor:
        """The displacement of T⁻¹, by Newton's method on d⁻¹ + d∘T⁻¹ = 0."""
        if self.folded.any():
            raise InputError("The map folds, so it has no inverse. Use a smaller or smoother one.")
        d = self.displacement
        tolerance = 100 * torch.finfo(d.dtype).eps * d.detach().abs().max()
        undo = self.inverse_deformation.flatten(1, 2)
        back = -d
        for _ in range(100):
            guess = Map(back, self.grid)
            miss = back + guess.interpolate(d, rank=1)
            step = matrices.apply(guess.interpolate(undo, 2).unflatten(1, (len(d[0]), -1)), miss)
            # Far from the root a whole step can overshoot and cycle.
            cells = step.detach().abs().amax(1, keepdim=True) / self.grid.cell_size
            back = back - step / cells.clamp(min=1).sqrt()
            if miss.detach().abs().max() <= tolerance:
                return back
        if miss.detach().abs().max() < 1e-3 * self.grid.cell_size:
            return back
        raise InputError(
            "The inverse map did not converge: the map nearly folds, or runs into a coast. "
            "Use a smaller or smoother one."
        )

    @cached_property
    def _landing(self) -> Tensor:
        return Coast.of(self.grid).stop(self.offsets)


def _nearness(offsets: Tensor) -> Tensor | None:
    size = offsets.abs()
    if can_peek(size) and size.max() <= NEAR:
        return None
    ramp = ((FAR - size) / (FAR - NEAR)).clamp(0, 1)
    return math.prod((ramp * ramp * (3 - 2 * ramp)).split(1, 1))  # type: ignore[return-value]


def _read(fields: Tensor, landing: Tensor, grid: Grid, rank: int) -> Tensor:
    points = landing.unsqueeze(1)
    padded = grid.pad(fields, rank=rank)
    return grid.sweep(padded, points, torch.ones_like(points[:, :, :1]))[:, :, 0]


def _composed(
    grid: Grid, rank: int, repeated: Tensor | None, fields: Tensor, offsets: Tensor, landing: Tensor
) -> Tensor:
    """`Map.compose`, with components still in the frame of the point where they were read."""
    nearness = _nearness(offsets)
    offsets = offsets if nearness is None else offsets.clamp(-FAR, FAR)
    points = torch.stack([s * offsets for s in GAUSS_POINTS], 1)
    near = fields
    for axis in range(grid.ndim):
        slope = grid.difference(fields, axis, rank)
        # Over a pole the latitude runs backwards, as if the slope had one more slot.
        # Over a northern fold both axes do.
        backwards = 1 if grid.north_fold else axis
        padded = grid.pad(slope, odd=axis, rank=rank + backwards)
        length = (offsets[:, None, axis : axis + 1] / 2).expand_as(points[:, :, :1])
        near = near + grid.sweep(padded, points, length)[:, :, 0]
    # Where a map comes in over an edge, slopes are taken downwind, and would amplify.
    shares = [s for s in (nearness, Coast.of(grid).offshore) if s is not None]
    if repeated is not None:
        shares.append(grid.broadcast(~repeated[:, None]).to(fields))
    if not shares:
        return near
    return torch.lerp(_read(fields, landing, grid, rank), near, reduce(torch.mul, shares))


def composed(displacements: Sequence[Tensor], grid: Grid) -> Tensor:
    """The displacement of T₁∘T₂∘…, whose pullback is that by T₁, then that by T₂, and so on."""

    def then(on: Grid, first: Tensor, second: Tensor) -> Tensor:
        return second + Map(second, on).interpolate(first, rank=1)

    return reduce(partial(Layers.of_vectors(grid).map, then), displacements)


@level_by_level
def flow_displacement(w: Tensor, grid: Grid) -> Tensor:
    """Where a steady flow w leads in unit time: Σ_k (w·∇)ᵏ w / (k + 1)!, to fifth order."""
    total = term = w
    for order in range(2, 6):
        term = matrices.apply(grid.jacobian(term), w) / order
        total = total + term
    return total
