"""What one call of `read` asks for, and the warnings that it gathers."""

import re
from dataclasses import dataclass, field

from ..exceptions import ODEError

LAYOUTS = ("rows", "columns", "stacked", "dataset")
FIELDS = ("t", "config", "value", "imag", "error", "key", "skip")


@dataclass
class Request:
    """The checked options, the key of an unnamed correlator, and the warnings so far."""

    stem: str
    layout: str | None
    fields: tuple[str, ...]
    warnings: list[str] = field(default_factory=list)


def make_request(stem: str, layout: str | None, fields: str | None) -> Request:
    """Check the options before any file is opened."""
    if layout is not None and not (isinstance(layout, str) and layout in LAYOUTS):
        raise ODEError(f"layout (--layout) must be one of {', '.join(LAYOUTS)}, not {layout!r}")
    if fields is None:
        return Request(stem, layout, ())
    names = tuple(re.split(r"[\s,]+", fields.strip())) if isinstance(fields, str) else ()
    if not names or not set(names) <= set(FIELDS) or names.count("t") > 1:
        raise ODEError(
            "fields (--fields) must be a string such as 'config,t,value', made of "
            f"{', '.join(FIELDS)}, with t at most once, not {fields!r}"
        )
    return Request(stem, layout, names)


def option(name: str, value: str) -> str:
    """Spell an option for both the library and the command line."""
    return f"{name}='{value}' (--{name} {value})"
