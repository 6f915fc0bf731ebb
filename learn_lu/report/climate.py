"""The long runs' climates, in tables and in words."""

import json

import pandas as pd
import xarray as xr

from learn_lu.fit.methods import OURS
from learn_lu.report.run import Run
from learn_lu.report.tables import Cell, Table
from learn_lu.report.wording import counted, ratio


def as_frame(diagnostics: xr.Dataset) -> pd.DataFrame | None:
    if "climate_distance" not in diagnostics:
        return None
    names = {"climate_distance": "distance", "climate_similarity": "similarity"}
    both = diagnostics[list(names)].drop_sel(climate_source="truth")
    both = both.rename(names | {"climate_source": "method"})
    return both.to_dataframe(["method", "variable", "statistic"]).reset_index()


def summary(run: Run) -> str | None:
    """None if no long runs were made."""
    if "climate_distance" not in run.diagnostics:
        return None
    length, failed = int(run.diagnostics["climate_distance"].attrs["intervals"]), _failures(run)
    ours = f"A run of {counted(length, 'interval')} with our noise"
    if OURS in failed:
        return f"{ours} blew up."
    means = run.diagnostics["climate_similarity"].sel(climate_source=OURS).mean("variable")
    if means.isnull().any():
        return f"{ours} stayed finite. The plain model gives no distance to compare it with."
    return (
        f"{ours} stayed finite. Its mean similarity to the truth is {ratio(float(means[0]))} for "
        f"distributions and {ratio(float(means[1]))} for spectra."
    )


def table(run: Run) -> Table | None:
    if "climate_distance" not in run.diagnostics:
        return None
    found = run.diagnostics["climate_similarity"].drop_sel(
        climate_source=["truth", "deterministic"]
    )
    sources, failed = found["climate_source"].values.tolist(), _failures(run)
    rows = [
        [
            Cell(name),
            Cell(statistic),
            *(
                Cell("blew up" if source in failed else ratio(value))
                for source, value in zip(sources, values, strict=True)
            ),
        ]
        for name in found["variable"].values.tolist()
        for statistic in found["statistic"].values.tolist()
        for values in [found.sel(variable=name, statistic=statistic).values]
    ]
    columns = [("", "variable"), ("", "statistic"), *(("similarity", name) for name in sources)]
    return Table(columns, rows, keys=2)


def warnings(run: Run) -> list[str]:
    return [f"The long run of {name} has no climate: {why}" for name, why in _failures(run).items()]


def _failures(run: Run) -> dict[str, str]:
    distances = run.diagnostics.get("climate_distance")
    return {} if distances is None else json.loads(distances.attrs["blew_up"])
