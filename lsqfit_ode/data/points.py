"""The data folded, averaged and windowed: the points that a fit sees."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, compress, count, zip_longest
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..ode.axis import Axis, mirrors_onto_grid
from ..ode.linalg import errors_in, solve_gram
from ..ode.model import can_factorise
from ..ode.tolerances import TIME_TOLERANCE, TINY
from ..options import Options, Path
from .layout import MatrixLayout
from .measurements import Channel, Measurements, describe
from .transposes import Transposes, asymmetry_warning, compared_slices

FIXED_DEPTH = 2.0**24
"""This is added to the depth of a member whose tmin the user has set, so that no window cuts it."""

ENVELOPE_AT_ENDS = 1e-3
"""An end has one neighbour only, and no state falls below this share of it in one step."""

ERROR_FLOOR = 1e-3
"""A point without an error gets this share of the least relative error, and all but binds a fit."""

LEAST_RELATIVE_ERROR = 1e-13
"""With a smaller relative error, rounding in the model would show in χ²."""

REDUNDANT = 1e-3
"""A member that others predict to within so many errors differs from them only by rounding."""

_TICKS_IN_A_STEP = 1024
"""Times are rounded to ticks, so that a slice and its mirror image compare as equal."""

_NO_LIMITS = Options()


@dataclass(frozen=True)
class Symmetry:
    periods: tuple[float, ...]
    """Each input channel has a period, as in `Axis`."""
    two_sided: bool = False


@dataclass(frozen=True)
class Grouping:
    """Some input channels are fitted as one: an element of a matrix with its transpose."""

    paths: tuple[Path, ...]
    channel_of: tuple[int, ...]
    shares: tuple[float, ...]
    """Each input channel has this weight in its average."""
    srcs: tuple[Any, ...] | None = None
    pairs: np.ndarray | None = None
    """Each fitted channel has this source and sink, if overlaps can follow from them."""
    warnings: tuple[str, ...] = ()
    combinations: dict[int, list[float]] = field(default_factory=dict)
    """These input channels are not fitted. Each is a sum of the fitted ones, with these factors."""


@dataclass(frozen=True)
class Points:
    """The points run from far to near the source, so that every window is a leading part."""

    axis: Axis
    grouping: Grouping
    index: np.ndarray
    weight: np.ndarray
    """A point is the sum of `weight` × the input entries at `index`. Both are point × slot."""
    depth: np.ndarray
    """This is the largest automatic tmin that keeps the point."""
    mean: np.ndarray
    cov: np.ndarray

    def __len__(self) -> int:
        return len(self.axis)

    def take(self, kept: np.ndarray | slice) -> "Points":
        return Points(
            self.axis.take(kept),
            self.grouping,
            self.index[kept],
            self.weight[kept],
            self.depth[kept],
            self.mean[kept],
            self.cov[kept][:, kept],
        )

    def fold(self, values: np.ndarray) -> np.ndarray:
        """Turn ... × input entry into ... × point."""
        return _fold(values, self.index, self.weight)

    @cached_property
    def sdev(self) -> np.ndarray:
        return errors_in(self.cov)

    @cached_property
    def envelope(self) -> np.ndarray:
        """This size of the signal does not dip where it changes sign.

        It is the larger of |C(t)| and √|C(t - 1) C(t + 1)|, which are equal for one exponential.
        """
        envelope = abs(self.mean)
        for member in self.axis.members:
            sizes = envelope[member]
            if len(sizes) > 2:
                roots = np.sqrt(np.pad(sizes, 1, "reflect"))
                between = roots[:-2] * roots[2:]
                between[[0, -1]] *= ENVELOPE_AT_ENDS
                sizes = np.maximum(sizes, between)
            envelope[member] = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
        return envelope

    @cached_property
    def floored_cov(self) -> np.ndarray:
        return self.cov + np.diag(np.where(self.sdev > 0, 0, self.error_floor**2))

    @cached_property
    def error_floor(self) -> np.ndarray:
        """Points without an error get this one, which is far below that of the others."""
        if self.sdev.all():
            return self.sdev
        relative = (self.sdev / self.envelope)[self.sdev > 0]
        if not len(relative):
            return self.envelope
        return self.envelope * max(ERROR_FLOOR * relative.min(), LEAST_RELATIVE_ERROR)


def group_channels(
    data: Measurements, layout: MatrixLayout | None, options: Options = _NO_LIMITS
) -> Grouping:
    """Join each element of a matrix with its transpose, if they agree in the options' window."""
    paths = tuple(channel.path for channel in data.channels)
    shares = [1.0] * len(paths)
    separate = Grouping(paths, tuple(range(len(paths))), tuple(shares))
    if layout is None:
        return _without_redundant_members(data, separate)
    if any(channel.is_imaginary for channel in data.channels):
        return separate
    elements = [tuple(sorted(layout.positions[path[0]])) for path in paths]
    warnings = []
    for (i, first), (j, second) in combinations(enumerate(data.channels), 2):
        if elements[i] != elements[j] or set(first.times).isdisjoint(second.times):
            continue
        transposes = _transposes(data, first, second, options)
        if transposes.disagree(data.rounding):
            warnings.append(asymmetry_warning(describe(first.path)))
        if warnings and transposes.far_apart():
            message = (
                f"the amplitudes do not factorise: {describe(first.path)} differs from its "
                "transpose, so the members were fitted with shared masses only; check their "
                "normalisation and sign"
            )
            return replace(separate, warnings=(message,))
        # All slices set the shares, so that a window that is passed back gives the same.
        shares[i] = float(_transposes(data, first, second, _NO_LIMITS).share_of_first())
        shares[j] = 1 - shares[i]
    distinct = list(dict.fromkeys(elements))
    channel_of = tuple(map(distinct.index, elements))
    grouping = Grouping(paths, channel_of, tuple(shares), warnings=tuple(warnings[:1]))
    pairs = np.array(distinct)
    # The slopes of double poles are no products of overlaps.
    if can_factorise(pairs) and not options.double_poles:
        return replace(grouping, srcs=layout.srcs, pairs=pairs)
    return grouping


