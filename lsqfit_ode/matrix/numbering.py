"""Which levels of a tower are reported, and how far neighbours may change places."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import gvar as gv
import numpy as np
from scipy.special import ndtr

from ..ode.tolerances import TINY

ROUGH_MASS = 0.05
"""The relative error from which a mass is an effective one, and its error is not Gaussian."""

FAR_WIDER = 4.0
"""The ratio of two errors, from which the level with the larger says nothing about the other."""

RESOLVED_GAP = 2.0
"""In errors: how far such a level must lie above the other to be a level of its own."""

_NO_TAIL = 30
"""In errors: beyond it the tail of a Gaussian underflows."""


class Estimate(NamedTuple):
    """A GVar serves as one too."""

    mean: float
    sdev: float


def _is_rough_beside(level: Estimate, other: Estimate) -> bool:
    is_rough, other_is_rough = (one.sdev > ROUGH_MASS * one.mean for one in (level, other))
    return is_rough and not other_is_rough and level.sdev > FAR_WIDER * other.sdev


def stands_apart(level: Estimate, lower: Sequence[Estimate]) -> bool:
    """Whether a level is more than what is left of the `lower` ones in its correlator."""
    return not any(
        _is_rough_beside(level, other) and level.mean - other.mean < RESOLVED_GAP * level.sdev
        for other in lower
    )


def order_errors(masses: np.ndarray) -> np.ndarray:
    """What each of the rising `masses` lacks, as the n-th level, beside its own error.

    A neighbour at the distance D = g ± σ takes its place where D < 0, which moves it by
    √⟨D² θ(-D)⟩ = σ √((1 + z²) Φ(-z) - z φ(z)), with z = g/σ.
    """
    gaps = np.diff(masses)
    sdev = gv.sdev(gaps).astype(float) + TINY
    z = np.minimum(gv.mean(gaps).astype(float) / sdev, _NO_TAIL)
    variance = sdev**2 * ((1 + z**2) * ndtr(-z) - z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    rough = [_is_rough_beside(upper, lower) for lower, upper in pairwise(masses)]
    return np.sqrt(np.abs(np.append(np.where(rough, 0, variance), 0) + np.append(0, variance)))
