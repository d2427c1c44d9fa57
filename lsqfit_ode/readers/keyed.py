"""Rows that start with a word: a key, as in gvar's datasets, or the name of a configuration."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..data.names import are_numbered, role_of_name
from ..exceptions import ODEError
from .cells import (
    Table,
    excerpt,
    find_separator,
    is_number,
    is_numeric,
    parse_rows,
    spread,
    unbracketed,
)
from .columns import is_index
from .grid import serial_numbers
from .numbering import grouped, kinds_of, marked, pieces_of, places_of
from .request import Request

# A key may have several words if a separator other than a space ends it.
_KEY = re.compile(
    r'(?:"([^"]*)"|([^\s,;|]*(?:(?:[ ][^-+.\d\s,;|"\[(][^\s,;|]*)+(?= *[,;|\t]))?))\s*[,;|]?\s*(.*)'
)
_CONFIG_WORD = r"(?:cfg|cnfg|conf|config|configuration|traj|trajectory|sample)[ _.=#:-]?[0-9]+"
_LOOSE_CONFIG = re.compile(r"(?:cfg|cnfg|conf|traj|sample)\D{0,20}\d", re.IGNORECASE)


def keyed_tables(
    rows: list[str], lines: np.ndarray, names: list[str], request: Request
) -> dict[Any, Table]:
    """Return the table of each selected key, or a single one under None if the words name
    configurations."""
    labels, bodies = zip(*map(split_key, rows))
    for line, label, body in zip(lines, labels, bodies):
        if not label or not body or (request.layout != "dataset" and is_numeric(label)):
            raise ODEError(
                f"line {line} is not a key followed by numbers, as the other rows are: "
                "complete it, or put # before the line to leave it out"
            )
        if body.startswith(("[[", "([", "[(", "((")) and request.keys.wants(label):
            raise ODEError(
                f"line {line}: a sample of {label!r} has several axes: give each "
                "correlator a key of its own, or save the array as .npz or HDF5"
            )
    bodies = tuple(map(unbracketed, bodies))

    if _are_configurations(labels, bodies, names, request):
        table = _parse(bodies, lines)
        column = _numbers_of(labels)
        numbers = np.column_stack([column, table.numbers])
        cells = np.column_stack([column, table.cells])
        return {None: Table(numbers, cells, lines).named(["config", *names[1:]])}
    if request.fields[:1] == ("key",):
        request.fields = request.fields[1:]
    return {
        key: _parse([bodies[i] for i in indices], lines[indices]).named(names[1:])
        for key, indices in grouped(range(len(rows)), labels).items()
        if request.keys.wants_part_of(key, other_key_of(key, request.stem), numbered=False)
    }


def _parse(bodies: Sequence[str], lines: np.ndarray) -> Table:
    """Each key may have a separator of its own."""
    return parse_rows(bodies, lines, find_separator(spread(bodies)))


def split_key(row: str) -> Sequence[str]:
    """Return the word that starts a row, and the rest."""
    if gvar_key(row):
        return row.split(maxsplit=1)
    quoted, bare, rest = _KEY.findall(row)[0]
    return quoted or bare, rest


def gvar_key(row: str) -> str:
    """Only white space ends a key in the form of gvar. Other rows give an empty key."""
    match row.split(maxsplit=4)[:4]:
        case [key, *cells] if cells and key[0] not in '#"' and key[-1] not in ",;|":
            if cells[0][0] in "[(" or all(map(is_number, cells)):
                return key
    return ""


def is_key(word: str) -> bool:
    """Tell whether the first word of a row is neither a number nor several cells of numbers."""
    return not is_number(re.split("[,;|]", word.lstrip("%!/["), maxsplit=1)[0].strip('"') or "0")


def _are_configurations(
    labels: Sequence[str], bodies: Sequence[str], names: list[str], request: Request
) -> bool:
    """Tell whether the words that start the rows name configurations rather than correlators."""
    if request.layout == "dataset" or request.fields[:1] == ("key",):
        return False
    if request.fields[:1] in (("config",), ("skip",)):
        return True
    if names and role_of_name(names[0]) in ("config", "key"):
        return role_of_name(names[0]) == "config"
    distinct = list(dict.fromkeys(labels))
    numbered = len(distinct) > 1 and are_numbered(distinct)
    named = numbered and all(map(_LOOSE_CONFIG.search, distinct))
    if len(distinct) < len(labels):
        # Keys that repeat are correlators to gvar. Configurations repeat with each time or source.
        only_words = named and all(re.fullmatch(_CONFIG_WORD, label, re.I) for label in distinct)
        firsts = [re.split(r"[\s,;|]", body, maxsplit=1)[0] for body in bodies]
        are_times = all(map(str.isdecimal, firsts)) and is_index(np.array(firsts, float))
        stacked = firsts[0] == bodies[0] or are_times
        # A correlator with samples would have a time twice.
        once = len(set(zip(labels, firsts))) == len(labels)
        many = len(distinct) ** 2 > len(labels) or request.layout == "rows"
        return (only_words and (stacked or many)) or (named and stacked and once)
    if named or request.layout == "rows":
        return len(labels) > 1
    if not numbered or request.one_configuration:
        return False
    raise ODEError(
        f"do {excerpt(labels[0])}, {excerpt(labels[1])}, … name configurations or correlators? "
        f"Give layout='rows' for configurations, "
        f"or layout='dataset' for correlators"
    )


def other_key_of(key: str, stem: str) -> str:
    """Return the key that the first release gave to the rows of this one.

    It took a word such as conf1 for a configuration, and ended a key at a comma.
    """
    return stem if _LOOSE_CONFIG.search(key) else re.split("[,;|]", key)[0] or key


@lru_cache(maxsize=4096)
def _configuration_of(label: str) -> str:
    """Return a label such as cfg10_t16, without the numbers that place the source."""
    kinds = kinds_of(pieces := pieces_of(label))
    if "config" in kinds.values():
        return marked(pieces, places_of(kinds, "source", "position"))
    return label


def _numbers_of(labels: Sequence[str]) -> Any:
    """Each label gets the last number in its configuration, or a count if those are not
    distinct."""
    names = list(map(_configuration_of, labels))
    numbers = [float(pieces_of(f"0 {name}")[-2]) for name in names]
    return numbers if len(set(numbers)) == len(set(names)) else serial_numbers(names)


def require_no_numeric_keys(table: Table, rows: list[str]) -> None:
    """Ask about a first column of a few short numbers, which gvar would take for keys."""
    if table.width < 4 or len(rows) < 3:
        return
    # Keys are few beside the values, and are printed with at least three characters fewer.
    firsts, seconds = map(np.unique, table.numbers.T[:2])
    if 3 * len(firsts) > len(seconds) or is_index(table[0]) or not (seconds % 1).any():
        return
    keys, values = zip(*(row.split(maxsplit=2)[:2] for row in rows[:50]))
    # A correlator that is normalised, or odd, starts with 1.0 or 0.0 in every sample.
    is_start = keys[0].lstrip("-") in ("0.0", "1.0")
    if max(map(len, keys)) + 3 <= max(map(len, values)) and not is_start:
        raise ODEError(
            f"is {excerpt(keys[0])} at the start of {table.place(0)} a key, as in a gvar "
            f"dataset, or the first time slice? Give layout='dataset' for a key, or "
            f"fields='value' for a time slice"
        )
