"""Autocorrelation along the Monte Carlo chain, and the size of the bins that it calls for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

SHORTEST_CHAIN = 16
"""Configurations, below which no autocorrelation can be measured."""

FEWEST_BINS = 10
"""The chain over the longest bin. Overlapping bins are worth 1.5 times their number, so the error
is then itself known to 18%."""

TOLERATED_SHORTFALL = 0.2
"""Of the variance. It is made up for, which is less noisy than binning more coarsely."""

POOLED_COLUMNS = 48
"""Slices whose autocorrelation is pooled. Neighbours repeat each other, so more add nothing."""

AUTOCORRELATED_SLICES = 3.0
"""In errors: an autocorrelation of the slices that is believed. The false-alarm rate is 0.1%."""

AUTOCORRELATED_SERIES = 4.0
"""The same for one quantity. Its slow modes are followed further, so a false alarm costs more."""

EARLY_LAGS = 8
"""The test for autocorrelation sums over up to so many lags, which shows a weak slow mode."""

WINDOW_FACTOR = 2.0
"""Wolff's S, as in pyerrors."""

CLEAR_SLICE = 3.0
"""In errors: a slice whose mean is a signal."""

SLOWEST_QUANTILE = 0.9
"""Of the autocorrelation times that are found. The very largest of many would be a fluke."""