def _transposes(
    data: Measurements, first: Channel, second: Channel, options: Options
) -> Transposes:
    """Compare the two at the times that lie in the windows of both."""

    def limit(name: str, strictest: Any) -> float | None:
        given = {options.for_member(name, channel.path) for channel in (first, second)}
        return strictest(given - {None}, default=None)

    times, a, b = np.intersect1d(first.times, second.times, return_indices=True)
    compared = compared_slices(times, data.step, limit("tmin", max), limit("tmax", min))
    a = first.start + a[compared]
    b = second.start + b[compared]
    return Transposes(
        difference=data.mean[a] - data.mean[b],
        size=abs(data.mean[a]) + abs(data.mean[b]),
        first_variance=data.cov[a, a],
        second_variance=data.cov[b, b],
        covariance=data.cov[a, b],
    )


def _without_redundant_members(data: Measurements, separate: Grouping) -> Grouping:
    """Leave out each member that is a copy, a multiple or a sum of earlier ones.

    Such a member adds no information, but χ² and the priors would count it as if it did. Its
    factors x are those of a linear regression, which minimises Σ_t Var(C - Σ_j x_j C_j) / σ(t)².
    """
    channels = data.channels
    if len(channels) < 2 or data.exact or len({c.times.tobytes() for c in channels}) > 1:
        return separate
    entries = data.entries(channels).reshape(len(channels), -1)
    entries = entries[:, data.sdev[entries].all(axis=0)]
    unit = np.exp(np.log(data.sdev[entries]).mean(axis=0))
    gram = (data.cov[entries[:, None], entries] / unit**2).sum(axis=-1)
    mean = data.mean[entries] / unit
    fitted = [0]
    redundant = []
    factors = np.eye(len(channels))
    for i in range(1, len(channels)):
        x = solve_gram(gram[np.ix_(fitted, fitted)], gram[fitted, i, None])[:, 0]
        misfit = mean[i] - x @ mean[fitted]
        if gram[i, i] - x @ gram[fitted, i] + misfit @ misfit < REDUNDANT**2 * gram[i, i]:
            redundant.append(i)
            factors[i, fitted] = x
        else:
            fitted.append(i)
    if not redundant:
        return separate
    message = (
        f"{describe(channels[redundant[0]].path)} is a copy, a multiple or a sum of other members, "
        "so it was left out of the fit and its amplitudes follow from theirs: check the files"
    )
    contributions = factors**2 * np.diag(gram)
    return replace(
        separate,
        channel_of=tuple(contributions[:, fitted].argmax(axis=1).tolist()),
        # The imaginary part of a correlator with a constant phase is no fault of the files.
        warnings=() if all(channels[i].path[-1] == "imag" for i in redundant) else (message,),
        combinations={i: factors[i, fitted].tolist() for i in redundant},
    )


