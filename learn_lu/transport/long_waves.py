"""The Gauss–Newton step among a map's longest waves alone, by a direct solve.

Motion along a field's contours hardly changes the cost, so conjugate gradients need hundreds of
iterations to find its long waves. There are so few of them that their normal equations can be
written out, from a sample of the cells.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from learn_lu.geometry import matrices
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.lie import pointwise_lie
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import join
from learn_lu.transport.misfit import Misfit, Point

_WAVES, _CELLS = 144, 640
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class _Waves:
    """Their places among all coefficients, and their values at the sampled cells."""

    places: Tensor
    cells: Tensor
    #: d (1, axis, wave, cell), ∇d (1, axis, axis, wave, cell) and div d (1, 1, wave, cell).
    motion: list[Tensor]

    @staticmethod
    def of(grid: Grid) -> "_Waves":
        basis = basis_of(grid)
        wavenumbers = basis.wavenumber.expand(grid.ndim, *basis.shape).flatten()
        places = wavenumbers.argsort(stable=True)[:_WAVES]
        # Spread evenly by area, and in no pattern that a wave could hide behind.
        shares = grid.table([(i + 0.5) * _GOLDEN % 1 for i in range(_CELLS)]).double()
        running = grid.weights.flatten().double().cumsum(0)
        cells = torch.searchsorted(running, shares * running[-1]).sort().values

        def sampled(some: Tensor) -> list[Tensor]:
            waves = torch.zeros_like(wavenumbers).repeat(len(some), 1).scatter(1, some[:, None], 1)
            d = basis.synthesise_vector(waves.view(-1, grid.ndim, *basis.shape))
            fields = d, grid.jacobian(d), grid.divergence(d).unsqueeze(1)
            return [x.flatten(-grid.ndim)[..., cells] for x in fields]

        parts = zip(*map(sampled, places.split(8)), strict=True)
        tables = [torch.cat(part).movedim(0, -2).contiguous()[None] for part in parts]
        return _Waves(places, cells, tables)


def long_step(misfit: Misfit, point: Point) -> Tensor:
    """Like `Misfit.newton_step`, but for the slopes of F⁻¹, which it leaves out."""
    grid = misfit.grid
    waves = grid.cached(_Waves, lambda: _Waves.of(grid))

    def sample(fields: Tensor) -> Tensor:
        return fields.flatten(-grid.ndim)[..., waves.cells].unsqueeze(-2)

    undo, responses = sample(point.inverse_deformation).transpose(1, 2), []
    for kind, block in misfit.schema.split(point.moved):
        slopes = sample(grid.gradient(block, kind.rank)).transpose(1, 2)
        slopes = matrices.apply(undo, slopes.flatten(1, 2)).view(slopes.shape)
        responses.append((kind, sample(block), slopes.unbind(1)))

    observed = sample(torch.ones_like(point.moved[:1]) * misfit.counted)
    root = (misfit.weights[..., None, None] * observed / len(waves.cells)).sqrt()
    left = root * sample(misfit.truth - point.moved)
    gram = left.new_empty(len(left), len(waves.places), len(waves.places))
    downhill = torch.empty_like(gram[..., :1])
    # One pair's table of responses fits in the cache, and a batch's does not.
    for pair in range(len(left)):
        row = slice(pair, pair + 1)
        lies = [
            pointwise_lie(kind, block[row], [s[row] for s in slopes], *waves.motion)
            for kind, block, slopes in responses
        ]
        table = join(lies)[0].mul_(root[pair]).transpose(0, 1).flatten(1)
        torch.mm(table, table.T, out=gram[pair])
        torch.mm(table, left[pair].view(-1, 1), out=downhill[pair])

    roughness = misfit.roughness.expand_as(point.waves[0]).flatten()[waves.places]
    penalty = misfit.penalty[:, None] * roughness
    downhill -= (penalty * point.waves.flatten(1)[:, waves.places]).unsqueeze(2)
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += penalty + 30 * torch.finfo(gram.dtype).eps * diagonal
    factor, failed = torch.linalg.cholesky_ex(gram)
    step = misfit.no_waves()
    solved = torch.cholesky_solve(downhill, factor)[..., 0]
    step.flatten(1)[:, waves.places] = solved.where(failed[:, None] == 0, 0)
    return step
