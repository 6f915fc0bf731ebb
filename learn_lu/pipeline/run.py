"""Run the stages that are missing or out of date."""

import json
import logging
import time
from dataclasses import asdict
from pathlib import Path

import torch

from learn_lu.errors import InputError
from learn_lu.fit.descent import Progress, no_progress
from learn_lu.pipeline.config import Config, check
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.engines import engine_for
from learn_lu.pipeline.folder import Folder
from learn_lu.pipeline.forecast import require_room
from learn_lu.pipeline.stages import Stage, input_identity, stages_of
from learn_lu.pipeline.twin import coarse_layout
from learn_lu.transport.registry import make_estimator

log = logging.getLogger(__name__)


@torch.no_grad()
def run(config: Config, progress: Progress = no_progress) -> None:
    """A rerun reuses each stage that is finished and still valid. A named `stage` is redone."""
    check(config)
    output, stages = Folder(Path(config.output)), stages_of(config)
    context = Context(config, output.path, progress)
    _check_early(context)
    names = [stage.name for stage in stages]
    if config.stage not in ("all", *names):
        raise InputError(f"With noise.path there is no stage {config.stage}; it only forecasts.")
    # A later stage alone works from the stored pairs, and needs the original files no more.
    alone = config.stage not in ("all", names[0])
    inputs = output.record(names[0]).get("upstream", "") if alone else input_identity(config)

    with output.locked(wait=False), engine_for(config.compute) as context.engine:
        for stage in stages:
            output.require_ours(stage)
        upstream = inputs
        for index, stage in enumerate(stages):
            current = output.holds(stage, stage.fingerprint(upstream))
            if config.stage == stage.name or (config.stage == "all" and not current):
                _make(stage, upstream, context, output)
                output.save("config", {"settings": asdict(config)})
                # What was made from the old files would now mislead.
                for later in () if current else stages[index + 1 :]:
                    output.discard(later)
            elif current:
                log.info("%s: reused", stage.name)
            else:
                raise InputError(
                    f"stage={config.stage} needs the stage {stage.name}, which is missing from "
                    f"{output.path} or was run with other settings. Run it first, or stage=all."
                )
            if config.stage == stage.name:
                break
            if stage.name == "pairs":
                require_room(context, len(context.pairs.names) * context.pairs.grid.mask.size)
            upstream = stage.fingerprint(upstream)


def _check_early(context: Context) -> None:
    config = context.config
    estimator = make_estimator(**config.transport)
    if config.source == "twin":
        grid = coarse_layout(config.twin).grid
        schema = context.make_model(None).schema(grid)
        estimator.check(schema, grid)
        require_room(context, len(schema.names) * grid.mask.size)


def _make(stage: Stage, upstream: str, context: Context, output: Folder) -> None:
    config, fingerprint = context.config, stage.fingerprint(upstream)
    record = {"fingerprint": fingerprint, "upstream": upstream, "settings": stage.settings}

    def write(folder: Folder) -> None:
        began = time.perf_counter()
        with folder.writing(stage, record) as draft:
            stage.write(context, draft, record | {"settings": json.dumps(stage.settings)})
        log.info("%s: done in %.0f s", stage.name, time.perf_counter() - began)

    if config.cache is None or config.stage != "all" or stage.name == "verify":
        write(output)
        return
    shared = Folder(Path(config.cache) / f"{stage.name}-{fingerprint}")
    with shared.locked(wait=True):
        if shared.holds(stage, fingerprint):
            log.info("%s: taken from %s", stage.name, config.cache)
        else:
            write(shared)
        output.adopt(stage, shared)
