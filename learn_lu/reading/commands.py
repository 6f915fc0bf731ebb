"""Write settings as a command that survives the shell, Hydra's grammar and interpolation."""

import re
import shlex
from collections.abc import Mapping, Sequence

Value = str | int | float | Sequence[str] | Sequence[int]

_PLAIN = re.compile(r"(?:[A-Za-z_/]|\.\.?/)[A-Za-z0-9_./-]*")
_KEYWORDS = {"null", "true", "false", "inf", "nan"}


def command_line(settings: Mapping[str, Value]) -> str:
    """The `learn-lu` command for a POSIX shell that sets exactly these values."""
    words = (_for_shell(f"{key}={_for_hydra(value)}") for key, value in settings.items())
    return " ".join(["learn-lu", *words])


def _for_hydra(value: Value) -> str:
    if isinstance(value, int | float):
        return repr(value)
    if not isinstance(value, str):
        return f"[{','.join(map(_for_hydra, value))}]"
    if _PLAIN.fullmatch(value) and value.lower() not in _KEYWORDS:
        return value
    # In both grammars a backslash is special only in a run that ends at the escaped token.
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    text = re.sub(r'(\\*)"', r'\1\1\\"', text)
    return '"{}"'.format(re.sub(r"(\\+)\Z", r"\1\1", text))


def _for_shell(word: str) -> str:
    if word.isprintable():
        return shlex.quote(word)
    # Control characters from a file must not reach the terminal.
    octets = word.encode(errors="surrogateescape")
    escaped = (chr(b) if 32 <= b < 127 and b not in b"'\\" else f"\\{b:03o}" for b in octets)
    return f"$'{''.join(escaped)}'"
