"""The value at which an effective mass levels off, with the error from not knowing where it does.

Each fit is linear: m(t) = E + Σ_k x_k f_k(t), where the x_k have unit normal priors. With the
whitened design X and the priors' precision Λ, the parameters are (XᵀX + Λ)⁻¹ Xᵀ y. The fits over
all windows are averaged by their `score`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ..data.held_out import Chi2Term, cross_fitted_posterior
from ..data.loading import MOST_FACTORS
from ..data.weighting import OtherWeights, Weights, sampled_weights
from ..ode.linalg import gram_of
from ..search.candidates import POOR_FIT
from ..search.score import probabilities, score
from .levels import RETREATS
from .matrices import LEAST_INDEPENDENCE, RULES, errors_of
from .modes import Modes

SHORTEST_PLATEAU = 3
"""Two effective masses fix the plateau and its correction, and one more checks them."""

DECAY_RATES = np.geomspace(0.25, 4, 9)
"""A plateau is approached at one of these multiples of the gap to the states above the basis."""

HARMLESS_DRIFT = 1e-3
"""In exact data every drift is significant, and one below this share of the mass is harmless."""


@dataclass(frozen=True)
class Plateau:
    mean: float
    fluctuations: np.ndarray
    model_error: float
    window: tuple[float, float]
    """The times in the most likely fit, whose Q follows."""
    Q: float

    @property
    def sdev(self) -> float:
        return float(np.hypot(np.linalg.norm(self.fluctuations[MOST_FACTORS:]), self.model_error))


def sample_count(modes: Modes) -> float | None:
    """Too few samples behind GVars show in the rank of their covariance."""
    data, rank = modes.source.measurements, modes.factor.shape[1]
    return data.count or (rank + 1 if 2 < rank < (data.sdev > 0).sum() / 2 else None)


def fit_plateau(
    times: np.ndarray, masses: np.ndarray, nuisances: np.ndarray, modes: Modes, gap: float | None
) -> Plateau:
    """The plateau is an average over windows, or without a `gap` one fit of a constant.

    `masses` is time × (mean, fluctuations by the `modes`, further errors). `nuisances` is time ×
    term, for changes of unknown size that are each of order one. Lighter terms bend an effective
    mass at late times, so the end of the window competes as its start does.
    """
    ends = np.unique(np.append(RETREATS * len(times), len(times)).astype(int))
    ends = ends[-1:] if gap is None else ends[ends >= SHORTEST_PLATEAU]
    found, scores = zip(
        *(
            _over_starts(times[:n], masses[:n], nuisances[:n], modes, gap, n < len(times))
            for n in ends
        )
    )
    shares = probabilities(score(np.array(scores), 0, len(times) - ends))
    means, errors = np.transpose([(one.mean, one.sdev) for one in found])
    mean, fluctuations = shares @ means, shares @ [one.fluctuations for one in found]
    variance = shares @ (errors**2 + (means - mean) ** 2) - (fluctuations[MOST_FACTORS:] ** 2).sum()
    return replace(
        found[shares.argmax()],
        mean=mean,
        fluctuations=fluctuations,
        model_error=max(variance, 0) ** 0.5,
    )


def _over_starts(
    times: np.ndarray,
    masses: np.ndarray,
    nuisances: np.ndarray,
    modes: Modes,
    gap: float | None,
    is_cut: bool,
) -> tuple[Plateau, float]:
    """Return the average over the windows with this end, and the score of them all together.

    A constant alone hides what is left of the heavier states in its errors, so the fits are of
    E + c exp(-Δ t), with Δ near the `gap`. The fall of the effective mass from its first time to
    its later half sets the width of a prior for c.
    """
    # From late to early, so that every window is a leading part of the weights.
    times, masses, nuisances = times[::-1], masses[::-1], nuisances[::-1]
    length, count = len(times), MOST_FACTORS + modes.factor.shape[1]
    mean, changes = masses[:, 0], masses[:, 1:]
    weights = _weights(mean, changes, modes)
    shapes, sizes = np.column_stack([np.ones(length), nuisances])[None], np.array([length])
    if gap is not None:
        late, errors = _fits(mean, weights, shapes, sizes // 2 + 1)[:2]
        fall = np.hypot(RULES.correction_width * (mean[-1] - late[0]), errors[0])
        decays = fall * np.exp(-np.outer(gap * DECAY_RATES, times - times[-1]))
        # Only the last effective masses of all may stand for the plateau without a check.
        sizes = np.arange(SHORTEST_PLATEAU if is_cut else 2, length + 1)
        shapes = np.array([np.column_stack([shapes[0], decay]) for decay in decays] * len(sizes))
        sizes = np.repeat(sizes, len(decays))
    values, errors, chi2, responses, basis = _fits(mean, weights, shapes, sizes)

    # A parameter counts as far as the data determines it. The prior probability of a window is its
    # inverse variance: the last few slices fit any constant, and would dominate the variance.
    parameters = (basis**2).sum(axis=(1, 2))
    scores = score(chi2, parameters, length - sizes, 1 / errors**2)
    shares = probabilities(scores)
    mass, response, best = shares @ values, shares @ responses, shares.argmax()
    variance = max(shares @ (errors**2 + (values - mass) ** 2) - response @ response, 0.0)
    # A point that is cut counts as fitted by a parameter of its own.
    cut = np.diag(shares @ (np.arange(length) >= sizes[:, None]))
    model_cov = np.einsum("f,fpk,fqk->pq", shares, basis, basis, optimize=True) + cut
    term = Chi2Term(weights, slice(0, length))
    found = cross_fitted_posterior(np.array([mass]), response[None], model_cov, [term])
    fluctuations = np.append(found.jacobian @ changes, found.noise)
    if found.fluctuations is not None:
        fluctuations[modes.of_chain] = found.fluctuations[0]
    variance += fluctuations[count:] @ fluctuations[count:]

    size = sizes[best]
    Q = float(chdtrc(size - 1, chi2[best])) if size > 1 else 1.0
    if Q < POOR_FIT:
        drift = np.abs(mean - mass) - errors_of(masses)
        variance += (2 * max(drift[:size].max(), 0)) ** 2
    if modes.source.measurements.exact and variance < (HARMLESS_DRIFT * mass) ** 2:
        Q = 1.0
    window = float(times[size - 1]), float(times[0] + modes.source.measurements.step)
    plateau = Plateau(found.values[0], fluctuations[:count], np.sqrt(variance), window, Q)
    return plateau, scores[best] + 2 * np.log(shares[best])


def _weights(mean: np.ndarray, changes: np.ndarray, modes: Modes) -> Weights:
    cov, count = gram_of(changes[:, MOST_FACTORS:]), sample_count(modes)
    floor = LEAST_INDEPENDENCE * np.abs(mean)
    weights = sampled_weights(cov, floor, count, np.zeros(len(floor), int))
    deviations, chain = modes.deviations(changes), modes.source.measurements.chain
    if count is None or deviations is None or chain is None:
        return weights
    return replace(weights, others=OtherWeights(weights, deviations, chain))


def _fits(
    mean: np.ndarray, weights: Weights, shapes: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Fit each of the `shapes` (time × parameter) to its number of leading effective masses.

    Returns by fit: E, its error, χ², the derivative of E by the whitened masses, and a factor of
    the whitened model's covariance.
    """
    count, length, parameters = shapes.shape
    inside = np.arange(length) < sizes[:, None]
    priors = np.broadcast_to(np.eye(parameters)[1:], (count, parameters - 1, parameters))
    basis, triangle = np.linalg.qr(
        np.hstack([weights.whitener @ shapes * inside[..., None], priors])
    )
    # Each fit is of the difference from its earliest mass, so that exact data loses no digits.
    origins, whitened = mean[sizes - 1], np.zeros(basis.shape[:2])
    whitened[:, :length] = (mean - origins[:, None]) @ weights.whitener.T * inside
    fitted = np.einsum("fpk,fk->fp", basis, np.einsum("fpk,fp->fk", basis, whitened))
    responses = np.einsum("fk,fpk->fp", np.linalg.inv(triangle)[:, 0], basis)
    values, errors = origins + (responses * whitened).sum(axis=1), np.linalg.norm(responses, axis=1)
    chi2 = ((whitened - fitted) ** 2).sum(axis=1)
    return values, errors, chi2, responses[:, :length], basis[:, :length]
