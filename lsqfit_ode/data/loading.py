"""From any accepted input to a `Source`, with the checks on the way."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_VALUES
from ..options import Options, Path, leaves_of
from .axes import arranged
from .axis_guess import depth_of
from .chain import FEWEST_SAMPLES, SAME_IN_EVERY_SAMPLE, Chain, padding_weight
from .configurations import samplings_of
from .correlator import Series, elements_of, is_whole_matrix, read_series, split_times, with_times
from .inputs import Inputs, as_gvars, dependence_of, slopes_by
from .measurements import (
    ROUNDING,
    Channel,
    Measurements,
    describe,
    in_a_row,
    off_diagonal,
    rank_of,
    require_dense,
)
from .observables import converted
from .rearranging import rearranged
from .screening import rectified_from
from .source import Source, TimedCorrelator

LARGEST = 1e120
"""This limits the size of the data and its inverse, so that variances stay doubles."""

DENSE_POINTS = 2500
"""Beyond so many points, samples keep their covariance as a factor, which changes no result."""

MOST_FACTORS = 3
"""Other errors that move the data in no more ways than this only come from factors, such as Z."""

SAME_NUMBER = 1e-12
"""The rounding of some arithmetic leaves two copies this relative difference."""

FEWEST_PAIRS = 3
"""So many equal means and errors are copies. One or two can agree by chance after rounding."""


class SampledMapping(Mapping[Any, Any]):
    """What `load` needs of an `Ensemble`, to take its samples without making GVars of them."""

    _samples: Any
    _inputs: Inputs
    _srcs: tuple[int, ...] | None
    """A matrix that came without keys has these sources."""


def load(data: Any, options: Options, large: bool = False, uneven: Collection[Any] = ()) -> Source:
    """Check any accepted input, and bring it into the internal form.

    With `large`, samples with many points may keep their covariance as a factor. The keys that are
    `uneven` may have any rising times, as three-point functions do.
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
    options.check_keys([path[0] for path in members if path] or ["real", "imag"])
    series = series_of(members, options, uneven)
    source = _attached_source(members, series, options)
    if source is None:
        source = source_of(series, options, inputs)
        source.srcs = srcs or array_srcs
    if not large:
        source.measurements = source.measurements.dense()
    _check_magnitudes(source.measurements)
    return source


def in_standard_form(data: Any, options: Options) -> tuple[Any, Options]:
    """Take the labels off, order the axes, and shift to t = 0. Return the options left too."""
    inner = split_times(data)[1]
    members = inner.values() if isinstance(inner, Mapping) else [inner]
    arrays = [split_times(member)[1] for member in members]
    if options.tsrc is not None or any(hasattr(array, "to_numpy") for array in arrays):
        data, axes = rearranged(data, options)
        tdata = options.tdata if options.tsrc is None else None
        options = replace(options, axes=axes, tsrc=None, tdata=tdata)
    elif options.axes is None and all(depth_of(array) <= 2 for array in arrays):
        return data, options
    return arranged(data, options), replace(options, axes=None)


def series_of(
    members: Mapping[Path, Any], options: Options, uneven: Collection[Any] = ()
) -> list[Series]:
    """Return the real parts of each correlator, with the times that our own GVars came with."""
    series: list[Series] = []
    unscreened, stepped = off_diagonal(members), []
    for path, member in members.items():
        tdata, even = options.for_member("tdata", path), not (path and path[0] in uneven)
        channel = member.channel if isinstance(member, TimedCorrelator) else None
        if channel is None or tdata is not None:
            series += read_series(member, path, tdata, path not in unscreened, even)
        else:
            known = {
                name: getattr(channel, name) for name in ("extent", "ends_in_zero", "warnings")
            }
            (one,) = read_series(member, path, channel.padded_times, True, even)
            series.append(replace(one, channel=replace(one.channel, **known)))
        if even:
            stepped.append(series[-1].channel)
    for first, other in pairwise(stepped):
        if not np.isclose(*np.diff([first.times[:2], other.times[:2]])):
            raise ODEError(
                f"{describe(first.path)} and {describe(other.path)} have different time steps: "
                "thin them to a common step"
            )
    return series


