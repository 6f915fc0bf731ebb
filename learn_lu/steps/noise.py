"""Step 3: learn the noise, and each baseline's in the same way, without the test period."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from learn_lu.ensemble.perturbations import Perturbation
from learn_lu.ensemble.time_loop import Forecaster
from learn_lu.errors import InputError
from learn_lu.fit.descent.checkpoints import keeping
from learn_lu.fit.descent.loop import Progress
from learn_lu.fit.descent.processes import Processes, sharing
from learn_lu.fit.methods import METHODS, OURS
from learn_lu.fit.moments import Fit
from learn_lu.fit.options import NoiseOptions
from learn_lu.fit.problem import Periods
from learn_lu.fit.series import Series
from learn_lu.formats import noise_file
from learn_lu.formats.daily_cycle import encode_daily_cycle
from learn_lu.formats.maps_file import in_length_units
from learn_lu.formats.noise_file import NoiseDataset
from learn_lu.formats.pairs_file import PERIODS, PairsStore, read_rows
from learn_lu.kernels.fusion import fusing
from learn_lu.models.base import Model
from learn_lu.models.registry import MODELS
from learn_lu.reading.layout import Layout
from learn_lu.reading.steps import find_later, time_units
from learn_lu.reading.times import format_time
from learn_lu.steps.applying import with_field_units
from learn_lu.steps.resuming import CheckpointFile, digest, digest_of_coordinates, open_checkpoints
from learn_lu.steps.runtime import UPDATES_PER_INTERVAL, Runtime


@dataclass(frozen=True)
class Training:
    """All that decides a noise besides its pairs, maps and model."""

    options: NoiseOptions
    seed: int
    scheme: str
    maps_per_interval: int

    def settings(self) -> dict[str, Any]:
        """By the command's keys, as the attribute `settings` of noise.nc holds them."""
        return {
            "noise": asdict(self.options),
            "seed": self.seed,
            "ensemble.scheme": self.scheme,
            "ensemble.maps_per_interval": self.maps_per_interval,
        }


def suited(baselines: Iterable[str], model: Model) -> list[str]:
    """Each of `baselines` once, if it can perturb this model."""
    return [name for name in dict.fromkeys(baselines) if METHODS[name].suits(model)]


def train(
    methods: Sequence[str],
    pairs: PairsStore,
    maps: xr.Dataset | None,
    model: Model,
    training: Training,
    runtime: Runtime,
    *,
    checkpoint: CheckpointFile | None = None,
    processes: Processes | None = None,
    transport: Mapping[str, Any] | None = None,
) -> Iterator[tuple[str, NoiseDataset]]:
    """Each method with its noise, as noise.nc holds it. Baselines need no `maps`.

    Maps that are estimated anew for each attempt differ by round-off on a GPU. Their `transport`
    settings then stand for them in a checkpoint.
    """
    if not methods:
        return
    shifts = [] if maps is None else displacements(maps, pairs, runtime.like)
    earlier, later = (pairs.period(name) for name in PERIODS[:2])
    forecaster = Forecaster(model, pairs.grid, pairs.interval, None, training.maps_per_interval)
    options = _within_archive(training.options, pairs.archived_leads)
    work = _intervals(options.sized(len(earlier.truth), pairs.grid.mask.size))
    checkpoints = None
    if checkpoint is not None or processes is not None:
        described = training.settings() | {
            "methods": methods,
            "model": type(model).__name__,
            "invariants": forecaster.invariant_names(earlier.truth[[0]]),
            "coordinates": digest_of_coordinates(pairs.layout.coords),
            "grid": [type(pairs.grid).__name__, pairs.grid.axes, pairs.interval],
            "tensors": pairs.data.attrs["tensors"],
            "pairs": digest([*vars(earlier).values(), *vars(later).values()]),
            "maps": transport or digest(shifts),
        }
        checkpoints = open_checkpoints(described, checkpoint, processes)
    for name in methods:
        progress = _prefixed(runtime.progress, name)
        periods = Periods(forecaster, earlier, later, training.seed, progress)
        updates = work * earlier.truth[[0]].numel() * UPDATES_PER_INTERVAL
        with fusing(updates), keeping(checkpoints), sharing(processes):
            fit = METHODS[name].train(periods, shifts, options, training.scheme)
        if checkpoints is not None:
            checkpoints.save()
        noise = _encode(name, fit, pairs).assign_attrs(_conserving_model(model))
        yield (
            name,
            noise.assign_attrs(amplitude=fit.amplitude, settings=json.dumps(training.settings())),
        )


