"""The windows in which fits are tried: where they start, and where noise ends them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.measurements import Measurements, describe, nest
from ..data.points import FIXED_DEPTH, Points, Symmetry, fold_points, group_channels
from ..data.weighting import Setup
from ..ode.axis import NORMAL
from ..options import Options
from .candidates import best_of
from .score import RULES
from .search import search

SCANNED_WINDOWS = 20
"""A scan tries so many values of tmin."""

ROUGH_WINDOWS = 3
"""So many suffice to compare symmetries."""

MOST_WORK = 4e5
"""Windows × points × channels stays below this, so that large joint fits take only seconds."""

SMALLEST_VALUE = 1e-135
"""The variance of a smaller value leaves the range of doubles."""

FEWEST_SLICES = 4
"""The narrowest window has two slices for a state, and two to check it."""

SIGNAL = 3.5
"""A point above so many errors stands out from the noise. The window ends soon after the last."""

GROUND_SHARE = 0.7
"""Where the samples begin to reach zero, a ground state makes up over 0.9 of the mean, and a floor
of noise less than 0.5."""

ORDINARY_RATIO = 0.2
"""A floor has a few per cent of the next amplitude at the source, and a ground state more than
this. That decides where the samples reach zero before the excited states have died out."""


def window_sizes(points: Points, order: int | None, most: int | None = None) -> list[int]:
    """Return the windows, widest first: every tmin near the source, and fewer further out."""
    depths = np.unique(points.depth[points.depth < FIXED_DEPTH / 2])
    # The slice at the source holds contact terms, and goes if more than a plateau remains.
    if len(depths) - 1 > RULES.plateau_slices and depths[0] == 0:
        depths = depths[1:]
    if not len(depths):
        return [len(points)]
    shortest = min(points.depth[m].max() for m in points.axis.members if len(m))
    last = max(sum(depths <= shortest) - max(FEWEST_SLICES, 2 * (order or 0) + 1), 0)
    most = most or RULES.windows
    # The work in a window grows with the square of the number of channels.
    most = int(np.clip(MOST_WORK // (len(points) * points.axis.channels), min(most, 3), most))
    spread = 3 * (np.geomspace(1, 1 + last / 3, most) - 1)
    picks = np.unique(np.rint(spread).astype(int).clip(np.arange(most), last))
    return (points.depth >= depths[picks, None]).sum(axis=1).tolist()


def without_tail(points: Points, options: Options, noisy: bool = True) -> Points:
    """Choose tmax: far into the noise a point adds no information, only non-Gaussian risk.

    Without noise, the tail begins where the squares of the values leave the range of doubles.
    """
    if points.axis.two_sided:
        return points
    size = abs(points.mean)
    signal = size > SMALLEST_VALUE
    if noisy:
        signal &= size > SIGNAL * points.sdev
    kept = np.ones(len(points), bool)
    for path, channel in zip(points.grouping.paths, points.grouping.channel_of):
        member = points.axis.members[channel]
        if options.for_member("tmax", path) is None:
            seen = np.flatnonzero(signal[member]).max(initial=-1) + 1
            # The margin keeps the choice from favouring points that happen to lie high.
            margin = max(seen // 4, 3) if noisy and points.sdev[member[seen:]].any() else 0
            fewest = 2 * (options.order or 1) + FEWEST_SLICES
            poles = points.axis.multiplicity[channel] if points.axis.multiplicity else 1
            kept[member[max(seen + margin, fewest * poles) :]] = False
    return points.take(kept)


def before_rectified_noise(
    data: Measurements, symmetry: Symmetry, options: Options
) -> tuple[Options, list[str]]:
    """Set a tmax where a modulus begins to lift the mean, unless the user has set one."""
    limits: dict[Any, Any] = {}
    warnings = []
    for channel, period in zip(data.channels, symmetry.periods):
        given = limits[channel.path] = options.for_member("tmax", channel.path)
        if channel.rectified is None or (given is not None and given < channel.rectified[1]):
            continue
        onset = channel.rectified[0]
        if not _has_floor(data.subset([channel]), replace(symmetry, periods=(period,)), onset):
            continue
        onset -= data.step
        effect = f"so lower tmax to {onset:g}"
        if given is None:
            limits[channel.path], effect = onset, f"so the window ends at t = {onset:g}"
        warnings.append(
            f"the noise was made positive: the samples of {describe(channel.path)} pile up at "
            "zero, as after a modulus on each configuration, which lifts the mean and lowers "
            f"the masses, {effect}; better, keep each sample's sign"
        )
    if not warnings:
        return options, []
    return replace(options, tmax=nest(list(limits), list(limits.values()))), warnings[:1]


def _has_floor(alone: Measurements, symmetry: Symmetry, onset: float) -> bool:
    """Say whether a fit of all times needs a light term that takes over only in the noise.

    The samples of a sum of squares, such as f_P, pile up at zero too. But their mean has no bias,
    so the ground state goes on to describe it.
    """
    options = Options()
    points = fold_points(alone, group_channels(alone, None), symmetry, options)
    points = without_tail(points, options)
    best = best_of(search(Setup.of(alone, points, options, window_sizes(points, None))).candidates)
    if best is None or best.poor or NORMAL not in best.towers:
        return True
    tower = best.towers[NORMAL]
    lightest, *heavier = best.amplitudes[0, tower]
    if heavier and lightest / heavier[0] > ORDINARY_RATIO:
        return False
    signal = lightest * np.exp(-best.masses[tower[0]] * onset)
    return signal / np.interp(onset, alone.channels[0].times, alone.mean) < GROUND_SHARE
