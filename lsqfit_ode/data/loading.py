"""From any accepted input to a `Source`, with the checks on the way."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError
from ..limits import MAX_VALUES
from ..ode.linalg import all_finite
from ..options import Options, Path, leaves_of, member_at
from .axes import arranged
from .axis_guess import depth_of
from .chain import FEWEST_SAMPLES, SAME_IN_EVERY_SAMPLE, Chain, padding_weight
from .configurations import samplings_of
from .correlator import (
    Series,
    elements_of,
    is_whole_matrix,
    read_series,
    rounding_of,
    split_times,
    with_times,
)
from .inputs import Inputs, as_gvars, dependence_of, slopes_by
from .measurements import (
    ROUNDING,
    Channel,
    Measurements,
    describe,
    in_a_row,
    is_off_diagonal,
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
    """`load` needs this much of an `Ensemble`, to take its samples without making GVars of them."""

    _samples: Any
    _inputs: Inputs
    _by_index: bool = False
    """It is a matrix that came without keys."""


def load(data: Any, options: Options, large: bool = False, uneven: Collection[Any] = ()) -> Source:
    """Check any accepted input, and bring it into the internal form.

    With `large`, samples with many points may keep their covariance as a factor. The keys that are
    `uneven` may have any rising times, as three-point functions do.
    """
    if isinstance(data, dict) and len(data) == 1:
        (only,) = data.values()
        data = only if isinstance(only, SampledMapping) else data
    inputs = None
    by_index = False
    if isinstance(data, SampledMapping) and options.tsrc is None and options.axes is None:
        data, inputs, by_index = data._samples, data._inputs, data._by_index
    else:
        data, options = in_standard_form(data, options)
    members, is_array = correlators_of(data)
    options.check_keys([path[0] for path in members if path] or ["real", "imag"])
    series = series_of(members, options, uneven)
    source = _attached_source(members, series, options)
    if source is None:
        source = source_of(series, options, inputs)
        source.by_index = by_index or is_array
    if not large:
        source.measurements = source.measurements.dense()
    _check_magnitudes(source.measurements)
    return source


def in_standard_form(data: Any, options: Options) -> tuple[Any, Options]:
    """Take the labels off, order the axes, and shift to t = 0. Return the options left too."""
    times, inner = split_times(data)
    has_keys = isinstance(inner, Mapping)
    members = inner if has_keys else {None: inner}
    arrays = [split_times(member)[1] for member in members.values()]
    if options.tsrc is not None or any(hasattr(array, "to_numpy") for array in arrays):
        members, options = rearranged(members, times, options)
        times = None  # Each member now has its own.
    elif options.axes is None and all(depth_of(array) <= 2 for array in arrays):
        return data, options
    members = arranged(members, times, options)
    inner = members if has_keys else members.get(None, members)
    return with_times(times, inner), replace(options, axes=None)


def series_of(
    members: Mapping[Path, Any], options: Options, uneven: Collection[Any] = ()
) -> list[Series]:
    """Return the real parts of each correlator, with the times that our own GVars came with."""
    series: list[Series] = []
    stepped = []
    for path, member in members.items():
        tdata = options.for_member("tdata", path)
        even = not (path and path[0] in uneven)
        known = member.channel if isinstance(member, TimedCorrelator) and tdata is None else None
        times = known.padded_times if known else tdata
        series += read_series(member, path, times, not is_off_diagonal(path, members), even)
        last = series[-1]
        if known:
            last.channel = replace(
                last.channel,
                extent=known.extent,
                ends_in_zero=known.ends_in_zero,
                warnings=known.warnings,
            )
        if even:
            stepped.append(last.channel)
    for first, other in pairwise(stepped):
        if not np.isclose(first.step, other.step):
            raise ODEError(
                f"{describe(first.path)} and {describe(other.path)} have different time steps: "
                "thin them to a common step"
            )
    return series


def correlators_of(data: Any) -> tuple[dict[Path, Any], bool]:
    """Return each correlator by its path, and whether they are a matrix that came without keys."""
    times, inner = split_times(data)
    if is_array := is_whole_matrix(inner):
        inner = elements_of(inner)
    if not isinstance(inner, Mapping):
        return {(): data}, False
    if not inner:
        raise ODEError("the mapping of correlators is empty: give at least one")
    members: dict[Path, Any] = {}
    for key, member in inner.items():
        own_times = member_at(times, (key,))
        if len(inner) == 1 and _is_matrix(split_times(member)[1]):
            return correlators_of(with_times(own_times, member))
        if own_times is not None and split_times((own_times, member))[0] is None:
            raise ODEError(f"the times of {key!r} are no sequence: give one time for each slice")
        if is_whole_matrix(member):
            raise ODEError(
                f"{key!r} is a matrix among other correlators: analyse it alone, as data[{key!r}]"
            )
        if isinstance(member, Mapping) and not (member and set(member) <= {"real", "imag"}):
            raise ODEError(f"{key!r} is itself a mapping: pass the correlators in one flat mapping")
        members |= {path: with_times(own_times, part) for path, part in leaves_of(member, (key,))}
    return members, is_array


def _is_matrix(value: Any) -> bool:
    if isinstance(value, Mapping) and value:
        return all(isinstance(key, tuple) for key in value)
    return is_whole_matrix(value)


def _attached_source(
    members: dict[Path, Any], series: list[Series], options: Options
) -> Source | None:
    """Return the source that all members came with, since it holds more than their GVars do."""
    given = [split_times(member)[1] for member in members.values()]
    sources = [g.source if isinstance(g, TimedCorrelator) else None for g in given]
    shared, *others = set(sources)
    if others or (shared and not _agrees(shared.measurements, options)):
        shared = None
    channels = []
    for (path, member), gvars, source, one in zip(members.items(), given, sources, series):
        if source:
            retimed = member is not gvars or options.for_member("tdata", path) is not None
            times = (one if retimed else gvars).channel.times
            # Filtered data taken for plain data would give wrong amplitudes without a word.
            if source.restore and not (shared and np.array_equal(times, gvars.channel.times)):
                raise ODEError(
                    f"{describe(path)} is filtered, and its amplitudes can be restored only as it "
                    "is: give tdata, binsize, nconf and resampled to filter_states, and filter the "
                    "members of a joint fit in one call"
                )
            channels.append(replace(gvars.channel, path=path, times=times))
    return shared and shared.subset(channels)


def _agrees(measured: Measurements, options: Options) -> bool:
    """Return whether the options ask for no other samples than were measured."""
    return (
        options.binsize in (None, measured.binsize)
        and options.resampled in (None, measured.resampled)
        and options.nconf in (None, measured.count)
    )


def source_of(series: list[Series], options: Options, inputs: Inputs | None = None) -> Source:
    """`inputs` are those of the ensemble that the series are taken from, if any."""
    if inputs and len({one.kind for one in series}) > 1:
        for one in series:
            if one.kind == "samples":
                one.kind = "GVars"
                one.given = inputs.means_of(one.rows)
    _check_compatible(series)
    channels = in_a_row([one.channel for one in series])
    kind = series[0].kind
    is_numbers = kind in ("samples", "exact numbers")
    values = {one.channel.path: one.rows if is_numbers else one.given for one in series}
    warnings = [text for channel in channels for text in channel.warnings][:1]
    notes = [text for channel in channels for text in channel.notes][:1]
    if kind == "exact numbers" and inputs:
        raise ODEError(
            f"{describe(channels[0].path)} is one number for each sample of its Ensemble: analyse "
            "a member that has time slices"
        )
    if kind == "pyerrors Obs":
        values, samplings = converted(values, options, {})
        warnings += [text for sampling in samplings for text in sampling.warnings]
        options = replace(options, binsize=None)
    elif kind == "samples" and not inputs:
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
    entries = np.ascontiguousarray(np.hstack(list(values.values())))
    if is_numbers:
        source = Source(_from_numbers(series, channels, entries, options, inputs), inputs)
    else:
        source = from_gvars(channels, entries, options)
    measured = source.measurements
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
    """`rows` are the doubles of all series side by side, padded to the whole chain."""
    given = [one.given for one in series]
    rounding = max(map(rounding_of, given))
    if abs(rows).max() > LARGEST:
        raise ODEError(f"the data exceeds {LARGEST:g}, where variances overflow: rescale it")
    if inputs:
        chain = inputs.chain
        _require_same_bins(chain, options)
        measured = _from_samples(channels, rows.mean(axis=0), chain.binned(rows), chain, rows)
    else:
        _require_no_samples(options, "exact numbers", rows.size)
        measured = Measurements(channels, rows[0], np.zeros((rows.size, rows.size)))
    # Rows that were padded or dropped have lost their further digits.
    keeps_digits = (
        not all(np.can_cast(numbers.dtype, float) for numbers in given)
        and not (measured.chain and measured.chain.within)
        and all(np.array_equal(one.rows, rows[:, c.span]) for one, c in zip(series, channels))
    )
    precise = np.hstack(given, dtype=object) if keeps_digits else None
    return replace(measured, precise=precise, rounding=rounding)


def _from_samples(
    channels: tuple[Channel, ...],
    mean: np.ndarray,
    rows: np.ndarray,
    chain: Chain,
    unbinned: np.ndarray,
) -> Measurements:
    """`rows` are sample × entry. Those that only pad the data to its ensemble are left out."""
    deviations = np.ascontiguousarray(rows.T) - mean[:, None]
    largest = abs(deviations).max(axis=1, keepdims=True)
    deviations[largest[:, 0] <= SAME_IN_EVERY_SAMPLE * abs(mean)] = 0
    factor = chain.fluctuations(deviations)
    moved = abs(deviations) > ROUNDING * largest
    places = np.flatnonzero(moved.any(axis=0))
    if FEWEST_SAMPLES <= len(places) < chain.count and not chain.resampled:
        unbinned = rows = mean + deviations.T[places] / padding_weight(len(places), chain.count)
        chain = chain.restricted(places)
    screened = []
    share = 1.0
    for channel in channels:
        slices = None if chain.resampled else rectified_from(unbinned[:, channel.span])
        screened.append(
            replace(channel, rectified=tuple(channel.times[slices]) if slices else None)
        )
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
    ours, foreign = dependence_of(gvars)
    chains = [inputs for inputs in ours if inputs.origin.chain]
    mixed = len(ours) > 1 or len(foreign) > 0
    with np.errstate(all="ignore"):
        sampled = [one for one in chains if not mixed or rank_of(one.slopes(gvars)) > MOST_FACTORS]
        for main in sampled[:1]:
            chain = main.chain
            others = [one.indices for one in ours if one is not main]
            factors = rank_of(slopes_by(gvars, np.sort(np.concatenate([foreign, *others]))))
            if options.nconf in (None, chain.independent_count) and factors <= MOST_FACTORS:
                _require_same_bins(chain, options)
                mean = gv.mean(gvars)
                rows = np.ascontiguousarray(mean + chain.deviations(main.slopes(gvars)).T)
                measured = _from_samples(channels, mean, rows, chain, rows)
                return Source(replace(measured, partial_cov=mixed), main, gvars)
        _require_no_samples(options, "GVars", len(gvars))
        cov = gv.evalcov(gvars)
        notes = []
    if not all_finite(cov):
        raise ODEError("the data has a NaN or infinite error: mend that entry, or rescale it")
    copies = sum(_link_copied_half(gvars[c.span], cov[c.span, c.span]) for c in channels)
    if copies:
        notes.append("the second half of the data copies the first, and is counted once")
    if 0 < np.count_nonzero(cov) == np.count_nonzero(np.diag(cov)):
        notes.append(
            "the GVars are uncorrelated: if they come from the same configurations, these errors "
            "are too small, so pass the samples"
        )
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


def _link_copied_half(gvars: np.ndarray, cov: np.ndarray) -> bool:
    """Find independent mirror pairs with equal errors and means, as unfolding leaves them.

    The means may differ by one sign. The later GVar of each pair is replaced by the earlier one.
    Return whether there were such pairs.
    """
    mean = gv.mean(gvars)
    variance = np.diag(cov)
    last = len(gvars) - 1
    same = partial(np.isclose, rtol=SAME_NUMBER, atol=0)
    for image in np.flatnonzero(same(abs(mean[:last]), abs(mean[last]))):
        first = np.arange(image, (image + last + 1) // 2)
        second = image + last - first
        sign = np.sign(mean[image] * mean[last])
        equal = same(mean[second], sign * mean[first]) & same(variance[second], variance[first])
        independent = (variance[first] > 0) & (cov[first, second] == 0)
        if len(first) >= FEWEST_PAIRS and (equal & independent).all() and np.ptp(mean[first]):
            gvars[second] = gvars[first] * sign
            return True
    return False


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
    if sum(one.given.size for one in series) > MAX_VALUES:
        raise ODEError(f"the data has more than the limit of {MAX_VALUES} values: bin it first")


def _check_magnitudes(measurements: Measurements) -> None:
    for channel in measurements.channels:
        name = describe(channel.path)
        largest = abs(measurements.mean[channel.span]).max()
        if largest == 0:
            if channel.complex_part and isinstance(channel.path[0], tuple):
                continue  # Factors of i make elements of a matrix purely imaginary.
            other = channel.complex_part and measurements.mean.any()
            fix = "pass the other part alone" if other else "check that the right data was loaded"
            raise ODEError(f"{name} is zero at every time: {fix}")
        if not 1 / LARGEST < largest <= LARGEST:
            raise ODEError(
                f"{name} is of size {largest:.0e}, where variances leave the range of doubles: "
                "rescale it"
            )
        if not all_finite(measurements.sdev[channel.span]):
            raise ODEError(f"{name} has a NaN or infinite error: mend or remove that entry")
