"""What the numbers in the names of files and datasets count: configurations, sources or streams."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from typing import Any

from ..exceptions import ODEError

MARK = "{config}"
"""Stands in a pattern where the user says that the configuration is named."""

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
    """Text and digits by turns, so that the numbers have the odd places."""
    return re.split("([0-9]{1,18})", name)


def label_of(pieces: Sequence[str], place: int) -> str:
    """The word before a number."""
    match = _LABEL.search(pieces[place - 1])
    return match[0].lower() if match else ""


def kind_of(pieces: Sequence[str], place: int) -> str | None:
    """One of the keys of `_WORDS`, if the word before a number tells."""
    if pieces[place - 1].endswith("onlinemeas.s"):  # tmLQCD's stochastic samples
        return "source"
    if pieces[place - 1] == "n" and place > 1 and kind_of(pieces, place - 2) == "stream":
        return "config"  # r1n20, as openQCD names configurations
    label = label_of(pieces, place)
    if label in _LETTERS:
        before = "0" * (place > 1) + pieces[place - 1]
        return _LETTERS[label] if re.search(f"{_LETTER}$", before, re.I) else None
    return next((kind for kind, words in _WORDS.items() if re.fullmatch(words, label)), None)


def varying(rows: Sequence[Sequence[str]]) -> list[int]:
    """The places of the numbers that differ between names of one form."""
    return [at for at in range(1, len(rows[0]), 2) if len({int(row[at]) for row in rows}) > 1]


def marked(pieces: Sequence[str], places: Collection[int]) -> str:
    return "".join(MARK if at in places else piece for at, piece in enumerate(pieces))


def without_numbers(name: str) -> str:
    """A name without its marks, and without the words and separators that go with them."""
    parts = (_GAP.sub("", part).strip("_.-") if MARK in part else part for part in name.split("/"))
    return "/".join(filter(None, parts))


def marks_of(pattern: str) -> re.Pattern[str]:
    """Matches what the pattern does, with a group for each mark: a number, or a stream's letter."""
    parts = re.split(rf"({re.escape(MARK)}|\*|\?|\[[^]]+\])", pattern)
    # A wildcard must not take the first or the last digits of a marked number.
    wild = {MARK: "((?<![0-9])[0-9]{1,18}(?![0-9])|[A-Za-z]+?)", "*": ".*?"}
    return re.compile(
        "".join(wild.get(part, ".") if at % 2 else re.escape(part) for at, part in enumerate(parts))
    )


def in_order(marks: Sequence[str]) -> tuple[tuple[int, str], ...]:
    """Sorts 2 before 10."""
    return tuple((int(mark), "") if mark.isdecimal() else (-1, mark) for mark in marks)


def grouped(configurations: Sequence[Any]) -> list[list[int]]:
    """The indices that belong to each configuration, in the order of the configurations."""
    groups = defaultdict(list)
    for index, configuration in enumerate(configurations):
        groups[configuration].append(index)
    return [groups[configuration] for configuration in sorted(groups)]


def configurations_of(names: Sequence[str]) -> list[Hashable]:
    """What tells the configuration of each file. Files that share it are sources on it."""
    rows = [pieces_of(without_ending(name)) for name in names]
    if len(set(map(len, rows))) > 1:
        rows = [pieces_of(without_ending(name).rpartition("/")[2]) for name in names]
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    if odd := [name for name, row in zip(names, rows) if len(row) != usual]:
        like = next(name for name, row in zip(names, rows) if len(row) == usual)
        raise ODEError(
            f"{odd[0]} is not numbered like {like}: leave it out, or give a pattern with {MARK} "
            "in place of the configuration's number"
        )
    places = varying(rows)
    if not places:
        _require_distinct(names, [tuple(row[::2]) for row in rows])
        return list(range(len(names)))

    kinds = {at: kind_of(rows[0], at) for at in places}
    streams = [at for at in places if kinds[at] == "stream"]
    unknown = [at for at in places if kinds[at] is None]
    own = [at for at in places if kinds[at] == "config"] or unknown
    sources = [at for at in places if kinds[at] in ("source", "position")]
    if len(places) == 1 and label_of(rows[0], places[0]) in ("x", "y", "z"):
        own, sources = places, []  # a lone coordinate is sooner the name of the files

    def numbers(chosen: Sequence[int]) -> list[Any]:
        return [tuple(int(row[at]) for at in chosen) for row in rows]

    found = numbers(streams + own)
    count = len(set(found))
    # Two numbers without a word may be one configuration twice, but not one and something else.
    mixed = any(len(set(numbers([*streams, at]))) < count for at in own)
    # Streams are fewer than their configurations: otherwise "run" may count those.
    mixed |= bool(own) and own is unknown and len(set(numbers(streams))) > len(set(numbers(own)))
    named = any(kind_of(rows[0], at) == "config" for at in range(1, usual, 2))
    guessed = not (own or streams or named or "source" in kinds.values())
    others = [tuple(row[::2]) + rest for row, rest in zip(rows, numbers(unknown))]
    if mixed or guessed or len(set(zip(found, others))) > count:
        most = max(own or places, key=lambda at: len(set(numbers([at]))))
        example = marked(rows[0], [most]) + names[0].removeprefix(without_ending(names[0]))
        raise ODEError(
            f"what tells the configurations apart in {names[0]} … {names[-1]}? Give a pattern with "
            f"{MARK} in place of each such part, as in "
            f"'{example}' with * for what else varies: files that "
            "agree in the marked parts are averaged. Read different correlators separately"
        )
    _require_distinct(names, list(zip(found, numbers(sources))))
    return found


def _require_distinct(names: Sequence[str], labels: Sequence[Hashable]) -> None:
    first: dict[Hashable, int] = {}
    for index, label in enumerate(labels):
        if first.setdefault(label, index) != index:
            raise ODEError(
                f"{names[first[label]]} and {names[index]} are the same configuration: "
                "leave one out"
            )
