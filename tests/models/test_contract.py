"""What the ensemble and the fit rely on in every model."""

import pytest
import torch

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.sphere import Sphere
from learn_lu.models.registry import make_model

CHANNEL = Grid.box([6, 8], boundaries=["periodic", "wall"])
BOX = Grid.box([6, 8], boundaries="open")
GLOBE = Sphere.whole(7, 12)
WINDS = {"f": "scalar", "h": "density", "u,v": "one_form"}
# Name, grid, interval, the fields' mean and spread, and options.
CASES = {
    "water": ("thermal_shallow_water", CHANNEL, 0.03, 2, 0.1, {}),
    "tracer": ("advection_diffusion", BOX, 0.5, 1, 1, {"velocity": [1, 0.3], "diffusivity": 0.1}),
    "box": ("advection", BOX, 0.3, 0.5, 0.3, {"tensors": WINDS, "smoothing": 0.3}),
    "globe": ("advection", GLOBE, 2e4, 5, 10, {"tensors": WINDS, "smoothing": 5e5}),
    "vorticity": ("barotropic_vorticity", GLOBE, 2e4, 0, 2e-5, {"tensors": {"vo": "scalar"}}),
}


def build(case, fixed_step=True):
    name, grid, dt, mean, spread, options = CASES[case]
    model = make_model(name, step=dt if fixed_step else None, **options)
    shape = (2, len(model.schema(grid).names), *grid.shape)
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return (lambda state: model(state, grid, dt)), mean + spread * noise


@pytest.mark.parametrize(
    ("case", "fixed_step"), [(c, f) for c in CASES for f in (True, False) if f or c != "water"]
)
def test_a_member_does_not_depend_on_its_batch(case, fixed_step):
    advance, state = build(case, fixed_step)
    state[1] *= 10
    alone = advance(state[:1])
    assert (advance(state)[:1] - alone).abs().max() < 1e-12 * alone.abs().max()


@pytest.mark.parametrize("case", CASES)
def test_single_precision_agrees_with_double(case):
    advance, state = build(case)
    single, double = advance(state.float()), advance(state)
    assert single.dtype == torch.float32
    assert (single - double).abs().max() < 1e-3 * (double - state).abs().max()


@pytest.mark.parametrize("case", CASES)
def test_gradients_match_finite_differences(case):
    advance, state = build(case)
    size = state.std()
    inputs = (state / size).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: advance(x * size) / size, inputs, fast_mode=True)


@pytest.mark.parametrize("case", ["box", "globe", "vorticity"])
def test_gradients_are_finite_at_rest(case):
    advance, state = build(case, fixed_step=False)
    rest = torch.zeros_like(state, dtype=torch.float32, requires_grad=True)
    assert torch.autograd.grad(advance(rest).sum(), rest)[0].isfinite().all()


@pytest.mark.parametrize("case", CASES)
def test_a_fixed_step_runs_on_another_device_without_reading_from_it(case):
    advance, state = build(case)
    later = advance(state.float().to("meta"))
    assert (later.device.type, later.shape) == ("meta", state.shape)
