"""The arguments of `three_point`, checked, and its data loaded as one correlated whole."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..average.tower_prior import GapPriors, gap_priors
from ..data.correlator import split_times
from ..data.loading import load
from ..data.measurements import Channel
from ..data.shifting import in_standard_form
from ..data.source import Source
from ..exceptions import ODEError
from ..options import PER_CORRELATOR, Options
from .insertions import Margins

_NOT_HERE = ("srcs", "snks", "keyfmt", "weights", "digits", "delta_r", "delta_i")


@dataclass(frozen=True)
class Current:
    """The keys that make one matrix element."""

    source: Hashable
    sink: Hashable
    separations: dict[Hashable, float]

    @property
    def ends(self) -> list[Hashable]:
        """The two-point keys: one, if source and sink are the same."""
        return list(dict.fromkeys([self.source, self.sink]))


def is_nested(separations: Any) -> bool:
    return isinstance(separations, Mapping) and any(
        isinstance(value, Mapping) for value in separations.values()
    )


def currents(data: Any, source: Any, sink: Any, separations: Any) -> dict[Any, Current]:
    """By name; a single one has the name None."""
    if not isinstance(data, Mapping):
        raise ODEError("data is no mapping: give the two- and three-point correlators by key")
    named = separations if is_nested(separations) else {None: separations}
    found = {}
    for name, own in named.items():
        if not isinstance(own, Mapping) or not own:
            raise ODEError(
                f"separations={own!r:.60} is not valid: give the separation of each three-point "
                "key, as in {'3ptT15': 15, '3ptT16': 16}, or one such mapping for each current"
            )
        first = _key(data, "source", source, name)
        last = first if sink is None else _key(data, "sink", sink, name)
        for key, value in own.items():
            _key(data, "separations", key, name)
            if key in (first, last):
                raise ODEError(f"{key!r} is a two-point key: leave it out of separations")
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1e9:
                raise ODEError(
                    f"the separation {value!r:.40} of {key!r} is not valid: give the time from "
                    "source to sink, above zero"
                )
        found[name] = Current(first, last, {key: float(value) for key, value in own.items()})
    return found


def _key(data: Mapping[Any, Any], role: str, key: Any, name: Any) -> Hashable:
    if isinstance(key, Mapping):
        if name not in key:
            raise ODEError(f"{role} has no entry for the current {name!r}: give one key for each")
        key = key[name]
    if not isinstance(key, Hashable) or key not in data:
        raise ODEError(
            f"{role} names {key!r:.60}, which the data does not have: choose among "
            f"{list(data)!r:.300}"
        )
    return key


def margins(margin: Any) -> Margins | None:
    if margin is None:
        return None
    pair = tuple(margin) if isinstance(margin, tuple | list) else (margin, margin)
    if len(pair) != 2 or not all(isinstance(x, Real) and 0 < float(x) < np.inf for x in pair):
        raise ODEError(
            f"margin={margin!r:.40} is not valid: give the least distance of the insertion from "
            "source and sink, above zero, or one for each"
        )
    return float(pair[0]), float(pair[1])


def known_gaps(wanted: list[Current], gap: Any, spacing: Any) -> dict[Hashable, GapPriors]:
    keys = list(dict.fromkeys(key for current in wanted for key in current.ends))
    by_key = []
    for name, given in (("gap", gap), ("spacing", spacing)):
        by_key.append(given if isinstance(given, Mapping) else dict.fromkeys(keys, given))
        if unknown := [key for key in by_key[-1] if key not in keys]:
            raise ODEError(f"{name} names {unknown[0]!r}: choose among the two-point keys {keys}")
    return {key: gap_priors("towers", *(own.get(key) for own in by_key)) for key in keys}


def for_keys(options: Options, keys: list[Hashable], shared: bool = True) -> Options:
    """With the settings of these keys only. Those for all keys stay if they are `shared`."""
    changes: dict[str, Any] = {}
    for name in PER_CORRELATOR:
        value, default = getattr(options, name), getattr(Options, name)
        if isinstance(value, Mapping):
            changes[name] = {key: value[key] for key in keys if key in value} or default
        elif not shared:
            changes[name] = default
    return replace(options, **changes)


def load_together(data: Mapping[Any, Any], wanted: list[Current], options: Options) -> Source:
    """Options for all keys, and `tsrc`, are those of the two-point functions."""
    unused = [name for name in _NOT_HERE if getattr(options, name) != getattr(Options, name)]
    unused += ["errors"] * (options.errors not in (None, "linear"))
    if unused:
        raise ODEError(f"three_point has no use for {unused[0]}: leave it out")
    options.check_keys(list(data))
    two = list(dict.fromkeys(key for current in wanted for key in current.ends))
    three = list(dict.fromkeys(key for current in wanted for key in current.separations))
    for name in ("tmin", "tmax"):
        if isinstance(limit := getattr(options, name), Mapping) and set(limit) & set(three):
            raise ODEError(f"{name} names a three-point key: set the insertions with margin")
    members: dict[Hashable, Any] = {}
    times: dict[Hashable, Any] = {}
    for keys, own in (
        (two, for_keys(options, two)),
        (three, replace(for_keys(options, three, shared=False), tsrc=None)),
    ):
        standard, own = in_standard_form({key: data[key] for key in keys}, own)
        if not isinstance(standard, Mapping) or set(standard) != set(keys):
            raise ODEError("three_point takes one correlator for each key: split the arrays first")
        members |= standard
        times |= {key: own.for_member("tdata", (key,)) for key in keys}
    whole = replace(for_keys(options, [], shared=False), tdata=times, tsrc=None, axes=None)
    source = load(members, whole)
    channels = {channel.path: channel for channel in source.measurements.channels}
    for key in members:
        if (key,) not in channels:
            raise ODEError(
                f"{key!r} is complex or a matrix: pass the real or the imaginary part of one "
                "element, whichever holds the signal"
            )
    if source.measurements.exact or source.restore is not None:
        raise ODEError("three_point needs unfiltered data with errors: give samples or GVars")
    for current in wanted:
        lattice = _length(channels[(current.source,)]) * (options.tsrc is None)
        for key, separation in current.separations.items():
            timed = times[key] is not None or split_times(members[key])[0] is not None
            _check_separation(channels[(key,)], separation, timed, lattice)
    return source


def _length(channel: Channel) -> int:
    return len(channel.times) + sum(channel.padding)


def _check_separation(channel: Channel, separation: float, timed: bool, lattice: int) -> None:
    """A separation that is off by one would change the result by a factor, and χ² not at all."""
    key, length, times = channel.path[0], _length(channel), channel.times
    step = times[1] - times[0]
    if timed:
        if not ((times > 0) & (times < separation)).any():
            raise ODEError(
                f"{key!r} has no time between the source at 0 and the sink at {separation:g}: "
                "count its times from the source"
            )
        return
    last = times[-1] + step * channel.padding[1]
    whole_lattice = length == lattice and 2 * separation <= length * step and separation % 1 == 0
    if not (0 <= separation - last < step - 1e-6 and separation % 1 == 0) and not whole_lattice:
        raise ODEError(
            f"{key!r} has {length} time slices, t = 0…{last:g}, which does not match the "
            f"separation {separation:g}: that needs t = 0…{separation:g}, or the whole lattice "
            "without tsrc; correct the separation, or pass (times, data) counted from the source"
        )
