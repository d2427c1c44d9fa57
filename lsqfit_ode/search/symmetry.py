"""The time symmetry: read off mirror pairs where there are any, and else decided by the score."""

from dataclasses import replace
from itertools import product

import numpy as np

from ..data.measurements import Channel, Measurements, describe
from ..data.points import Symmetry, fold_points, group_channels
from ..data.weighting import Setup
from ..exceptions import ROOT_CAUSE, ODEError, WarningText
from ..ode.axis import mirrors_onto_grid
from ..ode.tolerances import TIME_TOLERANCE, TINY
from ..options import Options
from .candidates import Candidate
from .constrained import try_simpler_models
from .ranking import FitsTried
from .score import RULES, score
from .search import solve_orders
from .windows import FEWEST_SLICES, ROUGH_WINDOWS, window_sizes, without_tail

MEAN_PULL_SQUARED = 12.0
"""Mirror pairs with a larger mean squared pull rule a period out. The limit is generous, because
neighbouring pairs fluctuate together."""

LARGEST_PULL_SQUARED = 30.0
"""So does a single pair with a larger squared pull."""

VANISHES = 4.0
"""A value or a rise below so many errors may be zero."""

UNMISTAKABLE = 10.0
"""No pair of mirror slices could hide a fall of so many errors from the middle of the data."""

SIX_DIGITS = 1e-6
"""Rounding may cause this relative change in data without errors."""


THINNED_STEPS = (2, 3, 4)
"""These time steps suggest that slices were left out. A larger one is rather a change of units."""

HIGHEST_ROUGH_ORDER = 5
"""So many roots suffice to tell which symmetry fits."""

SHORTEST_LATTICE = 3.0
"""No lattice is shorter than so many inverse masses of its lightest hadron."""


def hypotheses(data: Measurements, options: Options) -> dict[Symmetry, float]:
    """The possible symmetries with their prior probabilities, the usual ones first.

    There is only one, unless the data stops at or before the middle of the lattice.
    """
    periods: list[float | None] = []
    two_sided = options.symmetric is not None and not options.symmetric
    for channel in data.channels:
        period, lopsided = _period_of(data, channel, options)
        periods.append(period)
        two_sided |= lopsided
    if None in periods and (known := max(abs(period or 0) for period in periods)):
        periods = [
            _borrowed_period(data, channel, known) if period is None else period
            for channel, period in zip(data.channels, periods)
        ]
    if None not in periods:
        settled = tuple(period or 0.0 for period in periods)
        return {Symmetry(settled, two_sided and any(settled)): 1.0}
    choices: dict[Symmetry, float] = {}
    other_half_prior, two_sided_prior = RULES.folded_prior**2, RULES.folded_prior**3

    def add(period: float | list[float], prior: float, two_sided: bool = False) -> None:
        each = np.broadcast_to(period, len(periods)).astype(float).tolist()
        filled = tuple(new if old is None else old for old, new in zip(periods, each))
        choices.setdefault(Symmetry(filled, two_sided), prior)

    longest = max(data.channels, key=lambda channel: channel.times[-1])
    last, whole = float(longest.times[-1]), _whole_period(longest)
    before_source = min(channel.times[0] for channel in data.channels) < 0
    if before_source or not options.symmetric:
        add(0, 1.0)
    if data.step > 1 and not before_source and _rise_at_end(data, longest)[0]:
        # Thinned slices hide where the lattice ends, and may have no mirror pairs.
        lengths = [longest.extent] if longest.extent else last + np.arange(1, int(data.step) + 1)
        for length, parity in product(lengths, (1, -1)):
            if not _asymmetry(data, longest, parity * length) > 1:
                add(parity * length, 1.0)
        add(whole, two_sided_prior, True)
        return choices
    if before_source or (last < RULES.few_slices * min(data.step, 1) and not options.symmetric):
        return choices
    if longest.ends_in_zero:
        # That zero is evidence of a folded sinh already, and outweighs how rare those are.
        add(-2 * (last + data.step), 1 / np.sqrt(RULES.folded_prior))
    add([_borrowed_period(data, one, 2 * last) for one in data.channels], RULES.folded_prior)
    if np.isnan(_asymmetry(data, longest, whole)):
        # Slices that were not measured, or a late start, may or may not show the whole lattice.
        add(whole, RULES.folded_prior)
        add(-whole, other_half_prior)
    add(-2 * last, other_half_prior)
    # In thinned data the middle may lie on any slice of the lattice up to the next time.
    slices = round(data.step) if data.step in THINNED_STEPS else 1
    for beyond, parity in product(range(2 * slices, 0, -1), (1, -1)):
        add(parity * (2 * last + beyond * data.step / slices), other_half_prior)
    if not options.symmetric:
        add(whole, two_sided_prior, True)
    return dict(sorted(choices.items(), key=lambda choice: -choice[1]))


