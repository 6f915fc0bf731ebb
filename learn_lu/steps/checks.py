"""Refuse settings of the steps that have the right type but make no sense."""

import math
from collections.abc import Mapping
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

from learn_lu.ensemble.forecasts import WORKING_COPIES
from learn_lu.errors import InputError
from learn_lu.fit.methods import BASELINES
from learn_lu.fit.options import NoiseOptions
from learn_lu.geometry.windows import SHORTEST_SIDE
from learn_lu.limits import require_memory
from learn_lu.steps.settings import Ensemble, Split

_NOISE_LEAST = {
    "noise.max_modes": 1,
    "noise.patch_margin": 0,
    "noise.network.width": 2,
    "noise.network.scales": 1,
    "noise.network.blocks": 1,
    "noise.network.batch": 1,
    "noise.network.steps": 0,
    "noise.network.refit": 0,
    "noise.network.learning_rate": 0,
    "noise.network.weight_decay": 0,
    "noise.calibration.learning_rate": 0,
    "noise.calibration.steps": 0,
    "noise.calibration.leads": 1,
    "noise.calibration.starts": 1,
    "noise.calibration.members": 2,
    "noise.calibration.validation_leads": 1,
    "noise.calibration.validation_starts": 1,
    "noise.calibration.validation_members": 2,
}
_ENSEMBLE_LEAST = {
    "ensemble.members": 2,
    "ensemble.starts": 1,
    "ensemble.maps_per_interval": 1,
}
_ENSEMBLE_CHOICES = {"ensemble.scheme": ("finite", "ito"), "ensemble.on_fold": ("split", "refuse")}
_LONGEST_LEAD = 100_000
# A network's weights come with their gradients, the optimiser's two moments and an average.
_BYTES_A_PARAMETER = 5 * 4


def check_split(split: Split) -> None:
    shares = split.validation, split.test
    fair = min(shares) > 0 and sum(shares) < 1
    require(fair, "(split.validation, split.test)", shares, "shares that leave some training")


def check_noise(noise: NoiseOptions, scheme: str) -> None:
    named = SimpleNamespace(noise=noise)
    require_choices(named, {"noise.preset": (None, "salt", "lu")})
    require_least(named, _NOISE_LEAST)
    for key in ("leads", "validation_leads"):
        require_short(f"noise.calibration.{key}", getattr(noise.calibration, key))
    require_room_for_network(noise, 0)
    size, width = noise.amplitude, noise.network.width
    counted = noise.modes == "auto" or _is_count(noise.modes)
    require(counted, "noise.modes", noise.modes, "auto or a count")
    sized = size == "auto" or (is_number(size) and float(size) >= 0)
    require(sized, "noise.amplitude", size, "auto or a factor from 0 up")
    require(width is None or width % 2 == 0, "noise.network.width", width, "even")
    least = max(SHORTEST_SIDE, 2 * noise.patch_margin + 8)
    wanted = f"0, or from {least} up with a noise.patch_margin of {noise.patch_margin}"
    require(noise.patch == 0 or least <= noise.patch < 2**31, "noise.patch", noise.patch, wanted)
    require(noise.map or noise.remainder, "noise.map", False, "true if there is no remainder")
    if not (noise.map and noise.remainder and noise.last_error and noise.model_change):
        wanted = "true to leave out one of its parts: choose noise=hybrid"
        require(noise.is_hybrid, "noise.hybrid", False, wanted)
    frozen = noise.network.frozen
    require(noise.is_hybrid or not frozen, "noise.network.frozen", frozen, "used with noise=hybrid")
    plain = not (noise.tail or noise.flow_dependent)
    if scheme == "ito":
        require(plain, "ensemble.scheme", "ito", "used with noise=eof")
    if noise.flow_dependent:
        require(noise.preset is None, "noise.preset", noise.preset, "used with noise=eof or tail")


def check_ensemble(ensemble: Ensemble) -> None:
    named = SimpleNamespace(ensemble=ensemble)
    require_choices(named, _ENSEMBLE_CHOICES)
    require_least(named, _ENSEMBLE_LEAST)
    require_short("ensemble.maps_per_interval", ensemble.maps_per_interval)
    given = ensemble.leads
    leads = given if isinstance(given, list) else [given]
    counted = bool(leads) and all(_is_count(lead) and lead <= _LONGEST_LEAD for lead in leads)
    wanted = f"whole numbers from 1 to {_LONGEST_LEAD:,}, as in [1,4,10]"
    require(counted, "ensemble.leads", given, wanted)
    length = ensemble.climate
    counted = isinstance(length, bool) or (_is_count(length) and 2 <= length <= _LONGEST_LEAD)
    wanted = f"true, false or a number of intervals from 2 to {_LONGEST_LEAD:,}"
    require(counted, "ensemble.climate", length, wanted)
    known = set(ensemble.baselines) <= set(BASELINES)
    require(known, "ensemble.baselines", ensemble.baselines, f"chosen from {', '.join(BASELINES)}")


def require_room_to_train(
    noise: NoiseOptions, state_bytes: int, shape: tuple[int, ...], persistence: bool
) -> None:
    tuning, cells = noise.calibration, math.prod(shape)
    members = max((tuning.members or 1) * (tuning.starts or 1), tuning.validation_members or 1)
    patch = noise.patch**2 if noise.wants_patches(shape) else cells
    # A few passes without gradients take whole states even so.
    rolled = max(members * patch, cells) if persistence else members * cells
    remedy = "Lower the members and starts under noise.calibration, or coarsen the grid."
    needed = rolled * state_bytes // cells * WORKING_COPIES
    require_memory(needed, f"Tuning {members:,} members", remedy)
    require_room_for_network(noise, max(rolled, patch * (noise.network.batch or 1)))


def require_room_for_network(noise: NoiseOptions, cells: int) -> None:
    """`cells` counts those of all the states that pass through it at once."""
    width, blocks = noise.network.width or 1, noise.network.blocks or 1
    if noise.flow_dependent:
        require_memory(
            _BYTES_A_PARAMETER * (30 * blocks + 300) * width**2 + 4 * 30 * width * cells,
            f"A network of width {width:,} with {blocks:,} blocks",
            "Lower the width, blocks or batch under noise.network.",
        )


def require_room_to_forecast(ensemble: Ensemble, state_bytes: int) -> None:
    copies = WORKING_COPIES + 4 * len(ensemble.lead_list)
    remedy = "Lower ensemble.members, score fewer ensemble.leads, or coarsen the grid."
    require_memory(ensemble.members * state_bytes * copies, f"{ensemble.members:,} members", remedy)


def require_choices(settings: Any, choices: Mapping[str, tuple[Any, ...]]) -> None:
    for key, allowed in choices.items():
        value = attrgetter(key)(settings)
        require(value in allowed, key, value, f"one of {', '.join(map(str, allowed))}")


def require_least(settings: Any, bounds: Mapping[str, float]) -> None:
    for key, least in bounds.items():
        value = attrgetter(key)(settings)
        require(value is None or least <= value < 2**63, key, value, f"a number from {least} up")


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def require_short(key: str, value: int | None) -> None:
    require((value or 0) <= _LONGEST_LEAD, key, value, f"at most {_LONGEST_LEAD:,}")


def _is_count(value: Any) -> bool:
    return is_number(value) and isinstance(value, int) and value >= 1


def require(holds: bool, key: str, value: Any, wanted: str) -> None:
    if not holds:
        raise InputError(f"{key} is {value!r}, but must be {wanted}.")
