"""The start of the joint fit without priors: the ODE's states, and the vertices that it frees."""

from dataclasses import replace
from typing import Any

import gvar as gv
import numpy as np

from ..average.plain_fit import fit_points
from ..data.held_out import Chi2Term
from ..data.source import Source
from ..data.weighting import Setup
from ..ode.linalg import finite, gram_of, pseudo_inverse
from ..search.candidates import FAINT
from ..search.score import score
from .arguments import Current
from .ends import End
from .insertions import Insertions
from .prior import independent_vertices, ratio_size
from .refinement import JointModel
from .windows import WindowSearch


def joint_problem(
    source: Source,
    current: Current,
    ends: list[End],
    symmetric: bool,
    search: WindowSearch,
    averaged: np.ndarray,
    sign: float,
) -> tuple[JointModel, np.ndarray]:
    """Return the model and its data. The search starts from the `averaged` vertices."""
    legs = list(map(_described, ("source", "sink"), ends))
    counts = [len(end.forward) + len(end.wrapped) for end in ends]
    pairs = independent_vertices((counts[0], counts[-1]), symmetric)
    vertices = np.pad(averaged, (0, len(pairs)))[*pairs.T].tolist()

    def fitted(window: Insertions, setup: Setup) -> tuple[float, tuple[JointModel, Setup]]:
        separations = [
            {"key": key, "T": length, "times": window.time[window.member == member].tolist()}
            for member, (key, length) in enumerate(current.separations.items())
            if member in window.member
        ]
        scale, dropped = ratio_size(ends, window, setup.points), int(setup.weights.dropped)
        every = JointModel(
            legs, separations, pairs.tolist(), vertices, scale, symmetric, dropped, sign
        )
        cost, model = _with_free_vertices(every, setup, len(window))
        return cost, (model, setup)

    model, setup = search([end.fit.points for end in ends], fitted)[1]
    term = Chi2Term(setup.weights, slice(0, len(setup.points)))
    followed = np.linalg.qr(finite(term.whitener @ _linearised(model, setup)[1].T))[0]
    return model, fit_points(setup.points, term, gram_of(followed), source)


def _described(name: str, end: End) -> dict[str, Any]:
    fit, axis = end.fit, end.fit.axis
    amplitudes = fit.central.amplitudes
    first, *others = (
        {
            "key": end.keys[fit.points.grouping.channel_of.index(channel)],
            "times": axis.time[axis.members[channel]].astype(float).tolist(),
            "period": float(axis.period[channel]),
            "amplitudes": row.tolist(),
            # An amplitude that happens to vanish is no unit.
            "units": np.maximum(abs(row), abs(row[fit.ground])).tolist(),
        }
        for channel, row in enumerate(amplitudes)
    )
    return first | {
        "name": name,
        "two_sided": bool(axis.two_sided),
        "families": [int(term.family) for term in fit.terms],
        "forward": end.forward.tolist(),
        "thermal": [state for state, term in enumerate(fit.terms) if term.thermal],
        "wrapped": end.wrapped,
        "masses": fit.central.masses.tolist(),
        "others": others,
    }


def _linearised(model: JointModel, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """Return the model at its start, and its derivative as parameter × point."""
    p0, order = model.p0, np.argsort(np.concatenate(setup.axis.members))
    values = model(gv.BufferDict(p0, buf=gv.valder(p0.buf))).buf[order]
    return gv.mean(values), np.transpose([value.der for value in values])


def _with_free_vertices(model: JointModel, setup: Setup, most: int) -> tuple[float, JointModel]:
    """Go through the vertices, by the size of their signals, in the linearised model.

    Return the score, and the model with the free ones, of which there are fewer than `most`. One is
    freed if it lowers the score, or if its error is below `FAINT` times the ratio R: to hold it at
    zero would then bias the others.
    """
    values, tangent = _linearised(model, setup)
    whitener = setup.whitener * np.sqrt(setup.chi2_scale)
    first, columns = len(tangent) - len(model.pairs), tangent @ whitener.T
    target = whitener @ (setup.points.mean - values) + model.p0.buf[first:] @ columns[first:]
    free, least = list(range(first)), np.inf
    signals = np.linalg.norm(tangent[first:] / setup.points.error_floor, axis=1)
    for vertex in [first, *(first + 1 + np.argsort(-signals[1:]))]:
        trial = [*free, vertex]
        solver = pseudo_inverse(columns[trial])[0]
        solved = solver @ target
        cost = score(np.sum((target - solved @ columns[trial]) ** 2), len(trial))
        if len(trial) < first + most and (cost < least or np.linalg.norm(solver[-1]) < FAINT):
            free, least, vertices = trial, cost, model.scale * solved[first:]
    pairs = [model.pairs[vertex - first] for vertex in free[first:]]
    # The two-point functions add the same to the score of every window.
    two_point = len(setup.points) - most + first
    return least - two_point, replace(model, pairs=pairs, vertices=vertices.tolist())
