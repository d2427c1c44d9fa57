"""The direction of a level among the operators, to which its overlaps are proportional."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..ode.tolerances import TIME_TOLERANCE, TINY
from .levels import Level

OVERLAP_TIMES = (0.7, 1.0, 1.5, 2.2, 3.3)
"""In units of ts. Overlaps are read off at the best of these times."""

OVERLAP_DRIFT = 1.5
"""The error from states above the basis, over the change until half as late again."""


class Direction(NamedTuple):
    mean: np.ndarray
    """By operator."""
    fluctuations: np.ndarray
    drift: np.ndarray
    """The error from the states above the basis."""


def source_direction(level: Level) -> Direction:
    """H(t) v / u† H(t) v, at the time where that is known best."""
    vectors = level.vectors
    count, matrices = vectors.matrices.elements.mean.shape[1], vectors.matrices.mean
    products = matrices[:, :count] @ vectors.vectors[level.state]
    unit = np.abs(matrices[vectors.t0, :count]).max(axis=1)
    if vectors.matrices.hermitian:
        unit = np.sqrt(np.abs(matrices[vectors.t0].diagonal()[:count]))
    return _best(level, products, vectors.source_side, unit)


def sink_direction(level: Level) -> Direction:
    """u† H(t) / u† H(t) v, for a matrix that is not Hermitian."""
    vectors = level.vectors
    count, matrices = vectors.matrices.elements.mean.shape[2], vectors.matrices.mean
    products = vectors.duals[level.state].conj() @ matrices[:, :, :count]
    unit = np.abs(matrices[vectors.t0, :, :count]).max(axis=0)
    return _best(level, products, vectors.sink_side, unit)


def _best(
    level: Level,
    products: np.ndarray,
    product_at: Callable[[int, int], tuple[np.ndarray, np.ndarray]],
    unit: np.ndarray,
) -> Direction:
    """`products` are time × operator, and `unit` is the size of each operator."""
    vectors, matrices = level.vectors, level.vectors.matrices
    correlator, noise = (part[level.state] for part in vectors.optimised)
    ratios = products / correlator[:, None]
    last = int(np.searchsorted(matrices.times, level.last_time - TIME_TOLERANCE * matrices.step))
    times = np.minimum(np.rint(vectors.ts * np.array(OVERLAP_TIMES)), max(last - 1, vectors.t0))
    directions = []
    for time in np.unique(times).astype(int).tolist():
        fluctuations = product_at(level.state, time)[1] - np.outer(ratios[time], noise[time])
        drift = OVERLAP_DRIFT * (ratios[min(time + max(time // 2, 2), last)] - ratios[time])
        directions.append(Direction(ratios[time], fluctuations / correlator[time], drift))

    def error(direction: Direction) -> float:
        errors = np.hypot(np.linalg.norm(direction.fluctuations, axis=1), np.abs(direction.drift))
        return float(np.linalg.norm(errors / (unit + TINY)))

    return min(directions, key=error)
