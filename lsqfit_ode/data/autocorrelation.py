"""Autocorrelation along the Monte Carlo chain, and the bin size that it calls for."""

from dataclasses import dataclass

import numpy as np

FEWEST_BINS = 20
"""With these the error is itself known to 16%."""

TOLERATED_SHORTFALL = 0.2
"""Of the variance. It is made up for, which is less noisy than binning more coarsely."""

POOLED_COLUMNS = 48
"""Slices whose autocorrelation is pooled. Neighbours repeat each other, so more add nothing."""

AUTOCORRELATED = 3.0
"""In errors: an autocorrelation that is believed, with a false-alarm rate of 0.1% at each lag."""

WINDOW_FACTOR = 2.0
"""Wolff's S, as in pyerrors."""


@dataclass(frozen=True)
class Autocorrelation:
    function: np.ndarray
    """Normalised, from lag 1 to the end of the summation window; empty if not significant."""

    @property
    def tau(self) -> float:
        """The integrated autocorrelation time, 1/2 for independent samples."""
        return 0.5 + float(self.function.sum())

    def shortfall(self, binsize: int) -> float:
        """The true variance of the mean over the variance that bins of this size give."""
        lags = np.arange(1, len(self.function) + 1)
        seen = 0.5 + self.function @ np.maximum(1 - lags / binsize, 0)
        return max(self.tau / float(seen), 1.0)

    def binsize(self, samples: int) -> int:
        """The smallest that captures the variance, as long as enough bins remain."""
        largest = max(samples // FEWEST_BINS, 1)
        sizes = range(1, largest)
        return next((b for b in sizes if self.shortfall(b) < 1 + TOLERATED_SHORTFALL), largest)


def measure_autocorrelation(rows: np.ndarray, with_tail: bool = False) -> Autocorrelation:
    """The autocorrelation of samples × columns, pooled over the columns that carry a signal.

    `with_tail` follows it until it is lost in the noise. That shows a weak slow mode, but
    measures it too loosely for an error.
    """
    count = len(rows)
    standard = _standardised_columns(rows)
    if count < 16 or not standard.size:
        return Autocorrelation(np.zeros(0))
    # Correlated columns repeat each other, so that pooling gains less than their number.
    overlap = standard.T @ standard / count
    noise = np.sqrt(np.mean(overlap**2) / count)
    if np.mean(standard[1:] * standard[:-1]) < AUTOCORRELATED * noise and count < 64:
        return Autocorrelation(np.zeros(0))
    length = 1 << (2 * count - 1).bit_length()
    power = np.abs(np.fft.rfft(standard.T, length)) ** 2
    function = np.fft.irfft(power.mean(axis=0), length)[1 : count // 4 + 1] / count
    early = np.cumsum(function[:8]) / np.sqrt(np.arange(1, len(function[:8]) + 1))
    if early.max() < (AUTOCORRELATED + with_tail) * noise:
        return Autocorrelation(np.zeros(0))
    function = function[: _positive_window(function) if with_tail else _window(function, count)]
    # Subtracting the sample mean lowers every lag by the variance of that mean.
    bias = (1 + 2 * max(function.sum(), 0.0)) / count
    return Autocorrelation(np.maximum((function + bias) / (1 + bias), 0))


def slowness_of(series: np.ndarray) -> float:
    """2 τ_int of one quantity, its weak slow modes included."""
    return 2 * measure_autocorrelation(series[:, None], with_tail=True).tau


def _window(function: np.ndarray, count: int) -> int:
    """Wolff's automatic window (arXiv:hep-lat/0306017), where the cut costs as much as noise."""
    tau = np.maximum(0.5 + np.cumsum(function), 0.5 + 1e-6)
    decay = WINDOW_FACTOR / np.log((2 * tau + 1) / (2 * tau - 1))
    lags = np.arange(1, len(function) + 1)
    enough = np.exp(-lags / decay) < decay / np.sqrt(lags * count)
    return int(lags[enough][0]) if enough.any() else len(function)


def _positive_window(function: np.ndarray) -> int:
    """Geyer's initial positive sequence."""
    lost = function[:-1] + function[1:] <= 0
    return max(int(lost.argmax()), 1) if lost.any() else len(function)


def _standardised_columns(rows: np.ndarray) -> np.ndarray:
    mean, spread = rows.mean(axis=0), rows.std(axis=0)
    varying = spread > 1e-14 * np.abs(mean)
    signal = varying & (np.abs(mean) * np.sqrt(len(rows)) > 3 * spread)
    columns = np.flatnonzero(signal if signal.any() else varying)
    columns = columns[:: -(-len(columns) // POOLED_COLUMNS) or 1]
    return (rows[:, columns] - mean[columns]) / spread[columns]
