"""The model's stage, and what the perturbation adds to an ensemble's cost."""

import math
from collections.abc import Iterator
from functools import partial

import torch

from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.time_loop import Forecaster, Members
from learn_lu.geometry.axis import Axis
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.spectral import basis_of
from learn_lu.kernels.fusion import fusing
from learn_lu.models import thermal_shallow_water as water
from learn_lu.models.initial_states import jets
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import Noise
from scripts.benchmarks.timing import side_by_side

MEMBERS = 32


def square(size: int, device: torch.device) -> Grid:
    axis = Axis(size, 2 * math.pi / size, ("periodic", "periodic"))
    return Grid([axis, axis]).like(torch.zeros((), device=device))


def stage(device: torch.device) -> Iterator[str]:
    grid, dt = square(256, device), 0.004
    model = water.ThermalShallowWater(relaxation=0.04, step=dt)
    state = jets(grid).repeat(MEMBERS, 1, 1, 1)
    padded, other, out = grid.pad(state), state.clone(), state.clone()
    eager = partial(water.stage, padded, state, **model.stages(grid, dt)[1])
    ours = fusing()(lambda: model(state, grid, dt))
    works = eager, ours, lambda: torch.add(state, other, out=out)
    slow, step, bare = (t * 1e9 / state[:, 0].numel() for t in side_by_side(*works))
    fast = step / 3
    yield f"{MEMBERS} members of 256², ns a cell: stage {fast:.2f}, eager {slow:.0f}"
    yield f"a + b into an array that exists {bare:.2f}"
    yield f"eager / stage = {slow / fast:.0f}"
    yield f"stage / (a + b) = {fast / bare:.2f}"


def ensemble(device: torch.device) -> Iterator[str]:
    interval, modes = 0.096, 64
    grid, model = square(64, device), water.ThermalShallowWater(relaxation=0.04, step=interval / 6)
    basis, generator = basis_of(grid), torch.Generator().manual_seed(0)
    waves = torch.randn(modes, 2, *basis.shape, generator=generator).to(device)
    e = basis.synthesise_vector(waves * (basis.wavenumber < 8))
    # The twin's maps are a few hundredths of a cell.
    e *= 0.03 * grid.cell_size / (interval * e.square().sum(0).mean()).sqrt()
    noise = Noise(grid, 0 * e[0], e, grid.table([2 * interval] * modes), interval)
    members = Members(jets(grid).repeat(MEMBERS, 1, 1, 1))

    @fusing()
    def run(perturbation: Transport | None) -> object:
        forecaster = Forecaster(model, grid, interval, perturbation)
        return next(forecaster.run(members, GaussianDraws.seeded(0, [0], MEMBERS, device), [10]))

    plain, moved = side_by_side(
        partial(run, None), partial(run, Transport(noise, model)), rounds=15
    )
    yield f"{MEMBERS} members of 64², {modes} modes, 10 intervals of 6 steps"
    yield f"unperturbed {plain * 1e3:.0f} ms, perturbed {moved * 1e3:.0f} ms"
    yield f"perturbed / unperturbed = {moved / plain:.2f}"
