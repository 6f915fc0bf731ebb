"""Small runs whose files hold planted values."""

import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import xarray as xr

from learn_lu.formats.scores_file import write_scores

NAN = float("nan")


def score_table(cases, baseline="deterministic"):
    """`cases` maps (variable, lead) to our spread/skill and the bounds on a CRPS gain."""
    rows = []
    for (name, lead), (ratio, lower, upper) in cases.items():
        gain = 0.5 if np.isnan(lower) else (lower + upper) / 2
        for method, crps in (("transport", 2 - gain), (baseline, 2.0)):
            own = {"crps": crps, "rmse": 3, "spread": 3 * ratio, "spread_skill": ratio}
            own["skill"] = 1 - crps / 2
            rows += [(method, name, lead, metric, v, NAN, NAN) for metric, v in own.items()]
        rows.append((baseline, name, lead, "crps_above_transport", gain, lower, upper))
    columns = ["method", "variable", "lead", "metric", "value", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns)


def write_job(folder, settings, cases):
    (folder / ".learn-lu").mkdir(parents=True)
    (folder / ".learn-lu" / "config.json").write_text(json.dumps({"settings": settings}))
    write_scores(score_table(cases), folder / "scores.csv")


def write_run(folder, *, names=("p",), size=1.0, southward=False, troubled=False):
    """A box across the date line, in a 360-day calendar, with two members, one start and one lead.

    Land is its north-west corner. Features move east in the south and north in the north.
    """
    space = ("lat", "lon")
    grid = xr.Dataset(
        coords={"lat": np.arange(10.0, 50, 5), "lon": (np.arange(160.0, 210, 5) + 180) % 360 - 180}
    )
    land = ((grid.lat > 35) & (grid.lon > 0) & (grid.lon < 170)).transpose(*space)
    north = (grid.lat > 27) * xr.ones_like(land, float)
    moves = size * xr.concat([1 - north, north], "component").where(~land)
    times = xr.date_range("2001-02-30", periods=5, freq="6h", calendar="360_day").values
    when = {"time": times[1:], "period": ("time", [0, 0, 1, 2])}
    random = np.random.default_rng(0)

    def fields(**sizes):
        shape = (*sizes.values(), *land.shape)
        values = np.where(land, NAN, size * random.normal(size=shape))
        return grid.assign(dict.fromkeys(names, ((*sizes, *space), values, {"units": "$Pa^$"})))

    def save(data, name, **attrs):
        data = data.isel(lat=slice(None, None, -1 if southward else 1)).assign_attrs(attrs)
        if name.endswith(".nc"):
            data.to_netcdf(folder / name)
        else:
            data.to_zarr(folder / name, zarr_format=2, consolidated=False)

    pairs = fields(time=4, role=3).assign_coords(
        **when, role=["initial", "forecast", "truth"], start=("time", times[:-1]), land=land
    )
    tensors = json.dumps(dict.fromkeys(names, "scalar"))
    save(pairs, "pairs.zarr", interval=21600.0, tensors=tensors, dropped_pairs=7 * troubled)
    shifts = (-1000 * moves).expand_dims(time=4)
    maps = {
        "dx": shifts[:, 0],
        "dy": shifts[:, 1],
        "explained": ("time", np.full(4, 0.02 if troubled else 0.9)),
        "explained_by_field": (("time", "field"), np.full((4, len(names)), 0.9)),
        "converged": ("time", ~(np.array([True, True, True, False]) & troubled)),
        "folded": ("time", np.array([True, False, False, False]) & troubled),
        "mass_rescaled": ("time", np.array([0, -0.025, 0, 0]) * troubled),
    }
    save(xr.Dataset(maps).assign_coords(when), "maps.zarr")
    noise = {
        "a": (-moves).assign_attrs(units="m s-1"),
        "e": moves.expand_dims("mode").assign_attrs(units="m s-1/2"),
        "correlation_time": ("mode", [43200 * size]),
        "explained_training": ("eof", [size / 2]),
    }
    save(xr.Dataset(noise), "noise.nc")
    ensemble = fields(start=1, lead=1, member=2).assign_coords(start=times[3:4], lead=[1])
    trouble = {"maps_split": 5, "blew_up": ["sppt"], "runaways": '{"p": 3}'}
    save(ensemble, "ensemble.zarr", **(trouble if troubled else {}))

    case, ones = ("lead", "variable"), np.ones((1, 1, len(names), 3))
    diagnostics = {
        "ranks": (("method", *case, "rank"), ones / 3),
        "reliability": (("method", *case, "rank", "outcome"), ones[..., None] * [size, size / 2]),
        "spectrum": (("source", *case, "wavelength"), size * ones * [100, 1, 1e-4]),
    }
    coords = {"method": ["transport"], "source": ["truth"], "lead": [1], "variable": list(names)}
    coords["wavelength"] = [3e6, 2e6, 1e6]
    xr.Dataset(diagnostics, coords).to_netcdf(folder / "diagnostics.nc")
    write_scores(score_table({(n, 1): (size, NAN, NAN) for n in names}), folder / "scores.csv")
    return folder


class Page(HTMLParser):
    """A page as a browser parses it."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.addresses += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data
