"""Differences across the face after each cell, which wrap round every axis.

`faces` (axis, *space) weighs each face, and `scale` (*space) each cell. Neither gets a gradient.
Each operator is minus the adjoint of the other.
"""

from functools import partial

import torch
from torch import Tensor

from learn_lu.kernels import backend, native
from learn_lu.kernels.gradient import with_gradient


def slopes(fields: Tensor, faces: Tensor, scale: Tensor) -> Tensor:
    """(..., *space) → (..., axis, *space): `faces` times the step in `scale` × `fields`."""
    reference = partial(_slopes, faces, scale)
    if not _fuses(fields, scale.shape, faces, scale):
        return reference(fields)
    forward = partial(_native_slopes, faces, scale)
    return with_gradient(
        forward, lambda g: [_native_divergence(-faces, scale, g)], reference, fields, linear=True
    )


def divergence(flux: Tensor, faces: Tensor, scale: Tensor) -> Tensor:
    """(..., axis, *space) → (..., *space): `scale` times the net outflow of `faces` × `flux`."""
    reference = partial(_divergence, faces, scale)
    if not _fuses(flux, faces.shape, faces, scale):
        return reference(flux)
    forward = partial(_native_divergence, faces, scale)
    return with_gradient(
        forward, lambda g: [_native_slopes(-faces, scale, g)], reference, flux, linear=True
    )


def _slopes(faces: Tensor, scale: Tensor, fields: Tensor) -> Tensor:
    fields = fields * scale
    ahead = torch.stack([fields.roll(-1, -1 - p) for p in range(scale.ndim)], -faces.ndim)
    return (ahead - fields.unsqueeze(-faces.ndim)) * faces


def _divergence(faces: Tensor, scale: Tensor, flux: Tensor) -> Tensor:
    passed = enumerate((flux * faces).unbind(-faces.ndim))
    first, *rest = (part - part.roll(1, -1 - p) for p, part in passed)
    return sum(rest, first) * scale


def _fuses(values: Tensor, ending: torch.Size, faces: Tensor, scale: Tensor) -> bool:
    suits = scale.ndim == 2 and values.shape[-len(ending) :] == ending
    return suits and backend.runs_natively(values, faces, scale)


def _native_slopes(faces: Tensor, scale: Tensor, fields: Tensor) -> Tensor:
    return _run("face_slopes", fields, faces, scale, fields.shape[:-2], faces.shape)


def _native_divergence(faces: Tensor, scale: Tensor, flux: Tensor) -> Tensor:
    return _run("face_divergence", flux, faces, scale, flux.shape[:-3], scale.shape)


def _run(
    name: str, values: Tensor, faces: Tensor, scale: Tensor, batch: torch.Size, ending: torch.Size
) -> Tensor:
    out, tables = values.new_empty(*batch, *ending), (faces.contiguous(), scale.contiguous())
    native.call(name, values, *tables, out, batch.numel(), *scale.shape)
    return out
