"""From a path, a pattern or a list to the files of each configuration."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import Any

from .. import limits
from ..exceptions import ODEError
from .numbering import (
    ANY_MARK,
    MARK,
    Configuration,
    distinct,
    form_of,
    grouped,
    in_order,
    kinds_of,
    label_of,
    marked,
    marked_configuration,
    marks_of,
    natural_order,
    numbers_at,
    pieces_of,
    places_of,
    varying,
    with_integers,
    without_ending,
    without_numbers,
)

_COPY = re.compile(r"(?: - Copy| copy)?(?: ?\([0-9]+\))?(?=(?:\.[A-Za-z]\w*)*$)")
"""Browsers and file managers put this behind the name of a copy, as in "1160 (1).h5"."""


Series = dict[Configuration, list[str]]
"""A series has the files of each configuration, in order. Several files are sources on it."""

Name = tuple[str, tuple[str, ...]]
"""A series goes by what stands in place of {key}, and in place of {src} and {snk}. Either is empty
where the pattern lacks those marks."""


def matching_files(path: Any) -> dict[str, str]:
    """Return each file, with the path or the pattern that names it."""
    several = isinstance(path, Iterable) and not isinstance(path, str | bytes)
    matches: dict[str, str] = {}
    seen = set()
    for entry in path if several else [path]:
        if not isinstance(entry, str | bytes | os.PathLike):
            raise ODEError(
                f"read needs the path of a file, a pattern or a list, not a {type(entry).__name__}"
            )
        for file in _matches(pattern := os.fsdecode(entry)):
            if (place := os.path.abspath(file)) in seen:
                raise ODEError(f"{place} is given twice: name each file once")
            seen.add(place)
            matches[file] = pattern
    if not 0 < len(matches) <= limits.MAX_FILES:
        raise ODEError(
            f"the list of files is empty, or beyond the limit of {limits.MAX_FILES:,} files: give "
            "at least one, or read them in parts"
        )
    return matches


def marks_in(matches: dict[str, str]) -> frozenset[str]:
    """All patterns must have the same marks."""
    marks, *others = {
        frozenset(re.findall(ANY_MARK, pattern) if pattern != file else ())
        for file, pattern in matches.items()
    }
    if others:
        raise ODEError(f"only some of the patterns have {min(marks ^ others[0])}: put it in all")
    if ("{src}" in marks) != ("{snk}" in marks):
        raise ODEError("an element of a matrix has a source and a sink: give both {src} and {snk}")
    return marks


def series_by_name(
    matches: dict[str, str], marks: frozenset[str], warnings: list[str]
) -> dict[Name, Series]:
    """Sort the files into correlators, and those of each into configurations."""
    if not marks:
        return {("", ()): in_order(configurations_of(list(matches)))}
    operators = _diagonal_operators(matches) if "{src}" in marks else []
    labels: dict[Name, Any] = defaultdict(dict)
    for file, pattern in matches.items():
        if match := _unique_match(file, pattern, operators):
            element = match.group("src", "snk") if "{src}" in marks else ()
            labels[match.groupdict().get("key", ""), element][file] = marked_configuration(match)
        else:
            warnings.append(f"{file} is left out: its source and sink cannot be told")
    if not labels:
        raise ODEError(
            f"which part of {file} is the source, and which the sink? Spell out more of the "
            "pattern, or put a character between them that their names do not have"
        )
    named = {
        name: in_order(labels[name] if MARK in marks else configurations_of(list(labels[name])))
        for name in sorted(labels, key=_order_of)
    }
    _require_same_configurations(named)
    return named


def _order_of(name: Name) -> list[Any]:
    return [natural_order(with_integers(pieces_of(part))) for part in (name[0], *name[1])]


def _require_same_configurations(named: dict[Name, Series]) -> None:
    every: dict[str, Series] = defaultdict(dict)
    for (key, _), series in named.items():
        every[key] |= series
    for (key, element), series in named.items():
        if lacking := [files[0] for label, files in every[key].items() if label not in series]:
            raise ODEError(
                f"the element {element} has no file for the configuration of {min(lacking)}: all "
                "elements need the same configurations, so add that file, or move the others away"
            )


def _match(expression: re.Pattern[str], file: str) -> Any:
    """Return the match of a file's name, or else of the name of which it is a copy; or None."""
    return expression.fullmatch(file) or expression.fullmatch(_original(file))


def _original(file: str) -> str:
    return _COPY.sub("", file)


def _originals(files: Sequence[str]) -> list[str]:
    """Return the names without the marks of copies, unless those marks are part of the
    numbering."""
    copies = [re.search(r"\(([0-9]+)\)[^/(]*$", file) for file in files]
    numbers = {copy[1] for copy in copies if copy}
    originals = list(map(_original, files))
    if all(copies) and (len(numbers) in (1, len(files)) or len(set(originals)) < len(files)):
        return list(files)
    return originals


def _diagonal_operators(matches: dict[str, str]) -> list[str]:
    """Return the names that some file has both as its source and as its sink, shortest first."""
    diagonal = (_match(marks_of(p.replace("{snk}", "{src}")), file) for file, p in matches.items())
    return sorted({match["src"] for match in diagonal if match}, key=len)


