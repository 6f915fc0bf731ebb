import csv

import pytest

from learn_lu.errors import InputError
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
    assert "10 b 2 0.200 1 of 1 1-0" in " ".join(shown.split())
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
