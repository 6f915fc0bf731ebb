from dataclasses import dataclass, replace
from typing import ClassVar

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from learn_lu.ensemble import whole_step
from learn_lu.ensemble.hybrid_step import hybrid_step
from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.proposal import Inputs
from learn_lu.geometry.grid import Grid
from learn_lu.kernels import native
from learn_lu.models.persistence import Persistence
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from learn_lu.noise.filters import Clip, Diffusion, Filter, SpectralDamping
from learn_lu.noise.networks.local import LocalNetwork
from tests.noise.rich import hybrid_noise, with_filters

pytestmark = pytest.mark.skipif(not native.builds(torch.float64), reason="no C++ compiler")
WATER, TRACERS = ThermalShallowWater(), Persistence({("a", "b", "c"): "density"})
SIZES = st.sampled_from([4, 5, 6, 9, 15, 16, 20, 27, 50, 64])
PARTS = ["map_damping", "gain", "limit", "diffusivity", "drifts"]
INPUTS = ["climate", "reads_change", "reads_last_error"]


def case(grid, model, without=(), cells=0.05, members=3):
    """A noise with all but the parts named, its inputs and its random numbers."""
    fields = len(model.schema(grid).names)
    torch.manual_seed(0)
    state, change, error = torch.rand(3, members, fields, *grid.shape, dtype=torch.float64)
    state, error[0] = 1 + 0.3 * state, 0
    noise = hybrid_noise(grid, model, state[:1], cells=cells, scales=1, cut=True)
    hybrid, shape = noise.hybrid, noise.hybrid.network.shape
    shape = replace(shape, **{name: name not in without for name in INPUTS})
    network = LocalNetwork(shape, state[0] if shape.climate else None).double()
    for values in (*network.requires_grad_(False).parameters(), network.centre):
        values.uniform_(-0.3, 0.3)
    network.unit.uniform_(0.1, 1)
    network.error_scale.uniform_(0.005, 0.01)
    network.map_scale.copy_(hybrid.network.map_scale)
    damping, clip = hybrid.filters
    tables = {"gain": damping.gain, "map_damping": torch.rand_like(hybrid.tail.amplitude)}
    tables = {name: x for name, x in tables.items() if name not in without}
    filters = [Diffusion(0.01 * torch.rand_like(clip.limit))] * ("diffusivity" not in without)
    filters += [SpectralDamping(**tables)] * bool(tables)
    filters += [Clip(0.5 * clip.limit)] * ("limit" not in without)
    hybrid = replace(
        hybrid,
        network=network,
        tail=replace(hybrid.tail, envelope=torch.rand_like(state[0])),
        filters=tuple(filters),
        drifts="drifts" not in without,
        without_last_error=1.5,
    )
    tail = replace(noise.tail, envelope=torch.rand_like(grid.wet)[None])
    noise = replace(noise, hybrid=hybrid, tail=tail)
    clock, memory = 8e4 * torch.rand(members).double(), torch.randn(members, noise.size).double()
    return noise, Inputs(state, change, 0.01 * error, clock), memory


def both(noise, model, inputs, memory, dt=0.1):
    """Each outcome's changes, by the kernel and in plain torch, and the members that it took."""
    transport, results = Transport(noise, model), []
    assert whole_step.serves(transport, inputs, memory)
    done = whole_step.step(transport, inputs, memory, dt)[1]
    for backend in ("auto", "torch"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("LEARN_LU_BACKEND", backend)
            found = hybrid_step(transport, inputs, memory, dt)
        results.append([found.moved - inputs.state, found.state - found.moved, found.displacement])
    return *results, done.tolist()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.tuples(SIZES, SIZES),
    st.sampled_from([WATER, TRACERS]),
    st.sets(st.sampled_from(PARTS + INPUTS)),
    st.sampled_from([0.1, 0.04]),
)
def test_the_whole_step_agrees_with_torch(shape, model, without, dt):
    grid = Grid.box(shape)
    noise, inputs, memory = case(grid, model, without, cells=0.02)
    fast, plain, done = both(noise, model, inputs, memory, dt)
    assert all(done)
    torch.testing.assert_close(fast, plain, rtol=0, atol=1e-13)


@pytest.mark.parametrize("shape", [(24, 40), (9, 15)])
def test_in_single_precision_it_rounds_no_worse_than_torch(shape):
    noise, inputs, memory = case(Grid.box(shape), WATER, cells=0.02)
    exact = both(noise, WATER, inputs, memory)[1]
    inputs = Inputs(*(x.float() for x in vars(inputs).values()))
    fast, plain, done = both(noise.like(inputs.state), WATER, inputs, memory.float())
    assert all(done)
    for ours, theirs, wanted in zip(fast, plain, exact, strict=True):
        assert (ours - wanted).norm() < 2 * (theirs - wanted).norm()


def test_a_member_with_a_rough_map_takes_the_general_path():
    noise, inputs, memory = case(Grid.box((16, 16)), WATER, cells=0.02)
    memory[1] *= 12
    fast, plain, done = both(noise, WATER, inputs, memory)
    assert done == [True, False, True]
    torch.testing.assert_close(fast, plain, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", ["state", "change", "last_error"])
def test_a_member_s_nan_shows_and_stays_in_that_member(name):
    noise, inputs, memory = case(Grid.box((16, 16)), WATER, cells=0.02)
    clean = hybrid_step(Transport(noise, WATER), inputs, memory, 0.1).state
    getattr(inputs, name)[1, 2, 3, 4] = torch.nan
    outcome, done = whole_step.step(Transport(noise, WATER), inputs, memory, 0.1)
    assert done.tolist() == [True, False, True]
    assert torch.equal(outcome.state[2], clean[2])


def test_it_leaves_gradients_walls_and_other_variables_to_torch():
    class Logarithmic(ThermalShallowWater):
        def move(self, state, grid, operation):
            return super().move(state.log(), grid, operation).exp()

    def served(grid, model=WATER, gradient=False):
        noise, inputs, memory = case(grid, WATER)
        noise.hybrid.tail.amplitude.requires_grad_(gradient)
        return whole_step.serves(Transport(noise, model), inputs, memory)

    box = Grid.box((8, 8))
    assert served(box)
    assert not served(box, gradient=True)
    assert not served(box, Logarithmic())
    assert not served(box, Persistence({"h": "density", ("f", "u", "v"): "scalar"}))
    assert not served(Grid.box((8, 8), boundaries="wall"))
    assert not served(Grid.box((8, 14)))


def test_a_filter_that_the_kernel_lacks_or_has_in_another_place_is_left_to_torch():
    @dataclass(frozen=True)
    class Nothing(Filter):
        TABLES: ClassVar = {}

        def __call__(self, increment, step):
            return increment.plus(-increment.shift - increment.remainder)

    noise, inputs, memory = case(Grid.box((8, 8)), TRACERS, cells=0.02)
    filters = noise.hybrid.filters
    assert not whole_step.serves(
        Transport(with_filters(noise, *filters[::-1]), TRACERS), inputs, memory
    )
    outcome = hybrid_step(
        Transport(with_filters(noise, *filters, Nothing()), TRACERS), inputs, memory, 0.1
    )
    torch.testing.assert_close(outcome.state, inputs.state, rtol=0, atol=1e-14)
