"""From text to tables: comments, titles, headers and keys."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import compress, repeat
from typing import Any

import numpy as np

from ..data.names import is_header, role_of_name
from ..exceptions import ODEError
from .assembly import assemble
from .cells import (
    check_last_number,
    excerpt,
    find_separator,
    is_number,
    parse_rows,
    plain_complex,
    split_cells,
)
from .datasets import (
    configuration_of,
    gvar_row,
    is_key,
    label_configurations,
    other_key_of,
    require_no_numeric_keys,
)
from .request import Request
from .sizes import check_values
from .table import Table
from .tmlqcd import is_onlinemeas, read_onlinemeas

# A spreadsheet's error values are cells, not comments: their row must not vanish.
_COMMENT = re.compile(r'(?:^"?|(?<=[\s,;]))(?:#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?)|[%!]|//|```)')
_FILLER = ' \t\f\v,;|"'
_WORD = re.compile(r'[^\s,;|"\[\]()]+')
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity|n/?a|null|none|\*+|#.*)", re.IGNORECASE)
_KEY = re.compile(r'(?:"([^"]*)"|([^\s,;|]*))\s*[,;|]?\s*(.*)')


def read_text(text: str, request: Request) -> dict[str, Any]:
    """The correlators in a text file."""
    # Splitting multiplies the memory needed, so absurd counts are refused before it.
    check_values(text.count("\n"))
    text = plain_complex(text)
    all_lines = text.split("\n")
    check_values(max(map(len, all_lines)) // 4)
    rows, lines = _content(text, all_lines, request)
    # Rows at the top may be titles, so the form of the data is judged further down.
    typical = [row for row in _spread(rows) if _is_mostly_numbers(row)]
    if not typical:
        where = f"line {lines[-1]} is {excerpt(rows[-1])}, and " if rows else ""
        raise ODEError(f"{where}no rows of numbers were found: is this the right file?")
    keyed = request.layout == "dataset" or 2 * sum(map(_has_key, typical)) > len(typical)
    bodies = [_split_key(row)[1] if keyed else row for row in typical]
    separator = find_separator([_unbracketed(body) for body in bodies])
    width = len(split_cells(_unbracketed(bodies[len(bodies) // 2]), separator)) + keyed

    start = next((i for i, row in enumerate(rows) if _is_data(row, separator, width, keyed)), 0)
    names = _find_header(all_lines[: lines[start] - 1], separator, width)
    titles, rows, lines = set(rows[:start]), rows[start:], lines[start:]
    if titles:
        # Files joined end to end repeat their header.
        kept = [i for i, row in enumerate(rows) if row not in titles]
        rows, lines = [rows[i] for i in kept], lines[kept]
    check_values(len(rows) * (width - keyed))
    if _ends_in_remarks(rows, separator, width, names, request):
        rows = [row.rsplit(separator, 1)[0] for row in rows]
        names, request.fields = names[:-1], request.fields[: width - 1]

    if keyed:
        tables = _keyed_tables(rows, lines, names, request)
    else:
        if _states_sizes(rows, separator, width):
            rows, lines = rows[1:], lines[1:]
        if "[" in text or "(" in text:
            rows = [_unbracketed(row) for row in rows]
        tables = {None: replace(parse_rows(rows, lines, separator), names=names)}
    if all_lines[-1].lstrip() == rows[-1]:
        label = _split_key(rows[-1])[0]
        alike = [row for row in rows if _split_key(row)[0] == label] if keyed else rows
        if alike[-1][-1].isdigit() or alike[-1][-1] == ".":
            check_last_number(alike, lines[-1], separator, request.warnings)
    if not (keyed or request.fields or request.layout):
        if is_onlinemeas(tables[None]):
            correlators = read_onlinemeas(tables[None])
            request.also_known_as(request.stem, correlators)
            return correlators
        if separator is None and not names:
            require_no_numeric_keys(tables[None], rows)
    correlators = _assemble_all(tables, request)
    if None not in tables:
        _register_other_keys(correlators, request)
    return correlators


def _register_other_keys(correlators: dict[str, Any], request: Request) -> None:
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, correlator in correlators.items():
        if (other_key := other_key_of(key, request.stem)) is not None:
            groups[other_key][key] = correlator
    for other_key, group in groups.items():
        request.also_known_as(other_key, group)


def _content(text: str, all_lines: list[str], request: Request) -> tuple[list[str], np.ndarray]:
    """The lines that hold more than comments and separators, and their numbers."""
    rows = list(map(str.strip, all_lines))
    marks = [mark for mark in ("#", "%", "!", "//", "```") if mark in text]
    keyed = request.layout == "dataset" or (bool(set(marks) - {"#"}) and _is_dataset(rows))
    for mark in marks:
        rows = [_uncommented(row, keyed) if mark in row else row for row in rows]
    filled = list(map(bool, map(str.strip, rows, repeat(_FILLER))))
    return list(compress(rows, filled)), np.flatnonzero(filled) + 1


def _is_dataset(rows: list[str]) -> bool:
    """Whether the rows of numbers start with keys, even such as start like a comment."""
    typical = _spread([row for row in rows if row and not row.startswith("#")])
    firsts = [row.split(maxsplit=1)[0] for row in typical if _is_mostly_numbers(row)]
    return all(is_key(word) for word in firsts if word.strip("%!/"))


def _uncommented(row: str, keyed: bool) -> str:
    """To gvar only # starts a comment, so the other marks may be part of a key."""
    parts = gvar_row(row) if keyed else None
    start = len(parts[0]) if parts and parts[0].strip("%!/") and _is_mostly_numbers(row) else 0
    comment = _COMMENT.search(row, start)
    return row[: comment.start()].rstrip() if comment else row


