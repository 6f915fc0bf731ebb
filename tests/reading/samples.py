"""Small archives whose values follow from their coordinates, so any mix-up shows."""

import numpy as np
import xarray as xr

LAT = np.arange(90.0, -91, -30)
LON = np.arange(0.0, 360, 30)


def pattern(step, lat, lon):
    return 100 * step + lat + 10 * np.sin(np.deg2rad(lon)) + 3 * np.cos(np.deg2rad(lon))


def weather(steps=6, lat=LAT, lon=LON, calendar="standard"):
    """Six-hourly `msl` from 2026-01-01."""
    time = xr.date_range("2026-01-01", periods=steps, freq="6h", calendar=calendar)
    values = pattern(*np.ix_(np.arange(steps), lat, lon))
    return xr.Dataset(
        {"msl": (("time", "lat", "lon"), values, {"units": "Pa"})},
        {"time": time, "lat": lat, "lon": lon},
    )


def layered(data, name, values, **attrs):
    """`data` plus 1000 times the index along a new dimension."""
    offset = xr.DataArray(1000.0 * np.arange(len(values)), {name: (name, values, attrs)}, [name])
    with xr.set_options(keep_attrs=True):
        return data + offset


def assert_pattern(array, steps=range(6), offset=0.0, atol=1e-9):
    assert array.dims == ("time", "lat", "lon")
    lat, lon = (array[name].values.astype(float) for name in ("lat", "lon"))
    expected = pattern(*np.ix_(np.array(steps), lat, lon)) + offset
    np.testing.assert_allclose(array.values, expected, rtol=0, atol=atol)
