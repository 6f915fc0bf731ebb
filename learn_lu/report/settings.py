"""A run's settings, as far as they bear on its results."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

LEDGER = ".learn-lu"
# Where and how a run was made changes none of its results.
_LOCAL = ("output", "cache", "stage", "compute", "device")


def saved_settings(run: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads((run / LEDGER / "config.json").read_text())["settings"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys, with numbers as they are and all else as it is typed on the command line."""
    flat: dict[str, Any] = {}

    def add(key: str, value: Any) -> None:
        if isinstance(value, Mapping) and value:
            for name, item in value.items():
                add(f"{key}.{name}", item)
        elif isinstance(value, int | float) and not isinstance(value, bool):
            flat[key] = value
        else:
            flat[key] = _text(value)

    for key, value in settings.items():
        if key not in _LOCAL:
            add(key, value)
    return flat


def grouped(settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """By first key, less the groups that the run did not use."""
    unused = ["data" if settings.get("source") == "twin" else "twin"]
    if settings.get("task") != "assimilation":
        unused.append("assimilation")
    groups: dict[str, dict[str, Any]] = {}
    for key, value in flatten({k: v for k, v in settings.items() if k not in unused}).items():
        group, _, rest = key.partition(".")
        groups.setdefault(group if rest else "general", {})[rest or key] = value
    return groups


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    # Pages get passed around, and a URL can hold a password or a signed token.
    return re.sub(r"^(\w+://)(?:[^/]*@)?([^?]*).*", r"\1\2", str(value))
