"""The value at which an effective mass levels off, with the doubt about where it does."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..data.weights import SMALLEST_SVDCUT, Weights, plain_weights, sampled_weights

COST_OF_A_CUT_POINT = 3.0
"""Above the 2 of arXiv:2008.01069, with which ever noisier late windows dominate the variance."""

CORRECTION_WIDTH, PLATEAU_ROUNDS, NEGLIGIBLE_PLATEAU = 3.0, 3, 0.01
"""The prior for the correction to a plateau, over the fall of the effective mass; the rounds in
which the two are found in turn; and the relative weight below which a fit is left out."""


@dataclass(frozen=True)
class Plateau:
    response: np.ndarray
    """The mass is this combination of the effective masses."""
    extra_variance: float
    """What its variance has beyond that of the combination."""
    first: int
    """The first effective mass in the most likely fit."""
    Q: float


@dataclass(frozen=True)
class _Fit:
    response: np.ndarray
    variance: float
    chi2: float
    score: float
    size: int


def fit_plateau(
    times: np.ndarray,
    masses: np.ndarray,
    cov: np.ndarray,
    count: float | None,
    rates: np.ndarray | None,
) -> Plateau:
    """The average of fits over all starts of the window; without `rates`, one constant fit.

    A constant alone hides what is left of the heavier states in its errors, so the fits are of
    E + c exp(-Δ t), with Δ among the `rates`. The fall of the effective mass from its first time to
    E sets the width of a prior for c; the two are found in turn.
    """
    # From late to early, so that every window is a leading part of the weights.
    times, masses, cov = times[::-1], masses[::-1], cov[::-1, ::-1]
    floor = 1e-15 * np.abs(masses)
    weights = (
        plain_weights(cov, floor, SMALLEST_SVDCUT)
        if count is None
        else sampled_weights(cov, floor, count, np.zeros(len(masses), int))
    )
    cov = cov + weights.added_noise @ weights.added_noise.T
    if rates is None:
        return _average([_fit(weights, masses, cov, np.zeros(len(masses)))], masses, cov)
    plateau = _average([_fit(weights, masses, cov, np.zeros(len(masses) // 2 + 1))], masses, cov)
    for _ in range(PLATEAU_ROUNDS):
        response = plateau.response[::-1]
        error = np.sqrt(response @ cov @ response + plateau.extra_variance)
        fall = np.hypot(CORRECTION_WIDTH * (masses[-1] - response @ masses), error)
        fits = [
            _fit(weights, masses, cov, fall * np.exp(-rate * (times[:size] - times[-1])))
            for size in range(2, len(masses) + 1)
            for rate in rates
        ]
        plateau = _average(fits, masses, cov)
    return plateau


def _average(fits: list[_Fit], masses: np.ndarray, cov: np.ndarray) -> Plateau:
    scores = np.array([fit.score - COST_OF_A_CUT_POINT * fit.size for fit in fits])
    shares = np.exp((scores.min() - scores) / 2)
    shares[shares < NEGLIGIBLE_PLATEAU] = 0
    shares /= shares.sum()
    responses = np.array([fit.response for fit in fits])
    response = shares @ responses
    spread = (responses - response) @ masses
    variance = shares @ (np.array([fit.variance for fit in fits]) + spread**2)
    best = fits[int(shares.argmax())]
    goodness = float(chdtrc(best.size - 1, best.chi2)) if best.size > 1 else 1.0
    extra = max(variance - response @ cov @ response, 0.0)
    return Plateau(response[::-1], extra, len(masses) - best.size, goodness)


def _fit(weights: Weights, masses: np.ndarray, cov: np.ndarray, correction: np.ndarray) -> _Fit:
    """A constant plus 0(1) times `correction`, fitted to as many of the leading masses."""
    size = len(correction)
    whitener = weights.whitener[:size, :size]
    level, bend = whitener.sum(axis=1), whitener @ correction
    # The correction's part along the constant is not measurable, and goes into the error.
    mimic = level @ bend / (level @ level)
    across = bend - mimic * level
    information = 1 + across @ across
    response = np.zeros(len(masses))
    response[:size] = (level / (level @ level) - mimic * across / information) @ whitener
    shifted = masses[:size] - masses[size - 1]
    whitened = whitener @ shifted
    amount = across @ whitened / information
    residual = whitened - (response[:size] @ shifted) * level - amount * bend
    chi2 = float(residual @ residual + amount**2)
    direction = 1 / (level @ level) + mimic * (mimic - correction) / information
    scatters = (response[:size], weights.held_out_score(direction[None])[0])
    variance = max(each @ cov[:size, :size] @ each for each in scatters)
    variance += (response[:size] @ correction) ** 2
    # The correction counts as a parameter as far as the data determines it.
    return _Fit(response, float(variance), chi2, chi2 + 2 * (1 - 1 / information), size)
