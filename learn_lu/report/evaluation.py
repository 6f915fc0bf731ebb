"""The result of an evaluation: its scores, its figures and its report."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from learn_lu.errors import InputError
from learn_lu.formats.scores_file import read_scores
from learn_lu.formats.stores import open_ours, write_whole
from learn_lu.report import climate, page
from learn_lu.report.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Variables = str | Sequence[str] | None
_NO_SPLIT = "these fields have no error to split, or the diagnostics hold no split"
_NO_LEVELS = "it needs fields on several levels"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Evaluation:
    """A noise and its baselines, verified on the test period.

    Each `plot_` method returns one figure of the report as a matplotlib Figure. `variables`
    chooses the fields that it shows; by default they are the first four. With levels, "t at 850"
    is one level of `t`, and "t" the level nearest the surface.
    """

    pairs: xr.Dataset
    noise: xr.Dataset
    #: The estimated maps, if they are at hand.
    maps: xr.Dataset | None = None
    #: Each method's forecasts, over start, lead, member and space.
    ensembles: Mapping[str, xr.Dataset]
    #: One row for each method, variable, lead and metric, as in scores.csv.
    scores: pd.DataFrame
    #: Spectra, ranks, reliability and the split into position and amplitude, as in diagnostics.nc.
    diagnostics: xr.Dataset
    settings: Mapping[str, Any] = field(default_factory=dict)
    #: With `climate=`: states over `lead`, from the second half of each finite long run.
    long_runs: Mapping[str, xr.Dataset] = field(default_factory=dict)

    @property
    def climate(self) -> pd.DataFrame | None:
        """The long runs' `distance` and `similarity` to the truth, if `climate=` asked for any.

        There is one row for each method, variable and statistic.
        """
        return climate.as_frame(self.diagnostics)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the whole report as one HTML file, which needs no other."""
        target = Path(path)
        if target.is_dir():
            raise InputError(f"{path} is a folder. Give a file name such as report.html.")
        write_whole(target, page.full_report(self._run()))
        return target

    def plot_scores(self, variables: Variables = None) -> "Figure":
        """CRPS, skill, RMSE and spread/skill of every method, against lead."""
        return self._figure("scores_by_lead", variables)

    def plot_scores_by_level(self, variables: Variables = None) -> "Figure":
        """CRPS, skill and spread/skill on each level, at the last lead."""
        return self._figure("scores_by_level", variables, _NO_LEVELS)

    def plot_noise_by_level(self) -> "Figure":
        """The size of `a` and of the leading `e_i` on each level."""
        return self._figure("noise_by_level", None, _NO_LEVELS)

    def plot_vertical_correlation(self, variables: Variables = None) -> "Figure":
        """The correlation between neighbouring levels, of the perturbations and of the errors."""
        return self._figure("vertical_correlation", variables, _NO_LEVELS)

    def plot_error_by_scale(self, variables: Variables = None) -> "Figure":
        """The model's position error and its amplitude error at each wavelength."""
        return self._figure("error_by_scale", variables, _NO_SPLIT)

    def plot_error_by_region(self, variables: Variables = None) -> "Figure":
        """Maps of the model's position error and of its amplitude error."""
        return self._figure("error_by_region", variables, _NO_SPLIT)

    def plot_displacement(self, variables: Variables = None) -> "Figure":
        """A typical estimated map, as arrows over the forecast error that it explains."""
        return self._figure("displacement", variables, "it needs the maps: give `maps=`")

    def plot_transport(self, variable: str | None = None) -> "Figure":
        """The drift and the ellipses of the variance that the noise gives one test forecast."""
        return self._figure("transport", variable, "the diagnostics hold no drift")

    def plot_drift(self) -> "Figure":
        """The steady drift `a`."""
        return self._figure("drift")

    def plot_modes(self) -> "Figure":
        """The leading modes `e_i`, with their correlation times."""
        return self._figure("modes", None, "this noise has no modes")

    def plot_explained_variance(self) -> "Figure":
        """The share of the maps' variance in each EOF, in training and in validation."""
        return self._figure("explained_variance", None, "this noise has no EOFs")

    def plot_members(self, variable: str | None = None) -> "Figure":
        """Some members beside the truth, at the last lead from the first start."""
        return self._figure("members", variable)

    def plot_rank_histograms(self, variables: Variables = None) -> "Figure":
        """Where the truth falls among the members. Flat is calibrated."""
        return self._figure("rank_histograms", variables, "it needs at least two members")

    def plot_reliability(self, variables: Variables = None) -> "Figure":
        """How often an event happens, against the probability that was forecast."""
        return self._figure("reliability", variables, "it needs at least two members")

    def plot_error_by_spread(self, variables: Variables = None) -> "Figure":
        """The RMSE at points that are grouped by their spread."""
        return self._figure("error_by_spread", variables, "it needs at least four members")

    def plot_spectra(self, variables: Variables = None) -> "Figure":
        """The variance of the members and of the truth at each wavelength."""
        return self._figure("spectra", variables, "the grid is too small")

    def plot_climate(self, variables: Variables = None) -> "Figure":
        """The distributions and spectra of the long runs, beside the truth's."""
        return self._figure("climates", variables, "it needs long runs: give `climate=`")

    def __repr__(self) -> str:
        return page.text_summary(self._run())

    def _repr_html_(self) -> str:
        return page.notebook_summary(self._run())

    def _run(self, variables: Variables = None) -> Run:
        return Run(
            self.pairs,
            self.noise,
            self.maps,
            self.ensembles,
            self.scores,
            self.diagnostics,
            self.settings,
            drawn=[variables] if isinstance(variables, str) else variables,
        )

    def _figure(self, name: str, variables: Variables = None, why_not: str = "") -> "Figure":
        figure = page.single_figure(name, self._run(variables))
        if figure is None:
            raise InputError(f"This figure cannot be drawn, as {why_not}.")
        return figure


def open_evaluation(run: Path, results: Path, settings: Mapping[str, Any]) -> Evaluation:
    """`run` holds the stores that the command wrote, and `results` the scores and diagnostics."""
    stores = {"transport": run / "ensemble.zarr"}
    stores |= {path.stem: path for path in sorted(run.glob("baselines/*.zarr"))}
    return Evaluation(
        pairs=open_ours(run / "pairs.zarr"),
        noise=open_ours(run / "noise.nc"),
        maps=open_ours(run / "maps.zarr"),
        ensembles={method: open_ours(path) for method, path in stores.items()},
        scores=read_scores(results / "scores.csv"),
        diagnostics=open_ours(results / "diagnostics.nc"),
        settings=settings,
    )
