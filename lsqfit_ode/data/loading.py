"""From any accepted input to a `Source`, with the checks on the way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..options import Options
from .conversion import LARGEST, source_of
from .correlator import Series, is_corr_matrix, is_whole_matrix, read_series, split_times
from .inputs import Inputs
from .measurements import Measurements, Path, describe, off_diagonal
from .shifting import in_standard_form
from .source import Source
from .timed import TimedCorrelator


class SampledMapping(Mapping[Any, Any]):
    """What `load` needs of an `Ensemble`, to take its samples without making GVars of them."""

    _samples: Any
    _inputs: Inputs
    _srcs: tuple[int, ...] | None
    """If it is a matrix that came without keys."""


def load(data: Any, options: Options, large: bool = False) -> Source:
    """Check any accepted input, and bring it into the internal form.

    With `large`, samples with many points may keep their covariance as a factor.
    """
    if isinstance(data, dict) and len(data) == 1:
        (only,) = data.values()
        data = only if isinstance(only, SampledMapping) else data
    inputs, srcs = None, None
    if isinstance(data, SampledMapping) and options.tsrc is None and options.axes is None:
        data, inputs, srcs = data._samples, data._inputs, data._srcs
    else:
        data, options = in_standard_form(data, options)
    members, array_srcs = correlators_of(data)
    parts = [part for path in members for part in ("real", "imag") if not path]
    options.check_keys([path[0] for path in members if path] or parts)
    series = series_of(members, options)
    source = _attached_source(members, series, options)
    _check_filter_is_known(members, source)
    if source is None:
        source = source_of(series, options, inputs)
        source.srcs = srcs or array_srcs
    if not large:
        source.measurements = source.measurements.dense()
    _check_magnitudes(source.measurements)
    return source


def series_of(members: dict[Path, Any], options: Options) -> list[Series]:
    """The real parts of each correlator, with the times that our own GVars came with."""
    series: list[Series] = []
    unscreened = off_diagonal(members)
    for path, member in members.items():
        tdata = options.for_member("tdata", path)
        channel = member.channel if isinstance(member, TimedCorrelator) else None
        if channel is None or tdata is not None:
            series += read_series(member, path, tdata, screened=path not in unscreened)
            continue
        known = {name: getattr(channel, name) for name in ("extent", "ends_in_zero", "warnings")}
        series += [replace(one, **known) for one in read_series(member, path, channel.padded_times)]
    return series


def correlators_of(data: Any) -> tuple[dict[Path, Any], tuple[int, ...] | None]:
    """Each by its path, and the sources of a matrix that came without keys."""
    times, inner = split_times(data) if isinstance(data, tuple) else (None, data)
    srcs = None
    if is_corr_matrix(inner):
        srcs = tuple(range(inner.N))
        inner = {
            (i, j): [None if entry is None else entry[i, j] for entry in inner.content]
            for i in srcs
            for j in srcs
        }
    elif getattr(inner, "ndim", 0) == 4:
        srcs = tuple(range(inner.shape[1]))
        inner = {(i, j): inner[:, i, j] for i, j in np.ndindex(inner.shape[1:3])}
    if not isinstance(inner, Mapping):
        return {(): data}, None
    if len(inner) == 1 and _is_matrix(split_times(only := next(iter(inner.values())))[1]):
        return correlators_of(
            only if times is None or isinstance(times, Mapping) else (times, only)
        )
    if not inner:
        raise ODEError("the mapping of correlators is empty: give at least one")
    members: dict[Path, Any] = {}
    for key, member in inner.items():
        own_times = times.get(key) if isinstance(times, Mapping) else times
        if own_times is not None and split_times((own_times, member))[0] is None:
            raise ODEError(f"the times of {key!r} are no sequence: give one time for each slice")
        if is_whole_matrix(split_times(member)[1]):
            raise ODEError(
                f"{key!r} is a matrix among other correlators: analyse it alone, as data[{key!r}]"
            )
        if isinstance(member, Mapping) and not (member and set(member) <= {"real", "imag"}):
            raise ODEError(f"{key!r} is itself a mapping: pass the correlators in one flat mapping")
        nested = member.items() if isinstance(member, Mapping) else [(None, member)]
        for part, values in nested:
            path = (key,) if part is None else (key, part)
            members[path] = values if own_times is None else (own_times, values)
    return members, srcs


def _is_matrix(value: Any) -> bool:
    paired = isinstance(value, Mapping) and all(isinstance(key, tuple) for key in value)
    return is_whole_matrix(value) or (paired and len(value) > 0)


def _attached_source(
    members: dict[Path, Any], series: list[Series], options: Options
) -> Source | None:
    """The one that all members came with, since it holds more than their GVars do."""
    given = [split_times(member)[1] for member in members.values()]
    sources = [g.source if isinstance(g, TimedCorrelator) else None for g in given]
    source = sources[0]
    if source is None or any(other is not source for other in sources):
        return None
    measurements = source.measurements
    if (
        options.binsize not in (None, measurements.binsize)
        or options.resampled not in (None, measurements.resampled)
        or options.nconf not in (None, measurements.count)
    ):
        return None
    channels = []
    for (path, member), gvars, one in zip(members.items(), given, series):
        timed = member is not gvars or options.for_member("tdata", path) is not None
        times = one.times if timed else gvars.channel.times
        channels.append(replace(gvars.channel, path=path, times=times))
    return source.subset(channels)


def _check_filter_is_known(members: dict[Path, Any], attached: Source | None) -> None:
    """Filtered data taken for plain data would give wrong amplitudes without a word."""
    for path, member in members.items():
        given = split_times(member)[1]
        source = given.source if isinstance(given, TimedCorrelator) else None
        if source is None or source.restore is None:
            continue
        channels = () if attached is None else attached.measurements.channels
        times = given.channel.times
        if not any(c.path == path and np.array_equal(c.times, times) for c in channels):
            raise ODEError(
                f"{describe(path)} is filtered, and its amplitudes can be restored only as it "
                "is: give tdata, binsize, nconf and resampled to filter_states, and filter the "
                "members of a joint fit in one call"
            )


def _check_magnitudes(measurements: Measurements) -> None:
    for channel in measurements.channels:
        name, largest = describe(channel.path), np.abs(measurements.mean[channel.span]).max()
        if largest == 0 and channel.complex_part and isinstance(channel.path[0], tuple):
            # Factors of i make elements of a matrix purely imaginary.
            continue
        if largest == 0:
            other = channel.complex_part and measurements.mean.any()
            fix = "pass the other part alone" if other else "check that the right data was loaded"
            raise ODEError(f"{name} is zero at every time: {fix}")
        if not 1 / LARGEST < largest <= LARGEST:
            raise ODEError(
                f"{name} is of size {largest:.0e}, where variances leave the range of doubles: "
                "rescale it"
            )
        if not np.isfinite(measurements.sdev[channel.span]).all():
            raise ODEError(f"{name} has a NaN or infinite error: mend or remove that entry")
