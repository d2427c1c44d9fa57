"""Tables that print in a terminal and show in a notebook."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv

_ROUNDING_ERROR = 1e-13
"""A relative error below this is only the rounding of doubles, and is not printed."""


@dataclass(frozen=True)
class Table:
    """All cells are text, and stay text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    above: Sequence[str] = ()
    below: Sequence[str] = ()

    def _lines(self) -> list[list[str]]:
        """The header comes first, and short rows are filled up."""
        return [
            [*map(printable, row), *[""] * (len(self.header) - len(row))]
            for row in (self.header, *self.rows)
        ]

    def without_empty_notes(self) -> "Table":
        """Drop the last column if it has nothing in it."""
        if any(row[-1] for row in self.rows):
            return self
        return replace(self, header=self.header[:-1], rows=[row[:-1] for row in self.rows])

    def transposed(self) -> "Table":
        header, *rows = zip(*self._lines())
        return replace(self, header=header, rows=rows)

    def __str__(self) -> str:
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines)]
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        body.insert(1, "  ".join("-" * width for width in widths))
        return "\n".join([*map(printable, self.above), *body, *map(printable, self.below)])

    def html(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(printable(text))}</{tag}>" for text in texts)

        header, *rows = self._lines()
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        table = (
            f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        )
        whole = tagged("div", self.above) + table + tagged("div", self.below)
        # The classes keep a notebook from typesetting dollar signs in a key.
        return f'<div class="tex2jax_ignore mathjax_ignore">{whole}</div>'


def printable(text: str) -> str:
    """Control characters are spelt out, so that a key cannot act on the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def number(value: Any) -> str:
    """A GVar is printed as gvar does it, and one without an error with all useful digits."""
    mean, sdev = float(gv.mean(value)), float(gv.sdev(value))
    if sdev <= _ROUNDING_ERROR * abs(mean) or not math.isfinite(sdev):
        return f"{mean:.12g}"
    return str(value)


def two_digits(error: float) -> str:
    return f"{error:#.2g}".rstrip(".") if error else "0"


def label(path: Sequence[Any]) -> str:
    """Tables and plots call a correlator by this name."""
    return " ".join(map(key_text, path))


def key_text(key: Any) -> str:
    """A key loses Python's brackets and quotes: the pair of a source and a sink is S,P."""
    return ",".join(map(str, key)) if isinstance(key, tuple) else str(key)
