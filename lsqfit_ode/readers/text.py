"""From text to tables: comments, titles, headers, and where the data start."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ..data.names import is_header, role_of_name
from ..exceptions import ODEError
from .cells import (
    Table,
    check_last_number,
    excerpt,
    find_separator,
    is_number,
    is_numeric,
    parse_rows,
    split_cells,
    spread,
    unbracketed,
    with_python_complex,
)
from .keyed import gvar_key, is_key, keyed_tables, other_key_of, require_no_numeric_keys, split_key
from .request import Request, check_values
from .tables import assemble
from .tmlqcd import is_onlinemeas, read_onlinemeas

# A spreadsheet's error values are cells, not comments: their row must not vanish.
_COMMENT = re.compile(r'(?:^"?|(?<=[\s,;]))(?:#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?)|[%!]|//|```)')
_FILLER = ' \t\f\v,;|"'
_WORD = re.compile(r'[^\s,;|"\[\]()]+')

_INSPECTED_CHARACTERS = 2000
"""The start of a row shows whether it holds numbers."""


def read_text(text: str, request: Request) -> dict[str, Any]:
    """Return the correlators in a text file."""
    text = with_python_complex(text)
    all_lines = text.split("\n")
    check_values(max(map(len, all_lines)) // 4)
    rows, lines = _content(text, all_lines, request)

    # Rows at the top may be titles, so the form of the data is judged further down.
    typical = _typical(rows)
    if not typical:
        where = f"line {lines[-1]} is {excerpt(rows[-1])}, and " if rows else ""
        raise ODEError(f"{where}no rows of numbers were found: is this the right file?")
    keyed = request.layout == "dataset" or 2 * sum(map(_has_key, typical)) > len(typical)
    bodies = [unbracketed(split_key(row)[1] if keyed else row) for row in typical]
    separator = find_separator(bodies)
    columns = len(split_cells(bodies[len(bodies) // 2], separator))
    width = columns + keyed

    start = next((i for i, row in enumerate(rows) if _is_data(row, separator, width, keyed)), 0)
    names = _header(all_lines[: lines[start]], separator, width, request)
    # Files joined end to end repeat their header.
    titles = set(rows[:start])
    kept = [row not in titles for row in rows]
    rows = list(compress(rows, kept))
    lines = lines[kept]
    check_values(len(rows) * columns)

    roles = request.fields or list(map(role_of_name, names))
    # A last column of remarks can go. Other text may tell correlators apart.
    has_remarks = len(roles) == width > 1 and roles[-1] == "skip"
    if has_remarks and all(len(row.split(separator)) == width for row in rows):
        rows = [row.rsplit(separator, 1)[0] for row in rows]
        names = names[:-1]
        request.fields = request.fields[:-1]
    if "key" in roles[1:] and not (keyed or request.fields):
        place = roles.index("key", 1)
        cells = split_cells(rows[0], separator)
        if keyed := place < len(cells) and not is_numeric(cells[place].replace(",", ".")):
            rows = [(separator or " ").join(_in_front(row.split(separator), place)) for row in rows]
            names = _in_front(names, place)

    if keyed:
        tables = keyed_tables(rows, lines, names, request)
    else:
        if _states_sizes(rows, separator, width):
            rows = rows[1:]
            lines = lines[1:]
        rows = list(map(unbracketed, rows))
        table = parse_rows(rows, lines, separator)
        tables = {None: table.named(names[-table.width :])}  # Empty columns to the left have gone.
    # A last row without a line end may be cut off.
    if all_lines[-1].lstrip() == rows[-1] and rows[-1][-1] in "0123456789.":
        label, _ = split_key(rows[-1])
        alike = [row for row in rows if not keyed or split_key(row)[0] == label]
        check_last_number(alike, lines[-1], separator, request.warnings)
    if not (keyed or request.fields or request.layout):
        if is_onlinemeas(table):
            return read_onlinemeas(table, request)
        if not (separator or names):
            require_no_numeric_keys(table, rows)
    return _correlators(tables, request)


def _correlators(tables: dict[Any, Table], request: Request) -> dict[str, Any]:
    """The tables go by their keys. Rows without keys make a single table, under None."""
    if None in tables:
        return assemble(tables[None], None, request)
    correlators: dict[str, Any] = {}
    for name, table in tables.items():
        if table.width == 1 < len(tables):
            cause = f"it has one number a row ({table.place(0)}), so it is no correlator"
            request.leave_out(name, cause)
        else:
            correlators |= assemble(table, name, request)
    for key, correlator in correlators.items():
        if (former := other_key_of(key, request.stem)) != key:
            request.also_known_as(former, key, correlator)
    return correlators


def _in_front(cells: Sequence[str], place: int) -> list[str]:
    return [*cells[place : place + 1], *cells[:place], *cells[place + 1 :]]


def _content(text: str, all_lines: list[str], request: Request) -> tuple[list[str], np.ndarray]:
    """Return the lines that hold more than comments and separators, and their numbers."""
    rows = list(map(str.strip, all_lines))
    marks = [mark for mark in ("#", "%", "!", "//", "```") if mark in text]
    keyed = request.layout == "dataset" or (bool(set(marks) - {"#"}) and _is_dataset(rows))
    for mark in marks:
        rows = [_uncommented(row, keyed) if mark in row else row for row in rows]
    filled = [bool(row.strip(_FILLER)) for row in rows]
    return list(compress(rows, filled)), np.flatnonzero(filled) + 1


def _is_dataset(rows: list[str]) -> bool:
    """Tell whether the rows of numbers start with keys, even such as start like a comment."""
    typical = _typical([row for row in rows if row and not row.startswith("#")])
    firsts = [row.split(maxsplit=1)[0] for row in typical]
    return all(is_key(word) for word in firsts if word.strip("%!/"))


def _uncommented(row: str, keyed: bool) -> str:
    """To gvar only # starts a comment, so the other marks may be part of a key."""
    key = gvar_key(row) if keyed else ""
    start = len(key) if key.strip("%!/") and _is_mostly_numbers(row) else 0
    comment = _COMMENT.search(row, start)
    return row[: comment.start()].rstrip() if comment else row


