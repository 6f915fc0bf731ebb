"""Templates to HTML."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from learn_lu.formats.stores import PACKAGE_VERSION
from learn_lu.report.wording import printable


def render(template: str, **content: Any) -> bytes:
    """Whatever is put into the page is escaped, so no name can become markup."""
    environment = Environment(
        loader=PackageLoader("learn_lu.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
    )
    return environment.get_template(template).render(version=PACKAGE_VERSION, **content).encode()
