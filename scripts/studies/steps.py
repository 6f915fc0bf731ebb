"""Score pysteps' STEPS nowcast beside the methods of a finished run on radar rain.

    pip install -e '.[benchmarks]' && python -m scripts.studies.steps runs/radar

STEPS has no values where rain flows in from outside the domain, so every method is scored on the
cells where all of STEPS's members have one. Its forecasts are kept in the run's steps.nc.
"""

import argparse
import contextlib
import hashlib
import io
import itertools
import json
import math
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.formats.stores import open_ours, write_netcdf
from learn_lu.reading.steps import find_later, time_units
from learn_lu.units import conversion, find_conversion, is_length, stated
from learn_lu.verify.scores import fair_crps

#: In mm/h. Dry cells lie 5 dB below it, as pysteps' own transform puts them.
THRESHOLD = 0.1
OPTIONS = {
    "n_cascade_levels": 6,
    "noise_method": "nonparametric",
    "noise_stddev_adj": "auto",
    "probmatching_method": "cdf",
    "mask_method": "incremental",
    "vel_pert_method": "bps",
}


def compare(folder: Path, threshold: float = THRESHOLD) -> pd.DataFrame:
    """For each method, the fair CRPS at each lead and the least value of any member."""
    pairs = PairsStore(open_ours(folder / "pairs.zarr"), torch.empty(0, dtype=torch.float64))
    if len(pairs.names) != 1 or pairs.grid.ndim != 2:
        raise InputError(f"STEPS takes one field of rain in 2-D, but the run has {pairs.names}.")
    (name,) = pairs.names
    paths = {"transport": folder / "ensemble.zarr"}
    paths |= {path.stem: path for path in sorted(folder.glob("baselines/*.zarr"))}
    methods = {method: open_ours(path)[name] for method, path in paths.items()}
    rival = cached_nowcasts(folder / "steps.nc", pairs, methods["transport"], threshold)

    rows = find_later(pairs.data["start"], rival["start"], 0, pairs.interval)
    areas = np.nan_to_num(pairs.layout.restore(pairs.grid.weights))
    methods = {"STEPS": rival, **methods}
    table = {}
    for lead in rival["lead"].values:
        truth = pairs.data[name].sel(role="truth").isel(time=rows + lead - 1).values
        weights = areas * rival.sel(lead=lead).notnull().all("member").values * np.isfinite(truth)
        scores = {
            method: mean_crps(members.sel(lead=lead).values, truth, weights)
            for method, members in methods.items()
            if lead in members["lead"]
        }
        share = weights.sum() / len(rows)
        table[f"{lead * pairs.interval / 60:g} min ({share:.0%} of cells)"] = scores
    table["least value"] = {method: float(members.min()) for method, members in methods.items()}
    return pd.DataFrame(table)


def mean_crps(members: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> float:
    crps = fair_crps(torch.tensor(members).double(), torch.tensor(truth).double()).numpy()
    return float(np.average(crps[weights > 0], weights=weights[weights > 0]))


def cached_nowcasts(
    path: Path, pairs: PairsStore, ours: xr.DataArray, threshold: float
) -> xr.DataArray:
    """STEPS from the starts of `ours`, with its leads, members and units."""
    if time_units(pairs.time) != "s":
        raise InputError("STEPS needs real times. Give the data a time axis of dates.")
    to_rate, leads = rate_factor(pairs.data[ours.name], pairs.interval), ours["lead"].values
    try:
        release = version("pysteps")
    except PackageNotFoundError:
        raise InputError("pysteps is missing. Install the extra: learn-lu[benchmarks].") from None
    length = pairs.layout.length_units
    if not is_length(length):
        raise InputError(f"STEPS needs a cell's size, but x has the units {length!r}. State them.")
    options = OPTIONS | {
        "kmperpixel": pairs.grid.cell_size * conversion(length, "km", "x", "STEPS").scale,
        "timestep": pairs.interval / 60,
        "n_ens_members": ours.sizes["member"],
    }
    frames = np.stack(list(last_three(pairs, ours["start"]))) * to_rate
    inputs = [release, options, threshold, leads.tolist(), hashlib.sha256(frames).hexdigest()]
    key = json.dumps(inputs)
    if not path.exists() or open_ours(path).attrs.get("inputs") != key:
        rates = [
            nowcast(history, int(leads.max()), threshold, options | {"seed": seed})[leads - 1]
            for seed, history in enumerate(np.split(frames, ours.sizes["start"]), 1)
        ]
        members = ours.copy(data=(np.stack(rates) / to_rate).astype(ours.dtype))
        write_netcdf(members.to_dataset().assign_attrs(inputs=key), path)
    return open_ours(path)[ours.name]


def last_three(pairs: PairsStore, starts: xr.DataArray) -> Iterator[np.ndarray]:
    """For each start in turn, the frames two intervals before it, one before, and at it."""
    (name,) = pairs.names
    for start, back in itertools.product(range(starts.size), (2, 1, 0)):
        # No pair spans two periods, so a frame may be stored in only one of its two roles.
        for role, times in (("initial", pairs.data["start"]), ("truth", pairs.time)):
            (row,) = find_later(times, starts[[start]], -back * pairs.interval, pairs.interval)
            if row >= 0:
                yield pairs.data[name].sel(role=role).isel(time=row).values
                break
        else:
            raise InputError(
                f"STEPS needs three frames in a row, but {starts.values[start]} follows a gap. "
                "Run again on a period with no gaps."
            )


def rate_factor(rain: xr.DataArray, interval: float) -> float:
    """To mm/h, from a rate or from the accumulation over one interval."""
    units, hours = stated(rain.attrs), interval / 3600
    for wanted, factor in {"mm/h": 1, "kg/m2/h": 1, "mm": 1 / hours, "kg/m2": 1 / hours}.items():
        if units and (found := find_conversion(units, wanted)):
            return found.scale * factor
    raise InputError(f"{rain.name!r} has the units {units!r}. STEPS needs rain, as in mm or mm/h.")


def nowcast(rates: np.ndarray, steps: int, threshold: float, options: dict[str, Any]) -> np.ndarray:
    """(3, y, x) → (step, member, y, x), in mm/h."""
    # pysteps prints from its import onwards.
    with contextlib.redirect_stdout(io.StringIO()):
        from pysteps import motion, nowcasts
        from pysteps.utils.transformation import dB_transform

        wet = 10 * math.log10(threshold)
        decibels = dB_transform(np.nan_to_num(rates).astype(np.float64), threshold=threshold)[0]
        velocity = motion.get_method("lucaskanade")(decibels)
        members = nowcasts.get_method("steps")(decibels, velocity, steps, precip_thr=wet, **options)
        return dB_transform(members, threshold=wet, inverse=True)[0].swapaxes(0, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path, help="the folder of a finished run")
    parser.add_argument("--threshold", type=float, default=THRESHOLD, help="least rain, in mm/h")
    arguments = parser.parse_args()
    if not 0 < arguments.threshold < math.inf:
        parser.error("the threshold must be positive")
    try:
        table = compare(arguments.run, arguments.threshold)
    except InputError as error:
        raise SystemExit(str(error)) from None
    print("Fair CRPS, in the data's units, on the cells where STEPS has values")
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
