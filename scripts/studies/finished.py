"""A finished run of the command, opened again to forecast with."""

from pathlib import Path

from learn_lu.ensemble.perturbations import Additive, Sppt, Transport
from learn_lu.ensemble.stepping import Forecaster
from learn_lu.io import noise_file
from learn_lu.pipeline.config import Config
from learn_lu.pipeline.context import Context
from learn_lu.report.settings import saved_settings


def reopen(folder: Path) -> Context:
    settings = saved_settings(folder)
    if settings is None:
        raise SystemExit(f"{folder} holds no run of learn-lu.")
    return Context(Config(model=settings["model"], device="cpu"), folder)


def forecaster(run: Context, method: str, *, audit: bool = False) -> Forecaster:
    pairs, ours, perturbation = run.pairs, method == "transport", None
    if method != "deterministic":
        stored = noise_file.as_noise(
            run.folder / ("noise.nc" if ours else f"baseline_noise/{method}.nc")
        )
        noise = noise_file.decode(stored, pairs.layout, pairs.names, vector=ours).like(run.like)
        kind = Transport if ours else Sppt if method == "sppt" else Additive
        perturbation = kind(noise, run.model)
    return Forecaster(run.model, pairs.grid, pairs.interval, perturbation, audit=audit)
