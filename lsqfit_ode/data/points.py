"""The data folded, averaged and windowed: the points that a fit sees."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..ode.axis import Axis, mirrors_onto_grid
from ..ode.linalg import solve_gram
from ..ode.model import can_factorise
from ..ode.tolerances import TIME_TOLERANCE, TINY
from ..options import Options, Path
from .layout import MatrixLayout
from .measurements import Channel, Measurements, describe
from .transposes import Transposes, asymmetry_warning, compared_slices

FIXED_DEPTH = 2.0**24
"""Added to the depth of a member whose tmin the user has set, so that no window cuts it."""

ENVELOPE_AT_ENDS = 1e-3
"""An end has one neighbour only, and no state falls below this share of it in one step."""

ERROR_FLOOR = 1e-3
"""Of the least relative error. A point without an error then all but binds the fit."""

LEAST_RELATIVE_ERROR = 1e-13
"""Rounding in the model would show in χ² below it."""

REDUNDANT = 1e-3
"""In errors: a member that others predict this closely differs from them only by rounding."""

_TICKS_IN_A_STEP = 1024
"""Times are rounded to ticks, so that a slice and its mirror image compare as equal."""


@dataclass(frozen=True)
class Symmetry:
    periods: tuple[float, ...]
    """Of each input channel, as in `Axis`."""
    two_sided: bool = False


@dataclass(frozen=True)
class Grouping:
    """Which input channels are fitted as one: an element of a matrix with its transpose."""

    paths: tuple[Path, ...]
    channel_of: tuple[int, ...]
    shares: tuple[float, ...]
    """The weight of each input channel in its average."""
    srcs: tuple[Any, ...] | None = None
    pairs: np.ndarray | None = None
    """Source and sink of each fitted channel, if overlaps can follow from them."""
    warnings: tuple[str, ...] = ()
    combinations: dict[int, list[float]] = field(default_factory=dict)
    """Input channels that are not fitted, with their factors on the fitted channels."""


@dataclass(frozen=True)
class Points:
    """Ordered from far to near the source, so that every window is a leading part."""

    axis: Axis
    grouping: Grouping
    index: np.ndarray
    weight: np.ndarray
    """Point × slot: a point is the sum of `weight` × the input entries at `index`."""
    depth: np.ndarray
    """The largest automatic tmin that keeps the point."""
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
        """From ... × input entry to ... × point."""
        return _fold(values, self.index, self.weight)

    @cached_property
    def sdev(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @cached_property
    def envelope(self) -> np.ndarray:
        """The size of the signal, which does not dip where it changes sign.

        It is the larger of |C(t)| and √|C(t - 1) C(t + 1)|, which are equal for one exponential.
        """
        size = np.abs(self.mean)
        envelope = size.copy()
        for member in self.axis.members:
            sizes = size[member]
            if len(sizes) > 2:
                between = np.sqrt(sizes[:-2]) * np.sqrt(sizes[2:])
                first, last = ENVELOPE_AT_ENDS * sizes[[1, -2]]
                sizes = np.maximum(sizes, np.concatenate([[first], between, [last]]))
            envelope[member] = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
        return envelope

    @cached_property
    def floored_cov(self) -> np.ndarray:
        return self.cov + np.diag(np.where(self.sdev > 0, 0, self.error_floor**2))

    @cached_property
    def error_floor(self) -> np.ndarray:
        """An error for points without one, far below that of the others."""
        if self.sdev.all():
            return self.sdev
        relative = (self.sdev / self.envelope)[self.sdev > 0]
        if not len(relative):
            return self.envelope.copy()
        return self.envelope * max(ERROR_FLOOR * relative.min(), LEAST_RELATIVE_ERROR)


def group_channels(
    data: Measurements, layout: MatrixLayout | None, options: Options | None = None
) -> Grouping:
    """Join each element of a matrix with its transpose, if they agree in the options' window."""
    paths = tuple(channel.path for channel in data.channels)
    separate = Grouping(paths, tuple(range(len(paths))), (1.0,) * len(paths))
    if layout is None:
        return _without_redundant_members(data) or separate
    if any(path[1:] == ("imag",) for path in paths):
        return separate
    elements = [tuple(sorted(layout.positions[path[0]])) for path in paths]
    distinct = list(dict.fromkeys(elements))
    shares, warnings = [1.0] * len(paths), []
    for element in distinct:
        twins = [i for i, other in enumerate(elements) if other == element]
        if len(twins) == 2:
            first, second = (data.channels[i] for i in twins)
            transposes = _transposes(data, first, second, options or Options())
            if transposes is not None and transposes.disagree(data.rounding):
                warnings.append(asymmetry_warning(describe(first.path)))
            if warnings and transposes is not None and transposes.far_apart():
                message = (
                    f"the amplitudes do not factorise: {describe(first.path)} differs from its "
                    "transpose, so the members were fitted with shared masses only; check their "
                    "normalisation and sign"
                )
                return replace(separate, warnings=(message,))
            # All slices set the shares, so that a window that is passed back gives the same.
            everywhere = _transposes(data, first, second, Options())
            share = 0.5 if everywhere is None else float(everywhere.share_of_first())
            shares[twins[0]], shares[twins[1]] = share, 1 - share
    pairs = np.array(distinct)
    channel_of = tuple(map(distinct.index, elements))
    grouping = Grouping(paths, channel_of, tuple(shares), warnings=tuple(warnings[:1]))
    # The slopes of double poles are no products of overlaps.
    if can_factorise(pairs) and not (options and options.double_poles):
        return replace(grouping, srcs=layout.srcs, pairs=pairs)
    return grouping


