"""The time symmetry: read off mirror pairs where there are any, and else decided by the score."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..data.measurements import Channel, Measurements, describe
from ..data.points import Symmetry, fold_points, group_channels
from ..data.weighting import Setup
from ..exceptions import ROOT_CAUSE, ODEError, WarningText
from ..ode.axis import mirrors_onto_grid
from ..ode.tolerances import SIX_DIGITS, TIME_TOLERANCE, TINY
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


THINNED_STEPS = (2, 3, 4)
"""These time steps suggest that slices were left out. A larger one is rather a change of units."""

HIGHEST_ROUGH_ORDER = 5
"""So many roots suffice to tell which symmetry fits."""

SHORTEST_LATTICE = 3.0
"""No lattice is shorter than so many inverse masses of its lightest hadron."""


class _Series:
    """One correlator shows its period through its mirror pairs, or through a rise at its end."""

    def __init__(self, data: Measurements, channel: Channel) -> None:
        self.data, self.channel, self.step = data, channel, data.step
        self.times, self.last = channel.times, channel.times[-1]
        own = channel.span
        self.mean, self.sdev, self.cov = data.mean[own], data.sdev[own], data.cov[own, own]
        self.size = abs(self.mean)

    def period(self, options: Options) -> tuple[float | None, bool]:
        """Return the period, or None if undecided, and whether the backward signal is no mirror
        image."""
        given = options.for_member("tp", self.channel.path)
        first, symmetric = self.times[0], options.symmetric
        two_sided = symmetric not in (None, True)
        if given is None:
            return 0.0, False
        if given != "auto":
            if self.last > abs(given) * (1 + TIME_TOLERANCE) or first < 0:
                raise ODEError(
                    f"the period tp={given} is shorter than {describe(self.channel.path)}, which "
                    f"has t = {first:g}…{self.last:g}: give the full time extent of the lattice, "
                    "and times from 0 to T"
                )
            return given, self.asymmetry(given) > 1 if symmetric is None else two_sided
        if first < 0:
            return None, False
        whole = self.whole_period
        if two_sided:
            return whole, True
        if abs(period := self.mirror_period()) >= self.last:
            return period, False
        is_thinned = self.step > 1 and not self.channel.extent
        if is_thinned or np.isnan(self.asymmetry(whole)) or not self.rises(steadily=not symmetric):
            return None, False
        return (min(whole, -whole, key=self.asymmetry), False) if symmetric else (whole, True)

    @property
    def whole_period(self) -> float:
        """This is the period if the data covers the lattice: 0…T-1, 1…T, or without both ends."""
        first, second, last = self.channel.padded_times[[0, 1, -1]]
        step = second - first
        ends_at_period = first > step / 2 and round(last / step) % 2 == 0
        return self.channel.extent or (last if ends_at_period else last + step)

    def mirror_period(self) -> float:
        """Return the period about whose middle the data mirrors, or else zero."""
        times, size = self.times, self.size
        arm = max(len(times) // 16, 2)

        def best_among(lengths: Iterable[float]) -> float:
            misses = {
                p: miss for one in lengths for p in (one, -one) if (miss := self.asymmetry(p)) <= 1
            }
            if not misses:
                return 0.0
            period = min(misses, key=misses.__getitem__)
            # A flat tail mirrors about any of its times. A multiple pole peaks in the middle.
            middle: Any = times.searchsorted(abs(period) / 2)
            peaks = self.exceeds(middle - 1, -1, UNMISTAKABLE)
            # Noise cannot fake a symmetry that holds to the last digits.
            image = times.searchsorted(abs(period) - self.last - self.step / 2)
            exact = abs(size[-1] - size[image]) < SIX_DIGITS * abs(size[-1] - size[middle])
            # A rising ratio mirrors about its plateau, but has not fallen before.
            falls = size[: middle // 2 + 1].max() > size[middle]
            is_sure = peaks or exact or (falls and self.rises(max(middle - arm - 1, 0)))
            return period if is_sure else 0.0

        period = best_among([self.whole_period])
        if period or self.channel.extent or not self.rises():
            return period
        return best_among(np.arange(2 * arm, 2 * (len(times) - arm) - 1) * self.step + 2 * times[0])

    def borrowed_period(self, length: float) -> float:
        """Return the period of a member that does not show its own, given the lattice's."""
        if self.last > length:
            return 0.0
        if 2 * self.last > length + 1.5 * self.step:
            period = min(length, -length, key=self.asymmetry)
            return 0.0 if self.asymmetry(period) > 1 else period
        before, end = self.size[-2:]
        vanishes = end <= VANISHES * self.sdev[-1] + SIX_DIGITS * before < 0.5 * before
        # A sinh has its node in the middle, on the last slice or on the zero that follows it.
        on_last, on_next = np.isclose([self.last, self.last + self.step], length / 2)
        has_node = (on_last and vanishes) or (on_next and self.channel.ends_in_zero)
        return -length if has_node else length

    def asymmetry(self, period: float) -> float:
        """The result is above 1 if mirror pairs rule out this period and parity, and NaN without
        pairs."""
        data, first = self.data, self.times[0]
        # The slices a and b mirror each other if their numbers add up to this.
        total = round((abs(period) - 2 * first) / self.step)
        a = np.arange(max(total - len(self.times) + 1, 0), total // 2 + 1)
        if not mirrors_onto_grid(first, self.step, period) or len(a) < 2:
            return np.nan
        b, parity = total - a, np.sign(period)
        size = self.size[a] + self.size[b]
        size[1:] = np.maximum(size[1:], size[:-1])
        rounding = max(1e-9, 100 * data.rounding) * size
        noise = self._variance(a, b, parity) + 1e-14 * self.cov[a, a] + rounding**2 + TINY
        pulls = (self.mean[a] - parity * self.mean[b]) ** 2 / noise
        # With errors from N samples, Student's tails stretch a squared pull x by up to 1 + x/N.
        tails = 1 + LARGEST_PULL_SQUARED / (data.count or 4 * LARGEST_PULL_SQUARED)
        return max(pulls.mean() / MEAN_PULL_SQUARED, pulls.max() / LARGEST_PULL_SQUARED) / tails

    def rises(self, start: int = 0, steadily: bool = False) -> bool:
        """Say whether the last slices lie above a minimum from the slice `start` on.

        To rise `steadily`, they must come from a deep minimum, and still climb.
        """
        size = self.size
        if len(size) - start <= FEWEST_SLICES:
            return False
        # Neighbours are taken together, so that an oscillating signal has no false minimum.
        paired = np.maximum(size[:-1], size[1:]) + self.sdev[1:]
        low = start + paired[start:-1].argmin()
        low += size[low + 1] > size[low]
        high = -1 if size[-1] > size[-2] else -2
        climbs = size[high] > 3 * size[low] and low > start + 1 and self.exceeds(high, high - 2)
        return self.exceeds(high, low) and (climbs or not steadily)

    def exceeds(self, high: Any, low: Any, sigmas: float = VANISHES) -> bool:
        """Say whether one slice is larger in size than another."""
        size, sign = self.size, np.sign(self.mean)
        variance = self._variance(high, low, sign[high] * sign[low])
        return size[high] - size[low] > sigmas * np.sqrt(variance) + SIX_DIGITS * size[high]

    def _variance(self, a: Any, b: Any, sign: float) -> np.ndarray:
        """Return the variance of C(a) - sign × C(b)."""
        return abs(self.cov[a, a] + self.cov[b, b] - 2 * sign * self.cov[a, b])


def hypotheses(data: Measurements, options: Options) -> dict[Symmetry, float]:
    """Return the possible symmetries with their prior probabilities, the usual ones first.

    There is only one, unless the data stops at or before the middle of the lattice.
    """
    members = [_Series(data, channel) for channel in data.channels]
    periods, lopsided = zip(*(one.period(options) for one in members))
    undecided = [period is None for period in periods]
    known = max(abs(period or 0) for period in periods)
    if known or not any(undecided):
        settled = [
            one.borrowed_period(known) if period is None else period
            for one, period in zip(members, periods)
        ]
        return {Symmetry(tuple(map(float, settled)), any(lopsided)): 1.0}
    choices: dict[Symmetry, float] = {}
    folded_prior, step = RULES.folded_prior, data.step
    other_half_prior, two_sided_prior = folded_prior**2, folded_prior**3

    def add(period: float | list[float], prior: float, two_sided: bool = False) -> None:
        filled = np.where(undecided, period, 0.0).tolist()
        choices.setdefault(Symmetry(tuple(filled), two_sided), prior)

    longest = max(members, key=lambda one: one.last)
    last, whole = longest.last, longest.whole_period
    before_source = any(one.times[0] < 0 for one in members)
    if before_source or not options.symmetric:
        add(0, 1.0)
    if before_source:
        return choices
    if step > 1 and longest.rises():
        # Thinned slices hide where the lattice ends, and may have no mirror pairs.
        lengths = [whole] if longest.channel.extent else last + np.arange(1, int(step) + 1)
        for length, parity in product(lengths, (1, -1)):
            if not longest.asymmetry(parity * length) > 1:
                add(parity * length, 1.0)
        add(whole, two_sided_prior, True)
        return choices
    if last < RULES.few_slices * min(step, 1) and not options.symmetric:
        return choices
    if longest.channel.ends_in_zero:
        # That zero is evidence of a folded sinh already, and outweighs how rare those are.
        add(-2 * (last + step), 1 / np.sqrt(folded_prior))
    add([one.borrowed_period(2 * last) for one in members], folded_prior)
    if np.isnan(longest.asymmetry(whole)):
        # Slices that were not measured, or a late start, may or may not show the whole lattice.
        add(whole, folded_prior)
        add(-whole, other_half_prior)
    add(-2 * last, other_half_prior)
    # In thinned data the middle may lie on any slice of the lattice up to the next time.
    slices = round(step) if step in THINNED_STEPS else 1
    for beyond, parity in product(range(2 * slices, 0, -1), (1, -1)):
        add(parity * (2 * last + beyond * step / slices), other_half_prior)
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
        series, name = _Series(data, channel), describe(channel.path)
        given, tmax = (options.for_member(option, channel.path) for option in ("tp", "tmax"))
        if given not in (None, "auto") and series.asymmetry(given) <= 1:
            continue
        period = series.mirror_period()
        # A whole lattice without its first k slices, counted from zero, mirrors with a period of
        # k slices fewer than it has. But times 0…T hold the same slice at both ends.
        missing = len(channel.times) - abs(period)
        first, last = series.size[[0, -1]]
        counted_from_zero = channel.times[0] == 0 and data.step == 1 and not any(channel.padding)
        is_short = period and missing > 0 and abs(first - last) > SIX_DIGITS * first
        if given == "auto" and counted_from_zero and is_short:
            text = (
                f"the data seems to start after t = 0: {name} mirrors as if it began at "
                f"t = {missing:g}, and then period and amplitudes are wrong; give its times as "
                "tdata, or else give tp"
            )
            return [WarningText(text, ROOT_CAUSE)]
        # A window in the first half may leave the mirror image out on purpose.
        on_purpose = given is None and tmax is not None and 2 * tmax < abs(period)
        if given not in ("auto", period) and abs(period) >= series.last and not on_purpose:
            text = (
                f"the symmetry is not that of tp={given}: {name} mirrors as for tp={period:g}, so "
                "give that or leave tp out, and check tdata"
            )
            return [WarningText(text, ROOT_CAUSE)]
    return []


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

    def merit(member: Any) -> tuple[bool, float]:
        """The fits below know simple poles only, and need precise last slices."""
        one = _Series(data, data.channels[member])
        precision = one.size / (one.sdev + SIX_DIGITS * one.size + TINY)
        return options.for_member("multiplicity", one.channel.path) != 2, np.median(precision[-4:])

    member = max(np.flatnonzero(np.ptp([choice.periods for choice in priors], axis=0)), key=merit)
    channel = data.channels[member]
    single = data.subset([channel])
    grouping = group_channels(single, None)
    whole_window = Options(tmax=channel.times[-1], svdcut=options.svdcut)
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
        tried = FitsTried(setup)
        extra = score(0, 0, len(whole) - sizes[0], prior)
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
    second_half = not chosen.two_sided and 0 < period <= 2 * channel.times[0]
    if not options.symmetric and any(
        (term.backward or second_half) and mass * period < SHORTEST_LATTICE
        for mass, term in zip(best.masses, best.terms)
    ):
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
            periods = (choice.periods[member] for choice in (chosen, rival))
            names = " and ".join(f"tp={p:g}" if p else "tp=None" for p in periods)
            return chosen, [f"the data fits {names} alike, with different masses: give tp"]
    return chosen, []


def keeps_rising(data: Measurements, channel: Channel) -> bool:
    """Say whether a correlator grows through its last two thirds, without a plateau or a peak."""
    series = _Series(data, channel)
    _, early, late, end = np.linspace(0, len(channel.times) - 1, 4, dtype=int)
    before, after = np.diff(series.size[[early, late, end]])
    return series.exceeds(late, early) and series.exceeds(end, late) and after > before / 2


def rising_refusal(channel: Channel) -> ODEError:
    return ODEError(
        f"{describe(channel.path)} rises with time, too slowly for a backward signal: for a "
        "negative energy, as in the ratio of a bound state, fit its inverse and change the sign of "
        "the mass; otherwise give tp"
    )
