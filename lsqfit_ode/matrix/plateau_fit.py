"""The value at which an effective mass levels off, with the error from not knowing where it does.

Each fit is linear: m(t) = E + Σ_k x_k f_k(t), where the x_k have unit normal priors. With the
whitened design X and the priors' precision Λ, the parameters are (XᵀX + Λ)⁻¹ Xᵀ y. The fits over
all starts of the window are averaged with the weights exp(-AIC/2) of arXiv:2008.01069.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..data.held_out import Chi2Term, OtherWeights, posterior_response
from ..data.weights import SMALLEST_SVDCUT, Weights, plain_weights, sampled_weights
from ..ode.linalg import gram_of
from .modes import Modes

COST_OF_A_CUT_POINT = 3.0
"""Above the 2 of arXiv:2008.01069, with which ever noisier late windows dominate the variance."""

CORRECTION_WIDTH = 3.0
"""Of the prior for the correction to a plateau, over the fall of the effective mass."""

ROUNDS = 3
"""In which the plateau and the fall to it are found in turn."""

NEGLIGIBLE_PLATEAU = 0.01
"""The relative weight below which a fit is left out."""

LEAST_RELATIVE_ERROR = 1e-15
"""Of an effective mass that has none."""


@dataclass(frozen=True)
class EffectiveMasses:
    times: np.ndarray
    mean: np.ndarray
    fluctuations: np.ndarray
    """Time × mode."""
    rounding: np.ndarray
    """A factor of the covariance that the last digit of the data adds."""
    nuisances: np.ndarray
    """Time × term: changes of unknown size, each of order one."""

    @property
    def cov(self) -> np.ndarray:
        return gram_of(self.fluctuations) + gram_of(self.rounding)

    def part(self, kept: slice) -> "EffectiveMasses":
        return EffectiveMasses(**{name: array[kept] for name, array in vars(self).items()})


class PlateauFit(NamedTuple):
    mass: float
    fluctuations: np.ndarray
    model_variance: float
    first: int
    """The first effective mass in the most likely fit."""
    Q: float


class _Average(NamedTuple):
    mass: float
    response: np.ndarray
    """The derivative of the mass by the whitened effective masses."""
    model_variance: float
    model_cov: np.ndarray
    """Of the whitened model."""
    size: int
    chi2: float
    """With `size`, of the most likely fit."""


def fit_plateau(
    masses: EffectiveMasses, modes: Modes, count: float | None, rates: np.ndarray | None
) -> PlateauFit:
    """The average of fits over all starts of the window; without `rates`, one constant fit.

    A constant alone hides what is left of the heavier states in its errors, so the fits are of
    E + c exp(-Δ t), with Δ among the `rates`. The fall of the effective mass from its first time to
    E sets the width of a prior for c; the two are found in turn.
    """
    # From late to early, so that every window is a leading part of the weights.
    masses = masses.part(slice(None, None, -1))
    weights, length = _weights(masses, modes, count), len(masses.times)
    size = length if rates is None else length // 2 + 1
    average = _average(masses, weights, np.zeros((1, length)), np.array([size]))
    if rates is not None:
        decays = np.exp(-np.outer(rates, masses.times - masses.times[-1]))
        for _ in range(ROUNDS):
            error = np.sqrt(average.response @ average.response + average.model_variance)
            fall = np.hypot(CORRECTION_WIDTH * (masses.mean[-1] - average.mass), error)
            average = _average(masses, weights, fall * decays, np.arange(2, length + 1))

    chi2 = Chi2Term(weights, slice(0, length))
    response = posterior_response(average.response[None], average.model_cov, [chi2])
    fluctuations = response.jacobian[0] @ masses.fluctuations
    if response.fluctuations is not None:
        fluctuations[: modes.samples] = response.fluctuations[0]
    added = response.jacobian[0] @ np.hstack([masses.rounding, weights.added_noise])
    return PlateauFit(
        average.mass + float(response.shift[0]),
        fluctuations,
        average.model_variance + float(added @ added),
        length - average.size,
        float(chdtrc(average.size - 1, average.chi2)) if average.size > 1 else 1.0,
    )


def _weights(masses: EffectiveMasses, modes: Modes, count: float | None) -> Weights:
    floor = LEAST_RELATIVE_ERROR * np.abs(masses.mean)
    if count is None:
        return plain_weights(masses.cov, floor, SMALLEST_SVDCUT)
    weights = sampled_weights(masses.cov, floor, count, np.zeros(len(floor), int))
    deviations, chain = modes.deviations(masses.fluctuations), modes.source.measurements.chain
    if deviations is None or chain is None:
        return weights
    return replace(weights, others=OtherWeights(weights, deviations, chain))


def _average(
    masses: EffectiveMasses, weights: Weights, corrections: np.ndarray, sizes: np.ndarray
) -> _Average:
    """Over the fits of each correction (rows of f(t)) to each number of leading masses."""
    whitener, length = weights.whitener, len(masses.times)
    shapes = [np.column_stack([np.ones(length), one, masses.nuisances]) for one in corrections]
    inside = np.repeat(np.arange(length) < sizes[:, None], len(shapes), axis=0)
    sizes = inside.sum(axis=1)
    design = np.tile(whitener @ np.array(shapes), (len(sizes) // len(shapes), 1, 1))
    count, parameters = len(design), design.shape[2]
    priors = np.broadcast_to(np.eye(parameters)[1:], (count, parameters - 1, parameters))
    basis, triangle = np.linalg.qr(np.hstack([design * inside[..., None], priors]))

    # Each fit is of the difference from its earliest mass, so that exact data loses no digits.
    origins = masses.mean[sizes - 1]
    whitened = np.zeros(basis.shape[:2])
    whitened[:, :length] = (masses.mean - origins[:, None]) @ whitener.T * inside
    fitted = np.einsum("fpk,fk->fp", basis, np.einsum("fpk,fp->fk", basis, whitened))
    chi2 = ((whitened - fitted) ** 2).sum(axis=1)
    responses = np.einsum("fk,fpk->fp", np.linalg.inv(triangle)[:, 0], basis)
    values, variances = origins + (responses * whitened).sum(axis=1), (responses**2).sum(axis=1)

    # A parameter counts as far as the data determines it.
    on_data = basis[:, :length]
    scores = chi2 + 2 * (on_data**2).sum(axis=(1, 2)) - COST_OF_A_CUT_POINT * sizes
    shares = np.exp((scores.min() - scores) / 2)
    shares[shares < NEGLIGIBLE_PLATEAU] = 0
    shares /= shares.sum()
    best, mass, response = int(shares.argmax()), shares @ values, shares @ responses[:, :length]
    variance = shares @ (variances + (values - mass) ** 2)
    # A point that is cut counts as fitted by a parameter of its own.
    weighted = (on_data * np.sqrt(shares)[:, None, None])[shares > 0]
    model_cov = np.tensordot(weighted, weighted, ([0, 2], [0, 2])) + np.diag(shares @ ~inside)
    model_variance = max(float(variance - response @ response), 0.0)
    return _Average(float(mass), response, model_variance, model_cov, int(sizes[best]), chi2[best])
