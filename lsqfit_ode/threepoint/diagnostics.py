"""When a matrix element needs a second look."""

from collections.abc import Iterator

import gvar as gv

from ..average.towers import RULES as TOWER_RULES
from ..data.measurements import Measurements
from ..search.candidates import FAINT, POOR_FIT
from .ends import End
from .fits import VertexFits
from .insertions import Insertions
from .rules import RULES


def end_warnings(end: End) -> Iterator[str]:
    yield from end.warnings
    # Squared overlaps all have one sign. That of an oscillating state is a convention.
    normal = end.forward[~end.oscillating]
    amplitudes = end.spectrum._states.coefficients[0, normal] * end.sign
    if (gv.mean(amplitudes) < -FAINT * gv.sdev(amplitudes)).any():
        yield (
            f"the amplitudes of {end.keys[0]!r} have both signs, so they are no squared overlaps, "
            "and the result may be off by a factor: list first the two-point function that has the "
            "three-point function's operator at both ends"
        )
    if not end.towers.fits:
        yield (
            f"the assumed excited states describe {end.keys[0]!r} less well than the ODE does, so "
            "the error may be too small: raise tmin, and compare with refine()"
        )


def vertex_warnings(fits: VertexFits, ends: list[End], mostly_assumed: bool) -> Iterator[str]:
    converged = 1 / (fits.weights @ fits.weights) >= TOWER_RULES.converged
    if fits.Q >= POOR_FIT and not (converged and all(end.towers.converged for end in ends)):
        yield (
            "the average over excited states has not converged, so the error may be too small: the "
            "data is far from what it assumes; raise margin or tmin, and compare with refine()"
        )
    insertions = fits.insertions
    gap = min(end.towers.gap for end in ends)
    longest = insertions.separation.max()
    if gap * longest < RULES.short:
        yield (
            f"the separations are too short to control excited states: with a gap of {gap:.2g}, "
            f"they have hardly decayed at T = {longest:g}; add longer ones"
        )
    elif mostly_assumed and len(set(insertions.separation)) == 1:
        yield (
            "one separation cannot tell the ground state from transitions between excited states, "
            "so most of the error is assumed: add other separations"
        )
    elif mostly_assumed and len(set(insertions.time)) == 1 and not insertions.folded:
        yield (
            "a current at one time cannot tell the source's ground state from its excited ones, "
            "so most of the error is assumed: add other times of the current"
        )


def symmetry_warnings(insertions: Insertions, data: Measurements, end: End) -> Iterator[str]:
    """Explain data that is not symmetric in time, although both its ends are this one.

    With one operator at both ends, C(t, T) = ±C(T - t, T) by time reversal. Only the vertices of
    oscillating states may have another sign than the rest.
    """
    if (shift := insertions.symmetric_about(data)) is not None:
        yield (
            f"the three-point data is symmetric in time only if {shift:+g} is added to the "
            "separations, which would change the result by a factor: check them, and the times"
        )
    elif not end.oscillating.any() and insertions.contradicts_symmetry(data, parity=-1):
        yield (
            "the three-point data is not symmetric in time, so its two ends cannot both have the "
            "overlaps of one two-point function, and the result may be off by a factor: give "
            "source and sink each the two-point function with its own operator at both ends"
        )
