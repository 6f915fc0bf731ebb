"""What each stage writes, and which settings its result depends on."""

import contextlib
import hashlib
import importlib.util
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from learn_lu.formats.stores import PACKAGE_VERSION
from learn_lu.pipeline import writers
from learn_lu.pipeline.assimilation import write_assimilation
from learn_lu.pipeline.config import Config
from learn_lu.pipeline.context import Context
from learn_lu.reading.sources import expand, is_url
from learn_lu.steps.record import required_path

# Keys that format version 1 lacks. At these values they are in no fingerprint, so that its folders
# keep theirs.
_ADDED_KEYS = {
    ("data", "infer_missing"): True,
    ("data", "vectors"): None,
    ("noise", "hybrid"): False,
    ("noise", "patch"): 128,
    ("noise", "patch_margin"): 16,
    ("noise.network", "scales"): None,
    ("noise.network", "frozen"): None,
    ("noise.calibration", "budget"): None,
    **{("noise", key): True for key in ("map", "remainder", "last_error", "bounds")},
    ("noise", "model_change"): True,
}


@dataclass(frozen=True)
class Stage:
    name: str
    #: write(context, folder, attributes) puts `files` in the folder, and the attributes on them.
    write: Callable[[Context, Path, dict[str, Any]], None]
    files: tuple[str, ...]
    settings: dict[str, Any]

    def fingerprint(self, upstream: str) -> str:
        text = json.dumps([self.name, self.settings, upstream, PACKAGE_VERSION], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


def stages_of(config: Config) -> list[Stage]:
    everything = asdict(config)
    for (group, key), value in _ADDED_KEYS.items():
        if (settings := _lookup(everything, group))[key] == value:
            del settings[key]

    # The long runs are the verify stage's work, so asking for them redoes no forecast.
    climate = {"climate": length} if (length := everything["ensemble"].pop("climate")) else {}

    def some(*keys: str) -> dict[str, Any]:
        return {key: _lookup(everything, key) for key in keys}

    if config.noise.path is not None:
        settings = some("data", "model", "precision", "seed", "ensemble")
        return [Stage("forecast", writers.applied_noise, ("ensemble.zarr",), settings)]
    source = some("twin", "seed") if config.source == "twin" else some("data")
    if config.data.forecasts is not None:
        source["last lead"] = config.ensemble.lead_list[-1]
    tuned = ("ensemble.baselines", "ensemble.scheme", "ensemble.maps_per_interval")
    learning = [
        Stage(
            "pairs", writers.pairs, ("pairs.zarr",), source | some("model", "split", "precision")
        ),
        Stage("maps", writers.maps, ("maps.zarr",), some("transport")),
        Stage("fit", writers.noises, ("noise.nc", "baseline_noise"), some("noise", "seed", *tuned)),
    ]
    if config.task == "assimilation":
        files = ("scores.csv", "assimilation.nc", "report.html")
        settings = some("assimilation", "ensemble.on_fold")
        return [*learning, Stage("assimilate", write_assimilation, files, settings)]
    return [
        *learning,
        Stage("forecast", writers.ensembles, ("ensemble.zarr", "baselines"), some("ensemble")),
        Stage(
            "verify", writers.verification, ("scores.csv", "diagnostics.nc", "report.html"), climate
        ),
    ]


def input_identity(config: Config) -> str:
    """Changes when a file that the run reads is changed, added or removed."""
    sources = [config.noise.path, config.data.forecasts, _model_file(config.model.get("name"))]
    if config.source == "data":
        sources.append(required_path(config.data))
    digest = hashlib.sha256()
    for file in (file for source in sources if source for file in _files(source)):
        status = file.stat()
        digest.update(repr((str(file.resolve()), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()[:20]


def _files(source: Any) -> Iterator[Path]:
    """A URL has none, so what it serves counts as fixed."""
    for location in map(str, expand(source)):
        if not is_url(location):
            root = Path(location)
            yield from sorted(root.rglob("*")) if root.is_dir() else [root]


def _model_file(name: Any) -> str | None:
    """The source of a user's own model: installed, or else in the current directory."""
    module = str(name).rpartition(":" if ":" in str(name) else ".")[0]
    if not module:
        return None
    # If it is nowhere, building the model will say so.
    with contextlib.suppress(ImportError, SyntaxError, ValueError):
        if spec := importlib.util.find_spec(module):
            return spec.origin if spec.has_location else None
    stem = module.replace(".", "/")
    return next((f for f in (f"{stem}/__init__.py", f"{stem}.py") if Path(f).is_file()), None)


def _lookup(settings: Any, key: str) -> Any:
    for part in key.split("."):
        settings = settings[part]
    return settings
