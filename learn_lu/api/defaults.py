"""Settings from keywords, with the defaults that conf/ gives `experiment=reanalysis`."""

import re
from collections.abc import Mapping
from dataclasses import is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import yaml

from learn_lu.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_EXPERIMENT = "experiment/reanalysis"
_TYPE_NAMES = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list",
    type(None): "None",
}
Settings = TypeVar("Settings")


class _Loader(yaml.SafeLoader):
    """Reads 1e-4 as a number, as the command does."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def settings(kind: type[Settings], name: str, **given: Any) -> Settings:
    """The keys under `name`. Those that are `given` as None keep their defaults."""
    changes = {key: value for key, value in given.items() if value is not None}
    return typed(kind, section(name) | changes, name)


def section(name: str, option: str | None = None) -> dict[str, Any]:
    """What the command's files put under the key `name`, with this `option` of its group."""
    chosen = option or _default_option(name)
    known = sorted(path.stem for path in (CONFIG_FOLDER / name).glob("*.yaml"))
    if option is not None and option not in known:
        raise InputError(f"There is no {name} {option!r}. Choose from {', '.join(known)}.")
    group = {} if chosen is None else _with_parents(name, chosen)
    return merged(group, *(_read(file).get(name, {}) for file in ("config", _EXPERIMENT)))


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win, key by key at every depth."""
    result: dict[str, Any] = {}
    for key, value in (item for layer in layers for item in layer.items()):
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if nested else value
    return result


def typed(kind: type[Settings], values: Any, name: str) -> Settings:
    """The dataclass `kind` from nested `values`, whose keys and types are checked."""
    hints = get_type_hints(kind)
    if not isinstance(values, Mapping):
        raise InputError(f"{name} is {values!r}, but must be a dict with keys of {list(hints)}.")
    if unknown := [key for key in values if key not in hints]:
        raise InputError(f"{name} has no option {unknown[0]!r}. It takes {', '.join(hints)}.")
    return kind(**{key: _value(hints[key], x, f"{name}.{key}") for key, x in values.items()})


def _value(hint: Any, value: Any, name: str) -> Any:
    if isinstance(hint, type) and is_dataclass(hint):
        return typed(hint, value, name)
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    elif isinstance(value, tuple | range):
        value = list(value)
    choices = get_args(hint) if isinstance(hint, UnionType) else (hint,)
    allowed = [get_origin(choice) or choice for choice in choices]
    if type(value) in allowed or not set(allowed) <= set(_TYPE_NAMES):
        return value
    if type(value) is int and float in allowed:
        return float(value)
    wanted = " or ".join(_TYPE_NAMES[choice] for choice in allowed)
    raise InputError(f"{name} is {value!r}, but must be {wanted}.")


def _default_option(group: str) -> str | None:
    entries = [entry for file in (_EXPERIMENT, "config") for entry in _read(file)["defaults"]]
    choices = (item for entry in entries if isinstance(entry, dict) for item in entry.items())
    return next((option for key, option in choices if re.split("[ /]", key)[-1] == group), None)


def _with_parents(group: str, option: str) -> dict[str, Any]:
    values = _read(f"{group}/{option}")
    parents = [name for name in values.pop("defaults", []) if name != "_self_"]
    return merged(*(_with_parents(group, parent) for parent in parents), values)


def _read(name: str) -> dict[str, Any]:
    return yaml.load((CONFIG_FOLDER / f"{name}.yaml").read_text("utf-8"), _Loader)
