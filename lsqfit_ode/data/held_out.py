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
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..ode.linalg import finite, gram_of, inverse_cholesky
from .chain import Chain
from .weights import SMALLEST_SVDCUT, Weights

PARTS = 20
"""The weights then lose only 5% of the samples, and hardly depend on where the chain is cut."""

UNMOVED = 1e-6
"""The variance of the model over that of the data, in a direction that no result follows."""


class OtherWeights:
    """For each part of the chain, a whitener like that of `weights` from the other parts."""

    def __init__(self, weights: Weights, deviations: np.ndarray, chain: Chain) -> None:
        """`deviations` are sample × point."""
        self.deviations, self.chain, self._weights = deviations, chain, weights
        count = min(PARTS, chain.count // chain.window)
        edges = np.linspace(0, chain.count, count + 1).round().astype(int)
        self.parts = [slice(first, end) for first, end in pairwise(edges)]

    @cached_property
    def _index(self) -> np.ndarray | None:
        """Point × slot: its neighbours and then itself. None if all predecessors are used."""
        neighbours = self._weights.neighbours
        if neighbours is None:
            return None
        return np.column_stack([neighbours, np.arange(len(neighbours))])

    @cached_property
    def _whiteners(self) -> np.ndarray:
        """Part × point × point, or × slot of `_index`."""
        count, size = self.deviations.shape
        spread = np.linalg.norm(self.deviations, axis=0)
        unit = np.where(spread > 0, spread, 1.0)
        standard = self.deviations / unit
        scatter, ridge = gram_of(standard.T), np.diag((spread == 0) + SMALLEST_SVDCUT * size)
        of_all = self._whitener_of(scatter + ridge)
        whiteners = []
        for part in self.parts:
            left_out, total = standard[part], standard[part].sum(axis=0)
            others = count - len(left_out)
            of_others = scatter - gram_of(left_out.T) - np.outer(total, total) / others
            whitener = self._whitener_of(of_others * (count - 1) / (others - 1) + ridge)
            whiteners.append(of_all if whitener is None else whitener)
        assert of_all is not None
        # Each row keeps the scale that it has in the weights of all samples.
        diagonal = np.diag(of_all) if self._index is None else of_all[:, -1]
        scale = np.diag(self._weights.whitener) * unit / diagonal
        units = unit if self._index is None else unit[self._index]
        return np.array(whiteners) * scale[:, None] / units

    def _whitener_of(self, cov: np.ndarray) -> np.ndarray | None:
        """A row is the last of the inverse covariance of a point and its predecessors."""
        index = self._index
        if index is None:
            return inverse_cholesky(cov)
        used, unit = index >= 0, np.eye(index.shape[1])
        local = cov[index[:, :, None], index[:, None, :]]
        local = np.where(used[:, :, None] & used[:, None, :], local, unit)
        try:
            rows = np.linalg.solve(finite(local), unit[None, :, -1:])[..., 0]
        except np.linalg.LinAlgError:
            return None
        return rows / np.sqrt(np.abs(rows[:, -1:]))

    def whiten(self, part: int, rows: np.ndarray) -> np.ndarray:
        """From ... × point, for any leading part of the points."""
        size = rows.shape[-1]
        if self._index is None:
            return rows @ self._whiteners[part, :size, :size].T
        neighbours = rows[:, np.maximum(self._index[:size], 0)]
        return np.einsum("kps,ps->kp", neighbours, self._whiteners[part, :size])


class Chi2Term(NamedTuple):
    """χ² = factor × |whitener × residuals|², over the rows from `first_row` on."""

    weights: Weights
    points: slice
    """Where the leading points of the weights lie among all."""
    factor: float = 1.0
    first_row: int = 0

    @property
    def whitener(self) -> np.ndarray:
        size = self.points.stop - self.points.start
        return self.weights.whitener[self.first_row : size, :size] * np.sqrt(self.factor)

    def expected_score(self, directions: np.ndarray) -> np.ndarray:
        """The mean of T P_k for Gaussian samples, as direction × its own points."""
        at_points = directions[:, self.points]
        score = self.weights.held_out_score(at_points)
        if self.first_row:
            score[:, : self.first_row] -= self.weights.held_out_score(
                at_points[:, : self.first_row]
            )
        return score * self.factor


class Response(NamedTuple):
    """How some numbers follow the data."""

    jacobian: np.ndarray
    """By the points."""
    shift: np.ndarray
    """The correction for skewed noise."""
    fluctuations: np.ndarray | None
    """Number × sample, where they are not those that the Jacobian gives."""


def whitener_of(terms: Sequence[Chi2Term]) -> np.ndarray:
    """Of the whole χ². It is lower triangular."""
    size = max(term.points.stop for term in terms)
    whitener = np.zeros((size, size))
    for term in terms:
        whitener[term.points.start + term.first_row : term.points.stop, term.points] = term.whitener
    return whitener


def fit_response(tangent: np.ndarray, weights: Weights) -> Response | None:
    """The points as a fit must see them, whose model has this derivative (parameter × point).

    A plain χ² fit of those points gives the cross-fitted result. None without samples.
    """
    if weights.others is None:
        return None
    size = tangent.shape[1]
    terms = [Chi2Term(weights, slice(0, size))]
    whitener = terms[0].whitener
    orthonormal = np.linalg.qr(finite(whitener @ tangent.T))[0]
    directions = solve_triangular(whitener, orthonormal, lower=True).T
    corrections = _corrections(directions, terms) @ directions
    deviations = weights.others.deviations[:, :size] + corrections
    return _response(np.eye(size), deviations, weights.others.chain)


def posterior_response(
    with_model: np.ndarray, model_cov: np.ndarray, terms: Sequence[Chi2Term]
) -> Response:
    """Of posterior means, from their covariance with the whitened model and from that model's own.

    That covariance is their derivative by the whitened data.
    """
    whitener = whitener_of(terms)
    if any(term.weights.others is None for term in terms):
        tangent = solve_triangular(whitener, with_model.T, lower=True).T
        return Response(_expected_score(tangent, terms), np.zeros(len(with_model)), None)
    variances, modes = np.linalg.eigh(finite(model_cov))
    modes, widths = modes[:, variances > UNMOVED], np.sqrt(variances[variances > UNMOVED])
    directions = solve_triangular(whitener, modes * widths, lower=True).T
    jacobian = with_model @ whitener
    deviations = _deviations(terms) @ jacobian.T
    deviations += _corrections(directions, terms) @ (with_model @ modes / widths).T
    return _response(jacobian, deviations, _others(terms[0]).chain)


def _others(term: Chi2Term) -> OtherWeights:
    assert term.weights.others is not None
    return term.weights.others


def _deviations(terms: Sequence[Chi2Term]) -> np.ndarray:
    """Sample × point."""
    size = max(term.points.stop for term in terms)
    deviations = np.empty((_others(terms[0]).chain.count, size))
    for term in terms:
        length = term.points.stop - term.points.start
        deviations[:, term.points] = _others(term).deviations[:, :length]
    return deviations


def _expected_score(directions: np.ndarray, terms: Sequence[Chi2Term]) -> np.ndarray:
    score = np.zeros(directions.shape)
    for term in terms:
        score[:, term.points] += term.expected_score(directions)
    return score


def _corrections(directions: np.ndarray, terms: Sequence[Chi2Term]) -> np.ndarray:
    """Sample × direction: x_i - T P δ_i."""
    whitener, deviations, others = whitener_of(terms), _deviations(terms), _others(terms[0])
    whitened, count = directions @ whitener.T, len(directions)
    moves = deviations @ (whitened @ whitener).T
    if others.chain.resampled == "bootstrap":
        # Every event holds most of the configurations, so none can be held out.
        return deviations @ _expected_score(directions, terms).T - moves
    prior = np.eye(count) - gram_of(whitened)
    for index, part in enumerate(others.parts):
        both = np.concatenate([directions, deviations[part]])
        held_out = np.hstack(
            [
                np.sqrt(term.factor)
                * _others(term).whiten(index, both[:, term.points])[:, term.first_row :]
                for term in terms
            ]
        )
        tangent, residuals = held_out[:count], held_out[count:]
        hessian = finite(prior + gram_of(tangent))
        moves[part] = np.linalg.solve(hessian, finite(tangent @ residuals.T)).T - moves[part]
    return moves


def _response(jacobian: np.ndarray, deviations: np.ndarray, chain: Chain) -> Response:
    mean = deviations.mean(axis=0)
    # A jackknife event deviates by -1/(N - 1) of what its configuration does.
    shift = mean * (1 - chain.count) if chain.resampled == "jackknife" else mean
    return Response(jacobian, shift, chain.fluctuations((deviations - mean).T))
