"""What a noise does to one state: its drift a, its variance Σ e_i e_iᵀ, and the map's share."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.time_loop import Members, perturb_settled
from learn_lu.fit.series import evenly, total
from learn_lu.formats.noise_file import rate_units
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.geometry.layers import Layers
from learn_lu.models.persistence import Persistence
from learn_lu.noise.memory import GaussianDraws
from learn_lu.reading.layout import Layout
from learn_lu.steps.applying import time_units_of
from learn_lu.steps.noise import perturbation_from
from learn_lu.steps.sampled_maps import sampled_maps

# For the report: the maps behind its ellipses, and the states behind the map's share.
_DRAWS, _STATES = 128, 8


def moments_of(maps: Iterable[Tensor], layout: Layout, noise: xr.Dataset) -> xr.Dataset:
    """`a` and `variance` in the caller's order and directions, from batches of displacements."""
    count, origin, sums = 0, np.zeros(()), [np.zeros(()), np.zeros(())]
    for batch in maps:
        d = layout.restore(batch.double(), layout.displacement_names)
        # Sums about the first map lose no digits to a large drift.
        origin = origin if count else d[0]
        count, d = count + len(d), d - origin
        sums = [sums[0] + d.sum(0), sums[1] + np.einsum("np...,nq...->pq...", d, d)]
    mean, interval = sums[0] / count, noise.attrs["interval"]
    covariance = sums[1] / count - mean[:, None] * mean
    length, time = layout.length_units, time_units_of(noise)
    area = length if length == "1" else f"{length}2" if length.isalpha() else f"({length})^2"
    drift = {"long_name": "mean displacement per time", "units": rate_units(length, time)}
    spread = {
        "long_name": "covariance of the displacement per time",
        "units": rate_units(area, time),
    }
    arrays = {
        "a": (("component", *layout.sizes), (origin + mean) / interval, drift),
        "variance": (
            ("component", "other_component", *layout.sizes),
            covariance / interval,
            spread,
        ),
    }
    components = dict.fromkeys(("component", "other_component"), np.array(layout.components))
    return xr.Dataset(
        arrays, {**layout.coords, **components}, {"interval": interval, "draws": count}
    )


def transport_diagnostics(pairs: PairsStore, noise: xr.Dataset, like: Tensor) -> xr.Dataset:
    """The parameters for the test period's middle forecast, and the map's share over that period.

    The share is |shift|² / (|shift|² + |remainder|²). It moves the fields by their types alone.
    """
    test, layout, model = pairs.period("test"), pairs.layout, Persistence(pairs.schema.as_dict())
    transport = perturbation_from(noise, layout, model, like)
    assert isinstance(transport, Transport)
    middle = np.array([len(test.truth) // 2])
    found = moments_of(sampled_maps(transport, test.inputs(middle), _DRAWS, 0), layout, noise)

    def squares(rows: np.ndarray) -> Tensor:
        given = test.inputs(rows)
        start = replace(test.members(rows, 1, pairs.interval), state=given.state)
        draws = GaussianDraws.seeded(0, rows.tolist(), 1, like.device)
        end: Members = perturb_settled(
            transport, start, draws, pairs.interval, before=test.initial[rows]
        )
        remainder = 0 * end.state if end.remainder is None else end.remainder
        parts = torch.cat([end.state - remainder - given.state, remainder])
        return Layers.of(pairs.grid).mean(parts.double().square())

    shift, remainder = total(map(squares, evenly(np.arange(len(test.truth)), _STATES)[:, None]))
    found["a"].attrs["pair"] = int(pairs.span("test")[0] + middle[0])
    share = (shift / (shift + remainder)).cpu().numpy()
    return (
        found.drop_attrs(deep=False)
        .rename(a="state_drift", variance="state_variance")
        .assign(
            map_share=(
                "variable",
                share,
                {"long_name": "the map's share of the squared perturbation"},
            )
        )
    )
