"""The vertices that the data determines between the ODE's states: a start without priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..data.measurements import Measurements
from ..data.weighting import Setup, chi2_scale
from ..options import Options
from .fits import VertexFits, elements, largest_ratio
from .insertions import Insertions, Margins, joint_setup, windows
from .legs import Leg

SIGNIFICANT = 2.0
"""Errors by which a ratio is lowered before the largest is taken, so that noise sets no scale."""

FREE_WIDTH = 1e4
"""The width of a vertex, over the largest ratio, that stands for no prior at all."""

WORTHWHILE = 2.0
"""The gain in χ² for which a vertex is added: Akaike's criterion."""

DETERMINED = 3.0
"""A vertex that χ² does not ask for is still free if its error is below so many times the largest
ratio. With a wider one, zero is a better guess than the fit's."""

RESOLVED_FIT = 0.05
"""The Q at which the fit without priors stops moving away from source and sink."""


@dataclass(frozen=True)
class ResolvedFit:
    insertions: Insertions
    setup: Setup
    pairs: np.ndarray
    """Vertex × 2: its lines from source and sink. All others are zero."""
    vertices: np.ndarray
    scale: float
    results: list[np.ndarray]
    """Of each leg: masses, then amplitudes."""
    Q: float


class _Choice(NamedTuple):
    """A fit in which some vertices are free."""

    free: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    states: list[list[np.ndarray]]
    chi2: float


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
        if tried[-1].Q > RESOLVED_FIT:
            break
    return max(tried, key=lambda fit: fit.Q)


def _stepwise(legs: Sequence[Leg], insertions: Insertions, setup: Setup) -> ResolvedFit:
    """Add the vertex that lowers χ² most, for as long as Akaike's criterion improves. Then add
    those that the data determines, lightest first: one that is held at zero biases the others."""
    points, last = setup.points, slice(-len(insertions), None)
    whitener = setup.weights.whitener[last] * np.sqrt(chi2_scale(setup.weights, setup.count))
    scale = largest_ratio(legs, insertions, points.mean[last], SIGNIFICANT * points.sdev[last])
    pairs = np.column_stack(elements(legs, insertions.folded))
    unit, most = np.eye(len(pairs), dtype=bool), len(insertions) - 1

    def best_of(choices: np.ndarray) -> _Choice:
        copies = [leg.take(np.zeros(len(choices), int)) for leg in legs]
        widths = np.where(choices, scale * FREE_WIDTH, 0.0)
        fits = VertexFits(copies, insertions, points.mean, whitener, widths)
        minima = fits.minima()
        best = minima.chi2.argmin(axis=0, keepdims=True)
        z, x = minima.u[best], minima.x[best]
        values, scatter = (
            a[0, : len(pairs)] for a in fits.expanded(best, z, x, np.arange(len(pairs)))
        )
        states = [fits.states(side, best, z) for side in range(len(legs))]
        errors = np.linalg.norm(scatter, axis=1)
        return _Choice(choices[best[0]], values, errors, states, minima.chi2[best[0]])

    chosen = best_of(unit[:1])
    while chosen.free.sum() < min(len(pairs), most):
        trial = best_of(chosen.free | unit[~chosen.free])
        if not trial.chi2 < chosen.chi2 - WORTHWHILE:
            break
        chosen = trial
    source, sink = (leg.results[0, leg.forward[leg.line_states]] for leg in (legs[0], legs[-1]))
    for vertex in np.argsort(source[pairs[:, 0]] + sink[pairs[:, 1]]):
        if not chosen.free[vertex] and chosen.free.sum() < most:
            trial = best_of((chosen.free | unit[vertex])[None])
            if trial.errors[vertex] < DETERMINED * scale:
                chosen = trial
    results = [leg.results[0].copy() for leg in legs]
    for leg, values, (steps, overlaps) in zip(legs, results, chosen.states):
        slots = len(leg.terms) + leg.forward
        values[leg.forward] = leg.ladder @ steps[0]
        values[slots] = np.copysign(overlaps[0] ** 2, values[slots])
    free = chosen.free
    quality = float(chdtrc(len(insertions) - free.sum(), chosen.chi2))
    return ResolvedFit(insertions, setup, pairs[free], chosen.values[free], scale, results, quality)
