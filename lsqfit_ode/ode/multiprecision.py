"""Arithmetic with any number of digits: object arrays of python-flint's `arb`.

Only midpoints are used. The radii, rigorous bounds, are far too pessimistic for these matrices.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from typing import Any

import flint
import mpmath
import numpy as np

from ..undocumented import binary_parts, exact_mpf
from .arithmetic import Arithmetic, companion

# flint has one precision for the whole process.
_PRECISION_LOCK = threading.RLock()


@contextmanager
def working_precision(digits: int) -> Iterator["Multiprecision"]:
    with _PRECISION_LOCK:
        previous = flint.ctx.prec
        flint.ctx.dps = digits
        try:
            yield Multiprecision(digits)
        finally:
            flint.ctx.prec = previous


class Multiprecision(Arithmetic):
    def __init__(self, digits: int) -> None:
        self.digits = digits
        self._ridge = 1 + flint.arb(10) ** (3 - digits)

    def convert(self, values: np.ndarray) -> np.ndarray:
        return np.frompyfunc(_to_arb, 1, 1)(values)

    def export(self, values: np.ndarray) -> np.ndarray:
        return np.frompyfunc(_to_mpf, 1, 1)(values)

    def transform(self, values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        if matrix.ndim == 1:
            return values * self.convert(matrix)
        product = _matrix(values.reshape(-1, values.shape[-1])) * _matrix(matrix.T)
        return _array(product).reshape(*values.shape[:-1], -1)

    def solve(
        self, columns: np.ndarray, target: np.ndarray, instruments: np.ndarray | None = None
    ) -> np.ndarray:
        tables = list(map(_matrix, np.concatenate([columns, target[:, None]], axis=1)))
        tests = tables if instruments is None else map(_matrix, instruments)
        size = columns.shape[1]
        solutions = []
        for test, table in zip(tests, tables):
            # These are the normal equations, with their right side as the last column.
            rows = (test * table.transpose()).mid().tolist()[:size]
            right = flint.arb_mat(size, 1, [row.pop() for row in rows])
            for i, row in enumerate(rows):
                # Data that is exactly degenerate, such as a constant, would make it singular.
                row[i] = 1 if row[i].is_zero() else row[i] * self._ridge
            try:
                solutions.append(flint.arb_mat(rows).solve(right, algorithm="approx").entries())
            except ZeroDivisionError:
                solutions.append([flint.arb(0)] * size)
        return np.array(solutions, object)

    def roots(self, coefficients: np.ndarray) -> np.ndarray:
        return np.array(list(map(_roots, self.convert(coefficients))), object)

    def condition_number(self, left: np.ndarray, right: np.ndarray) -> float:
        """Return the condition number of left × rightᵀ, in the Frobenius norm."""
        square = (_matrix(left) * _matrix(right).transpose()).mid()
        try:
            inverse = square.solve(_matrix(np.eye(len(left))), algorithm="approx")
        except ZeroDivisionError:
            return np.inf
        return float(((_array(square) ** 2).sum() * (_array(inverse) ** 2).sum()).sqrt())


def _roots(coefficients: np.ndarray) -> list[Any]:
    bits = flint.ctx.prec
    try:
        polynomial = flint.acb_poly([*coefficients, 1])
        roots = polynomial.roots(tol=flint.arb(2) ** (16 - bits), maxprec=4 * bits)
    except ValueError:
        # Roots that coincide to all digits cannot be isolated, but eigenvalues need not be.
        roots = flint.acb_mat(companion(coefficients[None])[0].tolist()).eig(algorithm="approx")
    return [(root.real if root.imag.contains(0) else root).mid() for root in roots]


def _matrix(values: np.ndarray) -> Any:
    return flint.arb_mat(len(values), values.shape[1], values.ravel().tolist())


def _array(matrix: Any) -> np.ndarray:
    return np.array(matrix.mid().entries(), object).reshape(matrix.nrows(), -1)


def _to_arb(value: Any) -> Any:
    if isinstance(value, flint.arb):
        return value.mid()
    if isinstance(value, float | int):
        return flint.arb(value)
    if (parts := binary_parts(value)) is not None:
        negative, mantissa, exponent, _ = map(int, parts)
        return flint.arb((-mantissa if negative else mantissa, exponent))
    if isinstance(value, Fraction | np.floating):
        numerator, denominator = value.as_integer_ratio()
        return (flint.arb(numerator) / denominator).mid()
    if isinstance(value, str | Decimal):
        # Decimal knows every spelling that float accepts.
        return flint.arb(str(Decimal(value))).mid()
    return flint.arb(float(value))


def _to_mpf(value: Any) -> Any:
    value = flint.arb(value).mid()
    if not value.is_finite():
        return mpmath.nan
    return exact_mpf(*map(int, value.man_exp()))
