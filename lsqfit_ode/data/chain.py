"""How the samples of a Monte Carlo chain make the errors of a mean, with their autocorrelation.

Every quantity is written as its mean + Σ_j a_j η_j, with one independent unit normal η_j for each
of the N samples. The a_j are called its fluctuations. With δ_i the deviation of sample i,

    a_j = (δ_j + δ_(j+1) + … + δ_(j+W-1)) / √(W N (N - W)),

where the end of the chain is joined to its start. Σ_j a_j b_j is then the covariance from all
overlapping bins of size W (Politis and Romano's circular blocks), and the usual one for W = 1.
Unlike plain bins, these keep all N modes, so the δ_i of any quantity follow back from its a_j.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from ..exceptions import ODEError

FEWEST_SAMPLES = 3
"""With fewer, a variance has no error of its own."""

LONG_CHAIN, BINS_OF_LONG_CHAIN = 2500, 600
"""Beyond so many configurations, the samples are so many plain bins, which fix an error to 3%.
gvar's time to read an error, and the size of its dumps, grow with the square of the samples."""

SHORTEST_CHAIN = 16
"""No autocorrelation can be measured on fewer configurations."""

FEWEST_BINS = 10
"""The chain holds at least so many bins. Overlapping bins are worth 1.5 times their number, so
the error is then itself known to 18%."""

TOLERATED_SHORTFALL = 1.2
"""Making up for so much variance that the bins miss is less noisy than larger bins are."""

WORRYING_SHORTFALL = 1.35
"""Beyond it, making up for the shortfall is too uncertain to go unsaid."""

POOLED_SLICES = 48
"""The autocorrelation of so many slices is pooled. More would only repeat their neighbours."""

SIGNIFICANT = 3.0
"""So many errors make the mean of a slice a signal, and an autocorrelation of slices real."""

EARLY_LAGS = 8
"""The test for autocorrelation sums over up to so many lags, which shows a weak slow mode."""

SLOW_QUANTILE = 0.9
"""This quantile of the autocorrelation times counts, since the largest of many may be a fluke."""

SAME_IN_EVERY_SAMPLE = 1e-13
"""A slice with less relative scatter has no error, whatever rounding did to its mean."""


