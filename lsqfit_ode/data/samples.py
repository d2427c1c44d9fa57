"""Mean and covariance from configurations or from resampled events."""

from dataclasses import replace

import numpy as np

from ..exceptions import ODEError
from .autocorrelation import measure_autocorrelation
from .measurements import Channel, Measurements
from .screening import rectified_from

WORRYING_SHORTFALL = 1.35
"""Of the variance after binning. Beyond it, making up for it is too uncertain to go unsaid."""

DENSE_POINTS = 2500
"""Of a matrix of samples. Beyond it the covariance is kept as a factor, which changes no result."""

_FEWEST_SAMPLES = 3


def variance_factor(count: int, resampled: str | None) -> float:
    """What turns a sum of squared deviations of rows into the variance of their mean."""
    if resampled == "jackknife":
        return (count - 1) / count
    return 1 / (count - 1) if resampled == "bootstrap" else 1 / (count * (count - 1))


def from_events(
    channels: tuple[Channel, ...], rows: np.ndarray, resampled: str, nconf: int | None
) -> Measurements:
    _require_enough(len(rows), "events: give more")
    mean = rows.mean(axis=0)
    count = len(rows) if resampled == "jackknife" else nconf and min(nconf, len(rows))
    cov, factor = _scatter(rows, mean, variance_factor(len(rows), resampled))
    return Measurements(channels, mean, cov, count, rows, resampled, factor=factor)


def from_configurations(
    channels: tuple[Channel, ...], rows: np.ndarray, binsize: int | None
) -> Measurements:
    _require_enough(len(rows), "samples: give more, or pass (t, G) as a tuple if a row is the time")
    mean = rows.mean(axis=0)
    autocorrelation = measure_autocorrelation(rows)
    size = binsize or autocorrelation.binsize(len(rows))
    count = len(rows) // size
    _require_enough(count, f"bins of {size}: lower binsize")
    bins = rows
    if size > 1:
        bins = rows[: count * size].reshape(count, size, -1).mean(axis=1)
        # Configurations beyond the last full bin still count towards the mean and its error.
        bins = mean + (bins - bins.mean(axis=0)) * np.sqrt(count * size / len(rows))
    shortfall = autocorrelation.shortfall(size)
    warnings: tuple[str, ...] = ()
    if shortfall > WORRYING_SHORTFALL:
        effect = (
            f"with binsize={size} the errors are too small by a factor of about "
            f"{np.sqrt(shortfall):.1f}; raise binsize or leave it out"
            if binsize
            else "the chain is too short to bin that away; the errors were widened by a factor "
            f"of {np.sqrt(shortfall):.1f} but are uncertain themselves, so run a longer chain"
        )
        warnings = (f"autocorrelation: τ_int is about {autocorrelation.tau:.1f}, and {effect}",)
    cov, factor = _scatter(bins, mean, variance_factor(count, None))
    return Measurements(
        tuple(_screened(channel, rows) for channel in channels),
        mean,
        cov,
        count,
        bins,
        binsize=size,
        inflation=1.0 if binsize else shortfall,
        chain=rows if not binsize and autocorrelation.tau > 0.5 else None,
        tau=autocorrelation.tau,
        warnings=warnings,
        factor=factor,
        binned_by_user=bool(binsize),
    )


def _screened(channel: Channel, rows: np.ndarray) -> Channel:
    found = rectified_from(rows[:, channel.span])
    if found is None:
        return channel
    return replace(channel, rectified=(channel.times[found[0]], channel.times[found[1]]))


def _scatter(
    rows: np.ndarray, mean: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """The covariance, or for many points its factor."""
    deviations = rows - mean
    # A slice that is the same in every sample has no error, whatever rounding did to its mean.
    deviations[:, np.abs(deviations).max(axis=0) <= 1e-13 * np.abs(mean)] = 0
    if len(mean) > max(DENSE_POINTS, len(rows)):
        deviations *= np.sqrt(scale)
        return np.zeros((0, 0)), np.ascontiguousarray(deviations.T)
    return deviations.T @ deviations * scale, None


def _require_enough(count: int, remedy: str) -> None:
    if count < _FEWEST_SAMPLES:
        raise ODEError(f"errors cannot be estimated from {count} {remedy}")
