"""Levels that were measured one by one, and whose order is itself uncertain."""

import gvar as gv
import numpy as np
from scipy.special import ndtr


def order_errors(masses: np.ndarray) -> np.ndarray:
    """What each of the rising `masses` lacks, as the n-th level, beside its own error.

    A neighbour at the distance D = g ± σ takes its place where D < 0, which moves it by
    √⟨D² θ(-D)⟩ = σ √((1 + z²) Φ(-z) - z φ(z)), with z = g/σ.
    """
    gaps = np.diff(masses)
    sdev = gv.sdev(gaps).astype(float) + 1e-300
    z = np.minimum(gv.mean(gaps).astype(float) / sdev, 30)
    variance = sdev**2 * ((1 + z**2) * ndtr(-z) - z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    return np.sqrt(np.abs(np.append(variance, 0) + np.append(0, variance)))
