"""The two- and three-point data, loaded as one correlated whole."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..data.correlator import as_array, is_whole_matrix, split_times
from ..data.ensemble import Ensemble
from ..data.loading import in_standard_form, load
from ..data.measurements import Channel
from ..data.source import Source
from ..exceptions import ODEError
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options, mapped, member_at, values_of
from .arguments import Current, for_keys, three_point_keys, two_point_keys
from .insertions import entries_between


class _Correlator(NamedTuple):
    times: Any
    """They are None unless the user has given them."""
    values: Any

    @property
    def length(self) -> int:
        """Complex GVars are a mapping of their two parts."""
        return as_array(values_of(self.values)[0], "a correlator").shape[-1]

    @property
    def has_times(self) -> bool:
        """GVars from an ensemble bring their times, but 0, 1, 2, … count as not given."""
        if self.times is None and (channel := getattr(self.values, "channel", None)):
            return not np.array_equal(channel.padded_times, range(self.length))
        return self.times is not None


def load_together(data: Mapping[Any, Any], wanted: list[Current], options: Options) -> Source:
    """Options for all keys are those of the two-point functions. Only the keys in use are read."""
    given = data._members if isinstance(data, Ensemble) else data
    members = _standard(given, two_point_keys(wanted), options)
    members |= _from_the_source(given, wanted, options)
    timed = [key for key in three_point_keys(wanted) if members[key].has_times]
    values: Any = mapped(_without_zero_part, members)
    if isinstance(data, Ensemble):
        values = data._part(values)
    tdata = mapped(attrgetter("times"), members)
    options = replace(for_keys(options, []), tdata=tdata, tsrc=None, axes=None)
    source = load(values, options, large=True, uneven=timed)
    if source.measurements.exact or source.restore:
        raise ODEError("three_point needs unfiltered data with errors: give samples or GVars")
    by_key = {channel.path[0]: channel for channel in source.measurements.channels}
    for current in wanted:
        _check_times(current, by_key, timed)
    return source


def _standard(
    given: Mapping[Any, Any], keys: list[Hashable], options: Options
) -> dict[Hashable, _Correlator]:
    """Each correlator comes as sample × time or by time, and is shifted to `tsrc`."""
    standard, options = in_standard_form({key: given[key] for key in keys}, options)
    correlators = {}
    for key in keys:
        # An array that was split has lost its key, and is the mapping of its parts.
        times, values = split_times(member_at(standard, (key,), standard))
        is_nested = isinstance(values, Mapping) and values.keys() - {"real", "imag"}
        if is_nested or is_whole_matrix(values):
            raise ODEError(
                f"{key!r} holds several correlators, but three_point takes one correlator for each "
                "key: split the arrays first"
            )
        tdata = options.for_member("tdata", (key,))
        if times is None:
            times = tdata
        elif tdata is not None and not np.array_equal(times, tdata):
            raise ODEError(f"{key!r} comes with times that differ from tdata: give only one")
        correlators[key] = _Correlator(times, values)
    return correlators


def _from_the_source(
    given: Mapping[Any, Any], wanted: list[Current], options: Options
) -> dict[Hashable, _Correlator]:
    """Return the three-point functions, with their times counted from the source."""
    unshifted = replace(options, tsrc=None)
    tdata = options.tdata if isinstance(options.tdata, Mapping) else None
    members = _standard(given, three_point_keys(wanted), replace(unshifted, tdata=tdata))
    if options.tsrc is None:
        return members
    two_points = _standard(given, two_point_keys(wanted), unshifted)
    for current in wanted:
        first = current.ends[0][0]
        lattice = two_points[first]
        shifting = replace(options, tp=options.for_member("tp", (first,)), tdata=lattice.times)
        for key, separation in current.separations.items():
            # Only data over the whole lattice is shifted. Other times count from the source.
            own = members[key]
            same_times = own.times is None or np.array_equal(own.times, lattice.times)
            if same_times and own.length == lattice.length:
                members[key] = _shifted(given, key, separation, shifting)
    return members


def _shifted(
    given: Mapping[Any, Any], key: Hashable, separation: float, options: Options
) -> _Correlator:
    """A current is periodic. But on an antiperiodic lattice, all insertions change their sign if
    the sink lies beyond the boundary, as that slice of the two-point function does."""
    period: Any = options.tp
    if period in (None, "auto") or period > 0:
        return _standard(given, [key], options)[key]
    times, values = _standard(given, [key], replace(options, tp=-period))[key]
    first = 0 if options.tdata is None else options.tdata[0]
    beyond = np.asarray(options.tsrc, float) + separation > first - period - TIME_TOLERANCE
    if beyond.all():
        values = -values
    elif beyond.any():
        if beyond.shape != values.shape[:1] or "repeat" in (options.axes or ""):
            raise ODEError(
                f"only some repeats of {key!r} have their sink beyond the antiperiodic boundary: "
                "shift them to the source, with that sign, before they are averaged"
            )
        values = values * (-1) ** beyond[:, None]
    return _Correlator(times, values)


def _without_zero_part(correlator: _Correlator) -> Any:
    """Return the values, less a real part that is exactly zero, which `load` would refuse."""
    values = correlator.values
    if isinstance(values, np.ndarray) and np.iscomplexobj(values) and not values.real.any():
        return {"imag": values.imag}
    return values


def _check_times(
    current: Current, channels: Mapping[Hashable, Channel], timed: list[Hashable]
) -> None:
    """Compare the slices of each three-point function with its separation."""
    separations = current.separations.items()
    reached = [T for key, T in separations if entries_between(channels[key], T).size]
    lattice = len(channels[current.ends[0][0]].padded_times)
    for key, T in separations:
        # With a sink at every time, the shortest separations may end before the current.
        if T not in reached and min(reached, default=0) < T:
            raise ODEError(
                f"{key!r} has no time between the source at 0 and the sink at {T:g}: count its "
                "times from the source"
            )
        if key in timed:
            continue
        # A separation that is off by one would change the result by a factor, and χ² not at all.
        times = channels[key].padded_times
        step = times[1] - times[0]
        ends_at_sink = 0 <= T - times[-1] < step - TIME_TOLERANCE
        is_whole_lattice = 2 * T / step <= len(times) == lattice
        if T % 1 or not (ends_at_sink or is_whole_lattice):
            raise ODEError(
                f"{key!r} has {len(times)} time slices, t = 0…{times[-1]:g}, which does not match "
                f"the separation {T:g}: that needs t = 0…{T:g}, or the whole lattice; correct the "
                "separation, or pass (times, data) counted from the source"
            )
