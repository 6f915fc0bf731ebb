"""A finished run of the command, opened again to forecast with."""

from pathlib import Path

from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.pipeline.config import Config
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.methods import learnt
from learn_lu.report.settings import saved_settings


def reopen(folder: Path) -> Context:
    settings = saved_settings(folder)
    if settings is None:
        raise SystemExit(f"{folder} holds no run of learn-lu.")
    return Context(Config(model=settings["model"], device="cpu"), folder)


def forecaster(run: Context, method: str, *, audit: bool = False) -> Forecaster:
    pairs, perturbation = run.pairs, None if method == "deterministic" else learnt(run, method)
    return Forecaster(run.model, pairs.grid, pairs.interval, perturbation, audit=audit)
