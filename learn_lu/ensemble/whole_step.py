"""A step of the hybrid noise in one C++ call, where that serves. `hybrid_step.py` defines it.

It takes the local network on a periodic box with no land, for densities or shallow water, when no
gradient is wanted.
"""

from typing import Any, NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation, Transport
from learn_lu.ensemble.proposal import Inputs, Outcome
from learn_lu.geometry.exponential import LARGEST_STRAIN
from learn_lu.geometry.fourier import Fourier
from learn_lu.geometry.fused import basins
from learn_lu.geometry.pullback import LEAST_SHARE, sub_cell_constants
from learn_lu.geometry.spectral import basis_of
from learn_lu.kernels import backend, native
from learn_lu.kernels.densities import Variables
from learn_lu.models.base import Model
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from learn_lu.noise.filters import Clip, Diffusion, SpectralDamping
from learn_lu.noise.networks.base import LARGEST_GAIN, absent_inputs
from learn_lu.noise.networks.local import LocalNetwork
from learn_lu.noise.noise import Noise

#: Those that the kernel applies, in its order. A noise with any other is left to torch.
KERNEL_FILTERS = [Diffusion, SpectralDamping, Clip]


class Task(NamedTuple):
    """The struct of kernels/cpp/hybrid.cpp, up to the two stages and the basins that end it."""

    #: (member, field, y, x). None where the network does not read them.
    state: Tensor
    change: Tensor | None
    last_error: Tensor | None
    #: (member, 2): whether those two are absent.
    flags: Tensor
    #: (member, axis, y, x): the increments from `a`, and from the modes.
    mean: Tensor
    modes: Tensor
    #: (member, number)
    memory: Tensor
    #: The results, and for each member whether they are valid.
    moved: Tensor
    later: Tensor
    displacement: Tensor
    done: Tensor
    batch: int
    fields: int
    memory_size: int
    #: Where the numbers of each tail start in a member's memory.
    map_numbers: int
    remainder_numbers: int
    #: (field, y, x)
    climate: Tensor | None
    #: (axis, part, *waves), and (axis, y, x).
    map_factors: Tensor
    map_envelope: Tensor
    #: (field, *waves), and (field, y, x).
    potential_factors: Tensor
    envelope: Tensor
    #: (field,)
    error_autocorrelation: Tensor
    diffusivity: Tensor | None
    #: From `SpectralDamping.removed`.
    of_shift: Tensor | None
    of_rest: Tensor | None
    limit: Tensor | None
    faces: Tensor
    scale: Tensor
    share: float
    map_scale: float
    drifts: float
    largest_gain: float
    largest_strain: float
    constants: Tensor


def serves(perturbation: Perturbation, given: Inputs, memory: Tensor) -> bool:
    noise, hybrid, grid = perturbation.noise, perturbation.noise.hybrid, perturbation.noise.grid
    assert hybrid is not None
    network, fields = hybrid.network, (given.state, given.change, given.last_error)
    if not isinstance(network, LocalNetwork) or noise.tail is None or hybrid.tail is None:
        return False
    kinds = [type(each) for each in hybrid.filters]
    if kinds != [kind for kind in KERNEL_FILTERS if kind in kinds]:
        return False
    parts = (vars(part).values() for part in (noise, noise.tail, hybrid.tail, *hybrid.filters))
    tables = [x for part in parts for x in part if isinstance(x, Tensor)]
    tensors = (*fields, memory, *tables, *network.parameters(), *network.buffers())
    return (
        not backend.needs_gradient(*tensors)
        and (grid.is_plain_box and all(grid.periodic) and grid.levels is None)
        and grid.highest_wavenumber is None
        and all(next_fast_len(size, real=True) == size for size in grid.shape)
        and (hybrid.moves and hybrid.corrects and not hybrid.squarings and not hybrid.free)
        and (hybrid.last_map_weight is None and not hybrid.intermittent)
        and (noise.inputs is None and not noise.incompressible)
        and all(x.shape == (len(memory), network.shape.fields, *grid.shape) for x in fields)
        and (memory.shape[1] == noise.size and _has_plain_tails(noise, network.shape.fields))
        and _variables(perturbation, network.shape.fields) is not None
        and grid.fuses(given.state)
        and backend.runs_natively(*tensors)
    )


