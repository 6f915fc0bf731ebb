"""Levels through the whole chain, on a sea whose motion is known."""

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.reading.layout import Layout
from learn_lu.reading.opening import open_any
from tests.api import oceans
from tests.api.seas import DEPTHS, SPEEDS, TYPES, sloping_sea

SEA, MOVES = sloping_sea()
LAND = SEA["salt"].isel(time=0, drop=True).isnull()
QUIET = {"progress": False}
TUNING = {"steps": 2, "leads": 2, "validation_leads": 2, "validation_starts": 2}
SHORT = {"network": {"steps": 4, "width": 8, "blocks": 1}, "calibration": TUNING, **QUIET}


def pairs_of(data, **options):
    usual = {"tensors": TYPES, "periodic": "x", "precision": "float64", **QUIET}
    return lu.make_pairs(data, **usual | options)


def totals(data):
    return data["salt"].sum(["y", "x"])


@pytest.fixture(scope="module")
def pairs():
    return pairs_of(SEA)


@pytest.fixture(scope="module")
def maps(pairs):
    return lu.estimate_maps(pairs, smoothness=0.01).load()


@pytest.fixture(scope="module")
def eof(pairs, maps):
    return lu.train_noise(pairs, kind="eof", maps=maps, modes=2, calibration=TUNING, **QUIET)


@pytest.fixture(scope="module")
def hybrid(pairs, maps):
    return lu.train_noise(pairs, maps=maps, **SHORT)


@pytest.fixture(scope="module")
def members():
    return SEA.isel(time=-1, drop=True).drop_vars("depth_bounds").expand_dims(member=3)


def test_each_levels_drift_and_one_coherent_mode_are_recovered(pairs, maps, eof):
    trained = pairs["time"].values[pairs["period"].values == 0]
    expected = -MOVES.sel(time=trained, depth=SPEEDS["depth"]).mean("time")
    drift = eof["a"].mean(["y", "x"]).sel(depth=SPEEDS["depth"])
    np.testing.assert_allclose(drift.sel(component="x"), expected, atol=0.003)
    np.testing.assert_allclose(drift.sel(component="y"), 0, atol=0.003)

    first = eof["e"].sel(mode=0).mean(["y", "x"]).sel(depth=SPEEDS["depth"])
    along = first.sel(component="x")
    np.testing.assert_allclose(along, float(along.mean()), rtol=0.05)
    assert abs(first.sel(component="y")).max() < 0.05 * abs(along).min()
    assert eof["explained_validation"][0] > 0.95
    for array in (pairs["salt"], maps["dx"], eof["a"], eof["e"]):
        assert array.dims[-3:] == ("depth", "y", "x")
        assert array["depth"].values.tolist() == DEPTHS.tolist()
        assert (array.isnull() == LAND).all()
    assert pairs["ssh"].dims == ("time", "role", "y", "x")
    np.testing.assert_array_equal(eof["level_thickness"], [600, 400, 180, 20])


@pytest.mark.parametrize("kind", ["eof", "hybrid", "flow", "tail"])
def test_each_level_keeps_its_land_and_its_total(request, pairs, maps, kind):
    if kind in ("eof", "hybrid"):
        noise = request.getfixturevalue(kind)
    else:
        noise = lu.train_noise(pairs, kind=kind, maps=maps, **SHORT)
    start = SEA.isel(time=-1)
    ensemble = lu.run_ensemble("persistence", start, noise, tensors=TYPES, members=2, leads=2)
    assert ensemble["ssh"].dims == ("lead", "member", "y", "x")
    assert (ensemble["salt"].isnull() == LAND).all()
    assert (abs(totals(ensemble) - totals(start)) <= 1e-13 * totals(start)).all()
    assert (ensemble["salt"].std("member").max(["y", "x"])[:, 1:] > 1e-3).all()


def test_the_order_of_the_levels_and_the_values_on_land_do_not_matter(hybrid, members):
    inflated = lu.inflate(members, hybrid, tensors=TYPES, seed=1)
    shuffled = members.isel(depth=[2, 0, 3, 1]).transpose("x", "depth", ...)
    again = lu.inflate(shuffled.drop_attrs(), hybrid, tensors=TYPES, seed=1)
    xr.testing.assert_allclose(
        again.sel(depth=DEPTHS).transpose("member", "depth", "y", "x"), inflated, atol=1e-12
    )

    def through_module(land):
        module = lu.LocationPerturbation(hybrid, tensors=TYPES)
        assert module.channels == [*(("salt", level) for level in range(4)), ("ssh", None)]
        state = np.concatenate([members["salt"].fillna(land), members["ssh"].values[:, None]], 1)
        return module(torch.tensor(state), generator=torch.Generator().manual_seed(0)).numpy()

    first, second = through_module(np.nan), through_module(7.0)
    assert (np.isnan(first[:, :4]) == LAND.values).all()
    np.testing.assert_array_equal(np.nan_to_num(first, nan=7.0), second)
    np.testing.assert_allclose(np.nansum(first[:, :4], (2, 3)), totals(members), rtol=1e-13)