def fold_points(
    data: Measurements, grouping: Grouping, symmetry: Symmetry, options: Options
) -> Points:
    """Return all points within the limits that the user has set.

    At equal times the most precise channel comes first. That order is the same however the user
    has ordered and normalised the channels.
    """
    period, precision = np.zeros((2, max(grouping.channel_of) + 1))
    multiplicity = [1] * len(period)
    for channel, fitted in zip(data.channels, grouping.channel_of):
        size = abs(data.mean[channel.span])
        signal_share = np.mean(size / (size + data.sdev[channel.span] + TINY))
        precision[fitted] = max(precision[fitted], signal_share)
        if options.for_member("multiplicity", channel.path) == 2:
            multiplicity[fitted] = 2
    # Entries that get the same place in the order are the slots of one point.
    slots = defaultdict(list)
    labels: dict[tuple[Any, ...], tuple[int, float, float]] = {}
    for i, (channel, fitted) in enumerate(zip(data.channels, grouping.channel_of)):
        if i in grouping.combinations:
            continue
        period[fitted] = symmetry.periods[i]
        for entry, time, sign, depth in _window(channel, symmetry.periods[i], symmetry, options):
            place = -_ticks(depth), -_ticks(time / data.step), -precision[fitted], fitted
            slots[place].append((entry, sign * grouping.shares[i]))
            labels.setdefault(place, (fitted, time, depth))
    places = sorted(slots)
    by_slot = list(zip_longest(*(slots[place] for place in places), fillvalue=(0, 0)))
    index, weight = np.transpose(by_slot)
    index = index.astype(int)
    weight /= abs(weight).sum(axis=1, keepdims=True)
    channels, times, depths = map(np.array, zip(*map(labels.get, places)))
    axis = Axis(
        channels,
        times,
        period,
        data.step,
        symmetry.two_sided,
        may_oscillate=options.oscillating in (None, True),
        multiplicity=tuple(multiplicity) if options.double_poles else None,
    )
    mean = _fold(data.mean, index, weight)
    cov = _fold(_fold(data.cov, index, weight).T, index, weight)
    return Points(axis, grouping, index, weight, depths, mean, (cov + cov.T) / 2)


def _ticks(steps: float) -> int:
    return round(float(steps) * _TICKS_IN_A_STEP)


def _window(
    channel: Channel, period: float, symmetry: Symmetry, options: Options
) -> Iterator[tuple[int, float, float, float]]:
    """Return each entry that is kept, with its time and its sign after folding, and its depth."""
    tmin, tmax = (options.for_member(name, channel.path) for name in ("tmin", "tmax"))
    times = channel.times
    step = times[1] - times[0]
    slack = TIME_TOLERANCE * step
    low = -np.inf if tmin is None else tmin - slack
    high = np.inf if tmax is None else tmax + slack
    length = abs(period)
    mirror = length - times

    def within(t: np.ndarray) -> np.ndarray:
        return (low <= t) & (t <= high)

    kept = within(times)
    folded = times
    sign = np.ones(len(times))
    nearest = np.minimum(times, mirror)
    if period and not symmetry.two_sided:
        if low <= length / 2:
            kept = within(nearest)
        elif tmax is not None:
            kept = within(length - nearest) & kept.any()
        else:
            raise ODEError(
                f"the window from tmin={tmin} to T - tmin = {length - tmin:g} is empty: with "
                f"tp={period:g}, choose tmin below {length / 2:g}, or give tmax too"
            )
        # A sinh vanishes at T/2 whatever its parameters.
        kept &= (period > 0) | (abs(times - mirror) > slack)
        if mirrors_onto_grid(times[0], step, period):
            folded = nearest
            sign[times > mirror + slack] = np.sign(period)
    elif period and tmax is None:
        kept &= mirror >= low
    elif not period or tmin is None or tmin + tmax != length:
        # Only a window that is cut alike at both ends orders its points as an automatic one does.
        nearest = times
    if not kept.any():
        raise ODEError(
            f"the window tmin={tmin}, tmax={tmax} is empty: {describe(channel.path)} has "
            f"t = {times[0]:g}…{times[-1]:g}, so choose tmin ≤ tmax within that range"
        )
    depth = np.round(nearest / step, 6) + (0 if tmin is None else FIXED_DEPTH)
    return compress(zip(count(channel.start), folded, sign, depth), kept)


def _fold(values: np.ndarray, index: np.ndarray, weight: np.ndarray) -> Any:
    return sum(values[..., entries] * weights for entries, weights in zip(index.T, weight.T))


def window_limits(points: Points, options: Options) -> tuple[list[float], list[float]]:
    """Return tmin and tmax of each input channel: the user's, or else the chosen ones."""
    limits: tuple[list[float], list[float]] = [], []
    for path, channel in zip(points.grouping.paths, points.grouping.channel_of):
        times = points.axis.time[points.axis.members[channel]]
        for values, name, chosen in zip(limits, ("tmin", "tmax"), (times[0], times[-1])):
            given = options.for_member(name, path)
            values.append(float(chosen if given is None else given))
    return limits