def _typical(rows: list[str]) -> list[str]:
    return list(filter(_is_mostly_numbers, spread(rows)))


def _is_mostly_numbers(row: str) -> bool:
    words = _WORD.findall(row[:_INSPECTED_CHARACTERS])
    return 2 * sum(map(is_numeric, words)) >= max(len(words), 1)


def _has_key(row: str) -> bool:
    row = row[:_INSPECTED_CHARACTERS]
    if is_key(key := gvar_key(row)) and not is_numeric(key):
        return True
    words = _WORD.findall(row)
    return len(words) > 1 and not is_numeric(words[0])


def _is_data(row: str, separator: str | None, width: int, keyed: bool) -> bool:
    """Tell whether the data start here. A damaged first row must count, or it would pass as a
    title."""
    cells = split_cells(row, separator)
    if len(cells) == width > 2:
        first, *others = cells
        if (counts := _counts(others)) and min(np.diff(counts)) > 0 and not is_number(first):
            return False  # a header such as "cfg,0,1,2"
        if keyed and all(map(is_numeric, others)):
            return True  # A key may have more words than its row has numbers.
    words = _WORD.findall(row)
    count = sum(map(is_numeric, words))
    mostly = 2 * count > len(words)
    if keyed:
        return mostly or (count == 1 and len(words) == width == 2)
    if (len(cells) == width and 2 * count >= len(words)) or (len(cells) == width + 1 and mostly):
        return True
    if width == len(words) == 1:
        return bool(re.match(r"[-+]?\.?[0-9]", row))
    return mostly and (is_numeric(words[0]) or count > 4)


def _counts(cells: list[str]) -> list[int]:
    """Return the cells as integers, or nothing unless all are."""
    return list(map(int, cells)) if all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells) else []


def _header(above: list[str], separator: str | None, width: int, request: Request) -> list[str]:
    """Return the names that one of the last few lines `above` gives to the columns, if any. The
    very last is the first row of the data."""
    *preamble, first_row = above
    headers = []
    for line in [line.strip() for line in preamble if line.strip(_FILLER)][:-4:-1]:
        line = re.sub(r"^[#%!/\s]*(?:(?:columns|format)\s*:\s*)?", "", line, flags=re.IGNORECASE)
        for mark in (separator, "\t", None, ",", ";"):
            if is_header(names := split_cells(line, mark)):
                if not request.fields:
                    _require_values(names, split_cells(first_row, mark), len(above))
                headers.append(names)
    return next((names for names in headers if len(names) == width), [])


def _require_values(names: list[str], cells: list[str], line: int) -> None:
    """Empty cells are dropped from the ends of rows, which must not leave the times as values."""
    filled = {role_of_name(name): cell for name, cell in zip(names, cells) if name and cell}
    counts = [filled[role] for role in filled.keys() & {"t", "config"}]
    is_short = len(cells) < len(names) or (len(cells) == len(names) and "" in cells)
    are_counts = counts and all(re.fullmatch(r"-?[0-9]+(\.0*)?", cell) for cell in counts)
    if is_short and are_counts and not filled.keys() & {None, "value"}:
        raise ODEError(
            f"line {line} has no values under the header {' '.join(names):.60}, only what "
            "counts them: fill the empty column, or name the columns with fields (--fields)"
        )


def _states_sizes(rows: list[str], separator: str | None, width: int) -> bool:
    """Tell whether the first row is "configurations times ...", as many lattice codes write it."""
    sizes = _counts(split_cells(rows[0], separator))
    if not 2 <= len(sizes) <= 6 or sizes[0] == 0:
        return False
    (samples, times) = sizes[:2]
    count = len(rows) - 1
    stacked = samples * times == count and times > 1
    return stacked or (len(sizes) != width and samples == count and times == width)