def correlators_of(data: Any) -> tuple[dict[Path, Any], tuple[int, ...] | None]:
    """Return each correlator by its path, and the sources of a matrix that came without keys."""
    (times, inner), srcs = split_times(data), None
    if is_whole_matrix(inner):
        inner = elements_of(inner)
        srcs = sources_of(inner)
    if not isinstance(inner, Mapping):
        return {(): data}, None
    if len(inner) == 1 and _is_matrix(split_times(only := next(iter(inner.values())))[1]):
        return correlators_of(only if isinstance(times, Mapping) else with_times(times, only))
    if not inner:
        raise ODEError("the mapping of correlators is empty: give at least one")
    members: dict[Path, Any] = {}
    for key, member in inner.items():
        own_times = times.get(key) if isinstance(times, Mapping) else times
        if own_times is not None and split_times((own_times, member))[0] is None:
            raise ODEError(f"the times of {key!r} are no sequence: give one time for each slice")
        if is_whole_matrix(member):
            raise ODEError(
                f"{key!r} is a matrix among other correlators: analyse it alone, as data[{key!r}]"
            )
        if isinstance(member, Mapping) and not (member and set(member) <= {"real", "imag"}):
            raise ODEError(f"{key!r} is itself a mapping: pass the correlators in one flat mapping")
        members |= {path: with_times(own_times, part) for path, part in leaves_of(member, (key,))}
    return members, srcs


def sources_of(elements: Iterable[Any]) -> tuple[int, ...]:
    """The sources of a matrix without keys are the numbers of its rows."""
    return tuple(range(1 + max(row for row, _ in elements)))


def _is_matrix(value: Any) -> bool:
    paired = isinstance(value, Mapping) and all(isinstance(key, tuple) for key in value)
    return is_whole_matrix(value) or (paired and len(value) > 0)


def _attached_source(
    members: dict[Path, Any], series: list[Series], options: Options
) -> Source | None:
    """Return the source that all members came with, since it holds more than their GVars do."""
    given = [split_times(member)[1] for member in members.values()]
    sources = [g.source if isinstance(g, TimedCorrelator) else None for g in given]
    source, channels = sources[0], []
    if source and all(other is source for other in sources) and _agrees(source, options):
        for (path, member), gvars, one in zip(members.items(), given, series):
            timed = member is not gvars or options.for_member("tdata", path) is not None
            times = one.channel.times if timed else gvars.channel.times
            channels.append(replace(gvars.channel, path=path, times=times))
    # Filtered data taken for plain data would give wrong amplitudes without a word.
    for index, (path, gvars, own) in enumerate(zip(members, given, sources)):
        is_filtered = own and own.restore
        if is_filtered and not (
            channels and np.array_equal(channels[index].times, gvars.channel.times)
        ):
            raise ODEError(
                f"{describe(path)} is filtered, and its amplitudes can be restored only as it "
                "is: give tdata, binsize, nconf and resampled to filter_states, and filter the "
                "members of a joint fit in one call"
            )
    return source.subset(channels) if source and channels else None


def _agrees(source: Source, options: Options) -> bool:
    """Return whether the options ask for no other samples than the source has."""
    measured = source.measurements
    return (
        options.binsize in (None, measured.binsize)
        and options.resampled in (None, measured.resampled)
        and options.nconf in (None, measured.count)
    )


def source_of(series: list[Series], options: Options, inputs: Inputs | None = None) -> Source:
    """`inputs` are those of the ensemble that the series are taken from, if any."""
    if inputs is not None and len({one.kind for one in series}) > 1:
        series = [
            replace(one, kind="GVars", values=inputs.means_of(one.values))
            if one.kind == "samples"
            else one
            for one in series
        ]
    _check_compatible(series)
    channels, kind = in_a_row([one.channel for one in series]), series[0].kind
    values = {one.channel.path: one.values for one in series}
    warnings = [text for channel in channels for text in channel.warnings][:1]
    if kind == "exact numbers" and inputs is not None:
        raise ODEError(
            f"{describe(channels[0].path)} is one number for each sample of its Ensemble: analyse "
            "a member that has time slices"
        )
    if kind == "pyerrors Obs":
        values, samplings = converted(values, options, {})
        warnings += [text for sampling in samplings for text in sampling.warnings]
        options = replace(options, binsize=None)
    elif kind == "samples" and inputs is None:
        labels = {one.channel.path: one.labels for one in series}
        sampling, *apart = samplings_of(values, labels, options)
        if apart:
            raise ODEError(
                f"{describe(next(iter(apart[0].samples)))} is on too short a stretch of the chain "
                "for the bins of the others: put all into an Ensemble, and analyse that"
            )
        inputs = sampling.take_inputs()
        values = {path: sampling.padded(path) for path in values}
        warnings += sampling.warnings
    entries = np.ascontiguousarray(np.concatenate(list(values.values()), axis=-1))
    if entries.dtype == object:
        source = from_gvars(channels, entries, options)
    else:
        source = Source(_from_numbers(series, channels, entries, options, inputs), inputs)
    measured, notes = source.measurements, [text for one in series for text in one.notes][:1]
    source.measurements = measured = replace(
        measured, warnings=(*warnings, *measured.warnings), notes=(*notes, *measured.notes)
    )
    if measured.chain and 2 * (measured.count or 0) < (measured.chain.independent_count or 0):
        # One member may have all its samples in a part of the chain, so none can be held out.
        return Source(replace(measured.dense(), rows=None, chain=None), None, source.gvars)
    return source


