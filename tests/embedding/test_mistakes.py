"""Every mistake gives a code and a text, and changes neither the arrays nor the noise."""

import errno
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from ctypes import byref, c_double, c_int64
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import learn_lu as lu
from learn_lu.embedding import calls, member
from learn_lu.models.thermal_shallow_water import ThermalShallowWater
from tests.api import worlds
from tests.embedding import hosts
from tests.embedding.hosts import BAD_HANDLE, BAD_INPUT, OK, noise_for, packed
from tests.pipeline.runs import refusal

FIELDS = worlds.fields(worlds.plane(8, 10))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("noise") / "noise.nc"
    noise_for(FIELDS, "eof", **worlds.PERIODIC).save(path)
    return path


def first_step(library, noise):
    state = packed(FIELDS)
    assert library.perturb(noise, state) == OK
    return state.tobytes()


def spoilt(value):
    state = packed(FIELDS)
    state[1, 2, 3] = value
    return state


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"path": Path("absent.nc")}, "absent.nc does not exist"),
        ({"path": Path(__file__)}, "cannot be read"),
        ({"path": None}, "`path` is empty"),
        ({"seed": -1}, "`seed`"),
        ({"member": 1}, "counts from 0 to 0"),
        ({"members": 0}, "`members`"),
        ({"options": b"h=density"}, "as JSON"),
        ({"options": {"tensor": {}}}, "no option 'tensor'"),
        ({"options": {"tensors": {"h": "dense"}}}, "not a tensor type"),
        ({"options": {"model": "absent"}}, "not a model"),
    ],
)
def test_create(library, path, mistake, cause):
    code, noise = library.try_create(**({"path": path} | mistake))
    assert (code, noise.value) == (BAD_INPUT, 0)
    assert cause in library.text


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"state": packed(FIELDS).swapaxes(1, 2).copy()}, "shape (10, 8, 4) over ('x', 'y', "),
        ({"state": packed(FIELDS)[:3]}, "got (10, 8, 3)"),
        ({"state": spoilt(np.nan)}, "The state is not finite: 'theta' has 1 NaN"),
        ({"before": spoilt(np.inf)}, "`before` is not finite"),
        ({"last_error": spoilt(np.nan)}, "`last_error` is not finite"),
        ({"dt": 0}, "`dt` must be a positive"),
        ({"dt": np.nan}, "`dt` must be a positive"),
        ({"dt": 1e12}, "same units"),
        ({"time_of_day": np.inf}, "`time_of_day`"),
    ],
)
def test_perturb(library, path, mistake, cause):
    noise, arguments = library.create(path), {"state": packed(FIELDS)} | mistake
    given = arguments["state"].tobytes()
    assert library.perturb(noise, **arguments) == BAD_INPUT
    assert cause in library.text
    assert arguments["state"].tobytes() == given
    assert first_step(library, noise) == first_step(library, library.create(path))


def test_a_blow_up_draws_no_numbers(library, path):
    noise, huge = library.create(path), np.full((4, 8, 10), np.finfo(np.float32).max)
    huge[..., ::2] *= -1
    given = huge.copy()
    assert library.perturb(noise, huge) == hosts.BLOW_UP
    assert np.array_equal(huge, given)
    assert first_step(library, noise) == first_step(library, library.create(path))


def test_folded_maps_are_reported_or_refused(library, path, tmp_path):
    noise = lu.load_noise(path)
    noise.assign(e=100 * noise["e"]).save(strong := tmp_path / "strong.nc")
    with pytest.warns(lu.NumericalWarning, match="would have folded"):
        first_step(library, library.create(strong))
    strict = library.create(strong, options={"on_fold": "refuse"})
    assert library.perturb(strict, packed(FIELDS)) == hosts.BLOW_UP


def test_handles(library, path, tmp_path):
    noise, c, file = library.create(path), library.c, bytes(tmp_path / "restart.nc")
    stale = c_int64(noise.value)
    assert c.learn_lu_destroy(byref(noise)) == OK
    library.create(path)
    for handle in (noise, stale, c_int64(-5)):
        codes = [
            library.perturb(handle, packed(FIELDS)),
            c.learn_lu_save(handle, file),
            c.learn_lu_restore(handle, file),
            c.learn_lu_interval(handle, byref(c_double())),
            c.learn_lu_destroy(byref(handle)),
        ]
        assert set(codes) == {BAD_HANDLE}
        assert "learn_lu_create" in library.text


