import shlex
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from learn_lu.errors import InputError
from learn_lu.reading import summary
from learn_lu.reading.commands import command_line
from learn_lu.reading.opening import open_data
from learn_lu.reading.summary import describe
from tests.reading.samples import LAT, LON, assert_pattern, layered, weather


def received(text):
    """What the program gets from the last line, after the shell, Hydra and OmegaConf."""
    overrides = OverridesParser.create().parse_overrides(shlex.split(text.splitlines()[-1])[1:])
    values = {one.key_or_group.removeprefix("data."): one.value() for one in overrides}
    return OmegaConf.to_container(OmegaConf.create(values), resolve=True)


def test_gaps_land_and_missing_steps():
    data = weather(8, LAT[1:5], LON[:5], calendar="noleap")
    data["msl"][:, 0] = np.nan
    data["msl"][1] = np.nan
    data["msl"][2, 2, 2] = np.nan
    text = describe(data.drop_isel(time=5))
    for fact in (
        "[Pa]",
        "4 × 5, latitude-longitude, regional",
        "lat 60 to -30 by 30",
        "7, from 2026-01-01T00:00:00 to 2026-01-02T18:00:00",
        "noleap",
        "Interval    6 h",
        "1 of 6 steps differ from the interval, after 2026-01-02T00:00:00",
        "25% of points",
        "msl is empty at 1 of the times: 2026-01-01T06:00:00",
        "msl lacks points other than land at 1 of",
    ):
        assert fact in text


@pytest.mark.parametrize(
    ("data", "fact"),
    [
        (weather(), "global"),
        (weather(lat=LAT[1:] + 15), "global"),
        (weather(lat=LAT[2:5]), "a band"),
        (weather(lat=np.array([0.0, 1, 3])), "uneven steps of 1 to 2"),
        (weather(1), "many more times"),
        (weather() * np.nan, "no values"),
        (xr.DataArray(np.ones((2, 3, 4)), dims=("time", "y", "x")), "3 × 4, plane"),
    ],
)
def test_kinds_of_data(data, fact):
    assert fact in describe(data)


def test_command_opens_all_levels_and_the_first_member(tmp_path):
    path = tmp_path / "Jo's runs, [v=2] ${HOME}.zarr"
    data = layered(layered(weather(), "depth", [0.494025, 10.0]), "member", ["001", "002"])
    data.rename(msl="=1+1").assign(flat=data["msl"] * 0).to_zarr(path, zarr_format=2)
    text = describe(path)
    assert "depth: 0.494025, 10" in text
    assert "member: 001, 002" in text
    given = received(text)
    assert given.pop("experiment") == "reanalysis"
    opened = open_data(given.pop("path"), **given)
    assert list(opened) == ["=1+1"]
    assert_pattern(opened["=1+1"].isel(depth=1, drop=True), offset=1000)


def test_choices_are_kept_and_checked(tmp_path):
    path = tmp_path / "a.nc"
    layered(weather(), "level", [500, 850]).assign(t=weather()["msl"]).to_netcdf(path)
    text = describe(path, variables=["msl"], level=850)
    assert text.endswith("'data.variables=[msl]' data.level=850")
    assert "Not chosen  t" in text
    with pytest.raises(InputError, match="500, 850"):
        describe(path, level=700)


def test_variable_on_another_grid_is_left_out_with_the_reason():
    text = describe([weather(), weather(lon=LON + 15).rename(msl="u")])
    assert "Left out    u: " in text
    assert "different grids" in text
    assert received(text)["variables"] == ["msl"]


def test_large_archive_is_sampled(monkeypatch):
    data = weather(100)
    monkeypatch.setattr(summary, "_SCAN_BYTES", data.nbytes // 10)
    data["msl"][[20, 99]] = np.nan
    text = describe(data)
    assert "read at 8 of 100 times" in text
    assert "empty at 1 of" in text


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*"a1 .,:=[]{}()'\"\\$*~-é", "${"]), min_size=1).map("".join))
@example("null")
@example("1e3")
@example("True")
@example("a\\${b}\\")
@example("${oc.env:HOME}")
def test_any_text_reaches_the_program_unchanged(text):
    values = {"path": text, "variables": [text, "msl"]}
    assert received(command_line(values)) == values


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_control_characters_do_not_reach_the_terminal():
    name = "a\x1b[2J\n'é"
    text = describe(weather().rename(msl=name))
    assert all(line.isprintable() for line in text.split("\n"))
    command = text.splitlines()[-1].replace("learn-lu", "printf %s", 1)
    printed = subprocess.run(["bash", "-c", command], capture_output=True, check=True).stdout
    assert printed.decode().endswith(f'data.variables=["{name}"]')