def step(
    perturbation: Perturbation, given: Inputs, memory: Tensor, dt: float
) -> tuple[Outcome, Tensor]:
    """Also says for which members it holds. Those with a long or a rough map are left out."""
    noise, hybrid, grid = perturbation.noise, perturbation.noise.hybrid, perturbation.noise.grid
    assert hybrid is not None
    assert noise.tail is not None
    assert hybrid.tail is not None
    network, basis, state, interval = hybrid.network, basis_of(grid), given.state, noise.interval
    assert isinstance(network, LocalNetwork)
    assert isinstance(basis, Fourier)
    mean = noise.increment(None, state, interval, given.clock)
    moved, later, d = (state.new_empty(x.shape) for x in (state, state, mean))
    filters: dict[type, Any] = {type(each): each for each in hybrid.filters}
    diffusion, damping, clip = map(filters.get, KERNEL_FILTERS)
    count = state.shape[1]
    of_shift, of_rest = damping.removed(grid, count, hybrid.conserved) if damping else (None, None)
    task = Task(
        state=state,
        change=given.change if network.shape.reads_change else None,
        last_error=given.last_error if network.shape.reads_last_error else None,
        flags=absent_inputs(given.change, given.last_error),
        mean=mean,
        modes=noise.modes(memory, interval, mean.new_zeros(mean.shape)),
        memory=memory,
        moved=moved,
        later=later,
        displacement=d,
        done=state.new_empty(len(state), dtype=torch.bool),
        batch=len(state),
        fields=state.shape[1],
        memory_size=noise.size,
        map_numbers=len(noise.e),
        remainder_numbers=noise.linear_size,
        climate=None if network.climate is None else network.climate.expand(state.shape[1:]),
        map_factors=basis.vector_factors * noise.tail.gains(grid, interval, interval),
        map_envelope=noise.tail.envelope.expand(d.shape[1:]),
        potential_factors=basis.factors
        * hybrid.potential_gains(hybrid.tail.gains(grid, interval, interval), grid),
        envelope=hybrid.tail.envelope.expand(state.shape[1:]),
        error_autocorrelation=network.error_autocorrelation,
        diffusivity=diffusion and diffusion.diffusivity.expand(count),
        of_shift=of_shift,
        of_rest=of_rest,
        limit=clip and clip.limit.expand(count),
        faces=grid.face_tables[0],
        scale=grid.face_tables[1],
        share=float(dt / interval),
        map_scale=float(network.map_scale),
        drifts=float(hybrid.drifts),
        largest_gain=LARGEST_GAIN,
        largest_strain=LARGEST_STRAIN,
        constants=sub_cell_constants(grid),
    )
    stages = network.first_stage(grid), network.second_stage(grid)
    weights = (x for stage in stages for x in stage.record(grid.shape))
    record = native.dense((*task, *weights, *basins(grid, LEAST_SHARE)))
    native.call(f"hybrid_{_variables(perturbation, task.fields)}", state, native.packed(record))
    perturbation.folds.maps += int(task.done.sum())
    return Outcome(moved, later, d), task.done


def _has_plain_tails(noise: Noise, fields: int) -> bool:
    tails = (noise.tail, 2), (noise.hybrid and noise.hybrid.tail, fields)
    return all(
        tail and len(tail.amplitude) == parts and tail.vertical_correlation is None
        for tail, parts in tails
    )


def _variables(perturbation: Perturbation, fields: int) -> Variables | None:
    """What the model moves, if the kernel knows it."""
    move = type(perturbation.model).move
    if type(perturbation) is not Transport:
        return None
    if move is ThermalShallowWater.move and fields == 4:
        return "shallow_water"
    return "densities" if move is Model.move and len(perturbation.densities) == fields else None
