"""One dataset for each configuration: which arrays of a file belong to one correlator."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from .numbering import (
    MARK,
    Configuration,
    distinct,
    form_of,
    kinds_of,
    label_of,
    marked,
    marks_of,
    numbers_at,
    pieces_of,
    places_of,
    varying,
    with_integers,
    without_numbers,
)
from .request import Request
from .stored import Stored

# Words after which a number names a correlator: momenta, Dirac structures, masses and the like.
_OF_CORRELATORS = re.compile(r"[pq][xyz]?|[pq]sq|mom\w*|g|gamma|op\w*|mu?|mass|k|kappa|t?sep|sm\w*")


FEWEST_NUMBERED = 3
"""So many datasets with bare numbers may be samples. Two may be a pair of sinks."""


@dataclass
class Family:
    """The datasets of a family hold one correlator, on one configuration each."""

    evidence: str
    """It is "mark" if the user says so, "word" for names such as cfg10, and "number" for a
    guess."""
    members: dict[str, Configuration] = field(default_factory=dict)
    """Each dataset has its configuration."""


_Member = tuple[str, str, Configuration, str]
"""A dataset of one configuration has its name, that name with marks in place of its numbers, its
configuration, and the evidence for it."""


def find_families(arrays: Mapping[str, Stored], request: Request) -> dict[str, Family]:
    """Each family goes by the key that it will have."""
    if request.layout == "dataset":
        return {}
    families: dict[str, Family] = {}
    for name, template, configuration, evidence in _members(arrays, request):
        key = without_numbers(template) or request.stem
        families.setdefault(key, Family(evidence)).members[name] = configuration
    return {key: family for key, family in families.items() if key not in arrays}


def _members(arrays: Mapping[str, Stored], request: Request) -> Iterator[_Member]:
    """The marks in `keys` come first. Other datasets are compared with those of the same form."""
    expressions = [marks_of(pattern) for pattern in request.keys.given if MARK in pattern]
    forms = defaultdict(list)
    for name in arrays:
        if match := next(filter(None, (e.fullmatch(name) for e in expressions)), None):
            template = name
            for start, end in map(match.span, range(match.re.groups, 0, -1)):
                template = template[:start] + MARK + template[end:]
            yield name, template, with_integers(match.groups()), "mark"
        elif arrays[name].contraction is None:
            forms[form_of(name)].append(name)
    for names in forms.values():
        # Arrays that have samples of their own are no configurations.
        one_correlator_each = all(arrays[name].rank == 1 for name in names) or (
            bool(request.axes) and "sample" not in request.axes
        )
        yield from _numbered_members(names, one_correlator_each, request)


def _numbered_members(names: list[str], may_guess: bool, request: Request) -> Iterator[_Member]:
    """Yield the datasets of one form, if some number in their names counts configurations."""
    rows = list(map(pieces_of, names))
    kinds = varying(rows)
    counting = places_of(kinds_of(rows[0]) if request.one_configuration else kinds, "config")
    evidence = "word" if counting else "number"
    if may_guess and not counting and not request.one_configuration:
        # Of the bare numbers, it is the one with the most values.
        most = FEWEST_NUMBERED
        for at in places_of(kinds, None):
            if distinct(rows, at) >= most and not _OF_CORRELATORS.fullmatch(label_of(rows[0], at)):
                counting = [at]
                most = distinct(rows, at)
    if not counting:
        return
    counting = places_of(kinds, "stream") + counting
    # A number after t that every configuration has may be a separation, and so stays in the key.
    # Coordinates, and times that move with the configuration, are those of sources.
    positions = places_of(kinds, "position")
    every_pair = distinct(rows, *counting) * distinct(rows, *positions)
    if len(positions) == 1 and 2 * distinct(rows, *counting, *positions) > every_pair:
        positions = []
    places = counting + positions + places_of(kinds, "source")
    for name, row, configuration in zip(names, rows, numbers_at(rows, counting)):
        yield name, marked(row, places), configuration, evidence
