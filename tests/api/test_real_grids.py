"""The output of NEMO and ROMS, a rotated pole and a map projection, each on its own grid."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import learn_lu as lu
from learn_lu.reading.opening import open_any
from learn_lu.reading.summary import describe

FILES = {
    "nemo": ("tos", "330 × 360, curvilinear.*periodic in x, with a northern fold", 1e4),
    "Nordic_subset.nc": ("salt", "21 × 31, curvilinear.*cells 4.1.* km.*along the grid: u, ", 1e3),
    "rotated_pole.nc": ("air_pressure_at_sea_level", "22 × 36, curvilinear.*lat 15.* to 76", 5e4),
    "toa_brightness_stereographic.nc": ("data", "160 × 256, curvilinear.*22.8 to 35.1 km", 1e4),
}


@pytest.mark.parametrize("file", FILES)
def test_described_and_perturbed_with_each_basins_total_kept(real_data, file):
    path, (name, description, amplitude) = real_data / "formats" / file, FILES[file]
    text = describe(path)
    assert re.search(description, text, re.DOTALL)
    level = {"level": -0.0143} if "Nordic" in file else {}
    data = lu.open_data(path, name, **level).isel(time=0).astype(float).compute()
    walls = "y" if file == "nemo" else ("x", "y")
    noise = lu.spectral_noise(path, amplitude=amplitude, modes=4, walls=walls)
    moved = lu.inflate(data.expand_dims(member=1), noise, tensors={name: "density"}, seed=0)
    before, after = data[name].values, moved[name].values[0]
    np.testing.assert_array_equal(np.isnan(after), np.isnan(before))

    basins = ndimage.label(np.isfinite(before))[0]
    if file == "nemo":
        for seam in (basins[:, 0], basins[:, -1]), (basins[-1], basins[-1, ::-1]):
            for index in np.flatnonzero(seam[0] * seam[1]):
                basins[basins == seam[0][index]] = seam[1][index]
    areas, numbers = data["cell_area"].values, np.unique(basins)[np.unique(basins) > 0]
    drift, mass = (ndimage.sum(areas * x, basins, numbers) for x in (after - before, abs(before)))
    assert (abs(drift) < 1e-13 * mass).all()
    assert np.nanmax(abs(after - before)) > 1e-3 * np.nanstd(before)


def test_nemo_has_the_oceans_area_and_passes_heat_over_its_fold(real_data):
    data = lu.open_data(real_data / "formats/nemo").isel(time=0).astype(float).compute()
    assert float(data["cell_area"].where(data["tos"].notnull()).sum()) == pytest.approx(
        3.62e14, rel=0.01
    )
    tracer = 0 * data["tos"]
    tracer[-3:, 85:95] = 1
    noise = lu.spectral_noise(data, amplitude=3e4, modes=2)
    members = tracer.expand_dims(member=2).to_dataset()
    mass = lu.inflate(members, noise, tensors={"tos": "density"}, seed=0)["tos"] * data["cell_area"]
    start = float((tracer * data["cell_area"]).sum())
    np.testing.assert_allclose(mass.sum(("y", "x")), start, rtol=1e-13)
    assert mass[..., 180:].sum(("y", "x")).max() > 0.01 * start


def test_the_rotated_pole_is_where_the_file_says(real_data):
    data = lu.open_data(real_data / "formats/rotated_pole.nc")
    # The rotated equator meets its first meridian 90° from the pole at 37.5°N 177.5°E.
    origin = data[["lat", "lon"]].reset_coords().interp(y=0, x=360)
    np.testing.assert_allclose([origin["lat"], origin["lon"]], [52.5, -2.5], atol=0.02)
    assert data["lon"][10, -1] > data["lon"][10, 0]


def test_roms_velocities_stay_on_their_faces_and_off_the_land(real_data):
    data = (
        open_any(real_data / "formats/Nordic_subset.nc").isel(ocean_time=0, s_rho=[0, -1]).compute()
    )
    data = data.assign({name: data[name].expand_dims(member=2) for name in ("temp", "u", "v")})
    tensors = {"temp": "scalar", "u,v": "one_form"}
    moved = lu.inflate(data, lu.spectral_noise(data, amplitude=1e3), tensors=tensors, seed=0)
    still = lu.inflate(data, lu.make_noise(data), tensors=tensors)
    for name, point in (("temp", "rho"), ("u", "u"), ("v", "v")):
        change, sea = abs(moved[name] - data[name]), data[f"mask_{point}"] > 0.5
        assert moved[name].dims == data[name].dims
        assert change.where(sea).mean() > 1e-3
        assert change.where(~sea).max() == 0
        np.testing.assert_allclose(still[name], data[name], rtol=2e-7, atol=1e-7)


def test_a_planted_map_is_recovered_on_the_roms_grid(real_data):
    tensors = {"temp": "scalar", "salt": "scalar", "zeta": "scalar", "u,v": "vector"}
    names = ["temp", "salt", "zeta", "u", "v"]
    forecast = lu.open_data(real_data / "formats/Nordic_subset.nc", names, level=-0.0143)
    forecast = forecast.isel(time=[0]).compute()
    lon, lat = (
        (forecast[name] - forecast[name].mean()).drop_attrs(deep=False) for name in ("lon", "lat")
    )
    planted = xr.Dataset({"dx": 1500 + 1000 * np.sin(2 * lat), "dy": 1200 * np.cos(lon) - 2000})
    planted = planted.where(forecast["temp"][0].notnull().variable)
    maps = lu.estimate_maps(
        forecast, lu.pullback(forecast, planted, tensors=tensors), tensors=tensors
    )
    error, size = (((x["dx"] ** 2 + x["dy"] ** 2).mean()) ** 0.5 for x in (maps - planted, planted))
    assert error < 0.1 * size


def test_a_region_and_coarser_cells_keep_the_area_integral(real_data):
    path = real_data / "formats/toa_brightness_stereographic.nc"
    box = lu.open_data(path, region={"lat": [45, 60], "lon": [-10, 20]})
    assert 45 < box["lat"].median() < 60
    assert box["data"].size < 160 * 256 / 4
    fine, coarse = (lu.open_data(path, coarsen=n).isel(y=slice(-80 // n, None)) for n in (1, 4))
    fine, coarse = (x.isel(x=slice(x.sizes["x"] // 4, x.sizes["x"] // 2)) for x in (fine, coarse))
    totals = [float((x["data"] * x["cell_area"]).sum(skipna=False)) for x in (fine, coarse)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-6)