def _spread(rows: list[str]) -> list[str]:
    return rows if len(rows) <= 24 else rows[:8] + rows[8 :: (len(rows) - 8) // 16]


def _is_numeric(word: str) -> bool:
    return is_number(word) or bool(_NOT_FINITE.fullmatch(word))


def _is_mostly_numbers(row: str) -> bool:
    words = _WORD.findall(row[:2000])
    return 2 * sum(map(_is_numeric, words)) >= max(len(words), 1)


def _has_key(row: str) -> bool:
    if (parts := gvar_row(row[:2000])) and is_key(parts[0]) and not _is_numeric(parts[0]):
        return True
    words = _WORD.findall(row[:2000])
    return len(words) > 1 and not _is_numeric(words[0])


def _split_key(row: str) -> tuple[str, str]:
    if parts := gvar_row(row):
        return parts
    match = _KEY.match(row)
    assert match  # every part of the pattern may be empty
    return match[1] or match[2] or "", match[3]


def _unbracketed(row: str) -> str:
    return row[1:-1].strip() if row[:1] + row[-1:] in ("[]", "()") else row


def _is_data(row: str, separator: str | None, width: int, keyed: bool) -> bool:
    """Whether the data start here. A damaged first row must count, or it would pass as a title."""
    words = _WORD.findall(row)
    count = sum(map(_is_numeric, words))
    cells = split_cells(row, separator)
    if len(cells) == width > 2 and not is_number(cells[0]) and _are_counts(cells[1:]):
        return False  # a header such as "cfg,0,1,2"
    if keyed:
        return 2 * count > len(words) or (count == 1 and len(words) == width == 2)
    if len(cells) in (width, width + 1) and 2 * count >= len(words):
        return len(cells) == width or 2 * count > len(words)
    if width == len(words) == 1:
        return bool(re.match(r"[-+]?\.?[0-9]", row))
    return 2 * count > len(words) and (_is_numeric(words[0]) or count > 4)


def _are_counts(cells: list[str]) -> bool:
    if not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    return bool((np.diff([int(cell) for cell in cells]) > 0).all())


def _find_header(preamble: list[str], separator: str | None, width: int) -> tuple[str, ...]:
    """The names of the columns, from the last few lines above the data."""
    candidates = [line.strip() for line in preamble if line.strip(_FILLER)]
    for line in candidates[:-4:-1]:
        line = re.sub(r"^[#%!/\s]*(?:(?:columns|format)\s*:\s*)?", "", line, flags=re.IGNORECASE)
        for mark in (separator, "\t", None, ","):
            names = split_cells(line, mark)
            if len(names) == width and is_header(names):
                return tuple(names)
    return ()


def _ends_in_remarks(
    rows: list[str], separator: str | None, width: int, names: tuple[str, ...], request: Request
) -> bool:
    """Whether the last column is text that can go. Other text may tell correlators apart."""
    declared = request.fields[width - 1 :] == ("skip",) or (
        not request.fields and bool(names) and role_of_name(names[-1]) == "skip"
    )
    return declared and width > 1 and all(len(row.split(separator)) == width for row in rows)


def _states_sizes(rows: list[str], separator: str | None, width: int) -> bool:
    """Whether the first row is "configurations times ...", as many lattice codes write it."""
    cells = split_cells(rows[0], separator)
    if not 2 <= len(cells) <= 6 or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    samples, times = int(cells[0]), int(cells[1])
    if samples == 0:
        return False
    stacked = samples * times == len(rows) - 1 and times > 1
    return stacked or (len(cells) != width and (samples, times) == (len(rows) - 1, width))


def _keyed_tables(
    rows: list[str], lines: np.ndarray, names: tuple[str, ...], request: Request
) -> dict[str | None, Table]:
    labels, bodies = [], []
    groups = defaultdict(list)
    for index, row in enumerate(rows):
        label, body = _split_key(row)
        if not label or not body or (request.layout != "dataset" and _is_numeric(label)):
            raise ODEError(
                f"line {lines[index]} is not a key followed by numbers, as the other rows are: "
                "complete it, or put # before the line to leave it out"
            )
        if body.startswith(("[[", "([", "[(", "((")) and request.keys.wants(label):
            raise ODEError(
                f"line {lines[index]}: a sample of {label!r} has several axes: give each "
                "correlator a key of its own, or save the array as .npz or HDF5"
            )
        labels.append(label)
        bodies.append(_unbracketed(body))
        groups[label].append(index)

    def parse(indices: list[int]) -> Table:
        chosen = [bodies[i] for i in indices]
        return parse_rows(chosen, lines[indices], find_separator(_spread(chosen)))

    if label_configurations(labels, bodies, names, request):
        table = parse(list(range(len(rows))))
        first: dict[str, int] = {}
        numbered = {one: first.setdefault(configuration_of(one), len(first)) for one in groups}
        serial = np.array([numbered[label] for label in labels], dtype=float)
        numbers = np.column_stack([serial, table.numbers])
        cells = np.column_stack([serial, table.cells])
        others = names[1:] or ("?",) * table.numbers.shape[1]
        return {None: Table(numbers, cells, lines, ("config", *others))}
    if request.fields[:1] == ("key",):
        request.fields = request.fields[1:]
    return {
        key: replace(parse(indices), names=names[1:])
        for key, indices in groups.items()
        if request.keys.wants_part_of(key, numbered=False)
        or request.keys.wants_instead(other_key_of(key, request.stem) or key, key)
    }


def _assemble_all(tables: dict[str | None, Table], request: Request) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, table in tables.items():
        if key is not None and table.numbers.shape[1] == 1 and len(tables) > 1:
            request.leave_out(
                key, f"it has one number a row ({table.place(0)}), so it is no correlator"
            )
        else:
            found |= assemble(table, key, request)
    return found
