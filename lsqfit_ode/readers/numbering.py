"""What the numbers in the names of files and datasets count: configurations, sources or streams."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

MARK = "{config}"
"""It stands in a pattern where the user says that the configuration is named."""

ANY_MARK = r"\{(?:config|key|src|snk)\}"

Configuration = tuple[int | str, ...]
"""A configuration is named by its number, perhaps after its stream."""

_WORDS = {
    "config": "cfg|cnfg|conf|config|configuration|traj|trajectory",
    "source": "t?src|t?source|hit",
    "position": "ts",
    "stream": "rep|replica|replicum|run|stream|chain",
}
_LETTERS = dict.fromkeys("xyzt", "position") | {"r": "stream"}
_LABEL = re.compile(r"[A-Za-z]*(?=[_.=-]?$)")
# A single letter is a label only where it is not the name itself, as it is in "x.10".
_LETTER = r"[xyztnrs](?:(?<=[^/].)[_=])?"
_WORD = rf"(?:t_)?(?:{'|'.join(_WORDS.values())})[_.=-]?"
_GAP = re.compile(rf"[_.-]?(?:(?<![A-Za-z])(?:{_WORD}|{_LETTER}))?{re.escape(MARK)}", re.I)
_ENDING = re.compile(r"(?:\.(?:h5|hdf5|[A-Za-z]+))?(?:\.gz)?$", re.IGNORECASE)


def without_ending(file: str) -> str:
    return _ENDING.sub("", file, count=1)


def pieces_of(name: str) -> list[str]:
    """Text and digits come by turns, so that the numbers have the odd places."""
    return re.split("([0-9]{1,18})", name)


def form_of(name: str) -> tuple[str, ...]:
    """Names have the same form if they differ only in their numbers."""
    return tuple(pieces_of(name)[::2])


def label_of(pieces: Sequence[str], place: int) -> str:
    """Return the word before a number, which may be empty."""
    return _LABEL.findall(pieces[place - 1])[0].lower()


def kind_of(pieces: Sequence[str], place: int) -> str | None:
    """The word before a number may tell one of the keys of `_WORDS`."""
    if pieces[place - 1].endswith("onlinemeas.s"):  # tmLQCD's stochastic samples
        return "source"
    if pieces[place - 1] == "n" and place > 1 and kind_of(pieces, place - 2) == "stream":
        return "config"  # r1n20, as openQCD names configurations
    label = label_of(pieces, place)
    if label in _LETTERS:
        # The digit stands for the number before it, so that the letter does not start the name.
        before = pieces[0] if place == 1 else "0" + pieces[place - 1]
        return _LETTERS[label] if re.search(f"{_LETTER}$", before, re.I) else None
    return next((kind for kind, words in _WORDS.items() if re.fullmatch(words, label)), None)


def kinds_of(pieces: Sequence[str]) -> dict[int, str | None]:
    """Return what each number of a name counts, by its place."""
    return {place: kind_of(pieces, place) for place in range(1, len(pieces), 2)}


def places_of(kinds: Mapping[int, str | None], *wanted: str | None) -> list[int]:
    return [place for place, kind in kinds.items() if kind in wanted]


def numbers_at(rows: Sequence[Sequence[str]], places: Sequence[int]) -> list[Configuration]:
    """Return the numbers that each name has at these places. A row is the pieces of a name."""
    return [tuple(int(row[at]) for at in places) for row in rows]


def distinct(rows: Sequence[Sequence[str]], *places: int) -> int:
    """Count the names that the numbers at these places tell apart."""
    return len(set(numbers_at(rows, places)))


def varying(rows: Sequence[Sequence[str]]) -> dict[int, str | None]:
    """Return the kinds of the numbers that differ between names of one form."""
    return {at: kind for at, kind in kinds_of(rows[0]).items() if distinct(rows, at) > 1}


def marked(pieces: Sequence[str], places: Collection[int]) -> str:
    return "".join(MARK if at in places else piece for at, piece in enumerate(pieces))


def without_numbers(name: str) -> str:
    """Return a name without its marks, and without the words and separators that go with them."""
    parts = (_GAP.sub("", part).strip("_.-") if MARK in part else part for part in name.split("/"))
    return "/".join(filter(None, parts))


@lru_cache(maxsize=64)
def marks_of(pattern: str, operator: str = "[^/]+?") -> re.Pattern[str]:
    """The expression matches what the pattern does.

    Each {config} is a group without a name: a number, or a stream's letter. {key}, {src} and {snk}
    are groups of those names, and the last two match the expression `operator`.
    """
    # A wildcard must not take the first or the last digits of a marked number.
    wildcards = {
        MARK: "((?<![0-9])[0-9]{1,18}(?![0-9])|[A-Za-z]+?)",
        "*": ".*?",
        "{key}": "(?P<key>[^/]+?)",
        "{src}": f"(?P<src>{operator})",
        "{snk}": f"(?P<snk>{operator})",
    }
    expression = ""
    for place, part in enumerate(re.split(rf"({ANY_MARK}|\*|\?|\[[^]]+\])", pattern)):
        expression += wildcards.get(part, ".") if place % 2 else re.escape(part)
        if part in ("{key}", "{src}", "{snk}"):
            wildcards[part] = f"(?P={part[1:-1]})"  # the same name again
    return re.compile(expression)


def marked_configuration(match: re.Match[str]) -> Configuration:
    """Return what a match of `marks_of` has in place of each {config}."""
    named = match.re.groupindex.values()
    return with_integers(text for group, text in enumerate(match.groups(), 1) if group not in named)


def with_integers(words: Iterable[str]) -> Configuration:
    return tuple(int(word) if word.isdecimal() else word for word in words)


def natural_order(label: Configuration) -> list[tuple[bool, int | str]]:
    """This sorts 2 before 10, and words before numbers."""
    return [(isinstance(part, int), part) for part in label]


def grouped(items: Iterable[Any], labels: Iterable[Any]) -> dict[Any, list[Any]]:
    """Return the items of each label, in the order in which the labels first appear."""
    groups = defaultdict(list)
    for item, label in zip(items, labels):
        groups[label].append(item)
    return groups


def in_order(configurations: Mapping[str, Configuration]) -> dict[Configuration, list[str]]:
    """Return the files or datasets of each configuration, in the order of the configurations."""
    groups = grouped(configurations, configurations.values())
    return {label: groups[label] for label in sorted(groups, key=natural_order)}
