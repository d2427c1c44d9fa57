"""The start of the joint fit without priors: the ODE's states, and the vertices that it frees."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import gvar as gv
import numpy as np

from ..average.plain_fit import fit_points
from ..data.held_out import Chi2Term
from ..data.source import Source
from ..data.weighting import Setup
from ..ode.linalg import gram_of, orthonormal, pseudo_inverse
from ..options import plain
from ..search.candidates import FAINT
from ..search.score import score
from .arguments import Current
from .ends import End
from .insertions import Insertions
from .prior import independent_vertices, ratio_size
from .refinement import JointModel


class _Window(NamedTuple):
    """The model of one window has this part of the score as its `cost`."""

    cost: float
    model: JointModel
    setup: Setup


def joint_problem(
    source: Source,
    current: Current,
    ends: list[End],
    symmetric: bool,
    search: Callable[..., tuple[list[float], Any]],
    averaged: np.ndarray,
    sign: float,
) -> tuple[JointModel, np.ndarray]:
    """Return the model and its data. `search` is `best_window` for this current, and the vertices
    start from the `averaged` ones."""
    legs = list(map(_described, ("source", "sink"), ends))
    # The vertices of the images start at zero.
    start = np.pad(gv.mean(averaged), [(0, len(end.wrapped)) for end in ends])
    independent = independent_vertices(start.shape, symmetric)
    pairs = np.argwhere(independent).tolist()

    def fitted(window: Insertions, setup: Setup) -> _Window:
        separations = [
            {"key": key, "T": length, "times": times}
            for member, (key, length) in enumerate(current.separations.items())
            if (times := window.time[window.member == member].tolist())
        ]
        scale = ratio_size(ends, window, setup.points)
        every = JointModel(
            legs,
            separations,
            pairs,
            start[independent],
            scale,
            symmetric,
            setup.weights.dropped,
            sign,
        )
        return _with_free_vertices(every, setup, len(window))

    _, model, setup = search([end.fit.points for end in ends], fitted)[1]
    term = Chi2Term(setup.weights, len(setup.points))
    followed = orthonormal(_linearised(model, setup)[1] @ setup.whitener.T)
    return model, fit_points(setup.points, term, gram_of(followed), source)


def _described(name: str, end: End) -> dict[str, Any]:
    """Return the leg of the joint model for one end."""
    fit = end.fit
    axis = fit.axis
    first, *others = (
        {
            "key": end.keys[fit.points.grouping.channel_of.index(channel)],
            "times": axis.time[axis.members[channel]],
            "period": axis.period[channel],
            "amplitudes": row,
            # An amplitude that happens to vanish is no unit.
            "units": abs(row).clip(abs(row[fit.ground])),
        }
        for channel, row in enumerate(fit.central.amplitudes)
    )
    leg = {
        "name": name,
        "two_sided": axis.two_sided,
        "families": [term.family for term in fit.terms],
        "forward": end.forward,
        "thermal": np.flatnonzero([term.thermal for term in fit.terms]),
        "wrapped": end.wrapped,
        "masses": fit.central.masses,
        "others": others,
    }
    return plain(first | leg)


def _linearised(model: JointModel, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """Return the model at its start, and its derivative as parameter × point."""
    p0 = model.p0
    order = np.concatenate(setup.axis.members).argsort()
    values = model(gv.BufferDict(p0, buf=gv.valder(p0.buf))).buf[order]
    return gv.mean(values), np.transpose([value.der for value in values])


def _with_free_vertices(model: JointModel, setup: Setup, most: int) -> _Window:
    """Go through the vertices, by the size of their signals, in the linearised model.

    The model keeps the free ones, of which there are fewer than `most`. One is freed if it lowers
    the score, or if its error is below `FAINT` times the ratio R: to hold it at zero would then
    bias the others.
    """
    values, tangent = _linearised(model, setup)
    whitener = setup.whitener * setup.chi2_scale**0.5
    columns = tangent @ whitener.T
    first = len(tangent) - len(model.pairs)
    target = whitener @ (setup.points.mean - values) + model.p0.buf[first:] @ columns[first:]
    signals = np.linalg.norm(tangent[first:] / setup.points.error_floor, axis=1)
    # The ground states' vertex comes first.
    signals[0] = np.inf
    least = np.inf
    free: list[int] = []
    for vertex in np.argsort(-signals):
        trial = [*free, vertex]
        used = np.vstack([columns[:first], columns[first:][trial]])
        solver = pseudo_inverse(used)[0]
        solved = solver @ target
        cost = score(sum((target - solved @ used) ** 2), len(trial))
        if len(trial) < most and (cost < least or math.hypot(*solver[-1]) < FAINT):
            free, least, vertices = trial, cost, model.scale * solved[first:]
    model = replace(model, pairs=[model.pairs[k] for k in free], vertices=vertices.tolist())
    # The two-point functions add the same to the score of every window.
    return _Window(least - (len(setup.points) - most - first), model, setup)
