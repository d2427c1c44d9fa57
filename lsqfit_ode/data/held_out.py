"""Results and errors that are free of the noise in their own weights.

Weights from the same samples do two kinds of harm. They fit those samples too well, so that the
scatter understates the error. And where the noise is skewed, a sample that lies high also raises
the variance, so that the fit prefers low fluctuations. Both are cured by cross-fitting
(Chernozhukov et al., arXiv:1608.00060): the chain is cut into contiguous parts, and each sample is
judged with the weights P_k from the parts other than its own.

Let the model move by Tᵀx, where the parameters x have unit errors with the weights P of all
samples. To linear order, the deviation δ_i of a sample in part k then moves them by

    x_i = (1 + T (P_k - P) Tᵀ)⁻¹ T P_k δ_i    in place of    T P δ_i.

This holds for a plain fit, where T P Tᵀ = 1, and with priors, where it is less. The mean of the x_i
corrects the result, and their scatter is its error.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..ode.linalg import finite, gram_of, invert_lower, orthonormal, pseudo_inverse
from .estimate import Estimate
from .points import Points
from .weighting import Setup, Weights

UNMOVED = 1e-6
"""No result follows a direction that has less than this share of the variance of the data."""


class Chi2Term(NamedTuple):
    """χ² = factor × |whitener × residuals|², over the rows from `first_row` on."""

    weights: Weights
    size: int
    """The term covers so many leading points of the weights."""
    factor: float = 1.0
    first_row: int = 0

    start: int = 0
    """Its points begin at this place among those of all terms."""

    @property
    def points(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def whitener(self) -> np.ndarray:
        return self.weights.whitener[self.first_row : self.size, : self.size] * self.factor**0.5

    @property
    def others(self) -> Any:
        """These are the `OtherWeights`, or None without samples."""
        return self.weights.others


def whitener_of(terms: Sequence[Chi2Term]) -> np.ndarray:
    """The whitener of the whole χ² is lower triangular."""
    whitener = np.zeros((terms[-1].size,) * 2)
    for term in terms:
        whitener[term.points, term.points][term.first_row :] = term.whitener
    return whitener


def cross_fitted_points(points: Points, weights: Weights, tangent: np.ndarray) -> Estimate:
    """A plain χ² fit of these points gives the cross-fitted result.

    `tangent` is the derivative of its model, as parameter × point. Without samples they are the
    points as they came.
    """
    size = len(points.mean)
    plain = Estimate(points.mean, np.eye(size), weights.added_noise[:size])
    if weights.others is None:
        return plain
    term = Chi2Term(weights, size)
    return _cross_fitted(plain, orthonormal(tangent @ term.whitener.T), None, [term])


def cross_fitted_posterior(
    means: np.ndarray, with_model: np.ndarray, model_cov: np.ndarray, terms: Sequence[Chi2Term]
) -> Estimate:
    """The covariance of posterior means with the whitened model is their derivative by the whitened
    data. `model_cov` is the covariance of that model, and the last term covers all the points."""
    whitener = whitener_of(terms)
    added = terms[-1].weights.added_noise
    if not all(term.others for term in terms):
        score = _expected_score(solve_triangular(whitener, with_model.T, lower=True).T, terms)
        return Estimate(means, score, score @ added)
    modes, widths = _principal_axes(model_cov)
    jacobian = with_model @ whitener
    plain = Estimate(means, jacobian, jacobian @ added)
    return _cross_fitted(plain, modes * widths, (with_model @ modes / widths).T, terms)


def _cross_fitted(
    plain: Estimate, modes: np.ndarray, slopes: np.ndarray | None, terms: Sequence[Chi2Term]
) -> Estimate:
    """The whitened model moves by `modes` × x, and the numbers by x × `slopes`. Without slopes,
    the numbers are the points and move as the model does."""
    whitener = whitener_of(terms)
    chain = terms[0].others.chain
    directions = solve_triangular(whitener, modes, lower=True).T
    deviations = terms[-1].others.deviations[:, : len(whitener)]
    if chain.resampled == "bootstrap":
        # Every event holds most of the configurations, so none can be held out.
        moves = deviations @ _expected_score(directions, terms).T
    else:
        prior = np.eye(len(directions)) - gram_of(modes.T)
        moves = _held_out_moves(directions, deviations, prior, terms)
    moves -= deviations @ (whitener.T @ modes)
    deviations = deviations @ plain.jacobian.T + moves @ (directions if slopes is None else slopes)
    mean = deviations.mean(axis=0)
    fluctuations = chain.fluctuations((deviations - mean).T)
    return replace(
        plain, values=plain.values + mean * chain.to_configuration, fluctuations=fluctuations
    )


def _held_out_moves(
    directions: np.ndarray, deviations: np.ndarray, prior: np.ndarray, terms: Sequence[Chi2Term]
) -> np.ndarray:
    """Return the x_i as sample × direction. The `directions` are T, and `prior` is 1 - T P Tᵀ."""
    moves = []
    for index, part in enumerate(terms[0].others.parts):
        both = np.concatenate([directions, deviations[part]])
        whitened = np.hstack(
            [
                np.sqrt(term.factor)
                * term.others.whiten(index, both[:, term.points])[:, term.first_row :]
                for term in terms
            ]
        )
        tangent, residuals = np.split(whitened, [len(directions)])
        hessian = finite(prior + gram_of(tangent))
        moves.append(np.linalg.solve(hessian, finite(tangent @ residuals.T)))
    return np.hstack(moves).T


def _expected_score(directions: np.ndarray, terms: Sequence[Chi2Term]) -> np.ndarray:
    """Return the mean of T P_k for Gaussian samples, as direction × point."""
    score = np.zeros(directions.shape)
    for weights, size, factor, first_row, start in terms:
        # The rows before the first are the χ² of those points alone, which is taken away.
        for count, sign in ((size, 1), (first_row, -1)):
            points = slice(start, start + count)
            score[:, points] += sign * factor * weights.held_out_score(directions[:, points])
    return score


def followed_by_fit(
    setup: Setup, held_out: Estimate, tangent: np.ndarray, response: np.ndarray | None
) -> tuple[Estimate, Estimate, np.ndarray]:
    """Return the errors of a χ² fit's parameters, and `seen` and `across` for `data_for_lsqfit`.

    The fit is of the `held_out` points of the setup. Its `response` (parameter × point) may allow
    for the curvature of the model, of which lsqfit's errors know nothing.
    """
    weights = setup.weights
    whitener = setup.whitener
    whitened = finite(tangent @ whitener.T)
    solver = pseudo_inverse(whitened)[0]
    linear = solver @ whitener
    parameters = (linear if response is None else response) @ held_out
    if weights.count is None and not setup.data.partial_cov:
        return parameters, held_out, np.zeros(0)
    factor = invert_lower(whitener)
    if held_out.fluctuations is None:
        # GVars without samples get an error of its own for the noise in their weights. It is the
        # variance that a left-out sample gives the x beyond the plain one, where that is positive.
        along = orthonormal(whitened)
        wide = weights.held_out_score(along.T @ factor.T)
        plain = along.T @ whitener
        cov = setup.points.cov
        modes, widths = _principal_axes(wide @ cov @ wide.T - plain @ cov @ plain.T)
        parameters = parameters.with_noise(solver @ along @ modes * widths)
    seen = replace(tangent.T @ parameters, values=held_out.values)
    return parameters, seen, factor - tangent.T @ (linear @ factor)


def _principal_axes(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes (as columns) that a whitened covariance moves, and their widths."""
    variances, modes = np.linalg.eigh(finite(cov))
    moved = variances > UNMOVED
    return modes[:, moved], np.sqrt(variances[moved])