def test_levels_with_no_values_take_the_places_that_they_had_in_training(hybrid, members):
    inflated = lu.inflate(members, hybrid, tensors=TYPES, seed=1)
    bare = lu.inflate(members.drop_vars("depth"), hybrid, tensors=TYPES, seed=1)
    xr.testing.assert_allclose(bare, inflated.drop_vars("depth"), atol=1e-12)

    names = {"depth": ["abyss", "deep", "middle", "top"]}
    noise = hybrid.assign_coords(names).isel(depth=slice(None, None, -1))
    named = lu.inflate(members.assign_coords(names), noise, tensors=TYPES, seed=1)
    xr.testing.assert_allclose(named, inflated.assign_coords(names), atol=1e-12)


def test_a_noise_may_be_cut_or_reordered_only_where_that_is_exact(eof, hybrid, members):
    inflated = lu.inflate(members, eof, tensors=TYPES, seed=1)
    top = {"depth": [10]}
    alone = lu.inflate(members.sel(top), eof.sel(top).isel(component=[1, 0]), tensors=TYPES, seed=1)
    xr.testing.assert_allclose(alone, inflated.sel(top), atol=1e-12)
    for depth in (10, [100, 10]):
        with pytest.raises(lu.InputError, match="trained on other levels"):
            lu.inflate(members.sel(depth=depth), hybrid.sel(depth=depth), tensors=TYPES)
    with pytest.raises(lu.InputError, match="levels in only one of `before`"):
        lu.inflate(members, hybrid, tensors=TYPES, before=members.sel(depth=10))


def test_a_surface_field_keeps_its_land_below_a_level_that_is_all_land():
    sea = SEA.isel(time=slice(16))
    sea = sea.assign(salt=sea["salt"].where(sea["depth"] > 10), ssh=sea["ssh"].where(sea["x"] > 3))
    land = pairs_of(sea, tensors={"ssh": "scalar", "salt": "density"})["land"]
    assert (land.sel(depth=100) == LAND.sel(depth=100) | (sea["x"] < 3)).all()


def test_levels_may_be_known_by_an_attribute_that_is_not_kept():
    sea = SEA.isel(time=slice(16)).assign_coords(depth=("depth", DEPTHS, {"cartesian_axis": "Z"}))
    assert pairs_of(sea.rename(depth="k"))["land"].dims == ("k", "y", "x")


def test_repeated_levels_are_refused():
    with pytest.raises(lu.InputError, match="repeated or missing"):
        pairs_of(SEA.assign_coords(depth=SEA["depth"].copy(data=[900, 100, 100, 10])))


def test_a_surface_field_moves_with_the_level_nearest_the_surface(maps, members):
    top = members.sel(depth=10, drop=True)
    moved = lu.pullback(members, maps.isel(time=0), tensors=TYPES)
    alone = lu.pullback(top, maps.isel(time=0).sel(depth=10, drop=True), tensors=TYPES)
    xr.testing.assert_allclose(moved["ssh"], alone["ssh"], atol=1e-12)

    flat = lu.spectral_noise(top, amplitude=0.2, modes=4, periodic="x")
    whole, alone = (lu.inflate(data, flat, tensors=TYPES, seed=0) for data in (members, top))
    xr.testing.assert_allclose(whole["ssh"], alone["ssh"], atol=1e-12)
    assert abs(whole["ssh"] - top["ssh"]).max() > 0.01


def test_a_level_gets_the_map_that_it_gets_alone(maps):
    deep = SEA[["salt"]].isel(time=slice(16))
    alone = lu.estimate_maps(
        pairs_of(deep, level=400, tensors={"salt": "density"}), smoothness=0.01
    )
    assert alone["dx"].dims == ("time", "y", "x")
    np.testing.assert_allclose(maps["dx"].sel(depth=400)[:3], alone["dx"][:3], atol=1e-10)
    earlier = SEA.isel(time=[0, 1, 2]).assign_coords(time=[1.0, 2.0, 3.0])
    direct = lu.estimate_maps(
        earlier, SEA.isel(time=[1, 2, 3]), tensors=TYPES, periodic="x", smoothness=0.01
    )
    np.testing.assert_allclose(direct["dx"], maps["dx"][:3], atol=1e-10)
    np.testing.assert_array_equal(direct["level_thickness"], maps["level_thickness"])


