"""When a matrix element needs a second look."""

from collections.abc import Hashable, Mapping

import numpy as np

from ..tuning import vertices as tuning
from ..tuning.selection import POOR_FIT
from .average import VertexAverage
from .legs import Leg


def vertex_warnings(
    average: VertexAverage, legs: Mapping[Hashable, Leg], error: float
) -> list[str]:
    """`error` is the whole error of the matrix element."""
    found, separations = [], np.unique(average.insertions.separation)
    for key, leg in legs.items():
        if not leg.fits:
            found.append(
                f"no tower of states describes {key!r} as well as the ODE does, so the error may "
                "be too small: raise tmin, and compare with refine()"
            )
        if leg.results[leg.shares.argmax(), len(leg.terms) + leg.forward[0]] < 0:
            found.append(
                f"the ground state of {key!r} has a negative amplitude, which is no squared "
                "overlap, so its modulus was used: check the sign, and that both ends have the "
                "same operator"
            )
    if average.Q < POOR_FIT:
        found.append(
            f"the three-point data does not fit the states of the two-point data (χ²/dof "
            f"{average.chi2:.3g}/{average.dof}), and the error was widened: check the separations, "
            "that source and sink are not swapped, and that all keys are of one current"
        )
    elif average.effective_count < tuning.CONVERGED:
        found.append(
            "the average over towers has not converged, so the error may be too small: the "
            "three-point data is far from what it assumes; raise margin, and compare with refine()"
        )
    gap = min(leg.gap for leg in legs.values())
    if gap * separations[-1] < tuning.SHORT:
        found.append(
            f"the separations are too short to control excited states: with a gap of {gap:.2g}, "
            f"they have hardly decayed at T = {separations[-1]:g}; add longer ones"
        )
    elif len(separations) == 1 and 2 * average.assumed[0] @ average.assumed[0] > error**2:
        found.append(
            "one separation cannot tell the ground state from transitions between excited states, "
            "so most of the error is assumed: add other separations"
        )
    return found
