"""Whether an element of a matrix agrees with its transpose, and how to average the two.

Two measurements a and b of one number differ with the variance V = V_aa + V_bb - 2 V_ab, so the
squared pull |a - b|² / V is about one. The average s a + (1 - s) b takes the inverse variances,
s = V_bb / (V_aa + V_bb). Allowing for V_ab would gain little, and the noise in s would then spoil
the cancellations between the elements of nearly parallel operators.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..ode.tolerances import TIME_TOLERANCE, TINY

DISAGREEING_TRANSPOSES = 25.0
"""Transposes disagree beyond this mean squared pull. It is generous, because neighbouring times
fluctuate together."""

FAR_APART = 0.03
"""Transposes that differ by more than this share of their summed sizes are not averaged."""

SLICES_IN_A_RUN = 12
"""Pulls are averaged over runs of so many slices, so that a long noisy tail dilutes none."""

SHARE_STEPS = 64
"""Shares are multiples of 1/64, so that the two add up to one exactly in any precision."""

LEAST_TOLERANCE = 1e-5
"""This relative difference is put down to single precision, or to the residual of a solver."""


class Transposes(NamedTuple):
    """Elements a are compared with their conjugate transposes b, as time × any further axes."""

    difference: np.ndarray
    size: np.ndarray
    """The numbers whose rounding enters the difference are this large."""
    first_variance: np.ndarray
    second_variance: np.ndarray
    covariance: np.ndarray
    """This is the real part of V_ab."""

    @property
    def variance(self) -> np.ndarray:
        """This is V, the variance of the difference."""
        return np.maximum(self.first_variance + self.second_variance - 2 * self.covariance, 0)

    def disagree(self, rounding: float) -> np.ndarray:
        """Return whether a and b differ beyond their noise and their relative `rounding`."""
        tolerance = max(LEAST_TOLERANCE, rounding) * self.size
        pulls = np.abs(self.difference) ** 2 / (self.variance + tolerance**2 + TINY)
        runs = sliding_window_view(pulls, min(SLICES_IN_A_RUN, len(pulls)), axis=0)
        return runs.mean(axis=-1).max(axis=0) > DISAGREEING_TRANSPOSES

    def far_apart(self) -> np.ndarray:
        """Two that `disagree` by so much are not one number with a slight bias."""
        excess = np.abs(self.difference) - np.sqrt(DISAGREEING_TRANSPOSES * self.variance)
        return (excess > FAR_APART * self.size).any(axis=0)

    def share_of_first(self) -> np.ndarray:
        """The median over time is taken: noise in weights by slice would spoil correlations."""
        total = self.first_variance + self.second_variance + 2 * TINY
        median = np.median((self.second_variance + TINY) / total, axis=0)
        return np.clip(np.round(median * SHARE_STEPS), 1, SHARE_STEPS - 1) / SHARE_STEPS


def asymmetry_warning(name: str) -> str:
    return (
        f"the matrix is not symmetric: {name} differs from its transpose beyond their errors, so "
        "their average was taken, which can bias excited levels; check their normalisation"
    )


def compared_slices(
    times: np.ndarray, step: float, tmin: float | None = None, tmax: float | None = None
) -> np.ndarray:
    """Return the indices of the times at which transposes must agree: those in the window.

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
