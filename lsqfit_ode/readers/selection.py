"""Which keys are asked for, so that the others need not be loaded."""

import difflib
import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from ..exceptions import ODEError
from .numbering import MARK, without_numbers


class Selection:
    """A key is taken literally if it can be, and otherwise as a list of patterns."""

    def __init__(self, keys: Any, stem: str) -> None:
        texts = [keys] if isinstance(keys, str) else [] if keys is None else keys
        texts = list(texts) if hasattr(texts, "__iter__") else [texts]
        if not all(isinstance(text, str) for text in texts) or not (texts or keys is None):
            raise ODEError(
                f"keys (--key) must be a key, a pattern with *, or a list of them, not {keys!r:.60}"
            )
        self.marked = [text for text in texts if MARK in text]
        """The patterns that say where the name of a dataset has its configuration."""
        self._texts = [without_numbers(text) or stem if MARK in text else text for text in texts]
        self._patterns = {part for text in self._texts for part in (text, *text.split(","))}
        self._offered: dict[str, None] = {}

    def names(self, key: str) -> bool:
        return key in self._patterns

    def wants(self, key: str) -> bool:
        self._offered[key] = None
        return not self._texts or any(
            _matches(key, pattern) or _is_below(key, pattern) for pattern in self._patterns
        )

    def wants_part_of(self, key: str, numbered: bool = True) -> bool:
        """Whether `key` is wanted, or may be split into a wanted `key/0` or `key/name`."""
        return self.wants(key) or any(
            _matches(key, pattern[: cut.end()].removesuffix("/"))
            for pattern in self._patterns
            for cut in re.finditer("[/*]", pattern)
            if not (numbered and re.search("[A-Za-z]", pattern[cut.end() :]))
        )

    def pick(self, found: Mapping[str, Any], notes: Sequence[str]) -> dict[str, Any]:
        """In the order in which they are asked for. The `notes` may say why one is missing."""
        if not self._texts:
            return dict(found)
        chosen: dict[str, Any] = {}
        for text in self._texts:
            for pattern in [text] if text in found else text.split(","):
                keys = [pattern] if pattern in found else [k for k in found if _matches(k, pattern)]
                keys = keys or [key for key in found if _is_below(key, pattern)]
                if not keys:
                    others = [key for key in dict.fromkeys(found) | self._offered if key != pattern]
                    causes = [note for note in notes if "left out" in note][:3]
                    fix = "; ".join(causes) or suggestion(pattern, others)
                    raise ODEError(f"there is no key {pattern!r}: {fix}")
                chosen |= {key: found[key] for key in keys}
        return chosen


def _matches(key: str, pattern: str) -> bool:
    return key == pattern or fnmatchcase(key, pattern)


def _is_below(key: str, pattern: str) -> bool:
    """`a` selects `a/0`; and `a/*` selects `a`, which its datasets were stacked into."""
    return (
        key.startswith(f"{pattern}/") or fnmatchcase(key, f"{pattern}/*") or pattern == f"{key}/*"
    )


def suggestion(wrong: str, keys: list[str]) -> str:
    close = difflib.get_close_matches(wrong, keys, n=1) if len(keys) > 8 else []
    return f"did you mean {close[0]!r}?" if close else f"choose from {some(keys)}"


def some(keys: list[str]) -> str:
    return ", ".join(keys[:8]) + f" and {len(keys) - 8} more (--list)" * (len(keys) > 8)
