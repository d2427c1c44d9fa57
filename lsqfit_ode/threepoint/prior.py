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

EXCITED_SIZE, EXCITED_SIZE_WIDTH = 0.7, 0.8
"""The typical excited vertex over the largest ratio, and the width of its logarithm. Where source
and sink are the same, a state's own vertex is never narrower than that ratio: a charge is about the
same in every state."""

ENHANCED_CHANCE, ENHANCED_OVERLAP = 0.5, 0.5
"""A current may couple the ground state to a state that the two-point function hardly shows, as the
axial current makes a pion: the chance of that, and the overlap over the ground state's with which
such a state then enters."""

_GENERATOR = np.array([1, 47, 19, 53])
"""Of a rank-1 lattice of points, which covers each pair of its four dimensions evenly."""


def draw(legs: Sequence[Leg], symmetric: bool) -> tuple[list[Leg], np.ndarray]:
    """Components of equal weight: their legs, and the widths of their vertices over the scale."""
    count = COMPONENTS
    uniform = (np.arange(count) * _GENERATOR[:, None] % count + 0.5) / count
    drawn = []
    for leg, own in zip(legs, uniform):
        # Ordered by the first gap, so that the draws spread evenly over what matters most.
        order = np.argsort(leg.results[:, leg.forward[1]])
        drawn.append(leg.take(order[np.searchsorted(np.cumsum(leg.shares[order]), own)]))
    first, second = elements(legs, symmetric)
    size = EXCITED_SIZE * np.exp(EXCITED_SIZE_WIDTH * ndtri(uniform[2]))
    widths = np.repeat(size[:, None], len(first), axis=1)
    if len(legs) == 1:
        widths[:, first == second] = np.maximum(widths[:, first == second], 1)
    enhanced = uniform[3, :, None] < ENHANCED_CHANCE
    for leg, own, other in ((drawn[0], first, second), (drawn[-1], second, first)):
        relative = (leg.overlaps / leg.overlaps[:, :1])[:, own]
        # A tower that ends has states without any overlap, and those stay absent.
        faint = enhanced & (other == 0) & (relative > 1e-12) & ~leg.oscillating[own]
        widths *= np.where(faint, np.maximum(ENHANCED_OVERLAP / relative, 1), 1)
    widths[:, 0] = GROUND_WIDTH
    return drawn, widths
