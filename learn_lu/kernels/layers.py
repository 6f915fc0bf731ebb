"""The layers of the local network: in plain torch, and on the CPU in C++ with gradients."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from learn_lu.kernels import backend, native
from learn_lu.kernels.gradient import with_gradient

#: Up to here a gate multiplies, as subgrid fluxes do. Beyond, a block is linear and cannot explode.
LARGEST_GATE = 3
# The bound on what a head reads.
_LARGEST_HIDDEN = 30
_CONVOLUTIONS = {1: functional.conv1d, 2: functional.conv2d, 3: functional.conv3d}
Pad = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Stage:
    """A `pointwise` stem, `gated_blocks` and a pointwise head, which explain these fields.

    Where no gradient is wanted, one kernel does all three.
    """

    scaling: Tensor
    stem: Tensor
    expand: Tensor
    taps: Tensor
    project: Tensor
    head: Tensor
    pad: Pad
    links: Tensor
    #: A factor on the stem's result, if there is land.
    wet: Tensor | None = None

    def __call__(self, inputs: Sequence[Tensor], earlier: Tensor) -> Tensor:
        """The head's result. The stem adds to the hidden fields of an `earlier` stage."""
        return self._run(inputs, earlier)[1]

    def with_hidden(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The last block's result, and the head's."""
        return self._run(inputs, None)

    def record(self, space: Sequence[int]) -> native.Record:
        """The `StageWeights` of stage.h."""
        sizes = self.scaling.shape[1], len(self.head), _LARGEST_HIDDEN
        stack = _stack((len(self.stem), *space), self.taps, self.links)
        return *self._weights, self.links, *sizes, *stack

    @property
    def _weights(self) -> tuple[Tensor, ...]:
        return self.scaling, self.stem, self.expand, self.taps, self.project, self.head

    def _run(self, inputs: Sequence[Tensor], earlier: Tensor | None) -> tuple[Tensor, Tensor]:
        every = (*self._weights, *inputs, *([] if earlier is None else [earlier]))
        plain = inputs[0].ndim == 4 and self.wet is None and not backend.needs_gradient(*every)
        if plain and backend.runs_natively(*every):
            return self._fused(inputs, earlier)
        hidden = pointwise(inputs, self.scaling, self.stem)
        hidden = hidden if self.wet is None else hidden * self.wet
        hidden = hidden if earlier is None else hidden + earlier
        hidden = gated_blocks(hidden, self.expand, self.taps, self.project, self.pad, self.links)
        centre = hidden.new_zeros(hidden.shape[1])
        bounds = torch.stack([centre, centre + 1, centre + _LARGEST_HIDDEN])
        return hidden, pointwise([hidden], bounds, self.head)

    def _fused(self, inputs: Sequence[Tensor], earlier: Tensor | None) -> tuple[Tensor, Tensor]:
        """After an `earlier` stage, nobody needs the hidden fields, and they are not written."""
        _require_suited(self.stem, inputs)
        inputs, (batch, _, *space) = [x.contiguous() for x in inputs], inputs[0].shape
        hidden = self.stem.new_empty(batch, len(self.stem), *space) if earlier is None else earlier
        hidden, out = hidden.contiguous(), hidden.new_empty(batch, len(self.head), *space)
        record, fresh = native.dense(self.record(space)), int(earlier is None)
        native.call("stage", out, hidden, _channels(inputs), native.packed(record), batch, fresh)
        return hidden, out


def pointwise(inputs: Sequence[Tensor], scaling: Tensor, weights: Tensor) -> Tensor:
    """W clamp((x − centre) × factor, ±bound) + b in every cell, for the joined `inputs` x.

    Args:
        inputs: Each is (batch, channel, *space).
        scaling: (3, channel): the centre, the factor and the bound. It gets no gradient.
        weights: (output, channel + 1), with b last.
    """
    reference = partial(_pointwise, scaling)
    if not backend.runs_natively(weights, scaling, *inputs):
        return reference(weights, *inputs)
    _require_suited(weights, inputs)
    scaling, wanted = scaling.contiguous(), any(x.requires_grad for x in inputs)

    def forward(weights: Tensor, *inputs: Tensor) -> Tensor:
        out = weights.new_empty(len(inputs[0]), len(weights), *inputs[0].shape[2:])
        native.call("pointwise", weights, _channels(inputs), scaling, out, _dense(out, weights))
        return out

    def backward(grad: Tensor, weights: Tensor, *inputs: Tensor) -> Sequence[Tensor | None]:
        of_weights = grad.new_empty(len(grad), *weights.shape)
        whole = grad.new_empty(len(grad), scaling.shape[1], *grad.shape[2:]) if wanted else None
        outputs = whole, of_weights, _dense(grad, weights)
        native.call("pointwise_backward", weights, _channels(inputs), scaling, grad, *outputs)
        sizes = [x.shape[1] for x in inputs]
        return of_weights.sum(0), *([None] * len(sizes) if whole is None else whole.split(sizes, 1))

    return with_gradient(forward, backward, reference, weights, *inputs)


def gated_blocks(
    hidden: Tensor, expand: Tensor, taps: Tensor, project: Tensor, pad: Pad, links: Tensor
) -> Tensor:
    """For each block, h ← h + project (p × clamp(q)), where (p, q) = taps ∗ (expand h).

    Args:
        hidden: (batch, width, *space).
        expand: (block, 2 × width, width).
        taps: (block, 2 × width, 3ⁿ + 1): a stencil for each channel, and then its bias.
        project: (block, width, width).
        pad: Adds one ghost cell all round, each a copy of some cell.
        links: `ghost_links` of `pad`.
    """
    reference, weights = partial(_gated_blocks, pad), (expand, taps, project)
    if hidden.ndim != 4 or not len(taps) or not backend.runs_natively(hidden, *weights):
        return reference(hidden, *weights)
    sizes = native.packed(_stack(hidden.shape[1:], taps, links)), len(hidden)

    def forward(*inputs: Tensor) -> Tensor:
        out = torch.empty_like(inputs[0])
        native.call("gated_blocks", *inputs, links, out, *sizes)
        return out

    def backward(grad: Tensor, hidden: Tensor, *weights: Tensor) -> Sequence[Tensor]:
        of_hidden, each = (
            torch.empty_like(grad),
            [x.new_empty(len(grad), *x.shape) for x in weights],
        )
        outputs = of_hidden, *each
        native.call("gated_blocks_backward", hidden, *weights, links, grad, *outputs, *sizes)
        return of_hidden, *(x.sum(0) for x in each)

    return with_gradient(forward, backward, reference, hidden, *weights)


def ghost_links(pad: Pad, shape: Sequence[int]) -> Tensor:
    """(2, ghost): each ghost cell and the cell that it copies, by index in a padded field."""
    wider = torch.Size(size + 2 for size in shape)
    own = torch.arange(wider.numel()).view(wider)
    copied = pad(own[(None, None, *[slice(1, -1)] * len(shape))])[0, 0]
    return torch.stack([own[copied != own], copied[copied != own]])


def _pointwise(scaling: Tensor, weights: Tensor, *inputs: Tensor) -> Tensor:
    fields, (centre, factor, bound) = torch.cat(inputs, 1), scaling[..., None]
    scaled = ((fields.flatten(2) - centre) * factor).clamp(-bound, bound)
    return (weights[:, :-1] @ scaled + weights[:, -1:]).unflatten(2, fields.shape[2:])


def _gated_blocks(pad: Pad, hidden: Tensor, *weights: Tensor) -> Tensor:
    ndim = hidden.ndim - 2
    convolve, cell = _CONVOLUTIONS[ndim], (..., *[None] * ndim)
    for expand, taps, project in zip(*weights, strict=True):
        stencils = taps[:, :-1].unflatten(1, (1, *[3] * ndim))
        wide = convolve(
            convolve(pad(hidden), expand[cell]), stencils, taps[:, -1], groups=len(taps)
        )
        value, gate = wide.chunk(2, 1)
        hidden = hidden + convolve(value * gate.clamp(-LARGEST_GATE, LARGEST_GATE), project[cell])
    return hidden


def _channels(inputs: Sequence[Tensor]) -> object:
    """The `Channel`s of layers.cpp."""
    places: list[int] = []
    for x in inputs:
        cells, first = x.shape[2:].numel(), x.data_ptr()
        step, stride = cells * x.element_size(), cells * x.shape[1]
        for channel in range(x.shape[1]):
            places += first + channel * step, stride
    return (ctypes.c_int64 * len(places))(*places)


def _require_suited(weights: Tensor, inputs: Sequence[Tensor]) -> None:
    others = {(x.shape[0], *x.shape[2:]) for x in inputs}
    if weights.shape[1] != 1 + sum(x.shape[1] for x in inputs) or len(others) > 1:
        raise ValueError(f"weights {weights.shape} do not suit {[x.shape for x in inputs]}")


def _stack(shape: Sequence[int], taps: Tensor, links: Tensor) -> native.Record:
    """The `Stack` of blocks.h, for one member's hidden fields of this shape."""
    return *shape, len(taps), links.shape[1], LARGEST_GATE


def _dense(out: Tensor, weights: Tensor) -> object:
    outputs, inputs = weights.shape
    return (ctypes.c_int64 * 4)(len(out), out.shape[2:].numel(), inputs - 1, outputs)