def _without_redundant_members(data: Measurements) -> Grouping | None:
    """None unless a member is a copy, a multiple or a sum of earlier ones.

    Such a member adds no information, but χ² and the priors would count it as if it did. Its
    factors x are those of a linear regression, which minimises Σ_t Var(C - Σ_j x_j C_j) / σ(t)².
    """
    channels = data.channels
    if len(channels) < 2 or data.exact or len({c.times.tobytes() for c in channels}) > 1:
        return None
    entries = data.entries(channels).reshape(len(channels), -1)
    entries = entries[:, data.sdev[entries].all(axis=0)]
    unit = np.exp(np.log(data.sdev[entries]).mean(axis=0))
    gram = (data.cov[entries[:, None], entries] / unit**2).sum(axis=-1)
    mean = data.mean[entries] / unit
    fitted, found = [0], {}
    for i in range(1, len(channels)):
        factors = solve_gram(gram[np.ix_(fitted, fitted)], gram[fitted, i, None])[:, 0]
        misfit = mean[i] - factors @ mean[fitted]
        if gram[i, i] - factors @ gram[fitted, i] + misfit @ misfit < REDUNDANT**2 * gram[i, i]:
            found[i] = factors
        else:
            fitted.append(i)
    if not found:
        return None
    combinations = {i: np.pad(x, (0, len(fitted) - len(x))).tolist() for i, x in found.items()}
    sizes = np.sqrt(np.diag(gram))[fitted]
    channel_of = tuple(
        int(np.argmax(np.abs(combinations[i]) * sizes)) if i in found else fitted.index(i)
        for i in range(len(channels))
    )
    message = (
        f"{describe(channels[min(found)].path)} is a copy, a multiple or a sum of other members, "
        "so it was left out of the fit and its amplitudes follow from theirs: check the files"
    )
    paths = tuple(channel.path for channel in channels)
    # The imaginary part of a correlator with a constant phase is no fault of the files.
    warnings = () if all(paths[i][-1] == "imag" for i in found) else (message,)
    return Grouping(paths, channel_of, (1.0,) * len(paths), None, None, warnings, combinations)


def precision_ranks(data: Measurements, grouping: Grouping) -> np.ndarray:
    """The place of each fitted channel when the most precise comes first.

    Choices that depend on an order of the channels take this one, which is the same however the
    user has ordered and normalised them.
    """
    precision = np.zeros(max(grouping.channel_of) + 1)
    for channel, fitted in zip(data.channels, grouping.channel_of):
        size, sdev = np.abs(data.mean[channel.span]), data.sdev[channel.span]
        precision[fitted] = max(precision[fitted], np.mean(size / (size + sdev + TINY)))
    return np.argsort(np.argsort(-precision, kind="stable"))


def _transposes(
    data: Measurements, first: Channel, second: Channel, options: Options
) -> Transposes | None:
    """The two are compared in the window. They may share no times."""
    times, a, b = np.intersect1d(first.times, second.times, return_indices=True)
    if not len(times):
        return None

    def limits(name: str) -> list[float]:
        given = (options.for_member(name, channel.path) for channel in (first, second))
        return [limit for limit in given if limit is not None]

    tmin, tmax = max(limits("tmin"), default=None), min(limits("tmax"), default=None)
    compared = compared_slices(times, data.step, tmin, tmax)
    a, b = a[compared] + first.start, b[compared] + second.start
    return Transposes(
        difference=data.mean[a] - data.mean[b],
        size=np.abs(data.mean[a]) + np.abs(data.mean[b]),
        first_variance=data.cov[a, a],
        second_variance=data.cov[b, b],
        covariance=data.cov[a, b],
    )


