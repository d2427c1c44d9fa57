"""Correlators with a known spectrum, written without the package's own model function."""

import numpy as np


def exponentials(times, masses, amplitudes, tp=None, oscillating=False):
    """Σ A (±1)^t exp(-M t), plus the mirror image if `tp` is given."""
    times = np.asarray(times, dtype=float)

    def forward(t):
        sign = (-1.0) ** np.rint(t) if oscillating else 1.0
        return sign * (np.exp(-np.outer(t, masses)) @ np.asarray(amplitudes))

    return forward(times) + (np.sign(tp) * forward(abs(tp) - times) if tp else 0)


def noisy(mean, noise=0.01, count=400, seed=0, length=8.0, size=None):
    """Samples × time around `mean`. One sample scatters by `noise` × `size`, or × the mean."""
    index = np.arange(len(mean))
    correlation = 0.98 * np.exp(-np.abs(index[:, None] - index) / length) + 0.02 * np.eye(len(mean))
    draws = np.random.default_rng(seed).standard_normal((count, len(mean)))
    size = np.abs(mean) if size is None else size
    return mean + noise * size * (draws @ np.linalg.cholesky(correlation).T)


def pull(value, truth):
    """By how many of its errors a GVar misses the truth."""
    return abs(value.mean - truth) / value.sdev
