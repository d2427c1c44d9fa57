"""The part of a model error that comes from the two-point towers, and that currents share.

Take any Gaussian inference with unit normals u for its prior. The posterior covariance is
P = (JᵀJ + 1)⁻¹ = P JᵀJ P + P P, where the first term is the data's share. So the error of a result
V moves with the true u by Cov(V, u), taken in the posterior.

For the three-point fit, the prior of the towers is the posterior of the two-point fit. Let φ be a
few numbers that describe the towers, with the covariance Σ there. The error of V moves with that of
φ by Cov(V, φ) Σ⁻¹. The error of φ has a share from the data, and a model error F ξ with unit
normals ξ. Every current that has these towers therefore gets the model error

    Cov(V, φ) Σ⁻¹ F ξ

with the same ξ. The rest of its model error comes from its own vertices.
"""

import numpy as np

from ..data.held_out import Chi2Term
from ..data.weights import SMALLEST_SVDCUT, plain_weights
from ..ode.linalg import finite, gram_of, square_root
from ..ode.tolerances import TINY
from .legs import Leg


def _mixture_factor(shares: np.ndarray, centres: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Quantity × column: a factor of the covariance of a weighted sum of Gaussians."""
    between = (centres - shares @ centres)[..., None]
    weighted = np.concatenate([scatter, between], axis=2) * np.sqrt(shares)[:, None, None]
    return weighted.swapaxes(0, 1).reshape(centres.shape[1], -1)


def from_towers(leg: Leg, with_results: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Cov(V, φ) Σ⁻¹ F, as result × ξ, with the leg's `features` as φ.

    In the three-point fit, `with_results` is Cov(V, φ), and `after` the covariance of φ.
    """
    before = _mixture_factor(leg.shares, *leg.features)
    standard = _whitener(gram_of(before))
    whitener = Chi2Term(leg.weights, slice(0, len(leg.points)), leg.chi2_factor).whitener
    with_model = standard @ before @ _mixture_factor(leg.shares, *leg.curves).T @ whitener.T
    from_data, directions = np.linalg.eigh(finite(gram_of(with_model)))
    model_error = directions * np.sqrt(np.maximum(1 - from_data, 0)) @ directions.T
    # Unlike a Gaussian, a mixture can grow wider with more data. That width then stands for Σ.
    variances, directions = np.linalg.eigh(finite(standard @ after @ standard.T))
    inverse = directions / np.maximum(variances, 1) @ directions.T
    return with_results @ standard.T @ inverse @ model_error


def _whitener(cov: np.ndarray) -> np.ndarray:
    """W with W cov Wᵀ = 1. It is triangular, and so changes only a little when `cov` does."""
    return plain_weights(finite(cov), np.ones(len(cov)), SMALLEST_SVDCUT).whitener


def split(model_cov: np.ndarray, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `shared` factor (result × ξ) and a factor of the rest of `model_cov`.

    A mixture is not Gaussian, so the shared part can exceed the whole. It is then cut down, and
    each result keeps its variance.
    """
    variance = np.maximum(np.diag(model_cov), 0)

    def scaled(factor: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return factor * np.sqrt(wanted / ((factor**2).sum(axis=1) + TINY))[:, None]

    shared_variance = np.minimum((shared**2).sum(axis=1), variance)
    shared = scaled(shared, shared_variance)
    return shared, scaled(square_root(model_cov - gram_of(shared)), variance - shared_variance)
