"""What the states above the basis leave in the levels: errors that no one correlator shows."""

from itertools import pairwise
from typing import Any

import gvar as gv
import numpy as np
from scipy.special import ndtr

from ..ode.tolerances import TINY
from .block_ode import Eigenvectors
from .matrices import RULES, errors_of

LATER = 1.5
"""Overlaps are read off at times that grow by this factor. The change from one of them to the next,
times this factor again, is the error from the states above the basis."""

FAR_WIDER = 4.0
"""A level with so many times the error of another says nothing about that one."""


def direction(vectors: Eigenvectors, state: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """H(t) v / u† H(t) v is taken at the time up to `last` where it is known best.

    Returns source × (mean, fluctuations), and the drift with time that is left in it.
    """
    correlator, count = vectors.optimised[state], vectors.side.values.shape[1]
    ratios = vectors.matrices.mean[:, :count] @ vectors.vectors[state] / correlator[:, :1]
    times = np.minimum(np.rint(vectors.ts * LATER ** np.arange(-1, 4)), max(last - 1, vectors.t0))
    found = []
    for time in np.unique(times).astype(int).tolist():
        values = vectors.at_sources(state, time)
        values[:, 1:] -= np.outer(ratios[time], correlator[time, 1:])
        drift = LATER * (ratios[min(max(int(LATER * time), time + 2), last)] - ratios[time])
        found.append((values / correlator[time, 0], drift))
    errors = np.array([np.hypot(errors_of(values), np.abs(drift)) for values, drift in found])
    return found[np.linalg.norm(errors / (errors.min(axis=0) + TINY), axis=1).argmin()]


def mixing_errors(
    vectors: Eigenvectors, states: list[int], masses: Any, within: float = np.inf
) -> np.ndarray:
    """Return the error of each of the rising `masses`, whose eigenvectors are `states`.

    States above the basis turn the vectors of close levels into each other. Their cross-correlation
    ρ(t) = √(H_kl H_lk / H_kk H_ll) then drifts after ts, at the rate h of a mixing that moves two
    levels at a distance g by √(g²/4 + h²) - g/2. Only neighbours `within` this relative gap count.
    """
    matrices, ts = vectors.matrices, vectors.ts
    if len(states) < 2 or ts + 1 == len(matrices.times):
        return np.zeros(len(states))
    lower, upper, gaps = states[:-1], states[1:], np.diff(masses)
    up, down = (
        matrices.projected(vectors.duals[left], vectors.vectors[right])[:, ts + 1 :]
        for left, right in ((lower, upper), (upper, lower))
    )
    # The lighter level's share of the heavier correlator grows, and with it ρ.
    elapsed, diagonal = matrices.times[ts + 1 :] - matrices.times[ts], vectors.optimised[..., 0]
    lever = np.sqrt(np.abs(diagonal[lower] * diagonal[upper]))[:, ts + 1 :] * elapsed
    lever = lever * np.cosh(gaps[:, None] * elapsed / 2) + TINY
    rates = np.sqrt(np.abs(up[..., 0] * down[..., 0])) / lever
    errors = np.sqrt(errors_of(up) * errors_of(down)) / lever
    weights = np.nan_to_num((np.nanmin(errors, axis=1)[:, None] + TINY) / (errors + TINY)) ** 2
    rate, noise = (np.nansum(weights * x, axis=1) / weights.sum(axis=1) for x in (rates, errors))
    rate = np.sqrt(np.maximum(rate**2 - noise**2, 0))
    shifts = RULES.mixing_margin * (np.hypot(gaps / 2, rate) - gaps / 2)
    shifts = np.pad(np.where(gaps / masses[:-1] <= within, shifts, 0), 1)
    return np.hypot(shifts[:-1], shifts[1:])


def order_errors(masses: np.ndarray) -> np.ndarray:
    """Each of the rising `masses` lacks this error, beside its own, as the n-th level.

    A neighbour at the distance D = g ± σ takes its place where D < 0, which moves it by
    √⟨D² θ(-D)⟩ = σ √((1 + z²) Φ(-z) - z φ(z)), with z = g/σ.
    """
    gaps = np.diff(masses)
    gap, sdev = gv.mean(gaps).astype(float), gv.sdev(gaps).astype(float)
    z = gap / (sdev + TINY)
    variance = (sdev**2 + gap**2) * ndtr(-z) - gap * sdev * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    rough = [_is_rough_beside(upper, lower) for lower, upper in pairwise(masses)]
    return np.sqrt(np.abs(np.append(np.where(rough, 0, variance), 0) + np.append(0, variance)))


def stands_apart(mass: Any, lower: list[Any]) -> bool:
    """A level must be more than what is left of the `lower` ones in its correlator."""
    return not any(
        _is_rough_beside(mass, other) and mass.mean - other.mean < 2 * mass.sdev for other in lower
    )


def _is_rough_beside(mass: Any, other: Any) -> bool:
    is_rough, other_is_rough = (one.sdev > RULES.rough_level * one.mean for one in (mass, other))
    return is_rough and not other_is_rough and mass.sdev > FAR_WIDER * other.sdev
