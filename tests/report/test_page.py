import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.quiver import Quiver

from learn_lu.report import fields
from learn_lu.report.canvas import house_style
from learn_lu.report.map_figures import LAND
from learn_lu.report.page import write_report
from learn_lu.report.run import Run
from tests.report.runs import Page, write_run

NAMES = ("<script>", "=1+1", "$x^$", "[bold]", "a&amp;b")
SETTINGS = {"name": "<i>trial", "data": {"path": "https://me:secret@example.org/a.zarr?sig=secret"}}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    run = write_run(tmp_path_factory.mktemp("run"), names=NAMES, troubled=True)
    results = tmp_path_factory.mktemp("results")
    for name in ("scores.csv", "diagnostics.nc"):
        (run / name).rename(results / name)
    write_report(run, results, SETTINGS)
    return Page(results / "report.html")


def test_names_stay_text(page):
    assert all(name in page.text for name in (*NAMES, "<i>trial"))
    assert not {"script", "i"} & set(page.tags)


def test_the_page_needs_no_other_file(page):
    assert page.tags.count("img") == 9
    assert all(address.startswith(("data:image/png", "#")) for address in page.addresses)


def test_secrets_in_a_url_are_left_out(page):
    assert "https://example.org/a.zarr" in page.text
    assert "secret" not in page.text


@pytest.mark.parametrize(
    "words",
    [
        "2 of 4 estimated maps did not converge",
        "1 of 4 estimated maps fold",
        "explains only 2%",
        "up to 2.5%",
        "cost 7 pairs",
        "5 random maps would have folded",
        "far outside the range of their start: 3 in p",
        "SPPT blew up",
        "show 4 of 5 variables",
        "needs at least four members",
        "at 6 h from the first start, 2001-02-30 18:00",
    ],
)
def test_the_page_says(page, words):
    assert words in page.text


def test_a_run_of_zeros_gives_the_same_bytes_wherever_it_is_made(tmp_path):
    run, pages = write_run(tmp_path, size=0.0), []
    for place, size in (("here", 8), ("there", 20)):
        local = dict.fromkeys(["output", "cache", "stage", "device"], place)
        with matplotlib.rc_context({"legend.fontsize": size}):
            write_report(run, run, SETTINGS | local | {"compute": {"address": place}})
        pages.append((run / "report.html").read_bytes())
    assert pages[0] == pages[1]
    text = Page(run / "report.html").text
    assert "The members are all alike" in text
    assert "drift is zero everywhere" in text
    assert "did not converge" not in text


@pytest.mark.parametrize("southward", [False, True])
def test_arrows_follow_the_features_and_land_is_grey(tmp_path, monkeypatch, southward):
    monkeypatch.setattr(fields, "picture", lambda figure, *words: figure.axes[0])
    with Run(write_run(tmp_path, southward=southward), tmp_path) as run, house_style():
        drawn = [fields.displacement(run), fields.drift(run), fields.modes(run)]
    for axes in drawn:
        (arrows,) = (item for item in axes.collections if isinstance(item, Quiver))
        np.testing.assert_allclose(arrows.U, arrows.Y < 27)
        np.testing.assert_allclose(arrows.V, arrows.Y > 27)
        assert (axes.get_xlim(), axes.get_ylim()) == ((157.5, 207.5), (7.5, 47.5))
        (image,) = axes.images
        grey = (image.to_rgba(image.get_array()) == to_rgba(LAND)).all(-1)
        assert image.origin == "lower"
        assert np.argwhere(grey).tolist() == [[6, 0], [6, 1], [7, 0], [7, 1]]
    assert "τ = 12 h" in drawn[2].get_title("left")
