"""From a path, a pattern or a list to the files of each configuration."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any

from .. import limits
from ..exceptions import ODEError
from .numbering import (
    MARK,
    configurations_of,
    grouped,
    in_order,
    marked,
    marks_of,
    pieces_of,
    varying,
    without_ending,
    without_numbers,
)


def files_by_configuration(path: Any) -> tuple[list[list[str]], bool]:
    """In the order of the configurations, where several files in one entry are sources on it; and
    whether the user has marked what names a configuration."""
    several = isinstance(path, Iterable) and not isinstance(path, str | bytes)
    files: list[str] = []
    marks: list[Any] = []
    for entry in path if several else [path]:
        pattern = _text(entry)
        matches = _matches(pattern)
        files += matches
        if MARK in pattern:
            expression = marks_of(pattern)
            marks += [in_order(m.groups()) for m in map(expression.fullmatch, matches) if m]
        if len(files) > limits.MAX_FILES:
            raise ODEError(
                f"these are more than the limit of {limits.MAX_FILES:,} files: read them in parts"
            )
    if not files:
        raise ODEError("the list of files is empty: give at least one")
    if len(files) == 1:
        return [files], False
    commonest, count = Counter(map(os.path.abspath, files)).most_common(1)[0]
    if count > 1:
        raise ODEError(f"{commonest} is given twice: name each file once")
    if marks and len(marks) != len(files):
        raise ODEError(f"only some of the patterns have {MARK}: put it in all of them")
    labels = marks or configurations_of(files)
    return [[files[index] for index in group] for group in grouped(labels)], bool(marks)


def _text(entry: Any) -> str:
    try:
        return os.fsdecode(entry)
    except TypeError as error:
        raise ODEError(
            f"read needs the path of a file, a pattern or a list, not a {type(entry).__name__}"
        ) from error


def _matches(pattern: str) -> list[str]:
    if os.path.lexists(pattern) or not (MARK in pattern or re.search(r"[*?[]", pattern)):
        return [pattern]
    # A folder whose own name has brackets is no pattern.
    folder, name = os.path.split(pattern)
    wild = os.path.join(glob.escape(folder), name) if os.path.isdir(folder) else pattern
    found = sorted(file for file in glob.iglob(wild.replace(MARK, "*")) if not os.path.isdir(file))
    if MARK in pattern:
        found = list(filter(marks_of(pattern).fullmatch, found))
    if not found:
        raise ODEError(f"{pattern}: no file matches: check the pattern and the working directory")
    return found


def common_stem(files: list[str]) -> str:
    """The key of a correlator that the files do not name."""
    first = Path(files[0])
    if len(files) == 1:
        return Path(first.stem).stem if first.suffix.lower() == ".gz" else first.stem
    names = [without_ending(os.path.basename(file)) for file in files]
    rows = list(map(pieces_of, names))
    if len({tuple(row[::2]) for row in rows}) == 1:
        stem = without_numbers(marked(rows[0], varying(rows)))
    else:
        shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*names))
        stem = "".join(letters[0] for letters in shared).rstrip("0123456789").strip("_.-")
    return stem or first.absolute().parent.name or "data"