def zero_warnings(data: Measurements, symmetry: Symmetry) -> list[str]:
    """Warn where a last slice of zero has turned out to be no node of a sinh."""
    return [
        f"missing data: {describe(channel.path)} is exactly zero in every sample at t = {end:g}, "
        "which is left out; cut that slice to confirm it"
        for channel, period in zip(data.channels, symmetry.periods)
        if channel.ends_in_zero and period != -2 * (end := channel.times[-1] + data.step)
    ][:1]


def contradictions(data: Measurements, options: Options) -> list[str]:
    """Warn where the data is symmetric, but not as the user's `tp` or its times say."""
    for channel in data.channels:
        given, tmax = (options.for_member(name, channel.path) for name in ("tp", "tmax"))
        if given not in (None, "auto") and _asymmetry(data, channel, given) <= 1:
            continue
        period, times = _mirror_period(data, channel), channel.times
        # A whole lattice without its first k slices, counted from zero, mirrors with a period of
        # k slices fewer than it has. But times 0…T hold the same slice at both ends.
        first, last = np.abs(data.mean[channel.span][[0, -1]])
        counted_from_zero = times[0] == 0 and data.step == 1 and not any(channel.padding)
        is_short = 0 < abs(period) < len(times) and abs(first - last) > SIX_DIGITS * first
        if given == "auto" and counted_from_zero and is_short:
            text = (
                f"the data seems to start after t = 0: {describe(channel.path)} mirrors as if "
                f"it began at t = {len(times) - abs(period):g}, and then period and amplitudes "
                "are wrong; give its times as tdata, or else give tp"
            )
            return [WarningText(text, ROOT_CAUSE)]
        # A window in the first half may leave the mirror image out on purpose.
        on_purpose = given is None and tmax is not None and 2 * tmax < abs(period)
        if given not in ("auto", period) and abs(period) >= times[-1] and not on_purpose:
            text = (
                f"the symmetry is not that of tp={given}: {describe(channel.path)} mirrors as for "
                f"tp={period:g}, so give that or leave tp out, and check tdata"
            )
            return [WarningText(text, ROOT_CAUSE)]
    return []


def _period_of(data: Measurements, channel: Channel, options: Options) -> tuple[float | None, bool]:
    """Return the period, or None if undecided, and whether the backward signal is no mirror
    image."""
    given, times = options.for_member("tp", channel.path), channel.times
    if given is None:
        return 0.0, False
    if given != "auto":
        if times[-1] > abs(given) * (1 + TIME_TOLERANCE) or times[0] < 0:
            raise ODEError(
                f"the period tp={given} is shorter than {describe(channel.path)}, which has "
                f"t = {times[0]:g}…{times[-1]:g}: give the full time extent of the lattice, and "
                "times from 0 to T"
            )
        broken = options.symmetric is None and _asymmetry(data, channel, given) > 1
        return float(given), broken
    whole = _whole_period(channel)
    if times[0] < 0:
        return None, False
    if options.symmetric is not None and not options.symmetric:
        return whole, True
    if abs(period := _mirror_period(data, channel)) >= times[-1]:
        return period, False
    rise, steady = _rise_at_end(data, channel)
    has_pairs = not np.isnan(_asymmetry(data, channel, whole))
    if not (rise and has_pairs) or (data.step > 1 and not channel.extent):
        return None, False
    if options.symmetric:
        return min((whole, -whole), key=lambda period: _asymmetry(data, channel, period)), False
    return (whole, True) if steady else (None, False)


