"""The rules of gvar's datasets: a key, white space, and one sample. Nothing is evaluated."""

import re
from collections.abc import Sequence

import numpy as np

from ..data.names import are_numbered, role_of_name
from ..exceptions import ODEError
from .cells import excerpt, is_number
from .numbering import kind_of, marked, pieces_of
from .patterns import is_index
from .request import Request, option
from .table import Table

_CONFIG_WORD = r"(?:cfg|cnfg|conf|config|configuration|traj|trajectory|sample)[ _.=#:-]?[0-9]+"
_LOOSE_CONFIG = re.compile(r"(?:cfg|cnfg|conf|traj|sample)\D{0,20}\d", re.IGNORECASE)


def gvar_row(row: str) -> tuple[str, str] | None:
    """The key and the rest of a row in gvar's form, where only white space ends a key."""
    key, *rest = row.split(maxsplit=1) or [""]
    if not rest or key.startswith(("#", '"')) or key[-1] in ",;|":
        return None
    if rest[0][0] not in "[(" and not all(map(is_number, rest[0].split(maxsplit=3)[:3])):
        return None
    return key, rest[0]


def is_key(word: str) -> bool:
    """Whether the first word of a row is neither a number nor several cells of numbers."""
    return not is_number(re.split("[,;|]", word.lstrip("%!/["), maxsplit=1)[0].strip('"') or "0")


def label_configurations(
    labels: list[str], bodies: list[str], names: tuple[str, ...], request: Request
) -> bool:
    """Whether the words that start the rows name configurations rather than correlators."""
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
        plain = named and all(re.fullmatch(_CONFIG_WORD, label, re.I) for label in distinct)
        stacked = len(re.split(r"[\s,;|]+", bodies[0])) < 2 or _start_with_times(bodies)
        many = len(distinct) ** 2 > len(labels) or request.layout == "rows"
        return (plain and (stacked or many)) or (named and stacked and _one_block(labels, bodies))
    if len(labels) == 1:
        return False
    if named or request.layout == "rows":
        return True
    if not numbered or request.one_configuration:
        return False
    raise ODEError(
        f"do {excerpt(labels[0])}, {excerpt(labels[1])}, … name configurations or correlators? "
        f"Give {option('layout', 'rows')} for configurations, "
        f"or {option('layout', 'dataset')} for correlators"
    )


def other_key_of(key: str, stem: str) -> str | None:
    """The key that the first release gave to the rows of this one, where that was another.

    It took a word such as conf1 for a configuration, and ended a key at a comma.
    """
    if _LOOSE_CONFIG.search(key):
        return stem
    start = re.split("[,;|]", key, maxsplit=1)[0]
    return start if start and start != key else None


def configuration_of(label: str) -> str:
    """A label such as cfg10_t16, without the numbers that place the source."""
    pieces = pieces_of(label)
    kinds = {at: kind_of(pieces, at) for at in range(1, len(pieces), 2)}
    sources = [at for at, kind in kinds.items() if kind in ("source", "position")]
    return marked(pieces, sources) if "config" in kinds.values() else label


def _first_cell(body: str) -> str:
    return re.split(r"[\s,;|]", body, maxsplit=1)[0]


def _start_with_times(bodies: Sequence[str]) -> bool:
    cells = list(map(_first_cell, bodies))
    return all(map(str.isdecimal, cells)) and is_index(np.array(cells, dtype=float))


def _one_block(labels: list[str], bodies: list[str]) -> bool:
    """Whether no label has a time twice, as a correlator with samples would."""
    return len(set(zip(labels, map(_first_cell, bodies)))) == len(labels)


def require_no_numeric_keys(table: Table, rows: list[str]) -> None:
    """Ask about a first column of a few short numbers, which gvar would take for keys."""
    numbers = table.numbers
    if numbers.shape[1] < 4 or len(numbers) < 3:
        return
    firsts, seconds = (np.unique(numbers[:, column]) for column in (0, 1))
    if 3 * len(firsts) > len(seconds) or is_index(numbers[:, 0]) or not (seconds % 1).any():
        return
    words = [row.split(maxsplit=2)[:2] for row in rows[:50]]
    longest = [max(len(pair[column]) for pair in words) for column in (0, 1)]
    # A correlator that is normalised, or odd, starts with 1.0 or 0.0 in every sample.
    if longest[0] + 3 <= longest[1] and words[0][0].lstrip("-") not in ("0.0", "1.0"):
        raise ODEError(
            f"is {excerpt(words[0][0])} at the start of {table.place(0)} a key, as in a gvar "
            f"dataset, or the first time slice? Give {option('layout', 'dataset')} for a key, or "
            f"{option('fields', 'value')} for a time slice"
        )