def test_modes_are_weighted_by_thickness():
    """Of two levels that move independently, the thicker one leads though it moves less."""
    shifts = np.random.default_rng(0).normal(size=(200, 2, 1, 1)) * np.reshape([1, 2], (2, 1, 1))
    dx = xr.DataArray(shifts * np.ones((6, 6)), dims=("time", "depth", "y", "x"))
    given = xr.Dataset({"dx": dx, "dy": 0 * dx}, {"depth": [5, 50]})
    for thickness, leader in (([1.0, 1.0], 50), ([9.0, 1.0], 5)):
        noise = lu.fit_noise(given.assign_coords(level_thickness=("depth", thickness)), modes=1)
        assert abs(noise["e"]).mean(["mode", "component", "y", "x"]).idxmax() == leader


def test_the_tail_has_the_vertical_correlation_of_the_maps():
    random, wanted = np.random.default_rng(0), (0.8, -0.5)
    white = random.normal(size=(3, 60, 2, 12, 12))
    for level, kept in enumerate(wanted, 1):
        white[level] = kept * white[level - 1] + np.sqrt(1 - kept**2) * white[level]
    dims, coords = ("depth", "time", "y", "x"), {"depth": [1, 2, 3], "x": np.arange(12.0)}
    given = xr.Dataset(
        {"dx": (dims, 0.01 * white[:, :, 0]), "dy": (dims, 0.01 * white[:, :, 1])}, coords
    )
    given = given.where((given["depth"] < 3) | (given["x"] < 8))
    noise = lu.fit_noise(given, modes=1, tail=True, periodic=("x", "y"))

    probe = xr.Dataset({"f": given["x"] + 0 * given["dx"].isel(time=0)}).expand_dims(member=100)
    change = (lu.inflate(probe, noise, tensors={"f": "scalar"}, seed=0) - probe)["f"]
    change = (change - change.mean("member")).isel(x=slice(3, 6))
    found = [
        xr.corr(change.isel(depth=i, drop=True), change.isel(depth=i + 1, drop=True))
        for i in (0, 1)
    ]
    np.testing.assert_allclose(found, wanted, atol=0.08)


def test_scores_are_given_by_level(pairs, maps, hybrid, tmp_path):
    result = lu.evaluate(
        pairs,
        hybrid,
        members=4,
        leads=[1, 2],
        starts=3,
        maps=maps,
        **QUIET,
        baselines=["additive", "additive_network"],
    )
    table = result.scores.set_index(["method", "lead", "metric", "variable"]).sort_index()
    rmse = table.loc["deterministic", 1, "rmse"]
    starts = result.ensembles["transport"]["start"].values
    squares = (
        SEA.sel(time=starts + 1).drop_vars("time") - SEA.sel(time=starts).drop_vars("time")
    ) ** 2
    expected = np.sqrt(squares.mean(["time", "y", "x"]))
    salt = rmse.loc["salt"]
    np.testing.assert_allclose(salt["value"], expected["salt"].sel(depth=salt["level"].values))
    assert salt["level"].tolist() == [10, 100, 400]
    assert np.isnan(rmse.loc["ssh", "level"])

    thickness = xr.DataArray([600, 400, 180, 20], {"depth": DEPTHS})
    norms = np.sqrt(squares["salt"].weighted(thickness).mean(["depth", "y", "x"]))
    whole = table.loc["deterministic", 1, "volume_energy_score"]
    np.testing.assert_allclose(whole["value"], norms.mean())
    assert (table.loc["transport", 2, "invariant_drift"]["value"] < 1e-13).all()

    members = result.ensembles["additive"]["salt"].sel(lead=1)
    apart = members - members.mean("member")
    upper, lower = (apart.sel(depth=depth, drop=True) for depth in (100, 400))
    correlations = result.diagnostics["vertical_correlation"].sel({"method": "additive", "lead": 1})
    found = correlations.sel(variable="salt at 400", departure="perturbation")
    np.testing.assert_allclose(found, xr.corr(upper, lower))
    assert correlations.sel(variable=["salt at 10", "ssh"]).isnull().all()
    assert "salt at 400" in result.report(tmp_path / "report.html").read_text()


@pytest.mark.parametrize("components", [["salt", "ssh"], ["pattern"]])
def test_a_baselines_noise_is_not_taken_for_a_displacement(pairs, eof, members, components):
    noise = eof.isel(component=range(len(components))).assign_coords(component=components)
    for use in (
        lambda: lu.inflate(members, noise, tensors=TYPES),
        lambda: lu.run_ensemble("persistence", members, noise),
        lambda: lu.LocationPerturbation(noise, tensors=TYPES),
        lambda: lu.evaluate(pairs, noise),
    ):
        with pytest.raises(lu.InputError, match="is a baseline's"):
            use()


