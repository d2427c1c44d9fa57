"""The exact minimum of χ², and how it moves with the data."""

import numpy as np

from .linalg import finite, pseudo_inverse
from .minimise import HEAVIEST, Objective

_NEWTON_STEPS = 8
_SETTLED = 1e-4
"""Length of a last step, in standard deviations. What it leaves is of the order of its square."""


def settle(objective: Objective, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method from near a minimum. Returns it, and its derivative by the whitened data.

    The derivative follows from the implicit function theorem. It includes the curvature of the
    model, which Gauss-Newton leaves out and which matters for loosely determined states.
    """
    model = objective.model
    residual, jacobian = (part[0] for part in objective.linearise(parameters[None]))
    for _ in range(_NEWTON_STEPS):
        response = _response(objective, parameters, residual, jacobian)
        step = response @ residual
        length = np.linalg.norm(step @ jacobian)
        if not length > _SETTLED:
            return parameters + finite(step), response
        masses = (parameters + step)[: len(model.basis.massive)]
        if not ((masses > 0) & (masses * model.axis.step <= HEAVIEST)).all():
            break
        trial = [part[0] for part in objective.linearise((parameters + step)[None])]
        if not trial[0] @ trial[0] < residual @ residual + 1e-6:
            break
        parameters, (residual, jacobian) = parameters + step, trial
    return parameters, _response(objective, parameters, residual, jacobian)


def _response(
    objective: Objective, parameters: np.ndarray, residual: np.ndarray, jacobian: np.ndarray
) -> np.ndarray:
    solver, _ = pseudo_inverse(jacobian)
    curvature = objective.model.curvature(parameters, residual @ objective.whitener)
    # In coordinates where the Gauss-Newton matrix is 1, the Hessian is 1 - bend.
    orthogonal, triangle = np.linalg.qr(finite(solver.T))
    bend = finite(triangle @ curvature @ triangle.T)
    values, vectors = np.linalg.eigh(np.eye(len(bend)) - (bend + bend.T) / 2)
    if values[0] < 0.02:
        return solver
    return triangle.T @ (vectors / values) @ vectors.T @ orthogonal.T
