"""Where a run keeps the noise of each method."""

from pathlib import Path

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.fit.methods import OURS
from learn_lu.formats import noise_file
from learn_lu.pipeline.context import Context
from learn_lu.steps.noise import perturbation_from


def noise_path(folder: Path, method: str) -> Path:
    return folder / ("noise.nc" if method == OURS else f"baseline_noise/{method}.nc")


def learnt(context: Context, method: str) -> Perturbation:
    """The method with the noise that this run fitted for it."""
    settings, stored = (
        context.config.ensemble,
        noise_file.as_noise(noise_path(context.folder, method)),
    )
    how = {"method": method, "scheme": settings.scheme, "on_fold": settings.on_fold}
    return perturbation_from(stored, context.pairs.layout, context.model, context.like, **how)
