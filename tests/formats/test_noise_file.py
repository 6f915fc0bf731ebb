from dataclasses import dataclass, replace
from typing import ClassVar

import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.formats import noise_file
from learn_lu.formats.daily_cycle import encode_daily_cycle
from learn_lu.models.persistence import Persistence
from learn_lu.noise.filters import FILTERS, Filter
from learn_lu.noise.filters.base import Table
from learn_lu.reading.layout import Layout
from learn_lu.steps.applying import with_field_units
from tests.api import worlds
from tests.api.worlds import TENSORS
from tests.noise.rich import hybrid_noise, rich_noise

FIELDS = worlds.with_island(worlds.fields(worlds.globe(), member=2))
LAYOUT = Layout.of(FIELDS).with_land_of(FIELDS)
NOISE = rich_noise(LAYOUT.grid, 21_600.0)
STORED = noise_file.encode(NOISE, LAYOUT, "s", inputs=list(TENSORS))


@pytest.mark.parametrize("swept", [False, True])
def test_every_ingredient_survives_the_file(tmp_path, swept):
    stored = noise_file.encode(replace(NOISE, swept=swept), LAYOUT, "s", inputs=list(TENSORS))
    stored.save(tmp_path / "noise.nc")
    loaded = lu.load_noise(tmp_path / "noise.nc")
    xr.testing.assert_identical(loaded, stored)
    again = noise_file.decode(loaded, LAYOUT, list(TENSORS))
    state = LAYOUT.read(FIELDS, list(TENSORS), {"member": 2}, float)
    memory = torch.arange(2.0 * NOISE.size).double().sin().view(2, -1)
    step = (memory, state, 7200.0, torch.tensor([0.0, 30_000.0]))
    assert torch.equal(again.increment(*step), NOISE.increment(*step))
    assert torch.equal(again.remember(memory, -memory, 7200), NOISE.remember(memory, -memory, 7200))
    assert again.swept == swept


def hybrid(*filters):
    state = LAYOUT.read(FIELDS, list(TENSORS), {"member": 2}, float)[:1]
    noise = hybrid_noise(LAYOUT.grid, Persistence(TENSORS), state, squarings=1, cut=True)
    parts = {"last_map_weight": LAYOUT.grid.table(0.5), "intermittent": (1,)}
    noise = replace(noise, hybrid=replace(noise.hybrid, **parts))
    for added in filters:
        noise = noise.with_filter(added)
    return noise, noise_file.encode(noise, LAYOUT, "s", inputs=list(TENSORS))


def test_a_new_filter_needs_only_its_class_and_its_place_in_the_list(tmp_path, request):
    @dataclass(frozen=True)
    class Shrink(Filter):
        fraction: torch.Tensor
        TABLES: ClassVar = {"fraction": Table("shrink", ("remainder_part",), "fraction removed")}

        def __call__(self, increment, step):
            whole = increment.shift + increment.remainder
            return increment.plus(-step.layers.grid.broadcast(self.fraction) * whole)

    FILTERS.append(Shrink)
    request.addfinalizer(FILTERS.pop)
    noise, stored = hybrid(Shrink(torch.full((4,), 0.75).double()))
    stored.save(tmp_path / "noise.nc")
    again = noise_file.decode(lu.load_noise(tmp_path / "noise.nc"), LAYOUT, list(TENSORS)).hybrid
    assert (again.last_map_weight, again.intermittent) == (0.5, (1,))
    for new, old in zip(again.filters, noise.hybrid.filters, strict=True):
        torch.testing.assert_close(new.tensors(), old.tensors(), rtol=0, atol=0)
    whole, shrunk = (
        lu.inflate(FIELDS, x, tensors=TENSORS, seed=0)["u"] - FIELDS["u"]
        for x in (hybrid()[1], tmp_path / "noise.nc")
    )
    np.testing.assert_allclose(shrunk, whole / 4, atol=1e-14)


@pytest.mark.parametrize(
    "lost", ["tail_", "remainder_tail_", "remainder_limit", "remainder_kept", "last_map_weight"]
)
def test_a_hybrid_that_lacks_a_part_is_refused(lost):
    stored = hybrid()[1]
    with pytest.raises(lu.InputError, match=f"incomplete.*{lost}"):
        lu.inflate(
            FIELDS, stored.drop_vars(n for n in stored if n.startswith(lost)), tensors=TENSORS
        )


def test_tables_of_the_fields_have_their_units_and_never_a_wrong_one():
    same, mixed = (
        with_field_units(
            hybrid()[1], {name: {"units": x} for name, x in zip(TENSORS, units, strict=True)}
        )
        for units in ("KKKK", "KmKK")
    )
    assert same["remainder_limit"].units == "K"
    assert same["remainder_tail_amplitude"].units == "K s-1/2"
    for name in ("remainder_limit", "remainder_tail_amplitude"):
        assert "units" not in mixed[name].attrs
        assert "each field's units" in mixed[name].long_name


def test_any_netcdf_library_can_read_it(tmp_path):
    STORED.save(tmp_path / "noise.nc")
    with netCDF4.Dataset(tmp_path / "noise.nc") as raw:
        assert raw["e"].dimensions == ("mode", "component", "lat", "lon")
        assert (raw.interval, raw.format_version, raw["a"].units) == (21_600, 3, "m s-1")
        assert all(np.dtype(variable.dtype).kind in "fiS" for variable in raw.variables.values())


def test_the_network_finds_its_fields_by_name():
    backwards = dict(reversed(TENSORS.items()))
    first, second = (lu.inflate(FIELDS, STORED, tensors=t, seed=0) for t in (TENSORS, backwards))
    xr.testing.assert_allclose(first, second, rtol=1e-12)
    with pytest.raises(lu.InputError, match="depends on the fields"):
        lu.inflate(FIELDS, STORED, tensors={"h": "density"})


@pytest.mark.parametrize("lost", ["tail_envelope", "network_head_bias"])
def test_a_missing_part_is_named(lost):
    with pytest.raises(lu.InputError, match="incomplete"):
        lu.inflate(FIELDS, STORED.drop_vars(lost), tensors=TENSORS)


def test_a_stored_daily_cycle_is_added_at_the_valid_time_and_never_moved():
    cycle = torch.arange(4.0).double().view(4, 1, 1, 1) * LAYOUT.grid.coordinates[0].sin()
    stored = lu.make_noise(FIELDS, e=[[500, 0]], interval=21_600)
    stored = stored.assign(encode_daily_cycle(cycle, ["u"], LAYOUT))
    tide = stored["daily_cycle"].sel(field="u", drop=True)
    start = (
        tide.isel(clock=3, drop=True).rename("u").assign_coords(time=np.datetime64("2026-01-01T18"))
    )
    ensemble = lu.run_ensemble("persistence", start, stored, members=2, leads=3, seed=0)
    wider = lu.inflate(ensemble, stored, tensors={"u": "scalar"}, seed=0)
    for result in (ensemble, wider):
        np.testing.assert_allclose(result["u"].isel(member=1), tide[:3], atol=1e-12)
