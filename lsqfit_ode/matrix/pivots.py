"""The rank of a noisy matrix: Gaussian elimination that takes the most significant pivot first."""

from typing import NamedTuple

import numpy as np

from ..ode.tolerances import TINY

LEAST_INDEPENDENCE = 1e-12
"""Of an element: what is left of it beside the earlier pivots, above rounding."""


class Pivot(NamedTuple):
    row: int
    column: int
    significance: float
    """The signal to noise of what it adds to the earlier pivots, and at most theirs."""


def pivots_of_hermitian(
    matrix: np.ndarray, noise: np.ndarray, rounding: float, allowed: np.ndarray
) -> list[Pivot]:
    """Positive pivots on the diagonal, as in a Cholesky decomposition.

    The remainder r_k of operator k is what is orthogonal to the earlier pivots. Its pivot is
    r_k† C r_k, and to first order that fluctuates by r_k† δC r_k.
    """
    remainders = np.eye(len(matrix), dtype=matrix.dtype)
    norms, fluctuations = np.abs(matrix.diagonal()), np.einsum("kkm->km", noise).real.copy()
    pivots: list[Pivot] = []
    for _ in matrix:
        sizes = np.einsum("ka,ka->k", remainders.conj() @ matrix, remainders).real
        # Rounding gives exact data a noise level too.
        floor = rounding * (np.abs(remainders) @ np.sqrt(norms)) ** 2
        significance = sizes / (np.hypot(np.linalg.norm(fluctuations, axis=1), floor) + TINY)
        significance[(sizes <= LEAST_INDEPENDENCE * norms) | ~allowed] = 0
        best = int(significance.argmax())
        if not significance[best] > 1:
            break
        pivots.append(_next_pivot(pivots, best, best, significance[best]))
        dual = remainders[best].conj()
        along = (dual @ matrix @ remainders.T / sizes[best])[:, None]
        crossed = remainders @ np.tensordot(dual, noise, 1)
        fluctuations += np.abs(along) ** 2 * fluctuations[best] - 2 * (along.conj() * crossed).real
        remainders = remainders - along * remainders[best]
    return pivots


def pivots_of_rectangle(matrix: np.ndarray, noise: np.ndarray, rounding: float) -> list[Pivot]:
    """Pivots of either sign, anywhere in a real matrix."""
    floor = max(rounding, LEAST_INDEPENDENCE) * np.abs(matrix)
    pivots: list[Pivot] = []
    for _ in range(min(matrix.shape)):
        significance = np.abs(matrix) / (np.hypot(np.linalg.norm(noise, axis=2), floor) + TINY)
        row, column = map(int, np.unravel_index(significance.argmax(), matrix.shape))
        if not significance[row, column] > 1:
            break
        pivots.append(_next_pivot(pivots, row, column, significance[row, column]))
        down, across = matrix[:, column] / matrix[row, column], matrix[row] / matrix[row, column]
        noise = noise - down[:, None, None] * noise[row]
        noise = noise - across[:, None] * noise[:, column, None]
        removed = np.outer(down, matrix[row])
        floor = floor + max(rounding, LEAST_INDEPENDENCE) * np.abs(removed)
        matrix = matrix - removed
    return pivots


def _next_pivot(earlier: list[Pivot], row: int, column: int, significance: float) -> Pivot:
    bound = earlier[-1].significance if earlier else np.inf
    return Pivot(row, column, float(min(significance, bound)))