@dataclass(frozen=True)
class Chain:
    count: int
    """The samples are configurations, plain bins of them, or the user's events."""
    window: int = 1
    """The overlapping bins hold W samples."""
    widening: float = 1.0
    """This factor on all variances makes up for autocorrelation beyond W."""
    resampled: str | None = None
    given_binsize: int | None = None
    """The user's plain bins count as independent."""
    nconf: int | None = None
    """So many configurations lie behind bootstrap events, where that is known."""
    warnings: tuple[str, ...] = ()
    stride: float = 1
    """A sample holds so many configurations. If that is no whole number, the bins differ by one."""
    length: int = 0
    """So many configurations or events were given."""
    within: tuple["Chain", np.ndarray] | None = None
    """If the samples are only some of a chain, this is that chain and their places on it."""

    @property
    def binsize(self) -> int | None:
        return None if self.resampled else round(self.stride * self.window)

    @property
    def independent_count(self) -> int | None:
        if self.resampled == "bootstrap":
            return self.nconf and min(self.nconf, self.count)
        return self.count // self.window

    @property
    def to_configuration(self) -> int:
        """A jackknife event deviates by -1/(N - 1) of what its configuration does.

        This factor undoes that.
        """
        return 1 - self.count if self.resampled == "jackknife" else 1

    @property
    def _scale(self) -> float:
        count = self.count
        if self.resampled == "jackknife":
            # An event that leaves out a high sample lies low.
            return -math.sqrt((count - 1) / count)
        if self.resampled == "bootstrap":
            return 1 / math.sqrt(count - 1)
        return math.sqrt(self.widening / (self.window * count * (count - self.window)))

    def fluctuations(self, deviations: np.ndarray) -> np.ndarray:
        """Return the a_j from the δ_i, along the last axis."""
        if self.within:
            whole, places = self.within
            padded = np.zeros((*deviations.shape[:-1], whole.count))
            padded[..., places] = deviations * padding_weight(self.count, whole.count)
            return whole.fluctuations(padded)
        return self._summed(deviations, 1)

    def deviations(self, fluctuations: np.ndarray) -> np.ndarray:
        """Return the δ_i from the a_j, along the last axis."""
        if self.within:
            whole, places = self.within
            padded = whole.deviations(fluctuations)
            return padded[..., places] / padding_weight(self.count, whole.count)
        return self._summed(fluctuations, -1)

    def _summed(self, values: np.ndarray, power: int) -> np.ndarray:
        """Sum over each bin and scale the sums. The power -1 undoes that.

        Some Fourier modes of the sum vanish if W and N have a common divisor. They get the size
        1/N, which is below that of all others and adds nothing to a variance, so that the sum can
        be undone.
        """
        if self.window > 1:
            modes = fft.rfft(np.ones(self.window), self.count).conj()
            modes[abs(modes) < 1 / self.count] = 1 / self.count
            values = fft.irfft(fft.rfft(values) * modes**power, self.count)
        return values * self._scale**power

    @property
    def edges(self) -> np.ndarray:
        """Each sample runs from one of these configurations up to the next."""
        return np.rint(self.stride * np.arange(self.count + 1)).astype(int)

    def binned(self, rows: np.ndarray) -> np.ndarray:
        """Turn configuration × entry into sample × entry.

        Configurations beyond the last full bin still count towards the mean and its error.
        """
        if self.stride == 1:
            return rows
        mean = rows.mean(axis=0)
        edges = self.edges
        sums = np.add.reduceat(rows[: edges[-1]] - mean, edges[:-1])
        return mean + (sums - sums.mean(axis=0)) / self._bin_weight

    def fluctuations_of_mean(self, rows: np.ndarray) -> np.ndarray:
        """Return entry × sample from configuration × entry."""
        return self.fluctuations((self.binned(rows) - rows.mean(axis=0)).T)

    @property
    def _bin_weight(self) -> float:
        return math.sqrt(self.stride * self.length / self.count)

    def by_configuration(self, fluctuations: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the δ_i of quantities that were measured at these places of the chain.

        The configurations of a plain bin share its deviation equally.
        """
        deviations = np.pad(self.deviations(fluctuations), ((0, 0), (0, 1))) * self.to_configuration
        bins = np.searchsorted(self.edges, places, "right") - 1
        weight = self._bin_weight / padding_weight(len(places), self.length)
        return weight * deviations[:, bins] / np.bincount(bins)[bins]

    def restricted(self, places: np.ndarray) -> "Chain":
        """Return the chain of a member that has only these samples. The inputs stay the same."""
        spacing = spacing_of(places)
        window = max(round(min(self.window / spacing, len(places) / FEWEST_BINS)), 1)
        return replace(self, count=len(places), window=window, within=(self, places))

    def serves_for(self, other: Any) -> bool:
        """Return whether the two differ by no more than two estimates of one autocorrelation do."""
        return (
            0.5 < self.window / other.window < 2
            and 0.5 < (self.widening / other.widening) ** 2 < 2
            and self == replace(other, window=self.window, widening=self.widening)
        )


def padding_weight(count: int, length: int) -> float:
    """With this factor, n deviations among N - n zeros give the variance of their own mean."""
    return math.sqrt(math.comb(length, 2) / max(math.comb(count, 2), 1))


def spacing_of(places: np.ndarray) -> float:
    """Return the step from one measurement to the next, gaps aside."""
    steps = np.sort(np.diff(np.sort(places)))
    return float(steps[len(steps) // 2]) if len(steps) else 1.0


@dataclass(frozen=True)
class Autocorrelation:
    function: np.ndarray
    """ρ(l) runs from lag 1 to the end of the summation window. It is empty unless significant."""
    count: int = 1
    """It rests on so many measurements."""
    spacing: float = 1.0
    """The measurements lie so many configurations apart."""

    @property
    def tau(self) -> float:
        """τ_int is in configurations, and 1/2 for independent samples."""
        return 0.5 + self.spacing * self.function.sum()

    def exceeds(self, tau: float, errors: float) -> bool:
        """Return whether τ_int exceeds `tau` by so many errors, over the lags that `tau` needs.

        The sum over L lags has the relative error √((4 L + 2) / N) (Madras and Sokal). Its own
        window would not do for the test, since that follows the noise wherever it is positive.
        """
        lags = math.ceil(4 * tau / self.spacing)
        early = replace(self, function=self.function[:lags])
        return early.tau > tau * (1 + 2 * errors * math.sqrt((lags + 0.5) / self.count))

    def shortfall(self, binsize: float) -> float:
        """Return the true variance of the mean over that from bins of size W, overlapping or not:

        (1/2 + Σ_l ρ(l)) / (1/2 + Σ_l ρ(l) max(0, 1 - l/W)).
        """
        lags = self.spacing * np.arange(1, len(self.function) + 1)
        seen = 0.5 + self.function @ np.maximum(1 - lags / binsize, 0)
        return float((0.5 + self.function.sum()) / seen)


_NONE = Autocorrelation(np.zeros(0))


def chain_of(
    correlators: Sequence[tuple[np.ndarray, float]],
    length: int,
    resampled: str | None = None,
    binsize: int | None = None,
    nconf: int | None = None,
) -> Chain:
    """Return the bins for a chain of this length.

    Each correlator is measurement × time, with the configurations from one measurement to the next.
    """
    if resampled:
        _require_enough(length, "events: give more")
        return Chain(length, resampled=resampled, nconf=nconf, length=length)
    fewest = min(len(rows) for rows, _ in correlators)
    _require_enough(fewest, "samples: give more, or pass (t, G) as a tuple if a row is the time")
    slowest = _slowest_autocorrelation(correlators)
    if binsize:
        count = length // binsize
        stride = float(binsize)
        window = 1
        _require_enough(count, f"bins of {binsize}: lower binsize")
    else:
        count = BINS_OF_LONG_CHAIN if length > LONG_CHAIN else length
        stride = length / count
        windows = range(1, count // FEWEST_BINS)
        window = 1 + bisect_left(
            windows, True, key=lambda size: slowest.shortfall(size * stride) < TOLERATED_SHORTFALL
        )
    shortfall = slowest.shortfall(window * stride)
    factor = f"{math.sqrt(shortfall):.1f}"
    effect = (
        f"with binsize={binsize} the errors are too small by a factor of about {factor}; raise "
        "binsize or leave it out"
        if binsize
        else "the chain is too short to bin that away; the errors were widened by a factor of "
        f"{factor} but are uncertain themselves, so run a longer chain"
    )
    warning = f"autocorrelation: τ_int is about {slowest.tau:.1f}, and {effect}"
    # Rounded, so that the same samples in other units give the very same chain.
    widening = 1.0 if binsize else round(shortfall, 3)
    return Chain(
        count,
        window,
        widening,
        given_binsize=binsize,
        warnings=(warning,) if shortfall > WORRYING_SHORTFALL else (),
        stride=stride,
        length=length,
    )


def _require_enough(count: int, remedy: str) -> None:
    if count < FEWEST_SAMPLES:
        raise ODEError(f"errors cannot be estimated from {count} {remedy}")


def _slowest_autocorrelation(correlators: Sequence[tuple[np.ndarray, float]]) -> Autocorrelation:
    """Return the autocorrelation of the slowest mode in any of the correlators.

    The largest of n normal numbers lies about √(2 log n) above their mean. So an autocorrelation
    must stand out by that much more from zero, and from those of the other correlators.
    """
    luck = math.sqrt(2 * math.log(len(correlators)))
    each = [_of_correlator(rows, luck, spacing) for rows, spacing in correlators]
    significant = [one for found in each for one in found if len(one.function)] or [_NONE]
    significant.sort(key=lambda one: one.tau)
    slow = significant[int(SLOW_QUANTILE * len(significant))]
    slower = (one for one in reversed(significant) if one.exceeds(slow.tau, luck))
    return next(slower, slow)


def _of_correlator(rows: np.ndarray, luck: float, spacing: float) -> list[Autocorrelation]:
    """Return the autocorrelation pooled over the slices with a signal, and that of the mass.

    A slow mode of the mass can hide in the noise of single slices. A change δM gives δC/C = -t δM,
    and t is about -log|C| / M whatever the time symmetry. So δM is proportional to the slope of
    δC/C against log|C|. That is fitted with diagonal weights, to all slices and to the later half.
    """
    standard, mean, spread = _standardised(rows)
    clear = np.abs(mean) * math.sqrt(len(rows)) > SIGNIFICANT * spread
    if clear.any():
        standard, mean, spread = standard[clear], mean[clear], spread[clear]
    pooled = standard[:: len(standard) // (POOLED_SLICES + 1) + 1]
    found = [_measured(pooled, math.hypot(SIGNIFICANT, luck), spacing, pooled=True)]
    if clear.sum() > FEWEST_SAMPLES:
        signal = mean / spread
        depth = np.log(abs(mean))
        for used in (signal, signal * (depth <= np.median(depth))):
            lever = depth - depth @ used**2 / (used @ used)
            found.append(of_series((used * lever) @ standard, luck, spacing))
    return found


def of_series(series: np.ndarray, luck: float = 0.0, spacing: float = 1.0) -> Autocorrelation:
    """Return the autocorrelation of one quantity. It is followed further, so it must be clearer."""
    return _measured(_standardised(series[:, None])[0], math.hypot(SIGNIFICANT + 1, luck), spacing)


def _standardised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the varying columns as rows of unit variance, with their means and scatter."""
    with np.errstate(all="ignore"):
        mean = rows.mean(axis=0)
        spread = rows.std(axis=0)
        standard = (rows - mean) / spread
    varying = (spread > SAME_IN_EVERY_SAMPLE * abs(mean)) & np.isfinite(spread)
    return standard.T[varying], mean[varying], spread[varying]


def _measured(
    standard: np.ndarray, bar: float, spacing: float, pooled: bool = False
) -> Autocorrelation:
    """Return the mean ρ(l) of the series (series × sample), if it lies `bar` errors above zero."""
    count = standard.shape[1]
    if count < SHORTEST_CHAIN or not len(standard):
        return _NONE
    # Correlated series repeat each other, so that pooling gains less than their number.
    noise = math.sqrt(np.mean((standard @ standard.T / count) ** 2) / count)
    # In a short chain the estimates at further lags are far from normal.
    lags = np.arange(1, 1 + (EARLY_LAGS if count >= EARLY_LAGS**2 else 1))
    # These few lags spare most series the Fourier transform, which would double the time to load.
    early = [np.vecdot(standard[:, lag:], standard[:, :-lag]).mean() / count for lag in lags]
    if max(np.cumsum(early) / np.sqrt(lags)) < bar * noise:
        return _NONE
    length = fft.next_fast_len(2 * count)
    power = np.abs(fft.rfft(standard, length)) ** 2
    function = fft.irfft(power.mean(axis=0), length)[1 : count // 4 + 1] / count
    # One series may end at l if ρ(l + 1) + ρ(l + 2) ≤ 0 (Geyer, Statistical Science 7, 473).
    ended = _wolff_rule(function, count) if pooled else function[1:-1] + function[2:] <= 0
    function = function[: 1 + ended.argmax()] if ended.any() else function
    # Subtracting the sample mean has lowered every lag by the variance of that mean.
    bias = (1 + 2 * max(function.sum(), 0.0)) / count
    return Autocorrelation(np.maximum((function + bias) / (1 + bias), 0), count, spacing)


def _wolff_rule(function: np.ndarray, count: int) -> np.ndarray:
    """The sum may end at a lag l with exp(-l/τ) < τ / √(l N), where the cut costs as much as noise
    does (Wolff, arXiv:hep-lat/0306017, with S = 2 as in pyerrors)."""
    decay = 2 / np.log1p(1 / np.maximum(np.cumsum(function), SAME_IN_EVERY_SAMPLE))
    lags = np.arange(1, len(function) + 1)
    return np.exp(-lags / decay) < decay / np.sqrt(lags * count)


def jackknife_events(mean: np.ndarray, fluctuations: np.ndarray) -> np.ndarray:
    """Turn quantity × sample into event × quantity. Event j leaves out the bin from j on.

    Their variance (N - 1)/N Σ_j (event_j - mean)² is Σ_j a_j², whatever the size of the bins.
    """
    count = fluctuations.shape[-1]
    return mean - fluctuations.T * math.sqrt(count / (count - 1))


def bootstrap_events(mean: np.ndarray, fluctuations: np.ndarray, n: int, seed: int) -> np.ndarray:
    """Turn quantity × sample into event × quantity, with the same picks on every call.

    An event picks N bins at random, bin j of them n_j times, and is mean + Σ_j (n_j - 1) a_j.
    """
    count = fluctuations.shape[-1]
    generator = np.random.default_rng(seed)
    # A batch of events stays in the cache.
    batch = max(400_000 // count, 1)
    shifts = []
    for first in range(0, n, batch):
        picks = generator.integers(count, size=(min(batch, n - first), count))
        times_picked = np.array([np.bincount(event, minlength=count) for event in picks])
        shifts.append((times_picked - 1) @ fluctuations.T)
    return mean + np.concatenate(shifts)