@dataclass(frozen=True)
class Autocorrelation:
    function: np.ndarray
    """Normalised, from lag 1 to the end of the summation window; empty if not significant."""

    @property
    def tau(self) -> float:
        """The integrated autocorrelation time, 1/2 for independent samples."""
        return 0.5 + float(self.function.sum())

    def shortfall(self, binsize: int) -> float:
        """The true variance of the mean over that from bins of size W, overlapping or not:

        (1/2 + Σ_l ρ(l)) / (1/2 + Σ_l ρ(l) max(0, 1 - l/W)).
        """
        lags = np.arange(1, len(self.function) + 1)
        seen = 0.5 + self.function @ np.maximum(1 - lags / binsize, 0)
        return max(self.tau / float(seen), 1.0)

    def binsize(self, samples: int) -> int:
        """The smallest that captures the variance, as long as enough bins remain."""
        largest = max(samples // FEWEST_BINS, 1)
        sizes = range(1, largest)
        return next((b for b in sizes if self.shortfall(b) < 1 + TOLERATED_SHORTFALL), largest)


_NONE = Autocorrelation(np.zeros(0))


def slowest_autocorrelation(correlators: Sequence[np.ndarray]) -> tuple[Autocorrelation, float]:
    """That of the slowest mode in any of the arrays (sample × time), and τ_int of their slices.

    A slow mode of the mass can hide in the noise of single slices, so it is also looked for in
    the slope of log C.
    """
    in_slices, in_slopes = [], []
    for rows in correlators:
        in_slices.append(_of_slices(rows, len(correlators)))
        in_slopes += [of_series(slope, len(correlators)) for slope in _slopes(rows)]
    typical_tau = float(np.mean([one.tau for one in in_slices]))
    significant = [one for one in in_slices + in_slopes if len(one.function)]
    if not significant:
        return _NONE, typical_tau
    significant.sort(key=lambda one: one.tau)
    return significant[int(SLOWEST_QUANTILE * len(significant))], typical_tau


def of_series(series: np.ndarray, attempts: int = 1) -> Autocorrelation:
    """Of one quantity, followed until it is lost in the noise."""
    function = _significant_function(series[:, None], AUTOCORRELATED_SERIES, attempts)
    if function is None:
        return _NONE
    return _unbiased(function[: _geyer_window(function)], len(series))


def _of_slices(rows: np.ndarray, attempts: int) -> Autocorrelation:
    """Pooled over the slices that carry a signal."""
    clear = _clear_slices(rows)
    columns = np.flatnonzero(clear if clear.any() else np.isfinite(rows).all(axis=0))
    columns = columns[:: max(math.ceil(len(columns) / POOLED_COLUMNS), 1)]
    function = _significant_function(rows[:, columns], AUTOCORRELATED_SLICES, attempts)
    if function is None:
        return _NONE
    return _unbiased(function[: _wolff_window(function, len(rows))], len(rows))


def _clear_slices(rows: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        mean, spread = np.abs(rows.mean(axis=0)), rows.std(axis=0)
        return (spread > 1e-14 * mean) & (mean * np.sqrt(len(rows)) > CLEAR_SLICE * spread)


def _slopes(rows: np.ndarray) -> list[np.ndarray]:
    """By sample, its change of the mass: over all slices, and over the later half of them.

    A change δM gives δC/C = -t δM, and t is about -log|C| / M whatever the time symmetry. So δM
    is proportional to the slope of δC/C against log|C|, which is fitted with diagonal weights.
    """
    clear = rows[:, _clear_slices(rows)]
    if clear.shape[1] < 4:
        return []
    mean = clear.mean(axis=0)
    relative, depth = clear / mean - 1, np.log(np.abs(mean))
    weights = 1 / relative.var(axis=0)
    slopes = []
    for used in (weights, weights * (depth <= np.median(depth))):
        slopes.append(relative @ (used * (depth - np.average(depth, weights=used))))
    return slopes


def _significant_function(rows: np.ndarray, bar: float, attempts: int) -> np.ndarray | None:
    """The mean ρ(l) of the columns from lag 1 on, or None if it may be noise.

    The largest of n normal numbers has a square that is larger by 2 log n, so the bar rises by as
    much with the number of `attempts`.
    """
    count = len(rows)
    with np.errstate(all="ignore"):
        mean, spread = rows.mean(axis=0), rows.std(axis=0)
    varying = (spread > 1e-14 * np.abs(mean)) & np.isfinite(spread)
    if count < SHORTEST_CHAIN or not varying.any():
        return None
    standard = (rows[:, varying] - mean[varying]) / spread[varying]
    # Correlated columns repeat each other, so that pooling gains less than their number.
    overlap = standard.T @ standard / count
    noise = np.sqrt(np.mean(overlap**2) / count)
    lags = np.arange(1, min(EARLY_LAGS, count // 4) + 1)
    early = [np.vdot(standard[lag:], standard[:-lag]) / standard.size for lag in lags]
    significance = np.cumsum(early) / np.sqrt(lags) / noise
    # In a short chain the estimates at further lags are far from normal.
    best = significance.max() if count >= 4 * SHORTEST_CHAIN else significance[0]
    if best < np.sqrt(bar**2 + 2 * np.log(attempts)):
        return None
    length = fft.next_fast_len(2 * count)
    power = np.abs(fft.rfft(standard.T, length)) ** 2
    return fft.irfft(power.mean(axis=0), length)[1 : count // 4 + 1] / count


def _unbiased(function: np.ndarray, count: int) -> Autocorrelation:
    """Subtracting the sample mean has lowered every lag by the variance of that mean."""
    bias = (1 + 2 * max(function.sum(), 0.0)) / count
    return Autocorrelation(np.maximum((function + bias) / (1 + bias), 0))


def _wolff_window(function: np.ndarray, count: int) -> int:
    """The first lag l with exp(-l/τ) < τ / √(l N), where the cut costs as much as noise does
    (Wolff, arXiv:hep-lat/0306017)."""
    tau = np.maximum(0.5 + np.cumsum(function), 0.5 + 1e-6)
    decay = WINDOW_FACTOR / np.log((2 * tau + 1) / (2 * tau - 1))
    lags = np.arange(1, len(function) + 1)
    enough = np.exp(-lags / decay) < decay / np.sqrt(lags * count)
    return int(lags[enough][0]) if enough.any() else len(function)


def _geyer_window(function: np.ndarray) -> int:
    """Up to where ρ(l) + ρ(l + 1) is first negative (Geyer, Statistical Science 7, 473)."""
    lost = function[:-1] + function[1:] <= 0
    return max(int(lost.argmax()), 1) if lost.any() else len(function)
