"""Let Hydra read what people type: ordinary paths, and config files with a first line of `---`."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigSource

_PATHS = ("data.path", "data.forecasts", "noise.path", "output", "cache", "name", "hydra.sweep.dir")
_SETTING = re.compile(r"(\+{0,2})([A-Za-z_][\w.]*)=(.+)", re.DOTALL)


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """The arguments, with quotes round whatever Hydra's grammar would refuse or misread."""
    sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    return [_with_quotes(_without_quoted_keys(argument), sweep) for argument in arguments]


@cache
def accept_any_header() -> None:
    """Hydra silently misses `# @package _global_` after a byte-order mark, `---` or a comment."""
    source: Any = ConfigSource
    source._get_header_dict = staticmethod(_header)


def _header(text: str) -> dict[str, str | None]:
    for line in text.removeprefix("\ufeff").splitlines():
        line = line.strip().removeprefix("---").strip()
        if package := re.match(r"#\s*@package\s+(\S+)", line):
            return {"package": package[1]}
        if line and not line.startswith(("#", "%")):
            break
    return {"package": None}


def _without_quoted_keys(argument: str) -> str:
    """Hydra's grammar has no quoted keys, so {"u,v":vector} must reach it as {u\\,v:vector}."""
    if not argument.lstrip("+").startswith("data.tensors="):
        return argument
    quoted = r"""(["'])([^"']+)\1(?=\s*:)"""
    return re.sub(quoted, lambda key: re.sub(r"([\\()\[\]{}:=, ])", r"\\\1", key[2]), argument)


def _with_quotes(argument: str, sweep: bool) -> str:
    match = _SETTING.fullmatch(argument)
    if match is None:
        return argument
    plus, key, value = match.groups()
    path = key in _PATHS
    if path and value.startswith("~/"):
        # Not every shell expands it after an equals sign.
        value = str(Path(value).expanduser())
        argument = f"{plus}{key}={value}"
    if path and value != "null" and _exists(value):
        return f"{plus}{key}={_quoted(value)}"
    if _is_understood(argument, path, sweep) or value.startswith(("{", "'", '"')):
        return argument
    if value.startswith("[") and value.endswith("]"):
        items = (item.strip() for item in value[1:-1].split(","))
        return f"{plus}{key}=[{','.join(map(_quoted, items))}]"
    if value.startswith("[") and not path:
        return argument
    return f"{plus}{key}={','.join(map(_quoted, value.split(',') if sweep else [value]))}"


def _exists(text: str) -> bool:
    try:
        return Path(text).exists()
    except (OSError, ValueError):
        return False


def _is_understood(argument: str, path: bool, sweep: bool) -> bool:
    """A path must also stay text: Hydra reads 007 as 7."""
    try:
        override = OverridesParser.create().parse_overrides([argument])[0]
    except HydraException:
        # Leave a mistake in range(1,4) and the like to Hydra's own message.
        return not path and re.search(r"=\w+\(", argument) is not None
    if not path:
        return True
    if override.is_sweep_override():
        return sweep
    value = override.value()
    items = value if isinstance(value, list) else [value]
    return all(item is None or isinstance(item, str) for item in items)


def _quoted(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text
    # A backslash is special only in a run that ends at a quote.
    return '"{}"'.format(re.sub(r'(\\*)("|\Z)', lambda m: 2 * m[1] + (m[2] and '\\"'), text))