def perturbation_from(
    stored: xr.Dataset,
    layout: Layout,
    model: Model,
    like: Tensor,
    *,
    method: str = OURS,
    scheme: str = "finite",
    on_fold: str = "split",
) -> Perturbation:
    """A stored noise, ready to act on the model's states."""
    names, how = model.schema(layout.grid).names, METHODS[method]
    noise = noise_file.decode(stored, layout, names, vector=how.moves).like(like)
    return how.perturbation(noise, model, on_fold=on_fold, scheme=scheme)


def displacements(maps: xr.Dataset, pairs: PairsStore, like: Tensor) -> list[Series]:
    """Those of the training and of the validation pairs."""
    own, maps = Layout.of(maps, ndim=len(pairs.layout.dims)), in_length_units(maps, pairs.layout)
    layout = own.with_levels(maps, own.displacement_names)
    layout = layout.on_grid_of(pairs.layout, "the maps", "the pairs")
    index = find_later(maps["time"], pairs.time, 0, pairs.interval)
    if len(missing := np.flatnonzero(index[: pairs.span("validation")[1]] < 0)):
        raise InputError(
            f"The maps lack {len(missing):,} of the times of the training and validation pairs, "
            f"first {format_time(pairs.time.values[missing[0]])}. Estimate them from these pairs."
        )

    def read(rows: np.ndarray) -> Tensor:
        return read_rows(maps, layout.displacement_names, index[rows], layout).to(like)

    shifts = Series(read, pairs.follows, pairs.clock)
    return [shifts.part(*pairs.span(name)).stored() for name in PERIODS[:2]]


def _within_archive(options: NoiseOptions, last: int | None) -> NoiseOptions:
    """No roll-out can outlast the archived forecasts that drive it."""
    if last is None:
        return options
    keys = ("leads", "validation_leads")
    leads: Any = {key: min(getattr(options.calibration, key) or last, last) for key in keys}
    return replace(options, calibration=replace(options.calibration, **leads))


def _intervals(options: NoiseOptions) -> float:
    """About how many intervals the tuning forecasts."""
    tuning = options.calibration
    trained = 3, tuning.steps, tuning.starts, tuning.members, tuning.leads
    held = 20, tuning.validation_starts, tuning.validation_members, tuning.validation_leads
    return sum(math.prod(n or 0 for n in counts) for counts in (trained, held))


def _conserving_model(model: Model) -> dict[str, str]:
    """The attribute that names one of our models, if it keeps more than its fields' types do."""
    names = [name for name, kind in MODELS.items() if type(model) is kind]
    return {"model": names[0]} if names and type(model).move is not Model.move else {}


def _prefixed(progress: Progress, method: str) -> Progress:
    return lambda label, count: progress(f"{method}: {label}", count)


def _encode(method: str, fit: Fit, pairs: PairsStore) -> NoiseDataset:
    layout, names, how = pairs.layout, pairs.names, METHODS[method]
    data = noise_file.encode(
        fit.noise, layout, time_units(pairs.time), components=how.components(names), inputs=names
    )
    if how.moves:
        if pairs.cycle is not None:
            data = data.assign(encode_daily_cycle(pairs.cycle, names, layout))
        data = data.assign(noise_file.explained_variance(fit.explained, fit.explained_held_out))
    data = data.assign(_validation_scores(fit, pairs.labels))
    return with_field_units(data, pairs.fields).assign_attrs(tensors=pairs.data.attrs["tensors"])


def _validation_scores(fit: Fit, names: list[str]) -> dict[str, xr.Variable]:
    """What a sweep is ranked by, so that nobody need choose on the test period."""
    crps, reference = fit.validation, fit.validation_reference
    if crps is None or reference is None:
        return {}
    dims = "validation_lead", "validation_field"

    def table(values: Tensor, whose: str) -> xr.Variable:
        meaning = f"CRPS of {whose} in the validation period, in each field's units"
        return xr.Variable(dims, values.detach().cpu().numpy(), {"long_name": meaning})

    return {
        "validation_crps": table(crps, "the ensemble"),
        "validation_reference": table(reference, "the deterministic forecast"),
        dims[0]: xr.Variable(dims[0], np.arange(1, len(crps) + 1)),
        dims[1]: xr.Variable(dims[1], names),
    }
