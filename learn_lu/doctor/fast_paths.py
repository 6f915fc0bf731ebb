"""The table of fast paths. A new kernel needs one entry: some work that reaches it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from learn_lu.ensemble.conservation import add_remainder
from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.time_loop import Members, perturb_settled
from learn_lu.geometry.exponential import exponential
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.harmonics import Harmonics
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pullback import Pullback, pullback
from learn_lu.geometry.sphere import Sphere
from learn_lu.geometry.tensors import Schema
from learn_lu.models.initial_states import jets
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from learn_lu.noise.filters import Clip, SpectralDamping
from learn_lu.noise.hybrid import Hybrid
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.networks.base import Architecture
from learn_lu.noise.networks.local import LocalNetwork
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail, bands

MEMBERS = 8
_LOCAL = Architecture(2, (True,) * 4, 16, 1, 2, 2, False, True, True)
#: A function and its arguments. Where it changes a state a little, it returns the change alone,
#: or the state's own size would hide a wrong one.
Work = tuple[Callable[..., Tensor], tuple[Tensor, ...]]


@dataclass(frozen=True)
class FastPath:
    """Work that goes through the usual dispatch, and so obeys LEARN_LU_BACKEND=torch."""

    name: str
    #: From a tensor that gives the device and precision, and the cells along a side. torch's own
    #: generator is seeded first.
    prepare: Callable[[Tensor, int], Work]
    #: Whether the gradient in every argument is checked too, in a row of its own.
    backward: bool = True


def plane(like: Tensor, size: int) -> Grid:
    return Grid.box((size, size), boundaries=("periodic", "wall")).like(like)


def coast(like: Tensor, size: int) -> Grid:
    y, x = np.indices((size, size)) / size - 0.5
    return Grid.box((size, size), mask=np.hypot(x, y) > 0.15).like(like)


def globe(like: Tensor, size: int) -> Grid:
    return Sphere.whole(size // 2, size // 2 * 2, poles=False).like(like)


def waves(grid: Grid, channels: int) -> Tensor:
    """(member, channel, y, x) within ±1: long waves with random phases, and a little roughness."""
    y, x = (2 * torch.pi * (torch.arange(size) + 0.5) / size for size in grid.shape)
    along, across = 2 * torch.pi * torch.rand(2, MEMBERS, channels, 1, 1)
    smooth = (x + along).sin() * (y[:, None] + across).sin() * (y[:, None] / 2).sin() ** 2
    return (0.98 * smooth + 0.02 * torch.rand_like(smooth)).to(grid.wet)


def displacements(grid: Grid, cells: float) -> Tensor:
    return cells * min(grid.spacings) * waves(grid, 2)


def _differences(like: Tensor, size: int) -> Work:
    grid = coast(like, size)
    return grid.gradient, (waves(grid, 4),)


def _interpolation(like: Tensor, size: int) -> Work:
    grid = coast(like, size)
    return lambda f, d: Map(d, grid).interpolate(f), (waves(grid, 4), displacements(grid, 3))


def _pullback(grid_of: Callable[[Tensor, int], Grid], kind: str, like: Tensor, size: int) -> Work:
    tensors: dict[str | tuple[str, ...], str] = {("a", "b"): kind}
    grid, schema = grid_of(like, size), Schema.parse(tensors, 2)
    fields = 2 + waves(grid, 2)
    return lambda f, d: pullback(f, d, schema, grid) - f, (fields, displacements(grid, 0.2))


def _long_map(like: Tensor, size: int) -> Work:
    grid = globe(like, size)
    return lambda w: exponential(w, grid, 1) - w, (displacements(grid, 2),)


def _harmonics(like: Tensor, size: int) -> Work:
    basis = Harmonics(Sphere.whole(size // 2, size // 2 * 2).like(like))
    return lambda x: basis.synthesise_vector(basis.analyse_vector(x)), (waves(basis.grid, 2),)


def _stirred_jets(grid: Grid) -> Tensor:
    return jets(grid) + 0.2 * waves(grid, 4)


def _shallow_water_pullback(like: Tensor, size: int) -> Work:
    grid, model = plane(like, size), ThermalShallowWater()

    def change(state: Tensor, d: Tensor) -> Tensor:
        return model.move(state, grid, Pullback(d, grid, Folds())) - state

    return change, (_stirred_jets(grid), displacements(grid, 0.2))


def _shallow_water(like: Tensor, size: int) -> Work:
    grid, step = plane(like, size), 0.5 / size
    model = ThermalShallowWater(step=step)
    return lambda state: model(state, grid, 2 * step) - state, (_stirred_jets(grid),)


def _noise(like: Tensor, size: int) -> Work:
    grid = plane(like, size)
    sizes = torch.rand(2, int(bands(grid).max()) + 1).to(like) / size

    def field(memory: Tensor, draw: Tensor, amplitude: Tensor, times: Tensor) -> Tensor:
        tail, nothing = Tail(amplitude, times, grid.wet[None]), grid.wet.new_zeros(2, *grid.shape)
        noise = Noise(grid, nothing, nothing[None][:0], times[0, :0], 1.0, tail=tail)
        return noise.random(noise.remember(memory, draw, 0.5), 0.5)

    memory, draw = torch.randn(2, MEMBERS, 2 * bands(grid).numel()).to(like)
    return field, (memory, draw, sizes, 1 + size * sizes)


def _local_network(like: Tensor, size: int) -> Work:
    grid, network = plane(like, size), LocalNetwork(_LOCAL).to(like).requires_grad_(False)
    network.after.head.normal_()

    def drift(state: Tensor, change: Tensor) -> Tensor:
        hidden = network(state, change, change, None, grid).for_remainder
        return network.remainder(hidden, change, change, change, grid)[0]

    return drift, (waves(grid, 4), waves(grid, 4))


def _remainder(like: Tensor, size: int) -> Work:
    grid, model = plane(like, size), ThermalShallowWater()

    def change(state: Tensor, source: Tensor, potential: Tensor) -> Tensor:
        return add_remainder(state, source, grid.face_slopes(potential), model, grid) - state

    return change, (_stirred_jets(grid), 0.1 * waves(grid, 4), waves(grid, 4))


def _whole_step(like: Tensor, size: int) -> Work:
    side = next_fast_len(size, real=True)
    grid, model = Grid.box((side, side)).like(like), ThermalShallowWater()
    network = LocalNetwork(_LOCAL).to(like).requires_grad_(False)
    for stage in (network.before, network.after):
        stage.head.normal_(0, 0.03)
    network.map_scale.fill_(0.01 * grid.cell_size)
    network.error_scale.fill_(0.1)
    shares = torch.rand(4, int(bands(grid).max()) + 1).to(like)
    sizes, nothing = 0.01 / side * shares, grid.wet.new_zeros(2, *grid.shape)
    tail = Tail(sizes, shares, grid.wet.expand(4, *grid.shape))
    filters = SpectralDamping(shares[0], shares), Clip(0.1 + shares[:, 0])
    hybrid = Hybrid(network, tail=tail, filters=filters)
    waving = Tail(grid.cell_size * sizes[:2], shares[:2], grid.wet[None])
    modes = displacements(grid, 0.01)
    noise = Noise(grid, nothing, modes, nothing.new_zeros(MEMBERS), 1.0, tail=waving, hybrid=hybrid)

    def change(state: Tensor, error: Tensor) -> Tensor:
        draws = GaussianDraws.seeded(0, [0], MEMBERS, like.device)
        members = Members(state, last_error=error)
        return perturb_settled(Transport(noise, model), members, draws, 1.0).state - state

    return change, (_stirred_jets(grid), 0.1 * waves(grid, 4))


FAST_PATHS = [
    FastPath("Differences, with land", _differences),
    FastPath("Interpolation, with land", _interpolation),
    FastPath("Densities on a plane", partial(_pullback, plane, "density")),
    FastPath("Densities with land", partial(_pullback, coast, "density")),
    FastPath("Vectors on the sphere", partial(_pullback, globe, "vector")),
    FastPath("Scalars with land", partial(_pullback, coast, "scalar")),
    FastPath("Long maps on the sphere", _long_map),
    FastPath("Spherical harmonics", _harmonics),
    FastPath("Shallow water's pullback", _shallow_water_pullback),
    FastPath("Shallow water's steps", _shallow_water),
    FastPath("The noise's memory and waves", _noise),
    FastPath("The local network", _local_network),
    FastPath("Shallow water's remainder", _remainder),
    FastPath("The default noise's whole step", _whole_step, backward=False),
]
