"""What is assumed of the vertices. docs/three-point.md has the formulas.

They are normal about zero, with a common size that is itself log-normal about the ratio R of the
three- to the two-point data. The ground states' vertex is free.
"""

import math

import numpy as np
from scipy.special import ndtri

from ..average.prior import sobol
from ..data.points import Points
from .ends import End
from .insertions import Insertions
from .rules import RULES

GROUND_WIDTH = 30.0
"""The ground states' vertex has this width over R, which is as good as no prior."""

WRAPPED_WIDTH = 2.0
"""The vertex that makes or absorbs both ground states has this width over R. It is the same form
factor at a timelike momentum, where a resonance may enhance it."""

_ABSENT = 1e-12
"""A state beyond the end of a tower has a smaller relative overlap, and no current enhances it."""


def ratio_size(ends: list[End], insertions: Insertions, points: Points) -> float:
    """R is the size of the data over that of the ODE's ground states with V = 1.

    Each insertion counts by its precision, so that separations which are only noise set no scale.
    The insertions are the last of the `points`.
    """
    last = points.take(slice(-len(insertions), None))
    signal = 1 / last.sdev
    for end, distance in zip((ends[0], ends[-1]), insertions.distances):
        signal *= end.overlaps[0] * np.exp(-end.energies[0] * distance)
    return math.hypot(1, *last.mean / last.sdev) / math.hypot(*signal)


def independent_vertices(lines: tuple[int, ...], symmetric: bool) -> np.ndarray:
    """Mark them in a table of the lines from the source × those from the sink."""
    every = np.ones(lines, bool)
    return np.triu(every) if symmetric else every


def draw(ends: list[End], symmetric: bool) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Draw components of equal weight, in which V = R Σ_k x_k width_k pattern_k for unit normals x.

    Return each end's component for each draw, the patterns as line × line × k, and the widths as
    draw × k.
    """
    uniform = sobol(RULES.draws, 3).T
    rows = list(map(_components, ends, uniform))
    width = ends[0].towers.assumptions.prior_width * RULES.size_width
    sizes = RULES.excited_size * np.exp(width * ndtri(uniform[2]))
    shape = len(ends[0].lines), len(ends[-1].lines)
    widths = np.multiply.outer(sizes, np.ones(shape))
    for side, with_ground in ((0, widths[:, :, 0]), (-1, widths[:, 0])):
        end = ends[side]
        overlaps = np.exp(end.logarithms[0][rows[side], :, 2])
        relative = overlaps / overlaps[:, :1]
        # A current may couple the ground state to one that the two-point function hardly shows, as
        # the axial current makes a pion.
        least = RULES.excited_size * end.towers.assumptions.hidden_states
        enhanced = (relative > _ABSENT) & ~end.alternates[end.lines]
        with_ground *= np.maximum(enhanced * least / relative, 1)
        with_ground[:, end.lines == 0] = WRAPPED_WIDTH
    widths[:, 0, 0] = GROUND_WIDTH
    free = independent_vertices(shape, symmetric)
    patterns = np.eye(free.size)[:, free.ravel()].reshape(*shape, -1)
    if symmetric:
        patterns = np.maximum(patterns, patterns.swapaxes(0, 1))
    if len(ends) == 1:
        # A charge is about the same in every state, so V[i, i] scatters about V[0, 0].
        normal = np.flatnonzero(~ends[0].alternates)
        patterns[normal, normal, 0] = 1
    return rows, patterns, widths[:, free]


def _components(end: End, quantiles: np.ndarray) -> np.ndarray:
    """Draw from the posterior of an end. It is ordered by the first gap, so that the draws spread
    evenly over what matters most."""
    posterior = end.towers.posterior
    order = np.diff(posterior.results)[:, end.states[0]].argsort(kind="stable")
    return order[posterior.weights[order].cumsum().searchsorted(quantiles)]
