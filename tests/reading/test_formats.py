import gzip
import pickle
import subprocess
import sys
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import netCDF4
import numpy as np
import pytest
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.reading.archives import open_forecasts
from learn_lu.reading.opening import open_any, open_data
from tests.reading.samples import assert_pattern, layered, weather

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
NETCDF = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]


@pytest.fixture
def server(tmp_path):
    """The address at which `tmp_path` is served, and the paths requested so far."""
    pytest.importorskip("aiohttp")
    requested = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *args):
            requested.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as httpd:
        thread = threading.Thread(target=httpd.serve_forever, args=(0.01,))
        thread.start()
        yield f"http://127.0.0.1:{httpd.server_port}", requested
        httpd.shutdown()
        thread.join()


def write_grib(path, edition, leads=(0,)):
    """Three starts of `weather` as temperature at 850 hPa, plus the lead in hours."""
    eccodes = pytest.importorskip("eccodes")
    keys = {
        "Ni": 12,
        "Nj": 7,
        "latitudeOfFirstGridPointInDegrees": 90,
        "latitudeOfLastGridPointInDegrees": -90,
        "longitudeOfFirstGridPointInDegrees": 0,
        "longitudeOfLastGridPointInDegrees": 330,
        "iDirectionIncrementInDegrees": 30,
        "jDirectionIncrementInDegrees": 30,
        "paramId": 130,
        "level": 850,
        "dataDate": 20260101,
        "bitsPerValue": 24,
    }
    with path.open("wb") as file:
        for index, field in enumerate(weather(3)["msl"].values):
            for lead in leads:
                message = eccodes.codes_grib_new_from_samples(f"regular_ll_pl_grib{edition}")
                for key, value in {**keys, "dataTime": 600 * index, "step": lead}.items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, field.ravel() + lead)
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("kind", NETCDF)
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_netcdf_is_read_whole_or_refused(tmp_path, kind, unlimited):
    path = tmp_path / "a.nc"
    weather().to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=unlimited)
    content = path.read_bytes()
    assert_pattern(open_data(path)["msl"])
    for size in (6, 100, len(content) // 2, len(content) - 4):
        cut = tmp_path / f"cut{size}.nc"
        cut.write_bytes(content[:size])
        with pytest.raises(InputError, match=r"truncated") as error:
            open_data(cut)
        assert cut.name in str(error.value)
        assert "data.path" in str(error.value)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("consolidated", [True, False])
def test_zarr(tmp_path, version, consolidated):
    weather().to_zarr(tmp_path / "a", zarr_format=version, consolidated=consolidated)
    assert_pattern(open_data(tmp_path / "a")["msl"])
    with pytest.raises(InputError, match="whole Zarr store"):
        open_data(tmp_path / "a/msl")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_by_url_fetches_fields_only_when_asked(tmp_path, server, version):
    url, requested = server
    weather().to_zarr(tmp_path / "a.zarr", zarr_format=version, consolidated=True)
    data = open_data(f"{url}/a.zarr")
    assert not any("/msl/" in path for path in requested)
    assert_pattern(data["msl"])
    assert any("/msl/" in path for path in requested)


def test_url_that_is_no_store(tmp_path, server):
    weather().to_netcdf(tmp_path / "a.nc")
    for name in ("a.nc", "absent.zarr"):
        with pytest.raises(InputError, match=r"data\.path.*must name a Zarr store"):
            open_data(f"{server[0]}/{name}")


def test_damaged_zarr_chunk_is_reported_when_read(tmp_path):
    weather().to_zarr(tmp_path / "a.zarr", zarr_format=2)
    chunk = tmp_path / "a.zarr/msl/0.0.0"
    chunk.write_bytes(b"damaged" * 10)
    with pytest.raises(InputError, match=r"a\.zarr.*damaged"):
        open_data(tmp_path / "a.zarr").load()


@pytest.mark.parametrize("edition", [1, 2])
def test_grib_is_read_without_leaving_an_index(tmp_path, edition):
    path = write_grib(tmp_path / "download.nc", edition)
    assert_pattern(open_data(path)["t"], range(3), atol=1e-3)
    assert list(tmp_path.iterdir()) == [path]


def test_grib_forecasts_are_placed_at_their_valid_time(tmp_path):
    data = open_data(write_grib(tmp_path / "a.grib", 2, leads=[12]))
    assert data["time"].values[0] == np.datetime64("2026-01-01T12")


def test_grib_archive_of_forecasts(tmp_path):
    path = write_grib(tmp_path / "a.grib", 2, leads=[0, 6, 12])
    with pytest.raises(InputError, match="valid times overlap"):
        open_data(path)
    data = open_forecasts(path, ["t"], interval=21600)
    assert_pattern(data["t"].sel(lead=2), range(3), offset=12, atol=1e-3)


def test_truncated_grib(tmp_path):
    path = write_grib(tmp_path / "a.grib", 2)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="truncated"):
        open_data(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "is empty"), (b"<html>Log in", "not netCDF.*html"), (gzip.compress(b"CDF"), "gzip")],
    ids=["empty", "html", "gzip"],
)
def test_failed_download_in_a_folder_is_not_taken_for_a_gap(tmp_path, content, cause):
    weather().to_netcdf(tmp_path / "a.nc")
    (tmp_path / "b.nc").write_bytes(content)
    with pytest.raises(InputError, match=rf"b\.nc.*{cause}.*data\.path"):
        open_data(tmp_path)


