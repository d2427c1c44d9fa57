"""What the states above the basis leave in the levels: errors that no one correlator shows."""

from itertools import pairwise
from statistics import NormalDist
from typing import Any

import gvar as gv
import numpy as np
from scipy.special import ndtr

from ..ode.linalg import lengths
from ..ode.tolerances import TINY
from .block_ode import Eigenvectors
from .matrices import RULES, errors_of

LATER = 1.5
"""Overlaps are read off at times that grow by this factor. The change from one of them to the next,
times this factor again, is the error from the states above the basis."""

FAR_WIDER = 4.0
"""A level with so many times the error of another says nothing about that one."""


def direction(vectors: Eigenvectors, state: int, last_time: float) -> np.ndarray:
    """H(t) v / u† H(t) v is taken at the time up to `last_time` where it is known best.

    It is source × (mean, fluctuations, the drift with time that is left in it).
    """
    matrices = vectors.matrices
    correlator = vectors.optimised[state]
    ratios = matrices.mean[:, : vectors.side.shape[0]] @ vectors.vectors[state] / correlator[:, :1]
    last = abs(matrices.times - last_time).argmin()
    latest = max(last - 1, vectors.t0)
    found = []
    for time in {min(round(vectors.ts * LATER**power), latest) for power in range(-1, 4)}:
        values = vectors.at_sources(state, time)
        values[:, 1:] -= np.outer(ratios[time], correlator[time, 1:])
        drift = LATER * (ratios[min(max(int(LATER * time), time + 2), last)] - ratios[time])
        found.append(np.column_stack([values / correlator[time, 0], drift]))
    errors = errors_of(np.array(found))
    return found[lengths(errors / (errors.min(axis=0) + TINY)).argmin()]


def mixing_errors(
    vectors: Eigenvectors, states: Any, masses: Any, within: float = np.inf
) -> np.ndarray:
    """Return the error of each of the rising `masses`, whose eigenvectors are `states`.

    States above the basis turn the vectors of close levels into each other. Their cross-correlation
    ρ(t) = √(H_kl H_lk / H_kk H_ll) then drifts after ts, at the rate h of a mixing that moves two
    levels at a distance g by √(g²/4 + h²) - g/2. Only neighbours `within` this relative gap count.
    """
    matrices = vectors.matrices
    later = slice(vectors.ts + 1, None)
    elapsed = matrices.times[later] - matrices.times[vectors.ts]
    if len(states) < 2 or not len(elapsed):
        return np.zeros(len(states))
    lower, upper, gaps = states[:-1], states[1:], np.diff(masses)
    up, down = (
        matrices.projected(vectors.duals[left], vectors.vectors[right])[:, later]
        for left, right in ((lower, upper), (upper, lower))
    )
    # The lighter level's share of the heavier correlator grows, and with it ρ.
    diagonal = vectors.optimised[:, later, 0]
    growth = np.cosh(np.outer(gaps / 2, elapsed))
    lever = np.sqrt(abs(diagonal[lower] * diagonal[upper])) * elapsed * growth + TINY
    rates = np.sqrt(abs(up * down)[..., 0]) / lever
    errors = np.sqrt(errors_of(up) * errors_of(down)) / lever + TINY
    weights = np.nan_to_num(np.nanmin(errors, axis=1, keepdims=True) / errors) ** 2
    rate, noise = np.nansum(weights * [rates, errors], axis=-1) / weights.sum(axis=1)
    shifts = np.sqrt((gaps / 2) ** 2 + np.maximum(rate**2 - noise**2, 0)) - gaps / 2
    shifts = np.pad(np.where(gaps / masses[:-1] <= within, shifts, 0), 1)
    return RULES.mixing_margin * np.hypot(shifts[:-1], shifts[1:])


def order_errors(masses: Any) -> np.ndarray:
    """Each of the `masses` lacks this error, beside its own, as the n-th level.

    A neighbour at the distance D = g ± σ takes its place where D < 0, which moves it by
    √⟨D² θ(-D)⟩ = σ √((1 + z²) Φ(-z) - z φ(z)), with z = g/σ.
    """
    variances = np.zeros(len(masses))
    for lower, upper in pairwise(np.argsort(gv.mean(masses))):
        gap = masses[upper] - masses[lower]
        g, sigma = gap.mean, gap.sdev
        z = g / (sigma + TINY)
        variances[upper] = (sigma**2 + g**2) * ndtr(-z) - g * sigma * NormalDist().pdf(z)
        if not _is_rough_beside(masses[upper], masses[lower]):
            variances[lower] += variances[upper]
    return np.sqrt(abs(variances))


def stands_apart(mass: Any, lower: list[Any]) -> bool:
    """A level must be more than what is left of the `lower` ones in its correlator."""
    return not any(
        _is_rough_beside(mass, other) and mass.mean - other.mean < 2 * mass.sdev for other in lower
    )


def _is_rough_beside(mass: Any, other: Any) -> bool:
    is_rough, other_is_rough = (one.sdev > RULES.rough_level * one.mean for one in (mass, other))
    return is_rough and not other_is_rough and mass.sdev > FAR_WIDER * other.sdev
