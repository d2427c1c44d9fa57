"""The two- and three-point data, loaded as one correlated whole."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..data.correlator import as_array, is_whole_matrix, split_times
from ..data.ensemble import Ensemble
from ..data.loading import in_standard_form, load
from ..data.measurements import Channel
from ..data.source import Source
from ..exceptions import ODEError
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Options, values_of
from .arguments import Current, for_keys, three_point_keys, two_point_keys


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
    values: Any = {key: _without_zero_part(member.values) for key, member in members.items()}
    values = data._part(values) if isinstance(data, Ensemble) else values
    tdata = {key: member.times for key, member in members.items()}
    options = replace(for_keys(options, [], shared=False), tdata=tdata, tsrc=None, axes=None)
    source = load(values, options, large=True, uneven=timed)
    if source.measurements.exact or source.restore is not None:
        raise ODEError("three_point needs unfiltered data with errors: give samples or GVars")
    by_key = {channel.path[0]: channel for channel in source.measurements.channels}
    for current in wanted:
        _require_insertions(current, by_key)
        lattice = len(by_key[current.ends[0][0]].padded_times)
        for key, separation in current.separations.items():
            if key not in timed:
                _check_length(by_key[key], separation, lattice)
    return source


def _standard(
    given: Mapping[Any, Any], keys: list[Hashable], options: Options
) -> dict[Hashable, _Correlator]:
    """Each correlator comes as sample × time or by time, and is shifted to `tsrc`."""
    standard, options = in_standard_form({key: given[key] for key in keys}, for_keys(options, keys))
    correlators = {}
    for key in keys:
        is_split = not isinstance(standard, Mapping) or key not in standard
        times, values = (None, None) if is_split else split_times(standard[key])
        is_nested = isinstance(values, Mapping) and not set(values) <= {"real", "imag"}
        if is_split or is_nested or is_whole_matrix(values):
            raise ODEError(
                f"{key!r} holds several correlators, but three_point takes one correlator for each "
                "key: split the arrays first"
            )
        tdata = options.for_member("tdata", (key,))
        if times is not None and tdata is not None and not np.array_equal(times, tdata):
            raise ODEError(f"{key!r} comes with times that differ from tdata: give only one")
        correlators[key] = _Correlator(tdata if times is None else times, values)
    return correlators


def _from_the_source(
    given: Mapping[Any, Any], wanted: list[Current], options: Options
) -> dict[Hashable, _Correlator]:
    """Return the three-point functions, with their times counted from the source."""
    keys = three_point_keys(wanted)
    stored = _standard(given, keys, replace(for_keys(options, keys, shared=False), tsrc=None))
    if options.tsrc is None:
        return stored
    unshifted = stored | _standard(given, two_point_keys(wanted), replace(options, tsrc=None))
    for current in wanted:
        period = options.for_member("tp", current.ends[0][:1])
        two_point = unshifted[current.ends[0][0]]
        shifting = replace(options, tp=period, tdata=two_point.times)
        for key, separation in current.separations.items():
            # Only data over the whole lattice is shifted. Other times count from the source.
            own = unshifted[key]
            same_times = own.times is None or np.array_equal(own.times, two_point.times)
            if same_times and own.length == two_point.length:
                stored[key] = _shifted(given, key, separation, shifting)
    return stored


def _shifted(
    given: Mapping[Any, Any], key: Hashable, separation: float, options: Options
) -> _Correlator:
    """A current is periodic. But on an antiperiodic lattice, all insertions change their sign if
    the sink lies beyond the boundary, as that slice of the two-point function does."""
    period = options.for_member("tp", ())
    if period is None or period == "auto" or period > 0:
        return _standard(given, [key], options)[key]
    times, values = _standard(given, [key], replace(options, tp=-period))[key]
    first = 0 if options.tdata is None else options.tdata[0]
    beyond = np.asarray(options.tsrc, float) + separation > first - period - TIME_TOLERANCE
    if beyond.all() or not beyond.any():
        return _Correlator(times, -values if beyond.all() else values)
    if beyond.shape != values.shape[:1] or "repeat" in (options.axes or ""):
        raise ODEError(
            f"only some repeats of {key!r} have their sink beyond the antiperiodic boundary: shift "
            "them to the source, with that sign, before they are averaged"
        )
    return _Correlator(times, values * np.where(beyond, -1, 1)[:, None])


def _without_zero_part(values: Any) -> Any:
    """`load` refuses a part that is exactly zero."""
    if isinstance(values, np.ndarray) and np.iscomplexobj(values) and not values.real.any():
        return {"imag": values.imag}
    return values


def _require_insertions(current: Current, channels: Mapping[Hashable, Channel]) -> None:
    """With a sink at every time, the shortest separations may end before the current."""
    reached = [
        separation
        for key, separation in current.separations.items()
        if ((channels[key].times > 0) & (channels[key].times < separation)).any()
    ]
    for key, separation in current.separations.items():
        if separation not in reached and separation > min(reached, default=0):
            raise ODEError(
                f"{key!r} has no time between the source at 0 and the sink at {separation:g}: "
                "count its times from the source"
            )


def _check_length(channel: Channel, separation: float, lattice: int) -> None:
    """A separation that is off by one would change the result by a factor, and χ² not at all."""
    times = channel.padded_times
    key, step = channel.path[0], times[1] - times[0]
    ends_at_sink = 0 <= separation - times[-1] < step - TIME_TOLERANCE
    is_whole_lattice = len(times) == lattice and 2 * separation <= lattice * step
    if separation % 1 or not (ends_at_sink or is_whole_lattice):
        raise ODEError(
            f"{key!r} has {len(times)} time slices, t = 0…{times[-1]:g}, which does not match the "
            f"separation {separation:g}: that needs t = 0…{separation:g}, or the whole lattice; "
            "correct the separation, or pass (times, data) counted from the source"
        )
