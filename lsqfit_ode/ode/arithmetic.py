"""Interchangeable arithmetic: doubles here, any number of digits in `multiprecision`."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .linalg import finite, lengths, solve_square


class Arithmetic:
    """This arithmetic is that of doubles. Arrays have a leading axis for events."""

    digits: int | None = None

    def convert(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values, dtype=float)

    def export(self, values: np.ndarray) -> np.ndarray | None:
        """Return the values as mpmath numbers, if they hold more than doubles."""
        return None

    def transform(self, values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Apply a matrix of doubles, or the diagonal of one, along the last axis."""
        return values * matrix if matrix.ndim == 1 else values @ matrix.T

    def solve(
        self, columns: np.ndarray, target: np.ndarray, instruments: np.ndarray | None = None
    ) -> np.ndarray:
        """Find the x that leaves target - x·columns orthogonal to the instruments or columns.

        QR on scaled columns avoids the normal equations, which square the condition number.
        """
        columns = finite(columns)
        norms = lengths(columns)
        scaled = (columns / norms).mT
        span = scaled if instruments is None else finite(instruments).mT
        projector = np.linalg.qr(span)[0].mT
        square, right = projector @ scaled, projector @ finite(target)[..., None]
        return finite(solve_square(square, right) / norms)[..., 0]

    def roots(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the roots of z^N + Σ x_k z^k."""
        return np.linalg.eigvals(companion(finite(coefficients))).astype(complex)


def companion(coefficients: np.ndarray) -> np.ndarray:
    """Return the matrices whose eigenvalues are the roots of z^N + Σ x_k z^k."""
    below = np.eye(coefficients.shape[-1], k=-1, dtype=coefficients.dtype)
    matrices = np.tile(below, (len(coefficients), 1, 1))
    matrices[:, 0] = -coefficients[:, ::-1]
    return matrices


@contextmanager
def arithmetic_with(digits: int | None) -> Iterator[Arithmetic]:
    """Doubles serve for None. python-flint is loaded only when digits are asked for."""
    if digits is None:
        yield Arithmetic()
        return
    from .multiprecision import working_precision

    with working_precision(digits) as arithmetic:
        yield arithmetic
