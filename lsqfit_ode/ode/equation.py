"""Step 1 of arXiv:1907.09926: the coefficients of the ODE Σ_k x_k C^(k)(t) = 0 (eqs. 10, 12).

With x_N = 1 and test functions R^(k) (eqs. 16-18), they solve the linear system (eqs. 13-15)

    Σ_k' M_kk' x_k' = V_k,    M_kk' = Σ_t R^(k) C^(k'),    V_k = -Σ_t R^(k) C^(N).
"""

from dataclasses import dataclass

import numpy as np

from .arithmetic import Arithmetic
from .differences import Differences
from .linalg import finite, inverse_cholesky, pseudo_inverse

_RIDGE = 1e-12
"""Of each variance, so that a covariance that is singular by rounding still has a whitener."""


@dataclass(frozen=True)
class Equation:
    differences: Differences
    whitener: np.ndarray
    """Acts on the rows: a matrix, or its diagonal."""
    instrument_weights: np.ndarray | None = None
    """Power × row, where the test functions R^(k) are not the whitened derivatives themselves."""

    @classmethod
    def weighted(cls, differences: Differences, weights: str, cov: np.ndarray) -> "Equation":
        """With one of the paper's three choices of R^(k)."""
        centres = differences.centres
        sdev = np.sqrt(np.diag(cov))[centres]
        diagonal = differences.row_weights / sdev
        if weights == "diagonal":
            return cls(differences, diagonal)
        if weights == "derivative":
            errors = differences.errors(cov)[:-1]
            return cls(differences, diagonal, differences.row_weights * sdev / errors**2)
        whitener = _whitener_of(cov[np.ix_(centres, centres)])
        return cls(differences, diagonal if whitener is None else whitener)

    def system(self, values: np.ndarray, arithmetic: Arithmetic) -> tuple[np.ndarray, np.ndarray]:
        """The whitened table, and the test functions."""
        table = self.differences.table(values)
        whitened = arithmetic.transform(table, self.whitener)
        if self.instrument_weights is None:
            return whitened, whitened[:, :-1]
        return whitened, table[:, :-1] * arithmetic.convert(self.instrument_weights)

    def solve(self, values: np.ndarray, arithmetic: Arithmetic) -> np.ndarray:
        """From event × point to event × coefficient."""
        table, instruments = self.system(values, arithmetic)
        separate = None if self.instrument_weights is None else instruments
        return arithmetic.solve(table[:, :-1], -table[:, -1], separate)

    def root_jacobian(self, values: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Root × point, by differentiating the equations Σ R^(k) × residual = 0.

        That gives the change of the coefficients, and P(z_i) = 0 then gives
        dz_i = -Σ_k z_i^k dx_k / Π_{j≠i} (z_i - z_j).
        """
        doubles = Arithmetic()
        operators = self.differences.operators
        whitened = doubles.transform(operators.swapaxes(1, 2), self.whitener).swapaxes(1, 2)
        tests = whitened[:-1]
        if self.instrument_weights is not None:
            tests = operators[:-1] * self.instrument_weights[..., None]
        polynomial = np.poly(roots).real[::-1]
        table, instruments = whitened @ values, tests @ values
        # Multiplying by the pseudo-inverse of the test functions keeps the system well conditioned.
        solver, _ = pseudo_inverse(instruments)
        change = solver @ np.tensordot(polynomial, whitened, 1)
        change += solver @ (solver.T @ ((polynomial @ table) @ tests))
        coefficients = -pseudo_inverse(finite(solver @ table[:-1].T).T)[0] @ change
        gaps = roots[:, None] - roots + np.eye(len(roots))
        powers = roots[:, None] ** np.arange(len(roots))
        return -(powers @ coefficients) / gaps.prod(axis=1)[:, None]


def _whitener_of(cov: np.ndarray) -> np.ndarray | None:
    return inverse_cholesky(cov + np.diag(_RIDGE * np.diag(cov)))