def test_a_model_is_given_all_levels_or_one_at_a_time():
    def deepest_doubled(state, grid, dt):
        salt = state[:, grid.levels.channels("salt")]
        assert grid.levels.values.tolist() == [10, 100, 400]
        return torch.cat([salt[:, :2], 2 * salt[:, 2:], state[:, grid.levels.channels("ssh")]], 1)

    start, once = SEA.isel(time=0), {"members": 1, "leads": 1, "interval": 1.0, "periodic": "x"}
    later = lu.run_ensemble(deepest_doubled, start, None, tensors=TYPES, **once).squeeze(drop=True)
    np.testing.assert_allclose(later["salt"], start["salt"] * xr.where(start["depth"] == 400, 2, 1))

    model = {"name": "advection_diffusion", "velocity": [0.5, 0], "diffusivity": 0.2}
    whole = lu.run_ensemble(model, start, None, tensors=TYPES, **once)
    for depth, name in ((400, "salt"), (10, "ssh")):
        alone = lu.run_ensemble(model, start.sel(depth=depth), None, tensors=TYPES, **once)
        np.testing.assert_allclose(whole.sel(depth=depth)[name], alone[name], atol=1e-12)


def test_a_tripolar_c_grid_with_depth_keeps_its_faces_and_totals():
    def deep(file):
        (dim,) = (dim for dim in file.dims if dim.startswith("depth"))
        file = file.squeeze(dim, drop=True).expand_dims({dim: [0.5, 100.0]}, 1)
        return file.where((file[dim] < 50) | (file["nav_lat"] < 70) | (file["nav_lon"] > 0))

    files = [deep(file) for file in oceans.nemo_files(8)]
    types, top = {"t": "density", "u,v": "vector"}, lu.open_data(files, ["t"], level=0.5)
    start = lu.open_data(files, ["t"]).isel(time=0, drop=True)
    e = lu.spectral_noise(top, amplitude=1e5, modes=2)["e"] * xr.DataArray(
        [1, -1], {"deptht": [0.5, 100.0]}
    )
    d = (e * xr.DataArray(np.random.default_rng(0).normal(size=(8, 2)), dims=("time", "mode"))).sum(
        "mode"
    )
    d = d.where(start["t"].notnull()).drop_attrs(deep=False)
    noise = lu.fit_noise(
        xr.Dataset({f"d{c}": d.sel(component=c, drop=True) for c in "xy"}),
        modes=2,
        interval=1.0,
        walls="y",
    )

    given = open_any(files).squeeze("time_counter").expand_dims(member=2)
    inflated = lu.inflate(given, noise, tensors=types, seed=0)
    for name in "tuv":
        assert inflated[name].dims == given[name].dims
        assert (inflated[name].isnull() == given[name].isnull()).all()
    areas = Layout.of(start).areas
    before, after = ((x["t"].variable * areas).sum(["y", "x"]) for x in (given, inflated))
    np.testing.assert_allclose(after, before, rtol=1e-12)
    change = (inflated["u"] - given["u"]).where(given["u"].notnull().all("deptht"))
    assert xr.corr(*(change.isel(deptht=level, drop=True) for level in (0, 1))) < -0.7


def test_archived_forecasts_may_store_their_levels_in_another_order():
    truth = SEA.isel(time=slice(14))
    archive = xr.concat([1.01 * truth.shift(time=-lead) for lead in (1, 2)], "step")
    archive = archive.drop_vars("depth_bounds").assign_coords(step=[1.0, 2.0])
    archive = archive.isel(depth=slice(None, None, -1), time=slice(12))
    made = pairs_of(truth, forecasts=archive, level=[10, 100, 400], validation=0.3, test=0.3)
    assert made["depth"].values.tolist() == [10, 100, 400]
    np.testing.assert_allclose(
        made["salt"].sel(role="forecast"), 1.01 * made["salt"].sel(role="truth")
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.sel(depth=10), "levels in the noise.*not in the fields"),
        (lambda x: x.assign_coords(depth=DEPTHS + 5), "Choose the same ones"),
        (lambda x: x.isel(depth=[2, 3]), "joins the levels 400, 100, 10"),
        (lambda x: x.assign(ssh=x["ssh"] + 0 * x["salt"]), "'ssh' has levels, unlike"),
    ],
)
def test_other_levels_than_the_noises_are_refused(hybrid, members, change, message):
    with pytest.raises(lu.InputError, match=message):
        lu.inflate(change(members), hybrid, tensors=TYPES)
