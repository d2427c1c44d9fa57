"""How the samples of a Monte Carlo chain make the errors of a mean.

Every quantity is written as its mean + Σ_j a_j η_j, with one independent unit normal η_j for each
of the N samples. The a_j are called its fluctuations. With δ_i the deviation of sample i,

    a_j = (δ_j + δ_(j+1) + … + δ_(j+W-1)) / √(W N (N - W)),

where the end of the chain is joined to its start. Σ_j a_j b_j is then the covariance from all
overlapping bins of size W (Politis and Romano's circular blocks), and the usual one for W = 1.
Unlike plain bins, these keep all N modes. If W and N have no common divisor, no Fourier mode of the
sum vanishes, so the δ_i of any quantity follow back from its a_j.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..exceptions import ODEError
from .autocorrelation import slowest_autocorrelation

FEWEST_SAMPLES = 3
"""With fewer, a variance has no error of its own."""

WORRYING_SHORTFALL = 1.35
"""Of the variance after binning. Beyond it, making up for it is too uncertain to go unsaid."""


@dataclass(frozen=True)
class Chain:
    count: int
    """Of the rows: configurations, the user's bins of them, or the user's events."""
    window: int = 1
    """W, the size of the overlapping bins."""
    widening: float = 1.0
    """The factor on all variances that makes up for autocorrelation beyond W."""
    tau: float = 0.5
    """The integrated autocorrelation time of a typical time slice."""
    resampled: str | None = None
    given_binsize: int | None = None
    """The user's. The rows are plain bins then, and count as independent."""
    nconf: int | None = None
    """The number of configurations behind bootstrap events, where known."""
    warnings: tuple[str, ...] = ()

    @property
    def binsize(self) -> int | None:
        return None if self.resampled else self.given_binsize or self.window

    @property
    def independent_count(self) -> int | None:
        if self.resampled == "bootstrap":
            return self.nconf and min(self.nconf, self.count)
        return self.count // self.window

    @property
    def _scale(self) -> float:
        count, window = self.count, self.window
        if self.resampled == "jackknife":
            # An event that leaves out a high sample lies low.
            return -math.sqrt((count - 1) / count)
        if self.resampled == "bootstrap":
            return 1 / math.sqrt(count - 1)
        return math.sqrt(self.widening / (window * count * (count - window)))

    def fluctuations(self, deviations: np.ndarray) -> np.ndarray:
        """The a_j from the δ_i, along the last axis."""
        if self.window == 1:
            return deviations * self._scale
        return fft.irfft(fft.rfft(deviations) * self._transfer(), self.count)

    def deviations(self, fluctuations: np.ndarray) -> np.ndarray:
        """The inverse of `fluctuations`."""
        if self.window == 1:
            return fluctuations / self._scale
        return fft.irfft(fft.rfft(fluctuations) / self._transfer(), self.count)

    def _transfer(self) -> np.ndarray:
        return fft.rfft(np.full(self.window, self._scale), self.count).conj()

    def by_configuration(self, fluctuations: np.ndarray, count: int) -> np.ndarray:
        """The δ_i of `count` configurations. Within a bin of the user's they are all equal."""
        deviations = self.deviations(fluctuations)
        if self.resampled == "jackknife":
            return deviations * (1 - self.count)
        spread = np.repeat(deviations, self.given_binsize or 1, axis=-1)
        used = spread.shape[-1]
        return np.pad(spread, ((0, 0), (0, count - used))) * math.sqrt(count / used)

    def binned(self, rows: np.ndarray) -> np.ndarray:
        """The user's bins of configuration × entry.

        Configurations beyond the last full bin still count towards the mean and its error.
        """
        size = self.given_binsize or 1
        if size == 1:
            return rows
        bins = rows[: self.count * size].reshape(self.count, size, -1).mean(axis=1)
        used = self.count * size / len(rows)
        return rows.mean(axis=0) + (bins - bins.mean(axis=0)) * math.sqrt(used)


def chain_of(
    correlators: Sequence[np.ndarray],
    resampled: str | None = None,
    binsize: int | None = None,
    nconf: int | None = None,
) -> Chain:
    """For arrays of sample × time that were measured on the same configurations."""
    count = len(correlators[0])
    if resampled:
        _require_enough(count, "events: give more")
        return Chain(count, resampled=resampled, nconf=nconf)
    _require_enough(count, "samples: give more, or pass (t, G) as a tuple if a row is the time")
    slowest, typical_tau = slowest_autocorrelation(correlators)
    size = binsize or _coprime(slowest.binsize(count), count)
    _require_enough(count // size, f"bins of {size}: lower binsize")
    shortfall, warnings = slowest.shortfall(size), []
    if shortfall > WORRYING_SHORTFALL:
        if binsize:
            effect = (
                f"with binsize={size} the errors are too small by a factor of about "
                f"{np.sqrt(shortfall):.1f}; raise binsize or leave it out"
            )
        else:
            effect = (
                "the chain is too short to bin that away; the errors were widened by a factor "
                f"of {np.sqrt(shortfall):.1f} but are uncertain themselves, so run a longer chain"
            )
        warnings.append(f"autocorrelation: τ_int is about {slowest.tau:.1f}, and {effect}")
    if binsize:
        return Chain(count // size, given_binsize=size, warnings=tuple(warnings))
    # Rounded, so that the same samples in other units give the very same chain.
    return Chain(count, size, round(shortfall, 3), round(typical_tau, 3), warnings=tuple(warnings))


def _coprime(window: int, count: int) -> int:
    """The nearest size that has no divisor in common with `count`."""
    sizes = sorted(range(1, 2 * window + 1), key=lambda size: (abs(size - window), -size))
    return next(size for size in sizes if math.gcd(size, count) == 1)


def _require_enough(count: int, remedy: str) -> None:
    if count < FEWEST_SAMPLES:
        raise ODEError(f"errors cannot be estimated from {count} {remedy}")


def jackknife_events(mean: np.ndarray, fluctuations: np.ndarray) -> np.ndarray:
    """From quantity × sample to event × quantity. Event j leaves out the bin that starts at j.

    Their variance (N - 1)/N Σ_j (event_j - mean)² is Σ_j a_j², whatever the size of the bins.
    """
    count = fluctuations.shape[-1]
    return mean - fluctuations.T * math.sqrt(count / (count - 1))


def bootstrap_events(mean: np.ndarray, fluctuations: np.ndarray, n: int, seed: int) -> np.ndarray:
    """From quantity × sample to event × quantity, with the same picks on every call.

    An event picks N bins at random, bin j of them n_j times, and is mean + Σ_j n_j a_j.
    """
    count, generator = fluctuations.shape[-1], np.random.default_rng(seed)
    # In batches that stay in the cache.
    batch, shifts = max(400_000 // count, 1), []
    for first in range(0, n, batch):
        picks = generator.integers(count, size=(min(batch, n - first), count))
        picks += count * np.arange(len(picks))[:, None]
        times_picked = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)
        shifts.append((times_picked - 1) @ fluctuations.T)
    return mean + np.concatenate(shifts)
