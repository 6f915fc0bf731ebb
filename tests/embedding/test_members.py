"""The C library's members are those of `run_ensemble`, and go on bit for bit after a restart."""

import numpy as np
import pytest
import xarray as xr

import learn_lu as lu
from tests.api import oceans, worlds
from tests.api.seas import TYPES, sloping_sea
from tests.api.test_hybrid import TINY
from tests.embedding.hosts import INTERVAL, NAMES, OK, TENSORS, noise_for, packed, relax
from tests.geometry import curved

WORLDS = {
    "coast": (worlds.with_island(worlds.fields(worlds.plane(10, 12))), {"periodic": "x"}),
    # Latitudes descend, and longitudes start at the date line.
    "globe": (worlds.fields(worlds.globe(22.5).roll(lon=8, roll_coords=True)), {}),
}
EVENING = 22 * 3600


def assert_same_change(found, expected, start, tolerance):
    """As a share of what the noise did, which is far less than the fields."""
    np.testing.assert_allclose(found, expected, 0, tolerance * np.nanmax(abs(expected - start)))


@pytest.mark.parametrize(
    ("kind", "world", "dtype", "steps"),
    [
        ("eof", "globe", np.float64, 2),
        ("flow", "coast", np.float64, 1),
        ("hybrid", "coast", np.float64, 2),
        ("hybrid", "globe", np.float32, 1),
    ],
)
def test_members_are_those_of_run_ensemble(library, tmp_path, kind, world, dtype, steps):
    fields, edges = WORLDS[world]
    noise_for(fields, kind, **edges).save(path := tmp_path / "a noise.nc")
    initial = fields.astype(dtype).assign_coords(time=np.datetime64("2001-01-01T22"))
    error = 0.01 * initial
    how = {"seed": 7, "members": 3, "leads": [3], "maps_per_interval": steps, "last_error": error}
    expected = packed(lu.run_ensemble(relax, initial, path, tensors=TENSORS, **how).isel(lead=0))
    for member in (0, 2):
        noise, dt = library.create(path, 7, member, 3), INTERVAL / steps
        state = plain = packed(initial, dtype)
        for step in range(3 * steps):
            before, state, plain = state, relax(state), relax(plain)
            known = packed(error, dtype) if step == 0 else None
            assert library.perturb(noise, state, dt, before, known, EVENING + (step + 1) * dt) == OK
        assert_same_change(state, expected[member], plain, 1e-3 if dtype == np.float32 else 1e-11)


def test_levels_above_a_sloping_floor_with_a_surface_field(library, tmp_path):
    """The levels descend, and the first is all land."""
    sea, _ = sloping_sea(20)
    pairs = lu.make_pairs(sea, tensors=TYPES, periodic="x", progress=False)
    lu.train_noise(pairs, progress=False, **TINY).save(path := tmp_path / "noise.nc")
    initial, how = sea.isel(time=-1), {"tensors": TYPES, "seed": 7, "members": 2, "leads": [2]}
    ensemble = lu.run_ensemble(relax, initial, path, **how).isel(lead=0, member=1)
    state, expected = (
        np.vstack([x["salt"], x["ssh"].values[None]]).copy("C") for x in (initial, ensemble)
    )
    noise, plain = library.create(path, 7, 1, 2), relax(relax(state))
    assert [library.channels(noise, name) for name in TYPES] == [range(4), range(4, 5)]
    assert library.perturb(noise, state[1:], 1.0) != OK
    assert "4 for salt, 1 for ssh" in library.text
    for _ in range(2):
        before, state = state, relax(state)
        assert library.perturb(noise, state, 1.0, before) == OK, library.text
    assert (np.nanmax(abs(expected - plain)[1:], (1, 2)) > 1e-3).all()
    assert_same_change(state, expected, plain, 1e-11)


