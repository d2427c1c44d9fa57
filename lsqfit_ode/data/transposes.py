"""Whether an element of a matrix agrees with its transpose, and how to average the two.

Two measurements a and b of one number differ with the variance V = V_aa + V_bb - 2 V_ab, so the
squared pull |a - b|² / V is about one. The average s a + (1 - s) b has the variance
V_bb - 2 s (V_bb - V_ab) + s² V, which is least at s = (V_bb - V_ab) / V.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..ode.tolerances import TIME_TOLERANCE, TINY

DISAGREEING_TRANSPOSES = 25.0
"""Their mean squared pull. Generous, because neighbouring times fluctuate together."""

SLICES_IN_A_RUN = 12
"""Pulls are averaged over runs of so many slices, so that a long noisy tail dilutes none."""

SHARE_STEPS = 64
"""Shares are multiples of 1/64, so that the two add up to one exactly in any precision."""

LEAST_TOLERANCE = 1e-9
"""The relative difference that is put down to rounding even in doubles: sums lose digits."""

ROUNDING_MARGIN = 100
"""The same for data with fewer digits, in units of its last digit."""

SAME_NOISE = 1e-10
"""V / V_aa below which b is a copy of a, and the best share would be 0/0."""


class Transposes(NamedTuple):
    """Elements a and their conjugate transposes b. Each array is time × any further axes."""

    difference: np.ndarray
    size: np.ndarray
    """Of the numbers whose rounding enters the difference."""
    first_variance: np.ndarray
    second_variance: np.ndarray
    covariance: np.ndarray
    """The real part of V_ab."""

    @property
    def variance(self) -> np.ndarray:
        """Of the difference."""
        return np.maximum(self.first_variance + self.second_variance - 2 * self.covariance, 0)

    def disagree(self, rounding: float) -> np.ndarray:
        """Whether a and b differ beyond their noise and their relative `rounding`."""
        tolerance = max(LEAST_TOLERANCE, ROUNDING_MARGIN * rounding) * self.size
        pulls = np.abs(self.difference) ** 2 / (self.variance + tolerance**2 + TINY)
        runs = sliding_window_view(pulls, min(SLICES_IN_A_RUN, len(pulls)), axis=0)
        return runs.mean(axis=-1).max(axis=0) > DISAGREEING_TRANSPOSES

    def share_of_first(self) -> np.ndarray:
        """The median of s over time: noise in weights by slice would spoil their correlations."""
        variance = self.variance
        copied = variance <= SAME_NOISE * self.first_variance
        shares = (self.second_variance - self.covariance) / np.where(copied, 1.0, variance)
        median = np.ma.filled(np.ma.median(np.ma.array(shares, mask=copied), axis=0), 0.5)
        return np.clip(np.round(median * SHARE_STEPS), 1, SHARE_STEPS - 1) / SHARE_STEPS


def compared_slices(
    times: np.ndarray, step: float, tmin: float | None = None, tmax: float | None = None
) -> np.ndarray:
    """The indices of the times at which transposes must agree: those in the window.

    Contact terms need not be Hermitian, so without `tmin` the slice at the source is left out.
    The data may be periodic, so `tmin` keeps the same distance from its far end.
    """
    slack = TIME_TOLERANCE * step
    off_source = np.abs(times) > slack
    in_window = off_source if tmin is None else times >= tmin - slack
    if tmax is not None:
        in_window = in_window & (times <= tmax + slack)
    off_far_end = times <= times[-1] + step - (tmin or 0) + slack
    for chosen in (in_window & off_far_end, in_window, off_source):
        if chosen.any():
            return np.flatnonzero(chosen)
    return np.arange(len(times))
