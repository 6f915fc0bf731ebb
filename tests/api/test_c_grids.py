import numpy as np
import pytest
import xarray as xr

import learn_lu as lu
from learn_lu.errors import InputError
from learn_lu.geometry.metric import Metric, unit_vectors
from learn_lu.reading.layout import Layout
from tests.api import oceans
from tests.geometry import curved

VELOCITY = {"u,v": "vector"}
CELLS = 32
CENTRES = np.arange(CELLS) + 0.5


def flow(x, y):
    k = 2 * np.pi / CELLS
    return np.sin(k * x) * np.cos(k * y[:, None]), np.cos(k * x + 1) + np.sin(k * y[:, None])


def plane(convention, faces):
    """A periodic flow whose faces lie at `faces`, which only the `convention` tells."""
    names = ("yh", "xh", "yq", "xq") if convention == "MOM6" else ("y", "x", "jg", "ig")
    y, x, y_faces, x_faces = names
    fields = {
        "u": ((y, x_faces), flow(faces, CENTRES)[0]),
        "v": ((y_faces, x), flow(CENTRES, faces)[1]),
    }
    data = xr.Dataset(fields, {x: CENTRES, y: CENTRES})
    if convention == "MOM6":
        return data.assign_coords({x_faces: faces, y_faces: faces})
    if convention == "COMODO":
        for dim, axis in ((x_faces, "X"), (y_faces, "Y")):
            attrs = {"axis": axis, "c_grid_axis_shift": faces[0] - 0.5}
            data.coords[dim] = (dim, np.arange(len(faces)), attrs)
        return data
    padding = "low" if faces[0] else "high"
    topology = {
        "cf_role": "grid_topology",
        "topology_dimension": 2,
        "node_dimensions": "ig jg",
        "face_dimensions": f"x: ig (padding: {padding}) y: jg (padding: {padding})",
    }
    return data.assign(grid=((), 0, topology))


@pytest.mark.parametrize("faces", [np.arange(CELLS), np.arange(CELLS) + 1, np.arange(CELLS + 1)])
@pytest.mark.parametrize("convention", ["MOM6", "COMODO", "SGRID"])
def test_velocities_move_on_their_faces(convention, faces):
    data = plane(convention, faces)
    like = xr.DataArray(np.ones((CELLS, CELLS)), {"y": CENTRES, "x": CENTRES})
    maps = xr.Dataset({"dx": 1.3 * like, "dy": -0.6 * like})
    moved = lu.pullback(data, maps, tensors=VELOCITY, periodic=("x", "y"))
    np.testing.assert_allclose(moved["u"], flow(faces + 1.3, CENTRES - 0.6)[0], atol=4e-3)
    np.testing.assert_allclose(moved["v"], flow(CENTRES + 1.3, faces - 0.6)[1], atol=4e-3)
    xr.testing.assert_identical(lu.pullback(data, 0 * maps, tensors=VELOCITY), data)


def test_nothing_is_added_to_the_faces_in_a_wall_and_forecasts_have_faces():
    data = plane("MOM6", np.arange(CELLS + 1))
    noise = lu.spectral_noise(data, amplitude=0.2)
    members = lu.run_ensemble(
        "persistence", data, noise, tensors=VELOCITY, members=2, leads=1, seed=0
    )
    change = abs(members["u"] - data["u"])
    assert members["u"].dims == ("lead", "member", "yh", "xq")
    assert change.isel(xq=[0, -1]).max() == 0
    assert change.isel(xq=[1, -2]).max() > 0.01


def test_nemo_files_of_each_point_are_moved_together_across_the_fold():
    files = oceans.nemo_files()
    centres = oceans.fields(np.radians([files[0]["nav_lon"], files[0]["nav_lat"]]))
    polar = centres["nav_lat"] > 80
    opened = lu.open_data(files, ["u", "v"]).isel(time=0)
    assert abs(opened["v"].values - centres["v"]).where(polar).max() < 0.01

    maps = oceans.rotation(centres, 0.03)[0]
    moved = lu.pullback(files, maps, tensors=VELOCITY).squeeze()
    for name, file in zip("uv", files[1:], strict=True):
        own = oceans.fields(np.radians([file["nav_lon"], file["nav_lat"]]))
        points = np.radians([file["nav_lon"], file["nav_lat"]])
        matrix, here = curved.turned(points, 0.03)[0], unit_vectors(*points)
        there = curved.flow(np.einsum("ab,byx->ayx", matrix, here))
        exact = curved.components(np.einsum("ba,byx->ayx", matrix, there), points)
        exact = (Metric.of(points, 1.0).frame * exact).sum(1)["uv".index(name)]
        errors = (
            abs(x - exact)[polar.values].max() for x in (moved[name].values, own[name].values)
        )
        assert next(errors) < 0.05 * next(errors)
    with pytest.raises(InputError, match="file of fields at the centres"):
        lu.open_data(files[1:])


def test_corners_are_refused():
    data = plane("MOM6", np.arange(CELLS)).assign(q=(("yq", "xq"), np.ones((CELLS, CELLS))))
    with pytest.raises(InputError, match="corners"):
        lu.inflate(data.expand_dims(member=1), lu.make_noise(data), tensors={"q": "scalar"})


def test_mom6_takes_its_positions_and_areas_from_its_static_file():
    points, sea = curved.tripolar(12)
    centres, cells = oceans.fields(points, sea), ("yh", "xh")
    nominal = {
        dim + point: (dim + point, np.arange(size) + shift, {"units": f"degrees_{way}"})
        for dim, size, way in (("x", 48, "east"), ("y", 12, "north"))
        for point, shift in (("h", 0.5), ("q", 1.0))
    }
    areas = 1.01 * Metric.of(points, 6.371e6).areas
    geographic = oceans.positions(points, cells, ("geolon", "geolat"))
    static = xr.Dataset(geographic | {"areacello": (cells, areas, {"units": "m2"})}, nominal)
    ramp = np.broadcast_to(np.arange(48.0), sea.shape)
    output = xr.Dataset({"t": (cells, centres["t"].values), "u": (("yh", "xq"), ramp)}, nominal)
    data = lu.open_data([output.expand_dims(time=np.array(["2020"], "M8[ns]")), static])
    np.testing.assert_array_equal(data["cell_area"], areas)
    np.testing.assert_array_equal(data["u"][0, 0, :3], [23.5, 0.5, 1.5])
    assert Layout.of(data).grid.north_fold is not None


def test_a_rotated_poles_faces_are_not_taken_for_its_centres():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    points, ramp = np.arange(6.0), np.tile(np.arange(6.0), (1, 6, 1))
    faces = ("srlon", points + 0.5, {"standard_name": "grid_longitude"})
    fields = {"u": (("time", "rlat", "srlon"), ramp), "t": (("time", "rlat", "rlon"), ramp)}
    data = xr.Dataset(
        fields | {"pole": ((), 0, pole)}, {"srlon": faces, "rlon": points, "rlat": points}
    )
    opened = lu.open_data(data, infer_missing=False)
    np.testing.assert_array_equal(opened["t"], ramp)
    np.testing.assert_array_equal(opened["u"][..., 1:], ramp[..., 1:] - 0.5)
