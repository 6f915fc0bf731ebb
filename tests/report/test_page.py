from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

from learn_lu.errors import InputError
from learn_lu.report.evaluation import open_evaluation
from learn_lu.report.map_panels import LAND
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
    return Page(open_evaluation(run, results, SETTINGS).report(results / "report.html"))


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
            settings = SETTINGS | local | {"compute": {"address": place}}
            open_evaluation(run, run, settings).report(run / "report.html")
        pages.append((run / "report.html").read_bytes())
    assert pages[0] == pages[1]
    text = Page(run / "report.html").text
    assert "The members are all alike" in text
    assert "drift is zero everywhere" in text
    assert "did not converge" not in text


@pytest.mark.parametrize("southward", [False, True])
def test_arrows_follow_the_features_and_land_is_grey(tmp_path, southward):
    result = open_evaluation(write_run(tmp_path, southward=southward), tmp_path, {})
    figures = result.plot_displacement(), result.plot_drift(), result.plot_modes()
    drawn = [figure.axes[0] for figure in figures]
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


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    run = write_run(tmp_path_factory.mktemp("run"), names=NAMES)
    return replace(open_evaluation(run, run, {}), maps=None)


@pytest.mark.parametrize("name", ["scores", "rank_histograms", "reliability", "spectra"])
def test_a_single_figure_shows_the_variable_asked_for(result, name):
    figure = getattr(result, f"plot_{name}")(NAMES[-1])
    assert isinstance(figure, Figure)
    assert figure.axes[0].get_title("left").startswith(NAMES[-1])


def test_a_figure_that_cannot_be_drawn_says_why(result, tmp_path):
    with pytest.raises(InputError, match="needs the maps"):
        result.plot_displacement()
    with pytest.raises(InputError, match="at least four members"):
        result.plot_error_by_spread()
    with pytest.raises(InputError, match=r"\['q'\]. Choose from"):
        result.plot_members("q")
    with pytest.raises(InputError, match="is a folder"):
        result.report(tmp_path)


def test_a_notebook_shows_verdicts_scores_and_figures(result, tmp_path):
    (tmp_path / "cell.html").write_text(result._repr_html_(), encoding="utf-8")
    cell = Page(tmp_path / "cell.html")
    assert all(words in cell.text for words in ("is calibrated", "1.50", "<script>"))
    assert {"table", "img"} <= set(cell.tags)
    assert not {"script", "style"} & set(cell.tags)
    assert all(words in repr(result) for words in ("is calibrated", "1.50"))
    assert result.plot_explained_variance()._repr_png_().startswith(b"\x89PNG")
