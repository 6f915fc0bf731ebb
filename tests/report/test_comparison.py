import csv

import numpy as np
import pytest
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.formats.stores import write_netcdf
from learn_lu.report.comparison import compare
from learn_lu.report.terminal import Terminal
from tests.report.runs import Page, write_job


def add_job(sweep, job, name, modes):
    settings = {"name": name, "seed": 0, "output": str(job), "noise": {"modes": modes}}
    write_job(sweep / str(job), settings, {("<script>", 1): (1.0, 0.1 * modes, 0.3 * modes)})


@pytest.fixture
def sweep(tmp_path):
    add_job(tmp_path, 2, "=1+1", 1)
    add_job(tmp_path, 10, "b", 2)
    for name in ("shared", "3"):
        (tmp_path / name).mkdir()
    return tmp_path


def test_one_table_and_one_page(sweep, capsys):
    Terminal(bars=False).show_comparison(compare(sweep))
    header, *rows = csv.reader((sweep / "comparison.csv").read_text().splitlines())
    assert ",".join(header) == "job,name,noise.modes,method,variable,lead,metric,value,lower,upper"
    ours = [row[:3] + row[7:8] for row in rows if (row[3], row[6]) == ("transport", "crps")]
    assert ours == [["2", "'=1+1", "1", "1.8"], ["10", "b", "2", "1.6"]]
    page, shown = Page(sweep / "comparison.html"), capsys.readouterr().out
    assert "<script>" in page.text
    assert "script" not in page.tags
    assert "10 b 2 n/a n/a 0.200 1 of 1 1-0" in " ".join(shown.split())
    assert all("left out: job 3." in text for text in (page.text, shown))


def test_its_own_files_are_replaced_until_they_are_edited(sweep):
    table = compare(sweep).table
    add_job(sweep, 3, "late", 3)
    compare(sweep)
    assert "late" in table.read_text()
    table.write_text(edited := table.read_text() + "my note")
    with pytest.raises(InputError, match="will not be overwritten"):
        compare(sweep)
    assert table.read_text() == edited


def test_a_users_page_is_kept_and_nothing_is_written(sweep):
    (sweep / "comparison.html").write_text("mine")
    before = set(sweep.iterdir())
    with pytest.raises(InputError, match=r"comparison\.html"):
        compare(sweep)
    assert (sweep / "comparison.html").read_text() == "mine"
    assert set(sweep.iterdir()) == before


def test_a_folder_with_no_runs_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a folder"):
        compare(tmp_path / "absent")
    with pytest.raises(InputError, match="no jobs"):
        compare(tmp_path)
    add_job(tmp_path, 0, "cut short", 1)
    (tmp_path / "0" / "scores.csv").write_text("method,vari")
    with pytest.raises(InputError, match="job 0 did not finish"):
        compare(tmp_path)


def validate(job, crps, *, reference=2.0, field="p"):
    """`crps` is over the leads 1, 2, ..."""
    dims, values = ("validation_lead", "validation_field"), np.array(crps, float)[:, None]
    arrays = {"validation_crps": (dims, values)}
    arrays["validation_reference"] = (dims, np.full_like(values, reference))
    coords = {"validation_lead": np.arange(1, len(crps) + 1), "validation_field": [field]}
    write_netcdf(xr.Dataset(arrays, coords), job / "noise.nc")


def ranking(comparison):
    """Each row's job, rank, validation score and test score."""
    table = comparison.summary
    return [[cell.text for cell in (row[0], *row[table.keys :][:3])] for row in table.rows]


def test_jobs_are_ranked_by_validation_on_shared_leads_and_never_by_test(sweep):
    add_job(sweep, 0, "older", 3)
    add_job(sweep, 1, "unstable", 3)
    validate(sweep / "1", [1.0, np.nan])
    validate(sweep / "2", [1.0, 1.2, 9.0])
    validate(sweep / "10", [1.4, 1.4])
    comparison = compare(sweep)
    assert ranking(comparison) == [
        ["2", "1", "0.450", "0.100"],
        ["10", "2", "0.300", "0.200"],
        ["0", "n/a", "n/a", "0.300"],
        ["1", "n/a", "n/a", "0.300"],
    ]
    notes = " ".join(comparison.notes)
    assert all(words in notes for words in ("score: job 0.", "finite: job 1.", "all jobs share"))
    assert "deterministic" not in notes
    assert "2,'=1+1,1,transport,p,2,validation_skill,0.4,," in comparison.table.read_text()


def test_jobs_that_cannot_be_compared_are_not_passed_off_as_alike(sweep):
    validate(sweep / "2", [1.0])
    validate(sweep / "10", [1.5], reference=4.0)
    assert "need not mean a lower CRPS" in " ".join(compare(sweep).notes)
    validate(sweep / "10", [1.5], field="q")
    assert [row[1] for row in ranking(compare(sweep))] == ["n/a", "n/a"]


def test_filters_are_ranked_by_their_own_lowest_loss(tmp_path):
    for job, loss in enumerate([0.9, 0.4, None]):
        folder = tmp_path / str(job)
        write_job(folder, {"task": "assimilation"}, {("p", lead): (1, 0.1, 0.3) for lead in (0, 1)})
        validate(folder, [1.0])
        history = xr.Dataset(coords={"inflation": ["rtps", "transport"]})
        if loss:
            history["validation_loss"] = ("inflation", [1 - loss, loss])
        write_netcdf(history, folder / "assimilation.nc")
    rows = [row[:3] for row in ranking(compare(tmp_path))]
    assert rows == [["1", "1", "0.400"], ["0", "2", "0.900"], ["2", "n/a", "n/a"]]