def _mirror_period(data: Measurements, channel: Channel) -> float:
    """Return the period about whose middle the data mirrors, or else zero."""
    times, whole = channel.times, _whole_period(channel)
    arm = max(len(times) // 16, 2)
    others = np.arange(2 * arm, 2 * (len(times) - arm) - 1) * data.step + 2 * times[0]
    searches = not channel.extent and _rise_at_end(data, channel)[0]
    for lengths in ([whole], others if searches else []):
        periods = [float(sign * length) for length in lengths for sign in (1, -1)]
        misses = {p: miss for p in periods if (miss := _asymmetry(data, channel, p)) <= 1}
        for period in sorted(misses, key=misses.__getitem__)[:1]:
            # A flat tail mirrors about any of its times. A multiple pole peaks in the middle.
            middle = int(np.searchsorted(times, abs(period) / 2))
            peaks = _exceeds(data, channel.start + middle - 1, channel.span.stop - 1, UNMISTAKABLE)
            # Noise cannot fake a symmetry that holds to the last digits.
            image = np.searchsorted(times, abs(period) - times[-1] - data.step / 2)
            end, twin, centre = np.abs(data.mean[channel.span][[-1, image, middle]])
            if peaks or abs(end - twin) < SIX_DIGITS * abs(end - centre):
                return period
            # So does the plateau that a rising ratio reaches, but that has not fallen before.
            falls = np.abs(data.mean[channel.span][: middle // 2 + 1]).max() > centre
            if falls and _rise_at_end(data, channel, max(middle - arm - 1, 0))[0]:
                return period
    return 0.0


def _whole_period(channel: Channel) -> float:
    """Return the period if the data covers the lattice: 0…T-1, 1…T, or with both ends missing."""
    if channel.extent:
        return channel.extent
    step = channel.times[1] - channel.times[0]
    first = channel.times[0] - channel.padding[0] * step
    last = channel.times[-1] + channel.padding[1] * step
    return float(last if first > step / 2 and round(last / step) % 2 == 0 else last + step)


def _borrowed_period(data: Measurements, channel: Channel, length: float) -> float:
    """Return the period of a member that does not show its own, given the lattice's."""
    if channel.times[-1] > length:
        return 0.0
    if 2 * channel.times[-1] > length + 1.5 * data.step:
        even, odd = (_asymmetry(data, channel, sign * length) for sign in (1, -1))
        return 0.0 if min(even, odd) > 1 else -length if odd < even else length
    size, sdev = np.abs(data.mean[channel.span]), data.sdev[channel.span]
    if channel.ends_in_zero and np.isclose(2 * (channel.times[-1] + data.step), length):
        return -length
    at_middle = np.isclose(2 * channel.times[-1], length)
    vanishes = size[-1] <= VANISHES * sdev[-1] + SIX_DIGITS * size[-2] < 0.5 * size[-2]
    return -length if at_middle and vanishes else length


def _asymmetry(data: Measurements, channel: Channel, period: float) -> float:
    """The result is above 1 if mirror pairs rule out this period and parity, and NaN without
    pairs."""
    times = channel.times
    total = (abs(period) - 2 * times[0]) / data.step
    first = np.arange(max(round(total) - len(times) + 1, 0), round(total) // 2 + 1)
    if not mirrors_onto_grid(times[0], data.step, period) or len(first) < 2:
        return np.nan
    a, b, parity = channel.start + first, channel.start + round(total) - first, np.sign(period)
    variance = data.cov[a, a] + data.cov[b, b] - 2 * parity * data.cov[a, b]
    size = np.abs(data.mean[a]) + np.abs(data.mean[b])
    size[1:] = np.maximum(size[1:], size[:-1])
    rounding = max(1e-9, 100 * data.rounding) * size
    noise = np.abs(variance) + 1e-14 * data.cov[a, a] + rounding**2 + TINY
    pulls = (data.mean[a] - parity * data.mean[b]) ** 2 / noise
    # With errors from N samples, Student's tails stretch a squared pull x by up to 1 + x/N.
    tails = 1 + LARGEST_PULL_SQUARED / (data.count or 4 * LARGEST_PULL_SQUARED)
    return float(max(pulls.mean() / MEAN_PULL_SQUARED, pulls.max() / LARGEST_PULL_SQUARED) / tails)


def _rise_at_end(data: Measurements, channel: Channel, first: int = 0) -> tuple[bool, bool]:
    """Say whether the last slices lie above a minimum from the slice `first` on, and whether they
    still climb."""
    start, stop = channel.start + first, channel.span.stop
    if stop - start <= FEWEST_SLICES:
        return False, False
    size = np.abs(data.mean)
    # Neighbours are taken together, so that an oscillating signal has no false minimum.
    paired = np.maximum(size[:-1], size[1:]) + data.sdev[1:]
    low = start + int(paired[start : stop - 2].argmin())
    low += size[low + 1] > size[low]
    high = stop - (1 if size[stop - 1] > size[stop - 2] else 2)
    rise = _exceeds(data, high, low)
    deep = size[high] > 3 * size[low] and low > start + 1
    return rise, rise and deep and _exceeds(data, high, high - 2)


def _exceeds(data: Measurements, high: int, low: int, sigmas: float = VANISHES) -> bool:
    """Say whether one entry is larger in size than another."""
    cov, (a, b) = data.cov, data.mean[[high, low]]
    variance = cov[high, high] + cov[low, low] - 2 * np.sign(a) * np.sign(b) * cov[high, low]
    return bool(abs(a) - abs(b) > sigmas * np.sqrt(abs(variance)) + SIX_DIGITS * abs(a))


def decide_symmetry(
    data: Measurements, options: Options, may_rise: bool = False
) -> tuple[Symmetry, list[str]]:
    """Return the choice, and warnings if it is in doubt.

    Data with a negative energy is refused. If it `may_rise`, as in a plot, it has no period.
    """
    priors = hypotheses(data, options)
    usual = next(iter(priors))
    if len(priors) == 1:
        return usual, []
    undecided = np.flatnonzero(np.ptp([choice.periods for choice in priors], axis=0)).tolist()
    # The fits below know simple poles only.
    doubled = [options.for_member("multiplicity", channel.path) == 2 for channel in data.channels]
    undecided = [i for i in undecided if not doubled[i]] or undecided
    precision = np.abs(data.mean) / (data.sdev + SIX_DIGITS * np.abs(data.mean) + TINY)
    member = max(undecided, key=lambda i: np.median(precision[data.channels[i].span][-4:]))
    channel = data.channels[member]
    single = data.subset([replace(channel, path=())])
    grouping = group_channels(single, None)
    whole_window = Options(tmax=float(channel.times[-1]), svdcut=options.svdcut)
    whole = fold_points(single, grouping, Symmetry((0.0,)), whole_window)
    if len(without_tail(whole, Options())) < len(whole) and not options.symmetric:
        # The signal is lost in the noise long before a backward one could matter.
        return usual, []
    fits: dict[Symmetry, Candidate] = {}
    scores: dict[Symmetry, float] = {}
    open_setup = Setup.of(single, whole, whole_window, window_sizes(whole, None, ROUGH_WINDOWS))
    for choice, prior in priors.items():
        if prior < RULES.folded_prior and any(
            # To win against a fit this good, a rival would need a χ² below its degrees of freedom.
            not fit.priors
            and 2 * fit.size > len(whole)
            and score(fit.chi2, 0, prior=priors[other]) < score(fit.dof, 0, prior=prior)
            for other, fit in fits.items()
        ):
            break
        symmetry = Symmetry((choice.periods[member],), choice.two_sided)
        points = fold_points(single, grouping, symmetry, whole_window)
        sizes = window_sizes(points, None, ROUGH_WINDOWS)
        if np.array_equal(points.index, whole.index):
            setup = replace(open_setup, points=points.take(slice(sizes[0])))
        else:
            setup = Setup.of(single, points, whole_window, sizes)
        tried, extra = FitsTried(setup), score(0, 0, len(whole) - sizes[0], prior)
        solve_orders(tried, HIGHEST_ROUGH_ORDER)
        if not tried.candidates:
            continue
        # A fit that loses only by its priors may be hiding a constant or a multiple pole.
        bar = min([*scores.values(), *(c.full_score + extra for c in tried.candidates)])
        if any(c.score + extra < bar for c in tried.candidates if c.priors):
            try_simpler_models(tried)
        fits[choice] = min(tried.candidates, key=lambda c: c.full_score)
        scores[choice] = fits[choice].full_score + extra
    if not scores:
        return usual, []
    chosen, *others = sorted(scores, key=scores.__getitem__)
    best = fits[chosen]
    period = abs(chosen.periods[member])
    rising = [
        mass
        for mass, term in zip(best.masses, best.terms)
        if term.backward or (not chosen.two_sided and 0 < period <= 2 * channel.times[0])
    ]
    if min(rising, default=np.inf) * period < SHORTEST_LATTICE and not options.symmetric:
        if may_rise:
            return usual, []
        raise rising_refusal(channel)
    if chosen.two_sided:
        text = (
            "the data has a backward signal, but its period cannot be read off: give tp, since "
            "the backward amplitudes depend on it"
        )
        return chosen, [] if channel.extent else [text]
    for rival in others:
        alike = scores[rival] < scores[chosen] + RULES.rival and not rival.two_sided
        if alike and best.distance_from(fits[rival]) > 2:
            names = (
                f"tp={f'{p:g}' if p else None}"
                for p in (chosen.periods[member], rival.periods[member])
            )
            text = f"the data fits {' and '.join(names)} alike, with different masses: give tp"
            return chosen, [text]
    return chosen, []


def keeps_rising(data: Measurements, channel: Channel) -> bool:
    """Say whether it grows through its last two thirds, and shows no sign of a plateau or a
    peak."""
    early, late, end = np.linspace(channel.start, channel.span.stop - 1, 4).astype(int)[1:]
    before, after = np.diff(np.abs(data.mean[[early, late, end]]))
    return _exceeds(data, late, early) and _exceeds(data, end, late) and after > before / 2


def rising_refusal(channel: Channel) -> ODEError:
    return ODEError(
        f"{describe(channel.path)} rises with time, too slowly for a backward signal: for a "
        "negative energy, as in the ratio of a bound state, fit its inverse and change the sign of "
        "the mass; otherwise give tp"
    )
