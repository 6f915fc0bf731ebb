"""Estimate a map for each level, within that level's own land."""

from collections.abc import Sequence
from dataclasses import fields

import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.tensors import Schema
from learn_lu.transport.base import Estimate, Estimator


def check_each(estimator: Estimator, schema: Schema, grid: Grid) -> None:
    for own_grid, own_schema, _ in Layers.of(grid).levels(schema):
        estimator.check(own_schema, own_grid)


def tuned_for_each(
    estimator: Estimator,
    forecast: Tensor,
    truth: Tensor,
    schema: Schema,
    grid: Grid,
    observed: Tensor | None,
) -> list[Estimator]:
    """One for each level, or one alone if there are none."""
    return [
        estimator.tuned(forecast[:, own], truth[:, own], types, level, _part(observed, own))
        for level, types, own in Layers.of(grid.like(truth)).levels(schema)
    ]


def estimate_each(
    estimators: Sequence[Estimator],
    forecast: Tensor,
    truth: Tensor,
    schema: Schema,
    grid: Grid,
    observed: Tensor | None,
) -> Estimate:
    """With levels, all but the displacement get an axis for them after the pairs.

    A surface field informs the map of the level nearest the surface, and is NaN on the others.
    """
    levels = list(Layers.of(grid.like(truth)).levels(schema))
    found = [
        estimator(forecast[:, own], truth[:, own], types, level, _part(observed, own))
        for estimator, (level, types, own) in zip(estimators, levels, strict=True)
    ]
    if grid.levels is None:
        return found[0]
    explained = truth.new_full((len(truth), len(found), len(schema.names)), torch.nan)
    for index, (_, types, _) in enumerate(levels):
        places = [schema.names.index(name) for name in types.names]
        explained[:, index, places] = found[index].explained
    parts = {
        name: torch.stack([getattr(estimate, name) for estimate in found], 1)
        for name in (field.name for field in fields(Estimate) if field.name != "explained")
    }
    parts["displacement"] = Layers.of_vectors(grid).from_levels(parts["displacement"])
    return Estimate(explained=explained, **parts)


def _part(observed: Tensor | None, channels: list[int]) -> Tensor | None:
    return None if observed is None else observed[:, channels]
