"""The folded and windowed data as GVars, such that lsqfit weighs it as we do."""

import gvar as gv
import numpy as np

from ..core.linalg import gram_of, invert_lower
from ..intake.gvars import linear_gvars
from ..statistics.solution import Solution


def fit_points(solution: Solution, carriers: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """By channel and then by rising time.

    lsqfit takes both weights and errors from one covariance. Where our weights are shrunk, the
    points keep the data's own fluctuations along the directions that move the parameters, and
    take those of the shrunk covariance across them. A plain χ² fit then has our minimum and our
    errors, correlated with the data.
    """
    points, noise = solution.points, solution.point_noise
    order, sandwich = np.concatenate(points.axis.members), solution.sandwich
    response = np.eye(len(points)) if sandwich is None else sandwich.tangent.T @ sandwich.moves
    jacobian = np.column_stack([points.unfold(response, len(carriers)), noise])
    causes = np.concatenate([carriers, normals[: noise.shape[1]]])
    gvars = linear_gvars((points.mean - solution.offset)[order], jacobian[order], causes)
    if sandwich is None:
        return gvars
    factor = invert_lower(sandwich.whitener)
    own = factor - sandwich.tangent.T @ (sandwich.response @ factor)
    # As one correlated block, since gvar is many times slower with as many independent GVars.
    return gvars + gv.gvar_factory(carriers[0].cov)(
        np.zeros(len(points)), gram_of(own[order]), fast=True
    )
