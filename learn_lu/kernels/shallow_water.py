"""Thermal shallow water by fast kernels: many steps in one call, with their gradient."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from learn_lu.kernels import backend, gpu, native
from learn_lu.kernels.gradient import with_gradient

# The backward pass holds every stage of one call in memory.
_STEPS_A_CALL = 8


@dataclass(frozen=True)
class Steps:
    """Runge–Kutta steps of one length on one grid, for states (batch, 4, y, x)."""

    #: (stage, constant), as `stage` unpacks them.
    constants: Tensor
    #: (4, y, 1): what the fields relax to.
    target: Tensor
    #: (y, x)
    coriolis: Tensor
    periodic: Sequence[bool]
    #: The same steps in plain torch, for second derivatives.
    reference: Callable[[Tensor, int], Tensor]

    def __call__(self, state: Tensor, steps: int) -> Tensor:
        if gpu.serves(state):
            return self._on_gpu(state, steps)
        if not backend.needs_gradient(state):
            return self.run("shallow_water", state, steps)
        for done in range(0, steps, _STEPS_A_CALL):
            state = _Differentiable.apply(state, self, min(_STEPS_A_CALL, steps - done))
        return state

    def _on_gpu(self, state: Tensor, steps: int) -> Tensor:
        tables = self.constants, self.target, self.coriolis, self.periodic
        for done in range(0, steps, _STEPS_A_CALL):
            count = min(_STEPS_A_CALL, steps - done)
            plain = partial(lambda count, x: self.reference(x, count), count)
            state = gpu.run("shallow_water", plain, [state], count, *tables)
        return state

    def run(self, kernel: str, state: Tensor, steps: int, *grad: Tensor) -> Tensor:
        state = state.contiguous()
        out, box = torch.empty_like(state), native.box(state, self.periodic)
        tables = (self.constants, self.target, self.coriolis)
        native.call(kernel, state, *tables, *grad, out, box, steps)
        return out


def converted(reference: Callable[[Tensor], Tensor], fields: Tensor, *, back: bool) -> Tensor:
    """`reference(fields)`, which takes a state to mass, energy and momentum, or `back`."""
    if fields.shape[1] != 4 or not backend.runs_natively(fields):
        return reference(fields)
    run = partial(convert, back=back)
    return with_gradient(partial(run, None), lambda g, x: [run(g, x)], reference, fields)


def convert(grad: Tensor | None, fields: Tensor, *, back: bool) -> Tensor:
    """The kernel of `converted`, on contiguous tensors. With `grad`, its backward pass."""
    out, sizes = torch.empty_like(fields), (len(fields), fields.shape[2:].numel())
    native.call("shallow_water_variables", fields, grad, out, int(back), *sizes)
    return out


def remainder(
    state: Tensor, source: Tensor, flux: Tensor, faces: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """The densities of `state`, and their change by a remainder. It gives no gradient."""
    if not (state.shape[1] == 4 and source.shape == state.shape == flux[:, :, 1].shape):
        raise ValueError(f"a remainder of the shape {flux.shape} does not suit {state.shape}")
    inputs = [x.contiguous() for x in (state, source, flux, faces, scale)]
    densities, change = torch.empty_like(inputs[0]), torch.empty_like(inputs[0])
    native.call("shallow_water_remainder", *inputs, densities, change, len(state), *scale.shape)
    return densities, change


def fastest_wave(state: Tensor) -> Tensor:
    """Each member's largest finite √|hΘ| + |u|."""
    out = state.new_empty(len(state))
    native.call("fastest_wave", state.contiguous(), out, native.box(state, (True, True)))
    return out


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, state: Tensor, scheme: Steps, steps: int) -> Tensor:
        ctx.scheme, ctx.steps = scheme, steps
        ctx.save_for_backward(state)
        return scheme.run("shallow_water", state, steps)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (state,), scheme, steps = ctx.saved_tensors, ctx.scheme, ctx.steps
        if torch.is_grad_enabled() or not backend.runs_natively(grad):
            _, pull_back, *_ = torch.func.vjp(lambda x: scheme.reference(x, steps), state)
            return pull_back(grad)[0], None, None
        return scheme.run("shallow_water_backward", state, steps, grad.contiguous()), None, None
