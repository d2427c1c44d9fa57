"""How far optimised correlators still mix neighbouring levels."""

import gvar as gv
import numpy as np
from scipy.special import ndtr

from ..ode.tolerances import TINY
from .block_ode import Eigenvectors

MIXING_MARGIN = 2.0
"""On the shift from the mixing of close levels, of which only a part has shown at that time."""


def mixing_errors(
    vectors: Eigenvectors, states: list[int], masses: list[float], within: float = np.inf
) -> np.ndarray:
    """The error of each of the rising `masses`, whose eigenvectors are `states`.

    States above the basis turn the vectors of close levels into each other, which no single
    correlator shows. Their cross-correlation ρ(t) = H_kl / √(H_kk H_ll) then drifts after ts, at
    the rate h of a mixing that moves two levels at a distance g by √(g²/4 + h²) - g/2. Only
    neighbours `within` this relative gap count.
    """
    matrices, ts = vectors.matrices, vectors.ts
    later, shifts = np.arange(ts + 1, len(matrices.times)), np.zeros(len(states) + 1)
    for lower in range(len(states) - 1 if len(later) else 0):
        if masses[lower + 1] > (1 + within) * masses[lower]:
            continue
        first, second = vectors.vectors[states[lower : lower + 2]]
        every = (np.broadcast_to(own, (len(later), len(own))) for own in (first, second))
        cross = matrices.bilinear(later, *every)
        own, other = ((v.conj() @ matrices.mean[later] @ v).real for v in (first, second))
        gap, elapsed = masses[lower + 1] - masses[lower], matrices.times[later] - matrices.times[ts]
        # The lighter level's share of the heavier correlator grows, and with it ρ.
        lever = np.sqrt(np.abs(own * other)) * elapsed * np.cosh(gap * elapsed / 2) + TINY
        rates = np.abs(cross @ matrices.values) / lever
        errors = np.linalg.norm(cross @ matrices.factor, axis=1) / lever
        weights = np.nan_to_num((np.nanmin(errors) + TINY) / (errors + TINY)) ** 2
        rate, noise = (np.nansum(weights * each) / weights.sum() for each in (rates, errors))
        rate = np.sqrt(max(rate**2 - noise**2, 0))
        shifts[lower + 1] = MIXING_MARGIN * (np.hypot(gap / 2, rate) - gap / 2)
    return np.hypot(shifts[:-1], shifts[1:])


def order_errors(masses: np.ndarray) -> np.ndarray:
    """What each of the rising `masses` lacks, as the n-th level, beside its own error.

    A neighbour at the distance D = g ± σ takes its place where D < 0, which moves it by
    √⟨D² θ(-D)⟩ = σ √((1 + z²) Φ(-z) - z φ(z)), with z = g/σ.
    """
    gaps = np.diff(masses)
    sdev = gv.sdev(gaps).astype(float) + TINY
    z = np.minimum(gv.mean(gaps).astype(float) / sdev, 30)
    variance = sdev**2 * ((1 + z**2) * ndtr(-z) - z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    return np.sqrt(np.abs(np.append(variance, 0) + np.append(0, variance)))
