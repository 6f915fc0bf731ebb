"""Running the code on a page, with small stand-ins for the files that it names."""

import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np

TUTORIALS = sorted((Path(__file__).resolve().parents[2] / "docs/tutorials").glob("*.md"))


def write_stand_ins(data):
    """In the current folder, from a six-hourly `msl` in hPa."""
    data.to_netcdf("msl.nc")
    data.isel(time=[-1]).to_netcdf("today.nc")
    data.expand_dims(step=np.array([6, 12], "m8[h]").astype("m8[ns]")).to_netcdf("forecasts.nc")
    levels = data.msl.expand_dims(plev=[250.0, 500.0, 850.0], axis=1)
    data.rename(msl="ps").assign(t=levels * levels["plev"] / 3000).to_netcdf("column.nc")
    Path("era5").mkdir()
    vorticity = (1e-6 * (data.msl - 1000)).assign_attrs(units="s-1").rename("vo")
    vorticity.expand_dims(pressure_level=[850.0]).to_netcdf("era5/vo850.nc")


def fake_cdsapi(monkeypatch, data):
    """A client that downloads nothing, and writes one half of `data` for each year."""

    def retrieve(dataset, request, target):
        half = slice(24) if request["year"] == ["2025"] else slice(24, None)
        data.isel(time=half).to_netcdf(target)

    client = mock.Mock(**{"Client.return_value.retrieve": retrieve})
    monkeypatch.setitem(sys.modules, "cdsapi", client)


def run_python(block, page, names):
    # A block that opens with a file's name is one that the reader saves.
    if saved := re.match(r"# (\w+\.py)\n", block):
        Path(saved[1]).write_text(block)
    exec(compile(block, str(page), "exec"), names)


def run_tutorial(page, sizes=None):
    """Its first block sets its sizes, which `sizes` replace. Returns the pictures that it shows."""
    text, names = page.read_text(), {"__name__": "__main__"}
    first, *others = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    run_python(first, page, names)
    assert set(sizes or ()) <= set(names)
    names.update(sizes or {})
    for block in others:
        run_python(block, page, names)
    return re.findall(r"^!\[.*\]\((.+)\)$", text, re.M)