def fold_points(
    data: Measurements, grouping: Grouping, symmetry: Symmetry, options: Options
) -> Points:
    """All points within the limits that the user has set."""
    entries, times, weights, depths, channels = [], [], [], [], []
    period = np.zeros(max(grouping.channel_of) + 1)
    for i, channel in enumerate(data.channels):
        if i in grouping.combinations:
            continue
        period[grouping.channel_of[i]] = symmetry.periods[i]
        kept, time, sign, depth = _window(channel, symmetry.periods[i], symmetry, options)
        entries.append(channel.start + np.flatnonzero(kept))
        times.append(time[kept])
        weights.append(sign[kept] * grouping.shares[i])
        depths.append(depth[kept])
        channels.append(np.full(kept.sum(), grouping.channel_of[i]))
    entry, time, weight, depth, member = map(
        np.concatenate, (entries, times, weights, depths, channels)
    )
    tick = np.rint(time / data.step * _TICKS_IN_A_STEP).astype(np.int64)
    order = np.lexsort((precision_ranks(data, grouping)[member], -tick, -depth))
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(member[order]) != 0) | (np.diff(tick[order]) != 0)
    point = np.cumsum(first) - 1
    slot = np.arange(len(order)) - np.flatnonzero(first)[point]
    index = np.zeros((first.sum(), slot.max() + 1), int)
    matrix = np.zeros(index.shape)
    index[point, slot], matrix[point, slot] = entry[order], weight[order]
    matrix /= np.abs(matrix).sum(axis=1, keepdims=True)
    leaders = order[first]
    may_oscillate = options.oscillating is None or bool(options.oscillating)
    axis = Axis(
        member[leaders],
        time[leaders],
        period,
        data.step,
        symmetry.two_sided,
        may_oscillate,
        _multiplicities(grouping, options),
    )
    cov = _fold(_fold(data.cov, index, matrix).T, index, matrix)
    mean = _fold(data.mean, index, matrix)
    return Points(axis, grouping, index, matrix, depth[leaders], mean, (cov + cov.T) / 2)


def _multiplicities(grouping: Grouping, options: Options) -> tuple[int, ...] | None:
    """Of each fitted channel; None without double poles."""
    if not options.double_poles:
        return None
    by_channel = [1] * (max(grouping.channel_of) + 1)
    for path, channel in zip(grouping.paths, grouping.channel_of):
        if options.for_member("multiplicity", path) == 2:
            by_channel[channel] = 2
    return tuple(by_channel)


def _window(
    channel: Channel, period: float, symmetry: Symmetry, options: Options
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each entry: whether it is kept, its time and sign after folding, and its depth."""
    tmin, tmax = (options.for_member(name, channel.path) for name in ("tmin", "tmax"))
    times, length = channel.times, abs(period)
    step = times[1] - times[0]
    slack = TIME_TOLERANCE * step
    mirror = length - times

    def within(t: np.ndarray) -> np.ndarray:
        low, high = (-np.inf if tmin is None else tmin), (np.inf if tmax is None else tmax)
        return (t >= low - slack) & (t <= high + slack)

    kept, time, sign = within(times), times, np.ones(len(times))
    nearest = np.minimum(times, mirror) if period else times
    if period and not symmetry.two_sided:
        if tmin is not None and tmin > length / 2 + slack:
            if tmax is None:
                raise ODEError(
                    f"the window from tmin={tmin} to T - tmin = {length - tmin:g} is empty: with "
                    f"tp={period:g}, choose tmin below {length / 2:g}, or give tmax too"
                )
            kept = within(length - nearest) & kept.any()
        else:
            kept = within(nearest)
        # A sinh vanishes at T/2 whatever its parameters.
        kept &= (period > 0) | (np.abs(times - mirror) > slack)
        if mirrors_onto_grid(times[0], step, period):
            time, sign = nearest, np.where(times > mirror + slack, np.sign(period), 1.0)
    elif period and tmax is not None:
        # A window that is cut alike at both ends orders its points as an automatic one does.
        nearest = nearest if tmin is not None and tmin + tmax == length else times
    elif period and tmin is not None:
        kept &= mirror >= tmin - slack
    if not kept.any():
        raise ODEError(
            f"the window tmin={tmin}, tmax={tmax} is empty: {describe(channel.path)} has "
            f"t = {times[0]:g}…{times[-1]:g}, so choose tmin ≤ tmax within that range"
        )
    depth = np.round(nearest / step, 6)
    return kept, time, sign, depth if tmin is None else depth + FIXED_DEPTH


def _fold(values: np.ndarray, index: np.ndarray, weight: np.ndarray) -> np.ndarray:
    folded = values[..., index[:, 0]] * weight[:, 0]
    for slot in range(1, index.shape[1]):
        folded += values[..., index[:, slot]] * weight[:, slot]
    return folded


def window_limits(points: Points, options: Options) -> tuple[list[float], list[float]]:
    """tmin and tmax of each input channel: the user's, or else the chosen ones."""
    limits: tuple[list[float], list[float]] = [], []
    for path, channel in zip(points.grouping.paths, points.grouping.channel_of):
        times = points.axis.time[points.axis.members[channel]]
        for values, name, chosen in zip(limits, ("tmin", "tmax"), (times[0], times[-1])):
            given = options.for_member(name, path)
            values.append(float(chosen if given is None else given))
    return limits
