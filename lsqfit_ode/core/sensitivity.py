"""How the minimum of χ² moves with the data."""

import numpy as np

from ..tuning.engine import FLATTEST_CURVATURE
from .linalg import finite, pseudo_inverse
from .minimise import Objective


def response_at(objective: Objective, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From near a minimum: its place to second order, and its derivative by the whitened data.

    By the implicit function theorem the derivative is (JᵀJ - Σ_t r_t ∂²f_t)⁻¹ Jᵀ. Gauss-Newton
    leaves out the second term, which matters for loosely determined states.
    """
    residual, jacobian = (part[0] for part in objective.linearise(parameters[None]))
    response, _ = pseudo_inverse(jacobian)
    curvature = objective.model.curvature(parameters, residual @ objective.whitener)
    # In coordinates where the Gauss-Newton matrix is 1, the Hessian is 1 - bend.
    orthogonal, triangle = np.linalg.qr(finite(response.T))
    bend = finite(triangle @ curvature @ triangle.T)
    values, vectors = np.linalg.eigh(np.eye(len(bend)) - (bend + bend.T) / 2)
    if values[0] < FLATTEST_CURVATURE:
        return parameters, response
    response = triangle.T @ (vectors / values) @ vectors.T @ orthogonal.T
    moved = parameters + finite(response @ residual)
    left = objective.linearise(moved[None])[0][0]
    return (moved if left @ left <= residual @ residual + 1e-9 else parameters), response
