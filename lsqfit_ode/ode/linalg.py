"""Batched linear algebra that neither hangs nor fails on a degenerate member, and the connected
parts of a matrix."""

from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csgraph, csr_array
from scipy.special import chdtrc

from .tolerances import TINY

_RIDGE = 1e-14
"""A unit diagonal gains this for each of its entries, to outweigh the rounding of the others."""

_LEAST_DIAGONAL = 1e-290
"""A column of zeros gets this. It lies above `TINY`, so that dividing overflows less readily."""

_LEAST_SINGULAR_VALUE = 1e-16
"""A singular value below this share of the largest is rounding."""


def finite(array: np.ndarray) -> np.ndarray:
    """LAPACK can loop for ever on NaN or infinity."""
    # The sum of squares is the quickest test, and this is called in every inner loop.
    return (
        array if abs(np.vdot(array, array)) < np.inf else np.where(np.isfinite(array), array, 0.0)
    )


def all_finite(values: Any) -> np.bool_:
    return np.isfinite(values).all()


def solve_square(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """If one of the batch is singular, all get their least-squares solutions."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix) @ right


def solve_gram(gram: np.ndarray, right: np.ndarray, ridge: np.ndarray | float = 0.0) -> np.ndarray:
    """Solve with positive semi-definite matrices plus `ridge` on their diagonals, at any scale."""
    size = gram.shape[-1]
    diagonal = (gram.diagonal(axis1=-2, axis2=-1) + (ridge + _LEAST_DIAGONAL))[..., None]
    if size == 1:
        return finite(right / diagonal)
    scale = diagonal**-0.5
    scaled = finite(gram * scale * scale.mT)
    np.einsum("...ii->...i", scaled).fill(1 + _RIDGE * size)
    return scale * solve_square(scaled, finite(scale * right))


def gram_of(columns: np.ndarray) -> np.ndarray:
    """The columns are laid out as ... × column × point."""
    return columns @ columns.mT


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Return the length of each vector along the last axis, as a column to divide them by."""
    return np.linalg.norm(vectors, axis=-1, keepdims=True) + TINY


def errors_in(cov: np.ndarray) -> np.ndarray:
    """Rounding may have left a variance below zero."""
    return np.sqrt(np.diag(cov).clip(0))


def orthonormal(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the same space as the rows."""
    return np.linalg.qr(finite(rows).mT)[0]


def pseudo_inverse(columns: np.ndarray) -> tuple[np.ndarray, float]:
    """Return (A Aᵀ)⁻¹ A for A as column × point, and the condition number of the scaled A."""
    columns = finite(columns)
    norms = lengths(columns)
    left, values, right = np.linalg.svd(columns / norms, full_matrices=False)
    values = np.maximum(values, _LEAST_SINGULAR_VALUE * values[0] + TINY)
    return (left / values) @ right / norms, float(values[0] / values[-1])


def inverse_cholesky(cov: np.ndarray) -> np.ndarray | None:
    """Return the lower triangular W with W cov Wᵀ = 1, or None if there is none."""
    factor, failed = lapack.dpotrf(finite(cov), lower=True)
    return None if failed else lapack.dtrtri(factor, lower=True)[0]


def invert_lower(matrix: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(matrix, lower=True)[0]


def triangular_factor(factor: np.ndarray) -> np.ndarray:
    """Return the lower triangular F' with F' F'ᵀ = F Fᵀ and no negative diagonal entry.

    Unlike eigenvectors, it changes only a little when the covariance does.
    """
    if not factor.size:
        return factor
    triangle = np.transpose(np.linalg.qr(finite(factor.T), mode="r"))
    return triangle * np.where(np.diag(triangle) < 0, -1, 1)


def square_root(cov: np.ndarray) -> np.ndarray:
    """Return a factor F with F Fᵀ = cov, for a positive semi-definite matrix."""
    sdev = errors_in(finite(cov))
    # Beside a variance that rounding has left at or below zero, covariances are rounding too.
    unit = np.where(sdev > 0, sdev, np.inf)
    values, vectors = np.linalg.eigh(finite(cov / unit / unit[:, None]))
    return sdev[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def groups(linked: np.ndarray) -> list[np.ndarray]:
    """Return the members of each connected part of a square table of links, by their first
    member."""
    count, labels = csgraph.connected_components(csr_array(linked), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def links_of(pairs: np.ndarray) -> np.ndarray:
    """Return the table of links from a list of them."""
    linked = np.zeros((pairs.max() + 1,) * 2, bool)
    linked[tuple(pairs.T)] = True
    return linked | linked.T


def chance_of(chi2: float, dof: float) -> float:
    """Q is the probability of a larger χ². A fit without degrees of freedom cannot fail."""
    return float(chdtrc(dof, chi2)) if dof > 0 else 1.0
