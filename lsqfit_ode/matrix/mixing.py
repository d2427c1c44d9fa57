"""How far optimised correlators still mix neighbouring levels."""

import numpy as np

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
    shifts, gaps = np.zeros(len(states) + 1), np.diff(masses)
    pairs = np.flatnonzero(gaps <= within * np.array(masses[:-1]))
    if not len(pairs) or ts + 1 == len(matrices.times):
        return shifts[1:]
    lower, upper = np.array(states)[pairs], np.array(states)[pairs + 1]
    crossed, errors = _cross_correlators(vectors, lower, upper)
    # The lighter level's share of the heavier correlator grows, and with it ρ.
    elapsed, diagonal = matrices.times - matrices.times[ts], vectors.optimised[0]
    lever = np.sqrt(np.abs(diagonal[lower] * diagonal[upper])) * elapsed
    lever = lever * np.cosh(gaps[pairs, None] * elapsed / 2) + TINY
    rates, errors = (crossed / lever)[:, ts + 1 :], (errors / lever)[:, ts + 1 :]
    weights = np.nan_to_num((np.nanmin(errors, axis=1)[:, None] + TINY) / (errors + TINY)) ** 2
    rate, noise = (np.nansum(weights * x, axis=1) / weights.sum(axis=1) for x in (rates, errors))
    rate = np.sqrt(np.maximum(rate**2 - noise**2, 0))
    shifts[pairs + 1] = MIXING_MARGIN * (np.hypot(gaps[pairs] / 2, rate) - gaps[pairs] / 2)
    return np.hypot(shifts[:-1], shifts[1:])


def _cross_correlators(
    vectors: Eigenvectors, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The size of H_kl and its error, as pair × time. Without Hermiticity, √(H_kl H_lk)."""

    def one_way(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        mean, noise = vectors.matrices.projected(vectors.duals[left], vectors.vectors[right])
        return np.array([np.abs(mean), np.linalg.norm(noise, axis=-1)])

    sizes = one_way(lower, upper)
    if not vectors.matrices.hermitian:
        sizes = np.sqrt(sizes * one_way(upper, lower))
    return sizes[0], sizes[1]
