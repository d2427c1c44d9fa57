"""The arguments of `three_point`, checked."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..average.assumptions import Assumptions
from ..exceptions import ODEError
from ..options import PER_CORRELATOR, Options, is_finite_number, member_at
from .rules import RULES

_UNUSED_OPTIONS = ("srcs", "snks", "keyfmt", "weights", "digits", "delta_r", "delta_i")

_LONGEST_SEPARATION = 1e9
"""It lies far beyond any lattice, and keeps overflowing integers out."""


Keys = tuple[Hashable, ...]
"""These are the two-point functions of one end. The first has its operator at both ends."""


@dataclass(frozen=True)
class Current:
    """These keys make one matrix element."""

    ends: list[Keys]
    """They are the source and the sink, or one end if they are the same."""
    separations: dict[Hashable, float]
    """They rise, so that the order in which they were given changes nothing."""
    notes: list[str]


def is_nested(separations: Any) -> bool:
    return isinstance(separations, Mapping) and any(
        isinstance(value, Mapping) for value in separations.values()
    )


def currents(data: Any, source: Any, sink: Any, separations: Any) -> dict[Any, Current]:
    """The currents go by name, and a single one has the name None."""
    if not isinstance(data, Mapping):
        raise ODEError("data is no mapping: give the two- and three-point correlators by key")
    named = separations if is_nested(separations) else {None: separations}
    by_name = {}
    for name, by_key in named.items():
        if not isinstance(by_key, Mapping) or not by_key:
            raise ODEError(
                f"separations={by_key!r:.60} is not valid: give the separation of each three-point "
                "key, as in {'3ptT15': 15, '3ptT16': 16}, or one such mapping for each current"
            )
        at_source = _keys_of_end(data, "source", source, name)
        at_sink = at_source if sink is None else _keys_of_end(data, "sink", sink, name)
        for key, value in by_key.items():
            _require_key(data, "separations", key)
            if key in at_source + at_sink:
                raise ODEError(f"{key!r} is a two-point key: leave it out of separations")
            if not (is_finite_number(value) and 0 < value < _LONGEST_SEPARATION):
                raise ODEError(
                    f"the separation {value!r:.40} of {key!r} is not valid: give the time from "
                    "source to sink, above zero"
                )
        lengths = {key: float(by_key[key]) for key in sorted(by_key, key=by_key.__getitem__)}
        by_name[name] = _current(at_source, at_sink, lengths)
    return by_name


def _current(source: Keys, sink: Keys, separations: dict[Hashable, float]) -> Current:
    """Each two-point function serves one end, since its data must not count twice."""
    if source[0] == sink[0]:
        return Current([tuple(dict.fromkeys(source + sink))], separations, [])
    notes = [
        f"{key!r} is listed at both ends, and is used at the "
        f"{'sink' if key == sink[0] else 'source'}"
        for key in source
        if key in sink
    ]
    source = tuple(key for key in source if key != sink[0])
    return Current([source, tuple(key for key in sink if key not in source)], separations, notes)


def _keys_of_end(data: Mapping[Any, Any], role: str, given: Any, name: Any) -> Keys:
    if isinstance(given, Mapping):
        if name not in given:
            raise ODEError(f"{role} has no entry for the current {name!r}: give one key for each")
        given = given[name]
    # A tuple may be one key, as that of an element of a matrix is.
    if isinstance(given, tuple) and not _has(data, given):
        is_several = all(_has(data, key) for key in given)
    else:
        is_several = isinstance(given, list)
    keys = given if is_several else [given]
    if not keys:
        raise ODEError(f"{role} is empty: give the key of a two-point function, or a list of keys")
    for key in keys:
        _require_key(data, role, key)
    if len(set(keys)) < len(keys):
        raise ODEError(f"{role}={given!r:.60} repeats a key: name each two-point function once")
    return tuple(keys)


def _has(data: Mapping[Any, Any], key: Any) -> bool:
    try:
        return key in data
    except TypeError:
        return False


def _require_key(data: Mapping[Any, Any], role: str, key: Any) -> None:
    if not _has(data, key):
        raise ODEError(
            f"{role} names {key!r:.60}, which the data does not have: choose among "
            f"{list(data)!r:.300}"
        )


def two_point_keys(wanted: list[Current]) -> list[Hashable]:
    return list(dict.fromkeys(key for current in wanted for keys in current.ends for key in keys))


def three_point_keys(wanted: list[Current]) -> list[Hashable]:
    return [key for current in wanted for key in current.separations]


def margins(margin: Any) -> np.ndarray | None:
    """Return the least distances of the insertion from the source and from the sink."""
    if margin is None:
        return None
    pair = margin if isinstance(margin, tuple | list) else (margin, margin)
    if len(pair) != 2 or not all(is_finite_number(x) and x > 0 for x in pair):
        raise ODEError(
            f"margin={margin!r:.40} is not valid: give the least distance of the insertion from "
            "source and sink, above zero, or one for each"
        )
    return np.array(pair, float)


def assumptions_of(wanted: list[Current], given: Mapping[str, Any]) -> dict[Keys, Assumptions]:
    """Each option is for all ends, or a mapping from the first key of each. `positive` may name
    any two-point key."""
    by_end = {}
    for current in wanted:
        for keys in current.ends:
            own = {name: member_at(given[name], keys[:1]) for name in given}
            known = Assumptions.checked(**own | {"positive": given["positive"]})
            if known.hidden_states is None:
                known = replace(known, hidden_states=RULES.hidden_states * bool(known.extra_states))
            by_end[keys] = known
    for name, value in given.items():
        choices = two_point_keys(wanted) if name == "positive" else [keys[0] for keys in by_end]
        for key in value if isinstance(value, Mapping) else ():
            if key not in choices:
                raise ODEError(f"{name} names {key!r}: choose among the two-point keys {choices}")
    return by_end


def check_options(options: Options, keys: list[Hashable], wanted: list[Current]) -> None:
    """`keys` are all those of the data."""
    unused = options.given_among(_UNUSED_OPTIONS)
    if options.errors not in (None, "linear"):
        unused.append("errors")
    if options.double_poles:
        unused.append("multiplicity")
    if unused:
        raise ODEError(f"three_point has no use for {unused[0]}: leave it out")
    options.check_keys(keys)
    for name in ("tmin", "tmax"):
        limit = getattr(options, name)
        if isinstance(limit, Mapping) and limit.keys() & three_point_keys(wanted):
            raise ODEError(f"{name} names a three-point key: set the insertions with margin")


def for_keys(options: Options, keys: Collection[Hashable]) -> Options:
    """Of the settings that go by key, keep those of these keys only."""
    changes: dict[str, Any] = {
        name: {key: value[key] for key in keys if key in value} or getattr(Options, name)
        for name in PER_CORRELATOR
        if isinstance(value := getattr(options, name), Mapping)
    }
    return replace(options, **changes)
