"""The vertices that the data determines between the ODE's states: a start without priors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..intake.measurements import Measurements
from ..options import Options
from ..statistics.setup import Setup
from ..statistics.weighting import chi2_scale
from ..tuning import vertices as tuning
from .fits import VertexFits, elements, largest_ratio
from .insertions import Insertions, Margins, joint_setup
from .legs import Leg
from .windows import windows


@dataclass(frozen=True)
class ResolvedFit:
    insertions: Insertions
    setup: Setup
    pairs: np.ndarray
    """Vertex × 2: its states among the forward ones of source and sink. All others are zero."""
    vertices: np.ndarray
    scale: float
    results: list[np.ndarray]
    """Of each leg: masses, then amplitudes."""
    Q: float


def fit_resolved(
    data: Measurements,
    legs: Sequence[Leg],
    insertions: Insertions,
    options: Options,
    given: Margins | None,
) -> ResolvedFit:
    """In the widest window that these few states describe."""
    tried = []
    for _, inside in windows(legs, insertions, given):
        tried.append(_stepwise(legs, inside, joint_setup(data, legs, inside, options)))
        if tried[-1].Q > tuning.RESOLVED_FIT:
            break
    return max(tried, key=lambda fit: fit.Q)


def _stepwise(legs: Sequence[Leg], insertions: Insertions, setup: Setup) -> ResolvedFit:
    """Add the vertex that lowers χ² most, for as long as Akaike's criterion improves."""
    points, own = setup.points, slice(-len(insertions), None)
    whitener = setup.weights.whitener[own] * np.sqrt(chi2_scale(setup.weights, setup.count))
    scale = largest_ratio(legs, insertions, points.mean[own], tuning.SIGNIFICANT * points.sdev[own])
    pairs = np.column_stack(elements(legs, insertions.folded))
    unit, least = np.eye(len(pairs), dtype=bool), np.inf
    candidates = unit[:1]
    for _ in range(min(len(pairs), len(insertions) - 1)):
        copies = [leg.take(np.zeros(len(candidates), int)) for leg in legs]
        widths = candidates * scale * tuning.FREE_WIDTH
        fits = VertexFits(copies, insertions, points.mean, whitener, widths)
        found = fits.minima()
        best = found.chi2.argmin(axis=0, keepdims=True)
        if found.chi2[best[0]] > least - tuning.WORTHWHILE:
            break
        least, free = found.chi2[best[0]], candidates[best[0]]
        vertices = (found.x * widths)[best[0], free]
        states = [fits.states(side, best, found.z[best]) for side in range(len(legs))]
        candidates = free | unit[~free]
    results = [leg.results[0].copy() for leg in legs]
    for leg, values, (steps, overlaps) in zip(legs, results, states):
        slots = len(leg.terms) + leg.forward
        values[leg.forward] = leg.ladder @ steps[0]
        values[slots] = np.copysign(overlaps[0] ** 2, values[slots])
    quality = float(chdtrc(len(insertions) - len(vertices), least))
    return ResolvedFit(insertions, setup, pairs[free], vertices, scale, results, quality)
