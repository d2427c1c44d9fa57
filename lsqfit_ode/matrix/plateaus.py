"""The value at which an effective mass levels off, with the error from not knowing where it does.

Each fit is linear: m(t) = E + Σ_k x_k f_k(t), where the x_k have unit normal priors. With the
whitened design X and the priors' precision Λ, the parameters are (XᵀX + Λ)⁻¹ Xᵀ y. The fits over
all windows are averaged by their `score`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..data.held_out import Chi2Term, cross_fitted_posterior
from ..data.measurements import tidy
from ..data.weighting import OtherWeights, Weights, sampled_weights
from ..ode.linalg import chance_of, gram_of
from ..search.candidates import POOR_FIT
from ..search.score import probabilities, score
from .levels import RETREATS
from .matrices import LEAST_INDEPENDENCE, RULES, errors_of
from .modes import WEIGHED, Modes

SHORTEST_PLATEAU = 3
"""Two effective masses fix the plateau and its correction, and one more checks them."""

DECAY_RATES = np.geomspace(0.25, 4, 9)
"""A plateau is approached at one of these multiples of the gap to the states above the basis."""

HARMLESS_DRIFT = 1e-3
"""In exact data every drift is significant, and one below this share of the mass is harmless."""


@dataclass(frozen=True)
class Plateau:
    values: np.ndarray
    """They are the mass and its fluctuations."""
    model_error: float
    window: tuple[float, float]
    Q: float
    """The window and Q are those of the most likely fit."""
    score: float
    """All the fits behind it have this score together."""

    @property
    def mean(self) -> float:
        return self.values[0]

    @property
    def sdev(self) -> float:
        return np.hypot(errors_of(self.values), self.model_error)


def fit_plateau(
    times: np.ndarray, masses: np.ndarray, nuisances: np.ndarray, modes: Modes, gap: float | None
) -> Plateau:
    """The plateau is an average over windows, or without a `gap` one fit of a constant.

    The `times` run from late to early, so that every window is a leading part of the weights.
    `masses` is time × (mean, fluctuations by the `modes`, further errors). `nuisances` is time ×
    term, for changes of unknown size that are each of order one. Lighter terms bend an effective
    mass at late times, so the end of the window competes as its start does.
    """
    cuts = {len(times) - int(n) for n in RETREATS * len(times) if gap and n >= SHORTEST_PLATEAU}
    found = [
        _over_starts(times[cut:], masses[cut:], nuisances[cut:], modes, gap, cut)
        for cut in (0, *cuts)
    ]
    shares = probabilities([one.score for one in found])
    values = shares @ [one.values for one in found]
    variance = shares @ [one.sdev**2 + (one.mean - values[0]) ** 2 for one in found]
    model_error = max(variance - errors_of(values) ** 2, 0) ** 0.5
    return replace(found[shares.argmax()], values=values, model_error=model_error)


def _over_starts(
    times: np.ndarray,
    masses: np.ndarray,
    nuisances: np.ndarray,
    modes: Modes,
    gap: float | None,
    cut: int,
) -> Plateau:
    """Return the average over the windows with one end, beyond which so many times were `cut`.

    A constant alone hides what is left of the heavier states in its errors, so the fits are of
    E + c exp(-Δ t), with Δ near the `gap`. The fall of the effective mass from its first time to
    its later half sets the width of a prior for c.
    """
    length = len(times)
    mean = masses[:, 0]
    cov = gram_of(masses[:, WEIGHED])
    weights = sampled_weights(cov, LEAST_INDEPENDENCE * mean, modes.count, np.zeros(length, int))
    if modes.count and modes.chain:
        deviations = modes.deviations(masses[:, : modes.size])
        weights = replace(weights, others=OtherWeights(weights, deviations, modes.chain))
    shapes = [np.column_stack([np.ones(length), nuisances])]
    sizes = np.array([length])
    if gap:
        late, error, *_ = _fits(mean, weights, shapes, sizes // 2 + 1)
        fall = np.hypot(RULES.correction_width * (mean[-1] - late), error)
        decays = fall * np.exp(np.outer(gap * DECAY_RATES, times[-1] - times))
        # Only the last effective masses of all may stand for the plateau without a check.
        sizes = np.arange(SHORTEST_PLATEAU if cut else 2, length + 1)
        shapes = [np.column_stack([shapes[0], decay]) for decay in decays] * len(sizes)
        sizes = np.repeat(sizes, len(decays))
    fitted, errors, chi2, responses, basis = _fits(mean, weights, shapes, sizes)

    # A parameter counts as far as the data determines it. The prior probability of a window is its
    # inverse variance: the last few slices fit any constant, and would dominate the variance.
    scores = score(chi2, (basis**2).sum(axis=(1, 2)), cut + length - sizes, errors**-2)
    shares = probabilities(scores)
    mass = shares @ fitted
    response = shares @ responses
    best = shares.argmax()
    variance = max(shares @ (errors**2 + (fitted - mass) ** 2) - response @ response, 0.0)
    # A point outside a window counts as fitted by a parameter of its own.
    outside = np.diag(shares @ (np.arange(length) >= sizes[:, None]))
    model_cov = np.einsum("f,fpk,fqk->pq", shares, basis, basis, optimize=True) + outside
    term = Chi2Term(weights, length)
    found = cross_fitted_posterior(mass[None], response[None], model_cov, [term])
    values, further = np.split(np.append(found.jacobian @ masses, found.noise), [modes.size])
    values[:1] = found.values
    if found.fluctuations is not None:
        values[WEIGHED] = found.fluctuations
    variance += further @ further

    size = sizes[best]
    Q = chance_of(chi2[best], size - 1)
    if Q < POOR_FIT:
        drift = abs(mean - mass) - errors_of(masses)
        variance += (2 * max(0, *drift[:size])) ** 2
    if modes.data.exact and variance < (HARMLESS_DRIFT * mass) ** 2:
        Q = 1.0
    window = tidy(times[size - 1]), tidy(times[0] + modes.data.step)
    return Plateau(values, variance**0.5, window, Q, scores[best] + 2 * np.log(shares[best]))


def _fits(
    mean: np.ndarray, weights: Weights, shapes: list[np.ndarray], sizes: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Fit each of the `shapes` (time × parameter) to its number of leading effective masses.

    Return by fit: E, its error, χ², the derivative of E by the whitened masses, and a factor of
    the whitened model's covariance.
    """
    length, parameters = shapes[0].shape
    inside = np.arange(length) < sizes[:, None]
    priors = [np.eye(parameters)[1:]] * len(shapes)
    basis, triangle = np.linalg.qr(
        np.hstack([weights.whitener @ shapes * inside[..., None], priors])
    )
    # Each fit is of the difference from its earliest mass, so that exact data loses no digits.
    origins = mean[sizes - 1]
    whitened = np.zeros(basis.shape[:2])
    whitened[:, :length] = (mean - origins[:, None]) @ weights.whitener.T * inside
    residuals = whitened - np.einsum("fpk,fk->fp", basis, np.einsum("fpk,fp->fk", basis, whitened))
    responses = np.einsum("fk,fpk->fp", np.linalg.inv(triangle)[:, 0], basis)
    fitted = origins + np.vecdot(responses, whitened)
    errors = np.linalg.norm(responses, axis=1)
    return fitted, errors, np.vecdot(residuals, residuals), responses[:, :length], basis[:, :length]
