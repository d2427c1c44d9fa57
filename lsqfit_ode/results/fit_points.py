"""The folded and windowed data as GVars, such that lsqfit weighs it as we do."""

import numpy as np

from ..choice.solution import Solution
from ..core.linalg import invert_lower
from .gvars import linear_gvars, unit_normals


def fit_points(solution: Solution, carriers: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """By channel and then by rising time.

    lsqfit takes both weights and errors from one covariance. Where our weights are shrunk, the
    points keep the data's own fluctuations along the directions that move the parameters, and
    take those of the shrunk covariance across them. A plain χ² fit then has our minimum and our
    errors, correlated with the data.
    """
    points, noise = solution.points, solution.point_noise
    response = np.eye(len(points))
    causes = [carriers, normals[: noise.shape[1]]]
    if solution.sandwich is not None:
        response = solution.sandwich.tangent.T @ solution.sandwich.response
        factor = invert_lower(solution.sandwich.whitener)
        noise = np.column_stack([noise, factor - response @ factor])
        if solution.sandwich.curvature_noise is not None:
            noise = np.column_stack([noise, solution.sandwich.curvature_noise])
        causes.append(unit_normals(noise.shape[1] - len(causes[1])))
    jacobian = np.column_stack([points.unfold(response, len(carriers)), noise])
    order = np.concatenate(points.axis.members)
    mean = points.mean - solution.offset
    return linear_gvars(mean[order], jacobian[order], np.concatenate(causes))
