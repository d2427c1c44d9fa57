"""From any accepted input to a `Source`, with the checks on the way."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_VALUES
from ..options import Options
from .chain import Chain, chain_of
from .copied_halves import COPIED_HALF, with_copies_identified
from .correlator import Series, is_corr_matrix, is_whole_matrix, read_series, split_times
from .gvars import current_cov
from .inputs import Inputs, chain_origin, dependence_of, inputs_for
from .measurements import Channel, Measurements, Path, describe, require_dense
from .observables import converted
from .samples import fewest_samples, from_samples, recovered
from .shifting import in_standard_form
from .source import Source
from .timed import TimedCorrelator

_UNCORRELATED = (
    "the GVars are uncorrelated: if they come from the same configurations, these errors are too "
    "small, so pass the samples"
)
_LARGEST, _SMALLEST = 1e120, 1e-120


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
    for path, member in members.items():
        tdata = options.for_member("tdata", path)
        channel = member.channel if isinstance(member, TimedCorrelator) else None
        if channel is None or tdata is not None:
            series += read_series(member, path, tdata)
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


def _check_compatible(series: list[Series]) -> None:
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
    if sum(one.values.size for one in series) > MAX_VALUES:
        raise ODEError(f"the data has more than the limit of {MAX_VALUES} values: bin it first")


def _attached_source(
    members: dict[Path, Any], series: list[Series], options: Options
) -> Source | None:
    """The one that all members came with, since it holds more than their GVars do."""
    given = [split_times(member)[1] for member in members.values()]
    sources = [g.source if isinstance(g, TimedCorrelator) else None for g in given]
    source = sources[0]
    if source is None or any(other is not source for other in sources):
        return None
    plain = source.measurements
    if (
        options.binsize not in (None, plain.binsize)
        or options.resampled not in (None, plain.resampled)
        or options.nconf not in (None, plain.count)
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


def source_of(series: list[Series], options: Options, inputs: Inputs | None = None) -> Source:
    """`inputs` are those of the ensemble that the series are taken from, if any."""
    if inputs is not None and len({one.kind for one in series}) > 1:
        series = [_as_gvars(one, inputs) if one.kind == "samples" else one for one in series]
    _check_compatible(series)
    channels, kind = _channels(series), series[0].kind
    if kind == "pyerrors Obs":
        _refuse_sample_options(replace(options, binsize=None), kind)
        gvars = converted([one.values for one in series], options.binsize, current_cov()).gvars
        source = _from_gvars(channels, np.concatenate(gvars), replace(options, binsize=None))
    elif kind == "GVars":
        source = _from_gvars(channels, np.concatenate([one.values for one in series]), options)
    else:
        source = _from_numbers(series, channels, options, inputs)
    missing = [text for one in series for text in one.warnings][:1]
    warnings = (*missing, *source.measurements.warnings)
    source.measurements = replace(source.measurements, warnings=warnings)
    return source


def _as_gvars(series: Series, inputs: Inputs) -> Series:
    return replace(series, kind="GVars", values=source_of([series], Options(), inputs).gvars)


def _channels(series: list[Series]) -> tuple[Channel, ...]:
    starts = np.cumsum([0] + [len(one.times) for one in series])
    return tuple(
        Channel(
            one.path,
            one.times,
            int(start),
            one.padding,
            one.complex_part,
            one.extent,
            one.ends_in_zero,
            one.warnings,
        )
        for one, start in zip(series, starts)
    )


def _from_numbers(
    series: list[Series], channels: tuple[Channel, ...], options: Options, inputs: Inputs | None
) -> Source:
    values = np.ascontiguousarray(np.concatenate([one.values for one in series], axis=-1))
    if max(values.max(), -values.min()) > _LARGEST:
        raise ODEError(f"the data exceeds {_LARGEST:g}, where variances overflow: rescale it")
    if series[0].kind == "exact numbers":
        _refuse_sample_options(options, "exact numbers")
        require_dense(values.size)
        measurements = Measurements(channels, values[0], np.zeros((values.size, values.size)))
    else:
        if inputs is None:
            correlators = [one.values for one in series]
            chain = chain_of(correlators, options.resampled, options.binsize, options.nconf)
            inputs = inputs_for(chain_origin(chain, correlators), current_cov())
        measurements = from_samples(channels, values, _settled_chain(inputs, options))
    precise = None
    if any(one.precise is not None for one in series):
        parts = [one.values if one.precise is None else one.precise for one in series]
        precise = np.concatenate(parts, axis=-1, dtype=object)
    rounding = max(one.rounding for one in series)
    return Source(replace(measurements, precise=precise, rounding=rounding), inputs)


def _from_gvars(channels: tuple[Channel, ...], entries: np.ndarray, options: Options) -> Source:
    factories = {id(g.cov): g.cov for g in entries if isinstance(g, gv.GVar)}
    if len(factories) > 1:
        raise ODEError("the data holds GVars from both sides of a switch_gvar: remake one part")
    make = gv.gvar_factory(*factories.values())
    gvars = np.array([g if isinstance(g, gv.GVar) else make(g, 0.0) for g in entries])
    with np.errstate(all="ignore"):
        with_samples = recovered(channels, gvars)
    if with_samples is not None and options.nconf in (None, with_samples[0].count):
        _settled_chain(with_samples[1], options)
        return Source(*with_samples, gvars)
    _refuse_sample_options(options, "GVars")
    require_dense(len(gvars))
    notes = []
    if (identified := with_copies_identified(gvars, channels)) is not None:
        notes.append(COPIED_HALF)
    with np.errstate(all="ignore"):
        cov = gv.evalcov(gvars)
    if not np.isfinite(cov).all():
        raise ODEError("the data has a NaN or infinite error: mend that entry, or rescale it")
    if cov.any() and np.count_nonzero(cov) == np.count_nonzero(np.diag(cov)):
        notes.append(_UNCORRELATED)
    if identified is not None:
        gvars, cov = identified, gv.evalcov(identified)
    chains = [inputs.origin.chain for inputs in dependence_of(gvars)[0]]
    warnings = dict.fromkeys(text for chain in chains if chain for text in chain.warnings)
    measurements = Measurements(
        channels,
        gv.mean(gvars),
        cov,
        options.nconf or fewest_samples(gvars),
        warnings=tuple(warnings),
        notes=tuple(notes),
    )
    return Source(measurements, gvars=gvars)


def _settled_chain(inputs: Inputs, options: Options) -> Chain:
    """All results of an ensemble share its bins, or their differences would not cancel."""
    chain = inputs.origin.chain
    assert chain is not None
    binsize = chain.binsize or 1
    for name, used in (("binsize", binsize), ("resampled", chain.resampled)):
        if getattr(options, name) not in (None, used):
            raise ODEError(
                f"{name}={getattr(options, name)!r} comes too late, since the ensemble was made "
                f"with {name}={used!r}: give it to Ensemble or to_gvars, with the samples"
            )
    return chain


def _refuse_sample_options(options: Options, kind: str) -> None:
    if options.resampled:
        raise ODEError(f"resampled needs rows of events, but the data is {kind}: leave it out")
    if options.binsize not in (None, 1):
        raise ODEError(f"binsize needs configurations, but the data is {kind}: leave it out")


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
