import shlex

import numpy as np
import pytest

from tests.pipeline.runs import QUICK, attempt, learn, load, score


def test_era5_beats_persistence_and_its_storms_drift_east(real_data):
    learn(
        f"experiment=reanalysis data.path={real_data}/era5/msl.nc data.variables=[msl] "
        "split.test_start=2026-01-18 data.coarsen=2 noise=eof noise.max_modes=24 "
        "noise.calibration.validation_leads=4 noise.calibration.validation_starts=4 "
        "ensemble.members=8 ensemble.leads=[4] ensemble.starts=8 ensemble.baselines=[] output=out"
    )
    assert score("skill")["msl", 4] > 0.2
    eastward = -load("out/noise.nc").a.sel(component="x").sortby("lat")
    for storm_track in (slice(35, 60), slice(-60, -35)):
        assert 2 < eastward.sel(lat=storm_track).mean() < 20


def test_the_missing_steps_of_the_1996_storm_cost_two_pairs_each(real_data):
    files = shlex.quote(f'data.path="{real_data}/storm_1996/[PTUV]storm.cdf"')
    tensors = """'data.tensors={p:scalar,t:scalar,"u,v":vector}'"""
    outcome = learn(f"experiment=reanalysis {files} {tensors} {QUICK} data.coarsen=2 output=out")
    assert "Dropped 4 of 63 pairs" in outcome.printed
    assert np.isfinite(score("crps")).all()


# None stands for a file that gives pairs. Most of the others are too short to learn from.
FILES = {
    "era5/msl.nc": None,
    "era5/vo850.nc": None,
    "globcurrent": None,
    "storm_1996/Vstorm.cdf": None,
    "formats/tasmax*": None,
    "formats/data_stream*": None,
    "formats/ERA5_regional_test_data.nc": "Too few steps",
    "formats/era5-levels-members.grib": "Too few steps",
    "formats/testdata_NCEP-R2.nc": "Too few steps",
    "formats/GLORYS_NA_2012.nc": "Too few steps",
}


@pytest.mark.parametrize(("name", "obstacle"), FILES.items(), ids=list(FILES))
def test_the_command_that_inspect_suggests_reads_the_file(real_data, name, obstacle):
    last_line = learn(["inspect", str(real_data / name)]).printed.splitlines()[-1]
    if obstacle is None:
        outcome = attempt(f"{last_line.removeprefix('learn-lu ')} stage=pairs ensemble.leads=2")
        assert (outcome.error, outcome.redone) == (None, ["pairs"])
    else:
        assert last_line.startswith("Cannot")
        assert obstacle in last_line


def test_inspect_names_a_grid_that_it_cannot_read(real_data):
    path = real_data / "formats/reduced_gg.grib"
    assert "reduced Gaussian" in attempt(["inspect", str(path)]).error
