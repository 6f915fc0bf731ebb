"""Run the stages that are missing or out of date."""

import json
import logging
import time
from dataclasses import asdict
from pathlib import Path

import torch

from learn_lu.errors import InputError
from learn_lu.fit.descent.loop import Progress, no_progress
from learn_lu.fit.descent.processes import Processes
from learn_lu.formats.stores import remove
from learn_lu.pipeline.checks import check, require_cycles, require_room
from learn_lu.pipeline.config import STAGES, Config
from learn_lu.pipeline.context import Context
from learn_lu.pipeline.engines import engine_for
from learn_lu.pipeline.fitting import stop_workers
from learn_lu.pipeline.folder import Folder
from learn_lu.pipeline.stages import Stage, input_identity, stages_of
from learn_lu.pipeline.twin import coarse_layout
from learn_lu.transport.registry import make_estimator

log = logging.getLogger(__name__)


@torch.no_grad()
def run(
    config: Config, progress: Progress = no_progress, processes: Processes | None = None
) -> None:
    """A rerun reuses each stage that is finished and still valid. A named `stage` is redone.

    This is the first of any `processes`. The others only help with the fit.
    """
    check(config)
    output, stages = Folder(Path(config.output)), stages_of(config)
    context = Context(config, output.path, progress, processes=processes)
    check_parts(config)
    _check_folder(config, output, stages)
    # A later stage alone works from the stored pairs, and needs the original files no more.
    alone = config.stage not in ("all", stages[0].name)
    inputs = output.record(stages[0].name)["upstream"] if alone else input_identity(config)
    with output.locked(wait=False), engine_for(config.compute) as context.engine:
        for stage in stages:
            output.require_ours(stage)
        _run_stages(stages, inputs, context, output)
    stop_workers(processes)


def check_parts(config: Config) -> None:
    """Build what can be built without data, so that a wrong option shows at once."""
    estimator = make_estimator(**config.transport)
    if config.source == "twin" and config.stage != "verify":
        grid = coarse_layout(config.twin).grid
        schema = Context(config, Path(config.output)).make_model(None).schema(grid)
        estimator.check(schema, grid)
        require_room(config, len(schema.names), grid)


def _check_folder(config: Config, output: Folder, stages: list[Stage]) -> None:
    has_pairs = bool(output.record("pairs"))
    names = [stage.name for stage in stages]
    if config.stage not in ("all", *names):
        raise InputError(f"This run has no stage {config.stage}, only {', '.join(names)}.")
    if any(output.record(name) for name in STAGES if name not in names) and len(names) > 1:
        raise InputError(
            f"{output.path} holds a run with another task than {config.task}. Choose another "
            "output; the two share their stages if they name the same cache=FOLDER."
        )
    if config.noise.path is not None and has_pairs:
        raise InputError(
            f"{output.path} holds a run that learnt its own noise, and applying noise.path there "
            "would replace its ensemble. Choose another output."
        )
    if config.stage not in ("all", stages[0].name) and not has_pairs:
        raise _missing(config, stages[0])


def _run_stages(stages: list[Stage], upstream: str, context: Context, output: Folder) -> None:
    config = context.config
    for index, stage in enumerate(stages):
        valid = output.holds(stage, stage.fingerprint(upstream))
        if valid and config.stage != stage.name:
            log.info("%s: reused", stage.name)
        elif config.stage in ("all", stage.name):
            _make(stage, upstream, context, output)
            output.save("config", {"settings": asdict(config)})
            # What was made from the old files would now mislead.
            for later in [] if valid else stages[index + 1 :]:
                output.discard(later)
        else:
            raise _missing(config, stage)
        if config.stage == stage.name:
            return
        if stage.name == "pairs":
            require_room(config, len(context.pairs.names), context.pairs.grid)
            if config.task == "assimilation":
                require_cycles(config, context.pairs)
        upstream = stage.fingerprint(upstream)


def _make(stage: Stage, upstream: str, context: Context, output: Folder) -> None:
    """Write the stage's files, by way of the cache if there is one."""
    config, fingerprint = context.config, stage.fingerprint(upstream)
    record = {"fingerprint": fingerprint, "upstream": upstream, "settings": stage.settings}

    def write(folder: Folder) -> None:
        began = time.perf_counter()
        with folder.writing(stage, record) as draft:
            stage.write(context, draft, record | {"settings": json.dumps(stage.settings)})
        for checkpoint in folder.ledger.glob(f"{stage.name}-*.checkpoint"):
            remove(checkpoint)
        log.info("%s: done in %.0f s", stage.name, time.perf_counter() - began)

    # The report shows the run's name, which is in no fingerprint.
    if config.cache is None or config.stage != "all" or "report.html" in stage.files:
        write(output)
        return
    shared = Folder(Path(config.cache) / f"{stage.name}-{fingerprint}")
    with shared.locked(wait=True):
        shared.require_ours(stage)
        if shared.holds(stage, fingerprint):
            log.info("%s: taken from %s", stage.name, config.cache)
        else:
            write(shared)
        output.adopt(stage, shared)


def _missing(config: Config, stage: Stage) -> InputError:
    return InputError(
        f"stage={config.stage} needs the stage {stage.name}, which is missing from "
        f"{config.output} or was run with other settings. Run it first, or stage=all."
    )
