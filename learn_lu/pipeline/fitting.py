"""The stage `fit` under torchrun. The first process runs every stage, and calls the others in."""

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

from learn_lu.fit.descent.processes import Processes
from learn_lu.fit.methods import OURS
from learn_lu.formats.noise_file import NoiseDataset
from learn_lu.formats.stores import open_ours
from learn_lu.pipeline.config import Config
from learn_lu.pipeline.context import Context
from learn_lu.steps.noise import Training, suited, train
from learn_lu.steps.resuming import CheckpointFile

_TOPIC = "the next task"


def methods_of(context: Context) -> list[str]:
    return [OURS, *suited(context.config.ensemble.baselines, context.model)]


def fitted(
    context: Context, checkpoint: CheckpointFile | None
) -> Iterator[tuple[str, NoiseDataset]]:
    config, ensemble = context.config, context.config.ensemble
    return train(
        methods_of(context),
        context.pairs,
        open_ours(context.folder / "maps.zarr"),
        context.model,
        Training(config.noise, config.seed, ensemble.scheme, ensemble.maps_per_interval),
        context.runtime,
        checkpoint=checkpoint,
        processes=context.processes,
    )


def start_workers(processes: Processes | None) -> None:
    if processes is not None:
        processes.gather(_TOPIC, "fit")


def stop_workers(processes: Processes | None) -> None:
    if processes is not None:
        processes.gather(_TOPIC, None)


@torch.no_grad()
def assist(config: Config, processes: Processes) -> None:
    """Write nothing, and say nothing that the first process says too.

    It stays until the run ends, since torchrun waits only minutes for the last of its nodes.
    """
    logging.getLogger("learn_lu").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        while processes.gather(_TOPIC)[0]:
            dict(fitted(Context(config, Path(config.output), processes=processes), None))