@pytest.mark.parametrize(
    ("data", "cause"),
    [(xr.Dataset(), "no variables"), (weather().isel(time=slice(0)), "no time steps")],
)
def test_file_without_content(tmp_path, data, cause):
    data.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=rf"{cause}.*data\.path"):
        open_data(tmp_path / "a.nc")


def test_sources_that_name_nothing(tmp_path):
    for source in (tmp_path / "a.nc", tmp_path / "*.nc", tmp_path, [], "", None, 3):
        with pytest.raises(InputError, match=r"data\.path"):
            open_data(source)


def test_packed_values_and_their_fill(tmp_path):
    data = weather()
    data["msl"][:, 2, 3] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.02, "add_offset": 250.0, "_FillValue": -32767}
    data.to_netcdf(tmp_path / "a.nc", encoding={"msl": packing})
    np.testing.assert_allclose(open_data(tmp_path / "a.nc")["msl"], data["msl"], atol=0.0101)


def test_step_that_was_never_written_is_missing(tmp_path):
    path = tmp_path / "a.nc"
    weather().to_netcdf(path, unlimited_dims=["time"], encoding={"msl": {"_FillValue": None}})
    with netCDF4.Dataset(path, "a") as raw:
        raw["time"][6] = 36
    empty = open_data(path)["msl"].isnull().all(["lat", "lon"])
    assert empty.values.tolist() == [False] * 6 + [True]


def test_lazy_fields_can_be_sent_to_a_worker(tmp_path):
    for step in range(2):
        weather().isel(time=[step]).to_netcdf(tmp_path / f"{step}.nc")
    assert_pattern(pickle.loads(pickle.dumps(open_data(tmp_path)))["msl"], range(2))


def test_open_any_keeps_names_and_dimensions(tmp_path):
    data = layered(weather(), "member", [0, 1]).rename(lat="latitude")
    data.isel(time=slice(3)).to_netcdf(tmp_path / "a.nc")
    data.isel(time=slice(3, None)).to_netcdf(tmp_path / "b.nc")
    xr.testing.assert_equal(open_any(tmp_path), data)


def test_a_file_with_text_can_be_read_while_the_user_has_it_open(tmp_path):
    """netCDF's fault here is a crash, so it gets a process of its own."""
    path = tmp_path / "text.nc"
    weather().assign_coords(source=("time", np.array(list("abcdef"), object))).to_netcdf(path)
    program = (
        "import sys, xarray, learn_lu\n"
        "held = xarray.open_dataset(sys.argv[1], decode_cf=False)\n"
        "print(*(learn_lu.open_data(sys.argv[1]).msl.values.size for _ in range(4)))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    assert printed.split() == [str(6 * 7 * 12)] * 4


def test_zip_of_netcdf_files_as_the_climate_data_store_sends(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.nc", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in (("msl", "stepType-instant.nc"), ("tp", "../stepType-accum.nc")):
            weather().rename(msl=name).to_netcdf(tmp_path / "part")
            archive.writestr(member, (tmp_path / "part").read_bytes())
        archive.writestr("licence.txt", "CC BY")
    data = open_data(tmp_path / "download.nc")
    assert_pattern(data["msl"])
    assert_pattern(data["tp"])


def test_pattern_below_a_folder_with_brackets_and_colons(tmp_path):
    weather().to_zarr(tmp_path / "run [2]" / "plain.zarr", zarr_format=2)
    (tmp_path / "run [2]" / "plain.zarr").rename(tmp_path / "run [2]" / "a::b.zarr")
    assert_pattern(open_data(tmp_path / "run [2]" / "*.zarr")["msl"])
