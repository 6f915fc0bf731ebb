"""Work that reaches each Triton kernel through the ordinary functions, at its awkward cases."""

from unittest import mock

import numpy as np
import torch

from learn_lu.geometry import pullback
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.coast import Coast
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.maps import Map
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import DENSITY, Schema
from learn_lu.kernels import draws, gpu
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from learn_lu.noise import memory
from learn_lu.noise.tail import bands
from tests.geometry.test_curvilinear import tripolar

# Rounding, as a share of the largest value or gradient.
ROUNDING = 200
PERIODIC, WALLS = ("periodic", "periodic"), ("wall", "wall")
CHANNEL, TURNED = (PERIODIC, WALLS), (WALLS, PERIODIC)


def uniform(like, *shape):
    return (2 * torch.rand(shape, dtype=torch.float64) - 1).to(like)


def box(like, ends, shape=(5, 7), mask=None):
    """Its cells are not square."""
    axes = [Axis(n, step, end) for n, step, end in zip(shape[::-1], (0.3, 0.7), ends, strict=True)]
    return Grid(axes, mask).like(like)


def stencil(like):
    mask = np.ones((5, 27), bool)
    mask[2, 3:5] = False
    return box(like, CHANNEL, mask.shape, mask).divergence, [uniform(like, 2, 2, 5, 27)]


def densities(like, ends=CHANNEL, shape=(5, 7), members=2):
    """Steps below NEAR, in the blend, and of several cells. The second field has both signs."""
    grid, schema = box(like, ends, shape), Schema.all_of(DENSITY, "ab")
    density = uniform(like, members, 2, *shape) + grid.broadcast(grid.table([1.2, 0]))
    cells = uniform(like, members, 2, *shape) * 0.55
    cells[0, :, 0] *= 20
    d = cells * grid.broadcast(grid.table(grid.spacings))
    return lambda f, d: pullback.pull(f, Map(d, grid), schema), [density, d]


def balance(like):
    """Two sealed basins and an open one, floors that are met, and cells and planes left alone."""
    mask = np.ones((5, 27), bool)
    mask[:, [4, 19]] = False
    grid = box(like, (("open", "wall"), WALLS), mask.shape, mask)
    density = uniform(like, 1, 3, 5, 27) + grid.broadcast(grid.table([1, 0, 1]))
    density[..., 4] = -5
    change = uniform(like, 1, 3, 5, 27)
    change[:, :, 1], change[:, 2] = 0, 0
    change[..., 20:] -= 0.4 * change[..., 20:].abs()
    return lambda f, by: pullback.changed_density(f, by, grid), [density, change]


def coast(like):
    mask = np.ones((5, 27), bool)
    mask[1:4, 4], mask[2, 15:19] = False, False
    offsets = 5 * uniform(like, 1, 2, 5, 27)
    offsets[..., :9] = (2 * offsets[..., :9]).round() / 2
    return Coast.of(box(like, CHANNEL, mask.shape, mask)).stop, [offsets]


def folded_coast(like):
    grid = tripolar(5, through_centres=True).like(like)
    return Coast.of(grid).stop, [4 * uniform(like, 1, 2, *grid.shape)]


def water(like, members, *shape):
    rest = torch.tensor([1, 9, 0, 0]).view(4, 1, 1).to(like)
    return rest + 0.3 * uniform(like, members, 4, *shape)


def shallow_water(like, ends=CHANNEL, shape=(5, 7), members=2, steps=1):
    grid = box(like, ends, shape)
    model = ThermalShallowWater(kappa=0.2, relaxation=0.3, step=0.03)
    return lambda state: model(state, grid, 0.03 * steps), [water(like, members, *shape)]


def conserved(like):
    grid, model = box(like, CHANNEL), ThermalShallowWater()
    return lambda x: model.move(x, grid, lambda q, _: q + 0.1 * q.flip(0)), [water(like, 2, 5, 7)]


def noise_memory(like):
    return memory.advance, [uniform(like, 2, 131), uniform(like, 2, 131), 0.9 * uniform(like, 131)]


def random_entries(like):
    table, keys = uniform(like, 2**16), torch.tensor([-(2**63), 5, 2**63 - 1], device=like.device)
    return lambda x: x * draws.picked(table, keys, 131), [uniform(like, 3, 131)]


def waves(like, vector=True, ends=CHANNEL, shape=(4, 8)):
    """The coefficients are a slice of a longer memory, and are not those of a real field."""
    basis = basis_of(box(like, ends, shape))
    synthesise, index = basis.synthesise_vector if vector else basis.synthesise, bands(basis.grid)

    def field(unit, amplitudes):
        return synthesise(unit[:, 3:].unflatten(1, (2, *basis.shape)), amplitudes[:, index])

    return field, [uniform(like, 2, 3 + 2 * index.numel()), uniform(like, 2, 12)]


#: The modules of `kernels/cuda` that each must reach, the work, and its options.
CASES = {
    "stencil": ({"stencil"}, stencil, {}),
    "densities": ({"densities", "balance"}, densities, {}),
    "balance": ({"balance"}, balance, {}),
    "shallow water": ({"shallow_water"}, shallow_water, {}),
    "coast, tripolar": ({"coast"}, folded_coast, {}),
    "conserved": ({"conserved"}, conserved, {}),
    "draws": ({"draws"}, random_entries, {}),
    "memory": ({"memory"}, noise_memory, {}),
    "vector waves": ({"waves"}, waves, {}),
}
#: The same kernels on other boundaries, or over several steps.
VARIANTS = {
    "densities, turned": (
        {"densities", "balance"},
        densities,
        {"ends": TURNED, "shape": (4, 9), "members": 1},
    ),
    "shallow water, turned": (
        {"shallow_water"},
        shallow_water,
        {"ends": TURNED, "members": 1, "steps": 2},
    ),
    "coast": ({"coast"}, coast, {}),
    "scalar waves": ({"waves"}, waves, {"vector": False, "ends": TURNED, "shape": (5, 4)}),
}


def value_and_gradients(case, like):
    _, prepare, options = case
    torch.manual_seed(0)
    function, inputs = prepare(like, **options)
    out = function(*[x.requires_grad_() for x in inputs])
    return out, *torch.autograd.grad(out, inputs, uniform(like, *out.shape))


def assert_matches_torch(case, like, monkeypatch):
    with mock.patch.object(gpu, "run", wraps=gpu.run) as run:
        actual = value_and_gradients(case, like)
    assert {call.args[0] for call in run.call_args_list} >= case[0]
    monkeypatch.setenv("LEARN_LU_BACKEND", "torch")
    for got, want in zip(actual, value_and_gradients(case, like.cpu()), strict=True):
        tolerance = ROUNDING * torch.finfo(like.dtype).eps * want.abs().max().item()
        torch.testing.assert_close(got.cpu(), want, rtol=0, atol=tolerance)