def test_vectors_along_a_tripolar_grid_with_its_repeated_cells(library, tmp_path):
    fields = oceans.fields(*curved.tripolar(8, through_centres=True, repeated=3))[["t", "u", "v"]]
    tensors, path = {"t": "density", "u,v": "vector"}, tmp_path / "noise.nc"
    lu.make_noise(fields, e=[[2e4, 1e4]]).save(path)
    members = lu.run_ensemble(
        "persistence", fields, path, tensors=tensors, members=1, seed=7, leads=1
    )
    start, expected = (x.to_dataarray().values.squeeze() for x in (fields, members[list(fields)]))
    state = start.copy("C")
    assert library.perturb(library.create(path, options={"tensors": tensors}), state, 1.0) == OK
    assert_same_change(state, expected, start, 1e-11)


def test_a_daily_cycle_is_not_moved(library, tmp_path):
    fields, edges = WORLDS["coast"]
    cycle = 0.1 * worlds.fields(worlds.plane(10, 12), 3, clock=4).to_dataarray("field")
    noise = noise_for(fields, "hybrid", **edges).assign(daily_cycle=cycle)
    noise.save(path := tmp_path / "noise.nc")
    earlier = fields.expand_dims(member=1).assign_coords(time=np.datetime64("2001-01-01T22"))
    later = relax(earlier)
    expected = lu.inflate(later, noise, tensors=TENSORS, seed=7, before=earlier)
    state, handle = packed(later)[0], library.create(path)
    assert library.perturb(handle, state) != OK
    assert "time_of_day" in library.text
    assert library.perturb(handle, state, before=packed(earlier)[0], time_of_day=EVENING) == OK
    assert_same_change(state, packed(expected)[0], packed(later)[0], 1e-11)


def test_a_named_model_keeps_its_invariants(library, tmp_path):
    fields = worlds.fields(worlds.plane(10, 12))
    noise_for(fields, "eof", **worlds.PERIODIC).save(path := tmp_path / "noise.nc")
    state, noise = packed(fields), library.create(path, options={"model": "thermal_shallow_water"})
    assert library.perturb(noise, state) == OK
    moved = xr.Dataset({name: (("y", "x"), x) for name, x in zip(NAMES, state, strict=True)})
    assert abs(state - packed(fields)).max() > 1e-4
    xr.testing.assert_allclose(worlds.totals(moved), worlds.totals(fields), rtol=0, atol=1e-14)


def test_land_is_neither_read_nor_written(library, tmp_path):
    fields, edges = WORLDS["coast"]
    noise_for(fields, "hybrid", **edges).save(path := tmp_path / "noise.nc")
    plain, filled = packed(fields), packed(fields.fillna(1e20))
    for state in (plain, filled):
        assert library.perturb(library.create(path), state) == OK
    assert np.array_equal(np.nan_to_num(plain, nan=1e20), filled)
    assert np.array_equal(np.isnan(plain), np.isnan(packed(fields)))


@pytest.mark.parametrize(("kind", "dtype", "stop"), [("eof", "f8", 2), ("hybrid", "f4", 0)])
def test_a_restored_member_goes_on_bit_for_bit(library, tmp_path, kind, dtype, stop):
    fields, edges = WORLDS["coast"]
    stored, restart = noise_for(fields, kind, **edges), bytes(tmp_path / "restart.nc")
    stored.save(tmp_path / "noise.nc")
    lu.load_noise(tmp_path / "noise.nc").save(tmp_path / "copy.nc")
    first, second = (library.create(tmp_path / name, 7, 1, 2) for name in ("noise.nc", "copy.nc"))
    state = packed(fields, dtype)
    for _ in range(stop):
        assert library.perturb(first, state) == OK
    assert library.c.learn_lu_save(first, restart) == OK
    # Whatever it remembers by now must be replaced.
    assert library.perturb(second, state.copy()) == OK
    assert library.c.learn_lu_restore(second, restart) == OK, library.text
    again = state.copy()
    for _ in range(2):
        assert library.perturb(first, state) == library.perturb(second, again) == OK
    assert state.tobytes() == again.tobytes()
