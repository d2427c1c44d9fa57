"""GVars from values and a Jacobian."""

import gvar as gv
import numpy as np


def linear_gvars(values: np.ndarray, jacobian: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """GVars with these means that fluctuate as `jacobian` × `causes`."""
    used = jacobian.any(axis=0)
    if not used.any():
        return gv.gvar(values, np.zeros(len(values)))
    causes, rows = causes[used], np.ascontiguousarray(jacobian[:, used], dtype=float)
    # wsum_gvar takes time in proportion to all the GVars that the process has ever made.
    weighted_sum = gv.wsum_gvar if len(causes[0].cov) < 300 * len(causes) else np.dot
    gvars = np.empty(len(values), object)
    for index, (mean, row) in enumerate(zip(values.tolist(), rows)):
        combined = weighted_sum(row, causes)
        gvars[index] = combined - combined.mean + mean
    return gvars


def unit_normals(count: int) -> np.ndarray:
    return gv.gvar(np.zeros(count), np.ones(count)) if count else np.zeros(0, object)
