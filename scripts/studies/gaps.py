"""What gaps cost: the CRPS on a record, and on the same record with cells blanked at random.

python -m scripts.studies.gaps data/globcurrent [--kind eof] [--share 0.05]
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr

import learn_lu as lu


def blanked(truth: xr.Dataset, share: float) -> xr.Dataset:
    """Other cells at each time, and the same ones in every field."""
    like = next(iter(truth.data_vars.values()))
    return truth.where(like.copy(data=np.random.default_rng(0).random(like.shape) >= share))


def crps(truth: xr.Dataset, kind: str | None) -> pd.Series:
    pairs = lu.make_pairs(truth, progress=False)
    print(f"{int((~pairs.land).sum())} cells of sea, {pairs.sizes['time']} pairs", flush=True)
    noise = lu.train_noise(pairs, kind=kind, progress=False)
    scores = lu.evaluate(pairs, noise, baselines=[], progress=False).scores
    return scores[scores.metric == "crps"].set_index(["method", "variable", "lead"]).value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="the complete record")
    parser.add_argument("--kind", help="an option of the config group `noise`")
    parser.add_argument("--share", type=float, default=0.05)
    options = parser.parse_args()
    truth = lu.open_data(options.source).load()
    records = {"complete": truth, "blanked": blanked(truth, options.share)}
    table = pd.DataFrame({name: crps(data, options.kind) for name, data in records.items()})
    table["change, %"] = 100 * (table["blanked"] / table["complete"] - 1)
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
