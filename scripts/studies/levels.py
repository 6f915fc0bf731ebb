"""One noise for all levels, beside the additive network and a noise for each level.

python -m scripts.studies.levels data/levels/held_suarez.nc [--lead 4] [--validation]
"""

import argparse
import json
import time
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import learn_lu as lu
from learn_lu.reading.vertical import Vertical

RIVAL = "additive_network"


def trained(pairs: xr.Dataset, maps: xr.Dataset, options: argparse.Namespace) -> xr.Dataset:
    began = time.process_time()
    noise = lu.train_noise(pairs, maps=maps, **options.noise, progress=False)
    print(f"{list(pairs)}: trained in {time.process_time() - began:.0f} CPU seconds", flush=True)
    return noise


def separately(
    truth: xr.Dataset, maps: xr.Dataset, start: xr.DataArray, options: argparse.Namespace
) -> xr.Dataset:
    """Surface fields are learnt with the level nearest to them. Each level has its own seed."""
    vertical = Vertical.of(truth, truth.data_vars)
    assert vertical is not None
    layered = [name for name in truth if vertical.dim in truth[name].dims]
    parts, surface = [], xr.Dataset()
    for level in range(vertical.size):
        lowest = level == vertical.inward[vertical.surface]
        own = (truth if lowest else truth[layered]).isel({vertical.dim: level}, drop=True)
        pairs = lu.make_pairs(own, **options.split, progress=False)
        noise = trained(pairs, maps.isel({vertical.dim: level}, drop=True), options)
        # As in `evaluate`, a start knows the error of the pair before it, if there is one.
        linked = start.isin(pairs["time"].values[pairs["period"].values == 2])
        ends = pairs.sel(time=start.values, method="nearest").reset_coords(drop=True)
        error = ends.sel(role="truth", drop=True) - ends.sel(role="forecast", drop=True)
        error = error.assign_coords(time=start.values) * linked.rename(start="time")
        members = lu.run_ensemble(
            "persistence",
            own.sel(time=start.values),
            noise,
            leads=[options.lead],
            seed=1 + level,
            last_error=error,
        )
        parts.append(members[layered])
        surface = members.drop_vars(layered) if lowest else surface
    return xr.concat(parts, truth[vertical.dim]).merge(surface)


def shuffled(members: xr.Dataset, dim: str) -> xr.Dataset:
    """The same members on each level, but joined at random."""
    random, count = np.random.default_rng(0), members.sizes["member"]
    orders = [random.permutation(count) for _ in range(members.sizes[dim])]
    levels = (members.isel({dim: i, "member": order}) for i, order in enumerate(orders))
    return xr.concat([level.drop_vars("member") for level in levels], dim)


def by_level(result: lu.Evaluation, lead: int) -> pd.DataFrame:
    scores = result.scores.query("lead == @lead").fillna({"level": np.inf})
    table = scores.pivot(index=["variable", "level"], columns=["metric", "method"], values="value")
    crps, ratios = table["crps"].dropna(), table["spread_skill"]
    found = result.diagnostics["vertical_correlation"].sel({"method": "transport", "lead": lead})
    columns = {"crps": crps["transport"], "skill": table["skill", "transport"]}
    if RIVAL in crps:
        columns["above the rival, %"] = 100 * (crps["transport"] / crps[RIVAL] - 1)
        columns["rival's spread/skill"] = ratios[RIVAL]
    rows = pd.DataFrame(columns | {"spread/skill": ratios["transport"]}).loc[crps.index]
    labels = [name if level == np.inf else f"{name} at {level:g}" for name, level in rows.index]
    return rows.set_axis(labels).join(found.to_pandas().add_suffix("s' correlation"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source")
    parser.add_argument("--lead", type=int, default=4, help="in intervals")
    parser.add_argument("--starts", type=int)
    parser.add_argument("--noise", type=json.loads, default={}, help="keywords of train_noise")
    parser.add_argument("--skip", nargs="*", default=[], choices=[RIVAL, "separate"])
    parser.add_argument("--maps", help="a maps.zarr of the same times, to save estimating them")
    parser.add_argument("--report", help="where to write the joint noise's report")
    parser.add_argument(
        "--validation", action="store_true", help="score the validation period, for tuning"
    )
    options = parser.parse_args()
    truth, options.split = lu.open_data(options.source).astype("float32").load(), {}
    if options.validation:
        truth = truth.isel(time=slice(round(0.8 * truth.sizes["time"])))
        options.split = {"validation": 0.15, "test": 0.25}
    vertical = Vertical.of(truth, truth.data_vars)
    assert vertical is not None

    pairs = lu.make_pairs(truth, **options.split, progress=False)
    maps = lu.estimate_maps(pairs) if options.maps is None else xr.open_zarr(options.maps)
    chosen: dict[str, Any] = {"leads": sorted({1, options.lead}), "starts": options.starts}
    chosen["baselines"] = [] if RIVAL in options.skip else [RIVAL]
    result = lu.evaluate(pairs, trained(pairs, maps, options), **chosen, progress=False)
    print(by_level(result, options.lead).to_string(float_format="{:.3f}".format), flush=True)
    if options.report:
        result.report(options.report)
    names = [name for name in truth if vertical.dim in truth[name].dims]
    ensembles = {"joint": result.ensembles["transport"].load()}
    ensembles["joint, shuffled"] = shuffled(ensembles["joint"][names], vertical.dim)
    if RIVAL not in options.skip:
        ensembles[RIVAL] = result.ensembles[RIVAL]
    if "separate" not in options.skip:
        ensembles["separate"] = separately(truth, maps, ensembles["joint"]["start"], options)
    for metric, table in over_all_levels(ensembles, truth[names], options.lead).groupby("metric"):
        print(f"\n{metric}\n{table.droplevel('metric').to_string(float_format='{:.4f}'.format)}")


def over_all_levels(ensembles: dict[str, xr.Dataset], truth: xr.Dataset, lead: int) -> pd.DataFrame:
    scores = {
        name: lu.score(members[list(truth)].sel(lead=[lead]), truth).squeeze("lead", drop=True)
        for name, members in ensembles.items()
    }
    chosen = {k: x.sel(metric=["crps", "energy_score"]).to_pandas() for k, x in scores.items()}
    return pd.concat(chosen, names=["ensemble"])


if __name__ == "__main__":
    main()
