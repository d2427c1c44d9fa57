"""What is assumed of the vertices: normal about zero, with an uncertain common size."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from .fits import elements
from .legs import Leg

COMPONENTS = 256
"""Draws of a source's tower, a sink's tower and a size of the excited vertices."""

GROUND_WIDTH = 30.0
"""Of the ground states' vertex, over the largest ratio: wide enough to be no prior."""

EXCITED_SIZE = 0.7
"""The typical excited vertex over the largest ratio."""

LEAST_DIAGONAL = 1.0
"""Where source and sink are the same, the vertex from a state to itself is never narrower than
this times the largest ratio: a charge is about the same in every state."""

EXCITED_SIZE_WIDTH = 0.8
"""Of the logarithm of that size: it is known within a factor of about two."""

WRAPPED_WIDTH = 2.0
"""Of the vertex that makes or absorbs both ground states, over the largest ratio. It is the same
form factor at a timelike momentum, where a resonance may enhance it."""

ENHANCED_OVERLAP = 0.5
"""A current may couple the ground state to a state that the two-point function hardly shows, as the
axial current makes a pion. So that vertex is as wide as if the state had at least this overlap,
relative to the ground state's. Without it, the errors of nucleon charges are too small."""

_ABSENT = 1e-12
"""The relative overlap of a state beyond the end of a tower, which no current enhances."""

_GENERATOR = np.array([1, 47, 19])
"""Of a rank-1 lattice of points, which covers each pair of its three dimensions evenly."""


def draw(legs: Sequence[Leg], symmetric: bool) -> tuple[list[Leg], np.ndarray]:
    """Components of equal weight: their legs, and the widths of their vertices over the scale."""
    count = COMPONENTS
    uniform = (np.arange(count) * _GENERATOR[:, None] % count + 0.5) / count
    drawn = []
    for leg, quantiles in zip(legs, uniform):
        # Ordered by the first gap, so that the draws spread evenly over what matters most.
        order = np.argsort(leg.results[:, leg.forward[1]])
        drawn.append(leg.take(order[np.searchsorted(np.cumsum(leg.shares[order]), quantiles)]))
    first, second = elements(legs, symmetric)
    size = EXCITED_SIZE * np.exp(EXCITED_SIZE_WIDTH * ndtri(uniform[2]))
    widths = np.repeat(size[:, None], len(first), axis=1)
    if len(legs) == 1:
        widths[:, first == second] = np.maximum(widths[:, first == second], LEAST_DIAGONAL)
    for leg, line, other in ((drawn[0], first, second), (drawn[-1], second, first)):
        state, is_image = leg.line_states[line], line >= len(leg.forward)
        relative = (leg.overlaps / leg.overlaps[:, :1])[:, state]
        faint = (other == 0) & (relative > _ABSENT) & ~leg.oscillating[state]
        widths *= np.where(faint, np.maximum(ENHANCED_OVERLAP / relative, 1), 1)
        widths[:, is_image & (state == 0) & (other == 0)] = WRAPPED_WIDTH
    widths[:, 0] = GROUND_WIDTH
    return drawn, widths
