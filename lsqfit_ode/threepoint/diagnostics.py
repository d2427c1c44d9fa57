"""When a matrix element needs a second look."""

from collections.abc import Hashable, Mapping

import numpy as np

from ..exceptions import WarningText
from ..fit.candidates import POOR_FIT
from .average import VertexAverage
from .legs import Leg

CONVERGED = 2.0
"""The effective number of components below which their scatter says nothing of the model error."""

SHORT = 2.0
"""The longest separation times the first gap, below which excited states have hardly decayed
(to 37% in the middle), so that the assumptions and not the data make the extrapolation."""


def vertex_warnings(
    average: VertexAverage, legs: Mapping[Hashable, Leg], error: float
) -> list[str]:
    """`error` is the whole error of the matrix element."""
    found = [text for key, leg in legs.items() for text in _of_leg(key, leg, average, error)]
    if average.Q < POOR_FIT:
        text = (
            f"the three-point data does not fit the states of the two-point data (χ²/dof "
            f"{average.chi2:.3g}/{average.dof}), and the error was widened: check the separations, "
            "that source and sink are not swapped, that all keys are of one current, and whether "
            "it needs oscillating=True"
        )
        found.append(WarningText(text, "poor three-point fit"))
    elif average.effective_count < CONVERGED:
        text = (
            "the average over towers has not converged, so the error may be too small: the "
            "three-point data is far from what it assumes; raise margin, and compare with refine()"
        )
        found.append(WarningText(text, "vertices not converged"))
    gap, separations = min(leg.gap for leg in legs.values()), set(average.insertions.separation)
    if gap * max(separations) < SHORT:
        text = (
            f"the separations are too short to control excited states: with a gap of {gap:.2g}, "
            f"they have hardly decayed at T = {max(separations):g}; add longer ones"
        )
        found.append(WarningText(text, "short separations"))
    elif len(separations) == 1 and 2 * average.assumed[0] @ average.assumed[0] > error**2:
        text = (
            "one separation cannot tell the ground state from transitions between excited states, "
            "so most of the error is assumed: add other separations"
        )
        found.append(WarningText(text, "one separation"))
    return found


def centre_warnings(shift: float | None) -> list[str]:
    """`shift` would make the data symmetric in time, which it is not as given."""
    if shift is None:
        return []
    text = (
        f"the three-point data is symmetric in time only if {shift:+g} is added to the "
        "separations, which would change the result by a factor: check them, and the times"
    )
    return [WarningText(text, "off centre")]


def _of_leg(key: Hashable, leg: Leg, average: VertexAverage, error: float) -> list[str]:
    found: list[str] = []
    if not leg.fits:
        text = (
            f"no tower of states describes {key!r} as well as the ODE does, so the error may be "
            "too small: raise tmin, and compare with refine()"
        )
        found.append(WarningText(text, "no tower"))
    mass, amplitude = (leg.shares @ leg.results)[leg.forward[0] :: len(leg.terms)]
    if amplitude < 0:
        text = (
            f"the ground state of {key!r} has a negative amplitude, which is no squared overlap, "
            "so its modulus was used: check the sign, and that both ends have the same operator"
        )
        found.append(WarningText(text, "negative amplitude"))
    # A state that runs round the lattice from the sink to the source, beside the direct one.
    axis, longest = leg.points.axis, average.insertions.separation.max()
    share = np.exp(-mass * (abs(axis.period[0]) - longest)) if axis.mirrored else 0.0
    if share * abs(average.values[0]) > error:
        text = (
            f"the ground state of {key!r} also runs round the lattice, which the model leaves out, "
            f"and may add {share:.1g} of the signal at T = {longest:g}: leave out long separations"
        )
        found.append(WarningText(text, "round the lattice"))
    return found
