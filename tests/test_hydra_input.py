from pathlib import Path

import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

from learn_lu.hydra_input import for_hydra
from tests.pipeline.runs import learn


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def parsed(*arguments):
    return OverridesParser.create().parse_overrides(for_hydra(arguments)[-1:])[0]


@pytest.mark.parametrize("key", ["data.path", "output"])
@pytest.mark.parametrize(
    "path",
    [
        "download (1).nc",
        "année.nc",
        "y=2020/a.nc",
        "run[1].nc",
        "007",
        "1e3",
        "a,b",
        "Jo's",
        "[x]y",
    ],
)
def test_a_path_arrives_as_typed(key, path):
    assert parsed(f"{key}={path}").value() == path


def test_a_file_that_exists_is_not_read_as_a_list():
    Path("[draft]").touch()
    assert parsed("data.path=[draft]").value() == "[draft]"


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("data.path=[été.nc, 2020]", ["été.nc", "2020"]),
        ("data.variables=[température]", ["température"]),
        ("data.path='a (1).nc'", "a (1).nc"),
        (r"data.path=a\=b.nc", "a=b.nc"),
        ("data.path=null", None),
        ("output=runs/${name}", "runs/${name}"),
        ("seed=007", "007"),
    ],
)
def test_the_rest_of_the_grammar_stays(argument, value):
    assert parsed(argument).value() == value


def test_commas_still_make_a_sweep():
    assert [item.text for item in parsed("-m", "data.path=é.nc,b.nc").sweep_iterator()] == [
        "é.nc",
        "b.nc",
    ]


@pytest.mark.parametrize(
    "top", ["---\n", "\ufeff%YAML 1.1\n--- ", "# @author A. N. Other\n" + "# Notes.\n"]
)
def test_the_package_line_is_found_below_the_top(top):
    Path("conf/experiment").mkdir(parents=True)
    text = top + "# @package _global_\nseed: 41\n"
    Path("conf/experiment/mine.yaml").write_text(text, encoding="utf-8")
    assert (
        yaml.safe_load(learn("--config-dir conf experiment=mine --cfg job").printed)["seed"] == 41
    )
