import logging

import pytest

from learn_lu.report.terminal import Terminal
from tests.report.runs import write_job


def test_a_narrow_pipe_gets_whole_rows_and_no_control_characters(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    write_job(tmp_path, {}, {("[bold]\x1b[2J\n", lead): (0.9, 0.2, 0.4) for lead in range(1, 41)})
    with Terminal(bars=False) as terminal:
        logging.getLogger("learn_lu").warning("%s", "\x1b]0;name\x07\x9b")
    terminal.summarise(tmp_path, "all")
    lines = capsys.readouterr().out.split("\n")
    rows = [line.split() for line in lines if line.startswith("[bold]")]
    assert len(rows) == 4
    assert rows[-1] == [r"[bold]\x1b[2J\n", "40", "1.70", "2.00", "0.15", "0.90"]
    assert all(line.isprintable() for line in lines)
    assert lines[-2] == f"Report: {tmp_path / 'report.html'}"


@pytest.mark.parametrize(
    ("stage", "noise", "name"), [("maps", None, "maps.zarr"), ("all", "a.nc", "ensemble.zarr")]
)
def test_older_scores_are_not_shown_as_this_runs(tmp_path, capsys, stage, noise, name):
    write_job(tmp_path, {"noise": {"path": noise}}, {("p", 1): (1, 0, 1)})
    for store in ("maps.zarr", "ensemble.zarr"):
        (tmp_path / store).mkdir()
    Terminal(bars=False).summarise(tmp_path, stage)
    assert capsys.readouterr().out == f"Wrote {tmp_path / name}\n"


def test_bars_that_stop_early_are_full_unless_the_run_failed(capsys):
    def work():
        with Terminal(bars=True) as terminal:
            terminal.progress("[bold]network", 10)()
            waiting = terminal.progress("truth", 2)
            waiting()
            terminal.progress("maps", 5)()
            waiting()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()
    network, truth, maps = capsys.readouterr().out.strip().split("\n")
    assert network.startswith("[bold]network")
    assert ("1/1" in network, "2/2" in truth, "1/5" in maps) == (True, True, True)
    assert ["stopped early" in bar for bar in (network, truth, maps)] == [True, False, False]
