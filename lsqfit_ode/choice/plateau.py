"""The value at which an effective mass levels off, with the doubt about where it does."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..core.linalg import pseudo_inverse
from ..core.weights import SMALLEST_SVDCUT, Weights, plain_weights, sampled_weights

_DECAY_RATES = np.array([0.7, 1.0, 1.4, 2.0, 2.8, 4.0])
"""Of the approach to the plateau, in units of the gap to the next state."""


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
    dof: int
    first: int
    prior: float


def fit_plateau(
    times: np.ndarray, masses: np.ndarray, cov: np.ndarray, count: float | None, gap: float | None
) -> Plateau:
    """The average over all starts of the window, weighted as in arXiv:2008.01069.

    A constant alone hides what is left of the heavier states in its errors, so the fits are of
    E + c exp(-Δ t) too, with Δ around `gap`. Without a gap, it is one constant fit to all.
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
    fits = [_fit(weights, masses, cov, np.ones((1, len(masses))), 1.0)]
    for size in range(2, len(masses) + 1) if gap else ():
        level = np.ones(size)
        if size < len(masses):
            fits.append(_fit(weights, masses, cov, level[None], 1.0))
        for rate in _DECAY_RATES if size > 2 else ():
            approach = np.exp(-rate * gap * (times[:size] - times[size - 1]))
            fits.append(_fit(weights, masses, cov, np.array([level, approach]), _CURVED_PRIOR))
    scores = np.array(
        [fit.chi2 - 2 * fit.dof + _CUT * fit.first - 2 * np.log(fit.prior) for fit in fits]
    )
    shares = np.exp((scores.min() - scores) / 2)
    shares[shares < _NEGLIGIBLE_WEIGHT] = 0
    shares /= shares.sum()
    responses = np.array([fit.response for fit in fits])
    response = shares @ responses
    spread = (responses - response) @ masses
    variance = shares @ (np.array([fit.variance for fit in fits]) + spread**2)
    best = fits[int(shares.argmax())]
    goodness = float(chdtrc(best.dof, best.chi2)) if best.dof else 1.0
    extra = max(variance - response @ cov @ response, 0.0)
    return Plateau(response[::-1], extra, best.first, goodness)


_CURVED_PRIOR = 1.0
_NEGLIGIBLE_WEIGHT = 0.02
_CUT = 0.0


def _fit(
    weights: Weights, masses: np.ndarray, cov: np.ndarray, columns: np.ndarray, prior: float
) -> _Fit:
    """A linear fit to as many of the leading masses as the columns are long."""
    size = columns.shape[1]
    whitener = weights.whitener[:size, :size]
    solver = pseudo_inverse(columns @ whitener.T)[0]
    shifted = masses[:size] - masses[size - 1]
    residual = whitener @ (shifted - (solver @ whitener @ shifted) @ columns)
    response = np.zeros(len(masses))
    response[:size] = solver[0] @ whitener
    spread = (solver @ solver.T)[0]
    # Noise in the weights adds to the true variance as much as it hides in the samples' own.
    variance = response @ cov @ response + 2 * spread @ weights.overfit(columns) @ spread
    chi2 = float(residual @ residual)
    return _Fit(response, float(variance), chi2, size - len(columns), len(masses) - size, prior)
