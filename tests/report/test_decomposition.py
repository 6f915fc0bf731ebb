from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr

import learn_lu as lu
from learn_lu.errors import InputError
from learn_lu.formats.pairs_file import PairsStore
from learn_lu.steps.decomposition import position_and_amplitude
from tests.report.runs import Page

MOVING = "<b>moving"


def history():
    """One field travels half a cell a step, the other stands and fades. y is stored descending."""
    time, y, x = np.arange(14.0), np.arange(16.0)[::-1], np.arange(24.0)
    t, j, i = np.meshgrid(time, 2 * np.pi * y / 16, 2 * np.pi * x / 24, indexing="ij")

    def pattern(i):
        return (np.sin(3 * i + j) + np.cos(2 * i - 2 * j)) * (1 + np.sin(j)) ** 2

    dims = ("time", "y", "x")
    fields = {MOVING: pattern(i - np.pi / 24 * t), "fading": pattern(i) * 0.9**t}
    return xr.Dataset(
        {name: (dims, values) for name, values in fields.items()},
        {"time": time, "y": y, "x": ("x", x, {"units": "km"})},
    )


@pytest.fixture(scope="module")
def result():
    truth = history()
    pairs = lu.make_pairs(truth, periodic=("x", "y"), progress=False)
    noise = lu.spectral_noise(truth.isel(time=0), amplitude=0.1, modes=2, periodic=("x", "y"))
    return lu.evaluate(pairs, noise, members=2, leads=[1], starts=1, baselines=[], progress=False)


def test_the_diagnostics_hold_the_planted_shift_where_it_was_planted(result):
    found = result.diagnostics.sel(variable=MOVING)
    assert float(found["error_shift"]) == pytest.approx(0.5, rel=0.1)
    by_row = found["error_split_by_region"].sel(cause="position").mean("x")
    assert float(by_row.idxmax()) == 4


def test_a_gap_that_was_filled_in_is_no_error_of_amplitude():
    truth = history()[[MOVING]]
    truth[MOVING][3, 9:14, 4:16] = np.nan
    pairs = lu.make_pairs(truth, periodic=("x", "y"), progress=False)
    split = position_and_amplitude(PairsStore(pairs, torch.empty(0)))["error_split"]
    assert split.sel(cause="amplitude").item() < 0.02 * split.sum()


def test_the_report_names_each_field_s_cause(result, tmp_path):
    page = Page(result.report(tmp_path / "report.html"))
    assert f"position accounts for 100% in {MOVING} and 0% in fading." in page.text
    assert "Position and amplitude by scale" in page.text
    assert "did not converge" not in page.text


def test_the_figures_show_the_larger_cause_as_larger(result):
    position, amplitude = (line.get_ydata() for line in result.plot_error_by_scale().axes[1].lines)
    assert amplitude.sum() > 50 * abs(position.sum())
    maps = [axes.images[0].get_array() for axes in result.plot_error_by_region(MOVING).axes]
    assert maps[0].max() > 10 * maps[1].max()
    assert maps[0].mean(1).argmax() == 4


def test_a_fit_that_did_not_converge_is_a_warning(result):
    flags = result.diagnostics["error_split_converged"].copy(data=[True, False])
    doubtful = replace(result, diagnostics=result.diagnostics.assign(error_split_converged=flags))
    assert "did not converge for fading" in doubtful._repr_html_()


def test_diagnostics_without_the_split_refuse_only_its_figures(result):
    older = replace(result, diagnostics=result.diagnostics[["spectrum", "ranks", "reliability"]])
    assert "position accounts" not in older._repr_html_()
    with pytest.raises(InputError, match="hold no split"):
        older.plot_error_by_region()
