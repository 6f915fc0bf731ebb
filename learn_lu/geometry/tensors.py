"""Tensor types, and which channels of a state belong to which."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from learn_lu.errors import InputError


@dataclass(frozen=True)
class TensorType:
    """A field with `upper` contravariant and `lower` covariant slots, and a density `weight`.

    With F = ∇T and J = det F, its pullback is θ∘T times J^weight, with F⁻¹ applied to each upper
    slot and Fᵀ to each lower one. Components are listed row by row, upper slots first.
    """

    upper: int = 0
    lower: int = 0
    weight: int = 0

    @property
    def rank(self) -> int:
        return self.upper + self.lower

    @property
    def name(self) -> str:
        for name, known in NAMED_TYPES.items():
            if known == self:
                return name
        return f"tensor_{self.upper}_{self.lower}" + (f"_{self.weight}" if self.weight else "")

    @staticmethod
    def parse(kind: "str | TensorType") -> "TensorType":
        if isinstance(kind, TensorType):
            return kind
        if isinstance(kind, str) and kind in NAMED_TYPES:
            return NAMED_TYPES[kind]
        if match := re.fullmatch(r"tensor_(\d)_(\d)(?:_(-?\d))?", str(kind)):
            return TensorType(*(int(number) for number in match.groups("0")))
        raise InputError(
            f"{kind!r} is not a tensor type. Choose from {', '.join(NAMED_TYPES)}, or write "
            "tensor_1_1 for one upper and one lower slot."
        )


SCALAR, DENSITY = TensorType(), TensorType(weight=1)
NAMED_TYPES = {
    "scalar": SCALAR,
    "density": DENSITY,
    "n_vector": TensorType(weight=-1),
    "one_form": TensorType(lower=1),
    "vector": TensorType(upper=1),
    "flux": TensorType(upper=1, weight=1),
}
Tensors = Mapping[str | tuple[str, ...], str | TensorType] | Mapping[str, str]


@dataclass(frozen=True)
class Field:
    """One tensor field, and the names of its components."""

    names: tuple[str, ...]
    kind: TensorType


@dataclass(frozen=True)
class Schema:
    """The fields of a state (batch, channel, *space), in the order of its channels."""

    fields: tuple[Field, ...]

    @staticmethod
    def parse(tensors: Tensors, ndim: int) -> "Schema":
        """Read `{"h": "density", ("u", "v"): "vector"}`. A config writes the last key "u,v"."""
        if not isinstance(tensors, Mapping) or not tensors:
            raise InputError(
                f"`tensors` must give each field its type, as in {{'h': 'density'}}; "
                f"got {tensors!r}."
            )
        fields = []
        for key, value in tensors.items():
            kind = TensorType.parse(value)
            if isinstance(key, str):
                key = tuple(name.strip() for name in key.split(",")) if kind.rank else (key,)
            if not kind.rank:
                fields += [Field((name,), kind) for name in key]
            elif len(key) == ndim**kind.rank:
                fields.append(Field(tuple(key), kind))
            else:
                raise InputError(
                    f"A {kind.name} in {ndim}-D has {ndim**kind.rank} components, but {key} names "
                    f"{len(key)}. Give them as one key, x first, as in {{('u', 'v'): 'vector'}}."
                )
        schema = Schema(tuple(fields))
        if twice := {name for name in schema.names if schema.names.count(name) > 1}:
            raise InputError(f"`tensors` names {sorted(twice)} twice. Give each field one type.")
        return schema

    @staticmethod
    def all_of(kind: TensorType, names: Sequence[str]) -> "Schema":
        return Schema(tuple(Field((name,), kind) for name in names))

    @property
    def names(self) -> list[str]:
        return [name for field in self.fields for name in field.names]

    def as_dict(self) -> dict[str, str]:
        """The form that `parse` reads and that JSON can hold."""
        return {",".join(field.names): field.kind.name for field in self.fields}

    def split(self, state: Tensor) -> Iterator[tuple[TensorType, Tensor]]:
        """Blocks of channels that move together: a tensor, or neighbours of one rank-0 type."""
        if state.shape[1] != len(self.names):
            raise InputError(f"Expected the channels {self.names}, got {state.shape[1]} channels.")
        runs = groupby(self.fields, lambda field: field if field.kind.rank else field.kind)
        blocks = [list(run) for _, run in runs]
        sizes = [sum(len(field.names) for field in block) for block in blocks]
        return zip((block[0].kind for block in blocks), state.split(sizes, 1), strict=True)

    def pool(self, values: Tensor) -> Tensor:
        """Average (batch, channel) over each field's components, which share their units."""
        parts = values.split([len(field.names) for field in self.fields], -1)
        return torch.cat([part.mean(-1, keepdim=True).expand_as(part) for part in parts], -1)


def join(blocks: Sequence[Tensor]) -> Tensor:
    """Undo `Schema.split`, without a copy for a single block."""
    return blocks[0] if len(blocks) == 1 else torch.cat(list(blocks), 1)