def _from_numbers(
    series: list[Series],
    channels: tuple[Channel, ...],
    rows: np.ndarray,
    options: Options,
    inputs: Inputs | None,
) -> Measurements:
    if max(rows.max(), -rows.min()) > LARGEST:
        raise ODEError(f"the data exceeds {LARGEST:g}, where variances overflow: rescale it")
    if inputs is None:
        _require_no_samples(options, "exact numbers", rows.size)
        measured = Measurements(channels, rows[0], np.zeros((rows.size, rows.size)))
    else:
        chain = inputs.chain
        _require_same_bins(chain, options)
        measured = _from_samples(channels, rows.mean(axis=0), chain.binned(rows), chain, rows)
    precise, is_whole = None, not (measured.chain and measured.chain.within)
    # Rows that were padded or dropped have lost their further digits.
    as_given = (np.array_equal(one.values, rows[:, c.span]) for one, c in zip(series, channels))
    if any(one.precise is not None for one in series) and is_whole and all(as_given):
        parts = [one.values if one.precise is None else one.precise for one in series]
        precise = np.concatenate(parts, axis=-1, dtype=object)
    return replace(measured, precise=precise, rounding=max(one.rounding for one in series))


def _from_samples(
    channels: tuple[Channel, ...],
    mean: np.ndarray,
    rows: np.ndarray,
    chain: Chain,
    unbinned: np.ndarray,
) -> Measurements:
    """`rows` are sample × entry. Those that only pad the data to its ensemble are left out."""
    deviations = np.ascontiguousarray(rows.T) - mean[:, None]
    largest = np.abs(deviations).max(axis=1, keepdims=True)
    deviations[largest[:, 0] <= SAME_IN_EVERY_SAMPLE * np.abs(mean)] = 0
    factor, moved = chain.fluctuations(deviations), np.abs(deviations) > ROUNDING * largest
    places = np.flatnonzero(moved.any(axis=0))
    if FEWEST_SAMPLES <= len(places) < chain.count and not chain.resampled:
        unbinned = rows = mean + deviations.T[places] / padding_weight(len(places), chain.count)
        chain = chain.restricted(places)
    screened, share = [], 1.0
    for channel in channels:
        slices = None if chain.resampled else rectified_from(unbinned[:, channel.span])
        screened.append(replace(channel, rectified=slices and tuple(channel.times[list(slices)])))
        share = min(share, moved[channel.span].any(axis=0).sum() / chain.count or 1.0)
    large = len(mean) > max(DENSE_POINTS, len(rows))
    return Measurements(
        tuple(screened),
        mean,
        np.zeros((0, 0)) if large else factor @ factor.T,
        chain.independent_count and max(int(share * chain.independent_count), FEWEST_SAMPLES),
        rows,
        chain.resampled,
        chain,
        warnings=chain.warnings,
        factor=factor if large else None,
    )


