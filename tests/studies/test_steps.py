import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.errors import InputError
from learn_lu.formats.pairs_file import PairsStore
from scripts.studies.steps import last_three, rate_factor


def test_steps_reads_the_three_frames_up_to_a_start_even_across_periods():
    frames = np.arange(20.0)[:, None, None] + np.arange(64).reshape(8, 8) / 100
    time = xr.date_range("2020-01-01", periods=20, freq="5min")
    rain = xr.Dataset(
        {"rain": (("time", "y", "x"), frames)},
        {"time": time, "y": np.arange(8.0), "x": np.arange(8.0)},
    )
    pairs = PairsStore(lu.make_pairs(rain, progress=False), torch.empty(0))
    starts = pairs.data["start"][[pairs.span("test")[0]]]
    now = time.get_loc(starts.values[0])
    assert [frame[0, 0] for frame in last_three(pairs, starts)] == [now - 2, now - 1, now]
    with pytest.raises(InputError, match="three frames in a row"):
        list(last_three(pairs, pairs.data["start"][[1]]))


def test_rain_becomes_millimetres_an_hour():
    def factor(units):
        return rate_factor(xr.DataArray(0, name="rain", attrs={"units": units}), 300.0)

    assert [*map(factor, ["mm", "mm h-1", "kg m-2 s-1"])] == pytest.approx([12, 1, 3600])
    with pytest.raises(InputError, match="needs rain"):
        factor("K")
