"""Which keys are asked for, so that the others need not be loaded."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from ..exceptions import ODEError
from .numbering import MARK, without_numbers

_SHOWN_KEYS = 8
_LETTER_OUTSIDE_A_NUMBER = re.compile("(?!e[-+][0-9])[A-Za-z]")

OtherKeys = dict[str, dict[str, Any]]
"""Some names select correlators, though they are not, or are no longer, their keys.

Such a name is the path of a dataset that was renamed or stacked, or a key that a release gave.
"""


class Correlators(dict[Any, Any]):
    """In this dictionary, the other keys of a file's correlators can be looked up too."""

    def __init__(self, correlators: dict[str, Any], other_keys: OtherKeys) -> None:
        super().__init__(correlators)
        self._renamed = _renamed(other_keys)

    def __missing__(self, key: str) -> Any:
        return self._renamed[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _renamed(other_keys: OtherKeys) -> dict[str, Any]:
    """An other key that stands for a single correlator becomes its key."""
    return {
        name: one for name, meant in other_keys.items() if len(meant) == 1 for one in meant.values()
    }


def parse_keys(keys: Any) -> list[str]:
    if keys is None:
        return []
    texts = list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ODEError(
            f"keys (--key) must be a key, a pattern with *, or a list of them, not {keys!r:.60}"
        )
    return texts


@dataclass
class Selection:
    """A key is taken literally if it can be, and otherwise as a list of patterns."""

    given: list[str]
    stem: str = ""
    _offered: dict[str, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._texts = [
            without_numbers(text) or self.stem if MARK in text else text for text in self.given
        ]
        self._patterns = {part for text in self._texts for part in (text, *text.split(","))}

    def names(self, key: str) -> bool:
        return key in self._patterns

    def wants(self, key: str, *other_keys: str) -> bool:
        """Tell whether a correlator is asked for, by its key or by one of its `other_keys`."""
        self._offered[key] = None
        return not self._texts or any(
            _selects(key, pattern) or any(_matches(other, pattern) for other in other_keys)
            for pattern in self._patterns
        )

    def wants_part_of(self, key: str, *other_keys: str, numbered: bool = True) -> bool:
        """Tell whether `key` is wanted, or may be split into a wanted `key/0` or `key/name`.

        With `numbered`, the parts can only be numbers.
        """
        return self.wants(key, *other_keys) or any(
            _matches(key, pattern[: cut.end()].removesuffix("/"))
            for pattern in self._patterns
            for cut in re.finditer("[/*]", pattern)
            if not (numbered and _LETTER_OUTSIDE_A_NUMBER.search(pattern[cut.end() :]))
        )

    def wants_instead(self, other_key: str, key: str) -> bool:
        """Tell whether a pattern asks for `other_key`, and would not be content with `key`."""
        return any(
            _matches(other_key, pattern) and not _selects(key, pattern)
            for pattern in self._patterns
        )

    def pick(
        self, correlators: dict[str, Any], other_keys: OtherKeys, notes: Sequence[str]
    ) -> dict[str, Any]:
        """Keys come in the order in which they are asked for. The `notes` may say why one is
        missing."""
        if not self._texts:
            return correlators
        chosen: dict[str, Any] = {}
        for text in self._texts:
            for pattern in [text] if text in correlators or text in other_keys else text.split(","):
                if not (selected := _selected_by(pattern, correlators, other_keys)):
                    offered = [key for key in {**correlators, **self._offered} if key != pattern]
                    causes = [note for note in notes if "left out" in note][:3]
                    fix = "; ".join(causes) or suggestion(pattern, offered)
                    raise ODEError(f"there is no key {pattern!r}: {fix}")
                chosen |= selected
        return chosen


def _selected_by(
    pattern: str, correlators: Mapping[str, Any], other_keys: OtherKeys
) -> dict[str, Any]:
    """The other keys count only where the pattern selects none of the correlators' own."""
    if pattern in correlators:
        return {pattern: correlators[pattern]}
    for selects in (_matches, _selects):
        if selected := {key: correlators[key] for key in correlators if selects(key, pattern)}:
            return selected
    renamed = _renamed(other_keys)
    if pattern in other_keys and pattern not in renamed:
        return other_keys[pattern]
    return {key: correlator for key, correlator in renamed.items() if _matches(key, pattern)}


def _matches(key: str, pattern: str) -> bool:
    return key == pattern or fnmatchcase(key, pattern)


def _selects(key: str, pattern: str) -> bool:
    """`a` also selects `a/0`; and `a/*` selects `a`, which its datasets were stacked into."""
    is_below = key.startswith(f"{pattern}/") or fnmatchcase(key, f"{pattern}/*")
    return _matches(key, pattern) or is_below or pattern == f"{key}/*"


def suggestion(wrong: str, keys: list[str]) -> str:
    close = difflib.get_close_matches(wrong, keys, n=1) if len(keys) > _SHOWN_KEYS else []
    return f"did you mean {close[0]!r}?" if close else f"choose from {some(keys)}"


def some(keys: list[str]) -> str:
    """Return the first few keys, for a message."""
    shown = ", ".join(keys[:_SHOWN_KEYS])
    if len(keys) > _SHOWN_KEYS:
        return f"{shown} and {len(keys) - _SHOWN_KEYS} more (--list)"
    return shown