def test_null_pointers(library, path):
    noise, c, shape = library.create(path), library.c, (c_int64 * 3)(4, 8, 10)
    rest = c_double(1), None, None, None
    assert c.learn_lu_create(None, bytes(path), c_int64(0), 0, 1, None) == BAD_INPUT
    assert c.learn_lu_perturb_double(noise, None, 3, shape, *rest) == BAD_INPUT
    assert c.learn_lu_perturb_double(noise, None, 3, None, *rest) == BAD_INPUT
    assert c.learn_lu_perturb_double(noise, None, -1, shape, *rest) == BAD_INPUT
    assert c.learn_lu_interval(noise, None) == c.learn_lu_save(noise, None) == BAD_INPUT
    assert c.learn_lu_channels(noise, b"h", None, None) == BAD_INPUT
    assert c.learn_lu_destroy(None) == BAD_HANDLE
    assert (library.channels(noise, "u"), library.channels(noise, "w")) == (range(2, 3), None)


def test_an_exit_in_python_does_not_end_the_host(library, path, monkeypatch):
    def leave(*_, **__):
        raise SystemExit("enough")

    monkeypatch.setattr(member, "perturb_settled", leave)
    assert library.perturb(library.create(path), packed(FIELDS)) == hosts.FAILURE
    assert "SystemExit: enough" in library.text


def test_a_library_from_another_version(library, path, monkeypatch):
    monkeypatch.setattr(calls, "INTERFACE", 0)
    assert library.try_create(path)[0] == hosts.NO_PYTHON
    assert "build-library" in library.text


def test_threads_take_turns_and_keep_their_own_texts(library, path):
    def run(index):
        library.try_create(Path(f"absent{index}.nc"))
        return first_step(library, library.create(path, 7, index, 4)), library.text

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(4))) == list(map(run, range(4)))


def test_another_restart_is_refused(library, path, tmp_path):
    noise, c, restart = library.create(path), library.c, tmp_path / "restart.nc"
    stored = lu.load_noise(path)
    stored.assign(e=1.001 * stored["e"]).save(tmp_path / "other.nc")
    others = {
        "another noise": library.create(tmp_path / "other.nc"),
        "seed = 8": library.create(path, 8),
        "member = 1": library.create(path, 7, 1, 2),
        "tensors": library.create(path, options={"tensors": dict.fromkeys("abcd", "scalar")}),
        "damaged": library.create(path),
    }
    for cause, other in others.items():
        first_step(library, other)
        assert c.learn_lu_save(other, bytes(restart)) == OK
        if cause == "damaged":
            with netCDF4.Dataset(restart, "a") as file:
                file["memory"][0, 0] = 0
        assert c.learn_lu_restore(noise, bytes(restart)) == BAD_INPUT
        assert cause in library.text
    restart.write_bytes(restart.read_bytes()[:1000])
    for file in (restart, path, tmp_path / "absent.nc"):
        assert c.learn_lu_restore(noise, bytes(file)) == BAD_INPUT
    assert first_step(library, noise) == first_step(library, library.create(path))


def test_a_failed_save_loses_nothing(library, path, tmp_path, monkeypatch):
    def fill_the_disk(_, draft, **__):
        draft.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    noise, restart = library.create(path), tmp_path / "restart.nc"
    assert library.c.learn_lu_save(noise, bytes(restart)) == OK
    kept = restart.read_bytes(), path.read_bytes()
    assert library.c.learn_lu_save(noise, bytes(path)) == BAD_INPUT
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fill_the_disk)
    assert library.c.learn_lu_save(noise, bytes(restart)) == BAD_INPUT
    assert (restart.read_bytes(), path.read_bytes()) == kept
    assert list(tmp_path.iterdir()) == [restart]


@pytest.mark.usefixtures("built")
@pytest.mark.parametrize(
    ("fault", "remedy"),
    [("static", "--enable-shared"), ("headers", "python3-dev"), ("absent", "CC"), ("false", "CC")],
)
def test_a_build_says_what_is_missing(tmp_path, monkeypatch, fault, remedy):
    if fault == "static":
        static = {"INSTSONAME": "libpython9.a", "LDVERSION": "9"}
        monkeypatch.setattr(sysconfig, "get_config_var", static.get)
    elif fault == "headers":
        monkeypatch.setattr(sysconfig, "get_path", lambda _: str(tmp_path))
    else:
        monkeypatch.setenv("CC", fault)
    assert remedy in refusal(["build-library", str(tmp_path / "lib")])
    assert not list(tmp_path.iterdir())


def test_a_noise_that_conserves_a_models_own_variables_needs_that_model(
    library, tmp_path, monkeypatch
):
    monkeypatch.setattr(hosts, "Persistence", lambda _: ThermalShallowWater())
    noise_for(FIELDS, "hybrid", **worlds.PERIODIC).save(path := tmp_path / "noise.nc")
    assert library.try_create(path)[0] == BAD_INPUT
    assert "Name its model" in library.text
    for model in ("thermal_shallow_water", "persistence"):
        library.create(path, options={"model": model})
