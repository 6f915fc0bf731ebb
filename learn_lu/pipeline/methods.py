"""The perturbations that a run compares, and where it keeps the noise of each."""

from pathlib import Path

from learn_lu.ensemble.perturbations import Additive, Perturbation, Sppt, Transport
from learn_lu.formats import noise_file
from learn_lu.geometry.folds import Folds
from learn_lu.models.base import Model
from learn_lu.models.persistence import Persistence
from learn_lu.noise.noise import Noise
from learn_lu.pipeline.context import Context


def baselines(context: Context) -> list[str]:
    """Those asked for, less SPPT where the model has no tendency to perturb."""
    still = isinstance(context.model, Persistence)
    return [
        m for m in dict.fromkeys(context.config.ensemble.baselines) if not (m == "sppt" and still)
    ]


def noise_path(folder: Path, method: str) -> Path:
    return folder / ("noise.nc" if method == "transport" else f"baseline_noise/{method}.nc")


def perturbation_of(context: Context, method: str, noise: Noise, model: Model) -> Perturbation:
    settings, noise = context.config.ensemble, noise.like(context.like)
    if method == "transport":
        return Transport(noise, model, Folds(settings.on_fold), settings.scheme)
    return Sppt(noise, model) if method == "sppt" else Additive(noise, model)


def learnt(context: Context, method: str) -> Perturbation:
    """The method with the noise that this run fitted for it."""
    pairs, stored = context.pairs, noise_file.as_noise(noise_path(context.folder, method))
    noise = noise_file.decode(stored, pairs.layout, pairs.names, vector=method == "transport")
    return perturbation_of(context, method, noise, context.model)