def from_gvars(channels: tuple[Channel, ...], entries: np.ndarray, options: Options) -> Source:
    """GVars that were computed from one ensemble give its samples back.

    They may also hold a few uncertain factors, which then stay out of the weights. Any other GVars
    are known by their covariance alone.
    """
    factories = {g.cov for g in entries if isinstance(g, gv.GVar)}
    if len(factories) > 1:
        raise ODEError("the data holds GVars from both sides of a switch_gvar: remake one part")
    gvars = as_gvars(entries, *factories)
    mean, (ours, foreign) = gv.mean(gvars), dependence_of(gvars)
    chains = [inputs for inputs in ours if inputs.origin.chain]
    mixed = len(ours) > 1 or len(foreign) > 0
    with np.errstate(all="ignore"):
        sampled = [one for one in chains if not mixed or rank_of(one.slopes(gvars)) > MOST_FACTORS]
        for main in sampled[:1]:
            chain, others = main.chain, [one.indices for one in ours if one is not main]
            factors = rank_of(slopes_by(gvars, np.sort(np.concatenate([foreign, *others]))))
            if options.nconf in (None, chain.independent_count) and factors <= MOST_FACTORS:
                _require_same_bins(chain, options)
                rows = np.ascontiguousarray(mean + chain.deviations(main.slopes(gvars)).T)
                measured = _from_samples(channels, mean, rows, chain, rows)
                return Source(replace(measured, partial_cov=mixed), main, gvars)
        _require_no_samples(options, "GVars", len(gvars))
        cov, notes = gv.evalcov(gvars), []
    if not np.isfinite(cov).all():
        raise ODEError("the data has a NaN or infinite error: mend that entry, or rescale it")
    copies = [pairs for channel in channels if (pairs := _copied_half(channel, mean, cov))]
    if copies:
        notes.append("the second half of the data copies the first, and is counted once")
    if 0 < np.count_nonzero(cov) == np.count_nonzero(np.diag(cov)):
        notes.append(
            "the GVars are uncorrelated: if they come from the same configurations, these errors "
            "are too small, so pass the samples"
        )
    for first, second, sign in copies:
        gvars[second] = gvars[first] * sign
    counts = [one.chain.independent_count for one in sampled]
    measured = Measurements(
        channels,
        gv.mean(gvars),
        gv.evalcov(gvars) if copies else cov,
        options.nconf or min(filter(None, counts), default=None),
        warnings=tuple(dict.fromkeys(text for one in chains for text in one.chain.warnings)),
        notes=tuple(notes),
    )
    return Source(measured, gvars=gvars)


def _copied_half(
    channel: Channel, mean: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int] | None:
    """Find independent mirror pairs with equal errors and means, as unfolding leaves them.

    The means may differ by one sign, which is returned too.
    """
    last, variance = channel.span.stop - 1, np.diag(cov)
    same = partial(np.isclose, rtol=SAME_NUMBER, atol=0)
    images = same(abs(mean[channel.start : last]), abs(mean[last]))
    for image in channel.start + np.flatnonzero(images):
        first = np.arange(image, (image + last + 1) // 2)
        second, sign = image + last - first, int(np.sign(mean[image] * mean[last]))
        equal = same(mean[second], sign * mean[first]) & same(variance[second], variance[first])
        independent = (variance[first] > 0) & (cov[first, second] == 0)
        if len(first) >= FEWEST_PAIRS and (equal & independent).all() and np.ptp(mean[first]):
            return first, second, sign
    return None


def _require_same_bins(chain: Chain, options: Options) -> None:
    """All results of an ensemble share its bins, or their differences would not cancel."""
    for name, used in (("binsize", chain.binsize or 1), ("resampled", chain.resampled)):
        # The bins of a long chain without autocorrelation are as good as none.
        also = 1 if chain.window == 1 and not chain.given_binsize else None
        if getattr(options, name) not in (None, used, also):
            raise ODEError(
                f"{name}={getattr(options, name)!r} comes too late, since the ensemble was made "
                f"with {name}={used!r}: give it to Ensemble or to_gvars, with the samples"
            )


def _require_no_samples(options: Options, kind: str, points: int) -> None:
    if options.resampled:
        raise ODEError(f"resampled needs rows of events, but the data is {kind}: leave it out")
    if options.binsize not in (None, 1):
        raise ODEError(f"binsize needs configurations, but the data is {kind}: leave it out")
    require_dense(points)


def _check_compatible(series: list[Series]) -> None:
    for first, other in pairwise(series):
        if other.kind != first.kind:
            raise ODEError(
                f"{describe(first.channel.path)} and {describe(other.channel.path)} are "
                f"{first.kind} and {other.kind}: give all in one form, so that their correlations "
                "are known"
            )
    if sum(one.values.size for one in series) > MAX_VALUES:
        raise ODEError(f"the data has more than the limit of {MAX_VALUES} values: bin it first")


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
