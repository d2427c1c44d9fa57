"""From any accepted input to a `Source`, with the checks on the way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_VALUES
from ..options import Options
from .correlator import Series, is_corr_matrix, is_whole_matrix, read_series, split_times
from .measurements import Channel, Measurements, Path, describe, require_dense
from .observables import from_observables
from .samples import from_configurations, from_events
from .shifting import in_standard_form
from .source import ConvertedCorrelator, Source

_UNCORRELATED = (
    "the GVars are uncorrelated: if they come from the same configurations, these errors are too "
    "small, so pass the samples"
)
_LARGEST, _SMALLEST = 1e120, 1e-120


def load(data: Any, options: Options, large: bool = False) -> Source:
    """Check any accepted input, and bring it into the internal form.

    With `large`, a matrix may keep its covariance as a factor.
    """
    data, options = in_standard_form(data, options)
    members, srcs = _members(data)
    parts = [part for path in members for part in ("real", "imag") if not path]
    options.check_keys([path[0] for path in members if path] or parts)
    series = [
        one
        for path, member in members.items()
        for one in read_series(member, path, options.for_member("tdata", path))
    ]
    count = len(members)
    large = (
        large
        and count > 3
        and (options.srcs is not None or all(isinstance(p[0], tuple) for p in members))
    )
    _check_compatible(series, large)
    source = _recalled(members, series, options)
    _check_filter_is_known(members, source)
    if source is None:
        source = _converted(series, options)
        source.srcs = srcs
        missing = [text for one in series for text in one.warnings][:1]
        warnings = (*missing, *source.measurements.warnings)
        plain = replace(source.measurements, warnings=warnings)
        source.measurements = plain if large else plain.dense()
    _check_magnitudes(source.measurements)
    return source


def _members(data: Any) -> tuple[dict[Path, Any], tuple[int, ...] | None]:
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
        return _members(only if times is None or isinstance(times, Mapping) else (times, only))
    if not inner:
        raise ODEError("the mapping of correlators is empty: give at least one")
    members: dict[Path, Any] = {}
    for key, member in inner.items():
        own_times = times.get(key) if isinstance(times, Mapping) else times
        if own_times is not None and split_times((own_times, member))[0] is None:
            raise ODEError(f"the times of {key!r} are no sequence: give one time for each slice")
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


def _check_compatible(series: list[Series], large: bool) -> None:
    first = series[0]
    for other in series[1:]:
        names = f"{describe(first.path)} and {describe(other.path)}"
        if other.kind != first.kind:
            raise ODEError(
                f"{names} are {first.kind} and {other.kind}: give all in one form, so that their "
                "correlations are known"
            )
        if first.kind == "samples" and len(other.values) != len(first.values):
            raise ODEError(
                f"{names} have {len(first.values)} and {len(other.values)} samples: give the same "
                "configurations for all, or convert each with to_gvars if they are independent"
            )
        if not np.isclose(other.times[1] - other.times[0], first.times[1] - first.times[0]):
            raise ODEError(f"{names} have different time steps: thin them to a common step")
    if not (large and first.kind in ("samples", "pyerrors Obs")):
        require_dense(sum(len(one.times) for one in series))
    if sum(one.values.size for one in series) > MAX_VALUES:
        raise ODEError(f"the data has more than the limit of {MAX_VALUES} values: bin it first")


def _recalled(members: dict[Path, Any], series: list[Series], options: Options) -> Source | None:
    """The source behind correlators that `to_gvars` made together."""
    given = [split_times(member) for member in members.values()]
    origins = [g.origin() if isinstance(g, ConvertedCorrelator) else None for _, g in given]
    known = [origin for origin in origins if origin is not None]
    if len(known) < len(origins) or any(source is not known[0][0] for source, _ in known):
        return None
    plain = known[0][0].measurements
    if (
        options.binsize not in (None, plain.binsize)
        or options.resampled not in (None, plain.resampled)
        or options.nconf not in (None, plain.count)
    ):
        return None
    channels = []
    for (_, channel), one, (times, _) in zip(known, series, given):
        timed = times is not None or options.for_member("tdata", one.path) is not None
        channels.append(
            replace(channel, path=one.path, times=one.times if timed else channel.times)
        )
    return known[0][0].subset(channels)


def _check_filter_is_known(members: dict[Path, Any], recalled: Source | None) -> None:
    """Filtered data taken for plain data would give wrong amplitudes without a word."""
    for path, member in members.items():
        given = split_times(member)[1]
        origin = given.origin() if isinstance(given, ConvertedCorrelator) else None
        if origin is None or origin[0].restore is None:
            continue
        channels = () if recalled is None else recalled.measurements.channels
        if not any(c.path == path and np.array_equal(c.times, origin[1].times) for c in channels):
            raise ODEError(
                f"{describe(path)} is filtered, and its amplitudes can be restored only as it "
                "is: give tdata, binsize, nconf and resampled to filter_states, and filter the "
                "members of a joint fit in one call"
            )


def _converted(series: list[Series], options: Options) -> Source:
    starts = np.cumsum([0] + [len(one.times) for one in series])
    channels = tuple(
        Channel(
            one.path,
            one.times,
            int(start),
            one.padding,
            one.complex_part,
            one.extent,
            one.ends_in_zero,
        )
        for one, start in zip(series, starts)
    )
    kind = series[0].kind
    values = np.ascontiguousarray(np.concatenate([one.values for one in series], axis=-1))
    if kind != "samples" and options.resampled:
        raise ODEError(f"resampled needs rows of events, but the data is {kind}: leave it out")
    if kind in ("GVars", "exact numbers") and options.binsize not in (None, 1):
        raise ODEError(f"binsize needs configurations, but the data is {kind}: leave it out")
    if kind == "GVars":
        factories = {id(g.cov): g.cov for g in values if isinstance(g, gv.GVar)}
        if len(factories) > 1:
            raise ODEError("the data holds GVars from both sides of a switch_gvar: remake one part")
        make = gv.gvar_factory(*factories.values())
        gvars = np.array([g if isinstance(g, gv.GVar) else make(g, 0.0) for g in values])
        with np.errstate(all="ignore"):
            cov = gv.evalcov(gvars)
        if not np.isfinite(cov).all():
            raise ODEError("the data has a NaN or infinite error: mend that entry, or rescale it")
        unrelated = cov.any() and np.count_nonzero(cov) == np.count_nonzero(np.diag(cov))
        notes = (_UNCORRELATED,) * bool(unrelated)
        plain = Measurements(channels, gv.mean(gvars), cov, options.nconf, notes=notes)
        return Source(plain, gvars)
    if kind == "pyerrors Obs":
        measurements, errors = from_observables(channels, values, options.binsize)
        return Source(measurements, shown_errors=errors)
    if np.abs(values).max() > _LARGEST:
        raise ODEError(f"the data exceeds {_LARGEST:g}, where variances overflow: rescale it")
    if kind == "exact numbers":
        measurements = Measurements(channels, values[0], np.zeros((values.size, values.size)))
    elif options.resampled:
        measurements = from_events(channels, values, options.resampled, options.nconf)
    else:
        measurements = from_configurations(channels, values, options.binsize)
    precise = None
    if any(one.precise is not None for one in series):
        parts = [one.values if one.precise is None else one.precise for one in series]
        precise = np.concatenate(parts, axis=-1, dtype=object)
    rounding = max(one.rounding for one in series)
    return Source(replace(measurements, precise=precise, rounding=rounding))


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
        if not _SMALLEST < largest <= _LARGEST:
            raise ODEError(
                f"{name} is of size {largest:.0e}, where variances leave the range of doubles: "
                "rescale it"
            )
        if not np.isfinite(measurements.sdev[channel.span]).all():
            raise ODEError(f"{name} has a NaN or infinite error: mend or remove that entry")