def _unique_match(file: str, pattern: str, operators: list[str]) -> re.Match[str] | None:
    """There is no match if the name can be cut into source and sink in several ways.

    A cut is unique if taking the shortest names and taking the longest agree. Where any name is
    allowed they may not, as in C_a_1_b.dat, and then only the diagonal's `operators` are tried.
    """
    known = list(map(re.escape, operators))
    for shortest, longest in (("[^/]+?", "[^/]+"), ("|".join(known), "|".join(known[::-1]))):
        one, other = (_match(marks_of(pattern, names), file) for names in (shortest, longest))
        if shortest and one and one.groupdict() == other.groupdict():
            return one
    return None


def _matches(pattern: str) -> list[str]:
    if os.path.lexists(pattern) or not re.search(f"{ANY_MARK}|[*?[]", pattern):
        return [pattern]
    # A folder whose own name has brackets is no pattern.
    folder, name = os.path.split(pattern)
    wild = os.path.join(glob.escape(folder), name) if os.path.isdir(folder) else pattern
    files = sorted(filterfalse(os.path.isdir, glob.iglob(re.sub(ANY_MARK, "*", wild))))
    if re.search(ANY_MARK, pattern):
        expression = marks_of(pattern)
        # A copy stands in for its original, but must not be averaged with it.
        direct = set(filter(expression.fullmatch, files))
        by_name = {_original(file): file for file in files if _match(expression, file)}
        files = sorted(direct | {by_name[name] for name in by_name.keys() - direct})
    if not files:
        raise ODEError(f"{pattern}: no file matches: check the pattern and the working directory")
    return files


def common_stem(files: list[str]) -> str:
    """Return the key of a correlator that the files do not name."""
    first = Path(files[0])
    if len(files) == 1:
        return Path(first.stem).stem if first.suffix.lower() == ".gz" else first.stem
    names = [without_ending(os.path.basename(file)) for file in _originals(files)]
    rows = list(map(pieces_of, names))
    if len(set(map(form_of, names))) == 1:
        stem = without_numbers(marked(rows[0], varying(rows)))
    else:
        shared = os.path.commonprefix(names)  # noqa: RUF071 (these are names, not paths)
        stem = shared.rstrip("0123456789").strip("_.-")
    return stem or first.absolute().parent.name or "data"


def configurations_of(files: Sequence[str]) -> dict[str, Configuration]:
    """Return the configuration of each file. Files that share it are sources on it."""
    rows = _pieces_of_names(files)
    kinds = varying(rows)
    forms = [tuple(row[::2]) for row in rows]
    if not kinds:
        _require_distinct(files, forms)
        return {file: (index,) for index, file in enumerate(files)}

    streams, unlabelled, labelled = (places_of(kinds, kind) for kind in ("stream", None, "config"))
    sources = places_of(kinds, "source", "position")
    if len(kinds) == 1 and label_of(rows[0], min(kinds)) in ("x", "y", "z"):
        labelled = sources  # A lone x is sooner the name of the files than a coordinate.
    counting = labelled or unlabelled
    configurations = numbers_at(rows, streams + counting)
    count = len(set(configurations))

    # Two numbers may name one configuration twice, but not a configuration and something else.
    two_meanings = any(distinct(rows, *streams, at) < count for at in counting)
    # Streams are fewer than their configurations. Otherwise "run" may count the configurations.
    many_streams = (
        counting and not labelled and distinct(rows, *streams) > distinct(rows, *counting)
    )
    # A varying t alone may be a source or a configuration, unless a word names one of them.
    is_named = "config" in kinds_of(rows[0]).values() or "source" in kinds.values()
    only_positions = not (counting or streams or is_named)
    # Sources on one configuration differ in nothing but the numbers that place them.
    different_names = len(set(zip(configurations, forms, numbers_at(rows, unlabelled)))) > count
    if two_meanings or many_streams or only_positions or different_names:
        likeliest = max(counting or kinds, key=partial(distinct, rows))
        example = marked(rows[0], [likeliest]) + files[0].removeprefix(without_ending(files[0]))
        raise ODEError(
            f"what tells the configurations apart in {files[0]} … {files[-1]}? Give a pattern with "
            f"{{config}} in place of each such part, as in '{example}' with * for what else "
            "varies: files that agree in the marked parts are averaged. Mark the names of "
            "different correlators with {key}, and the elements of a matrix with {src} and {snk}"
        )
    _require_distinct(files, zip(configurations, numbers_at(rows, sources)))
    return dict(zip(files, configurations))


def _pieces_of_names(files: Sequence[str]) -> list[list[str]]:
    """All files get equally many pieces: of the whole path if possible, or else of the name."""
    names = list(map(without_ending, _originals(files)))
    rows = list(map(pieces_of, names))
    if len(set(map(len, rows))) > 1:
        rows = [pieces_of(name.rpartition("/")[2]) for name in names]
    usual, *others = sorted(grouped(files, map(len, rows)).values(), key=len, reverse=True)
    if others:
        raise ODEError(
            f"{min(others)[0]} is not numbered like {usual[0]}: leave it out, or give a pattern "
            "with {config} in place of the configuration's number"
        )
    return rows


def _require_distinct(files: Sequence[str], labels: Iterable[Hashable]) -> None:
    for first, *others in grouped(files, labels).values():
        if others:
            raise ODEError(f"{first} and {others[0]} are the same configuration: leave one out")
