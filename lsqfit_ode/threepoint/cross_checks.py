"""The ratio and the summation method, which need no fit of excited states."""

from dataclasses import dataclass
from typing import Any

import gvar as gv
import numpy as np

from ..data.source import Source
from ..fit.solution import Solution
from ..ode.linalg import solve_gram
from ..ode.tolerances import TIME_TOLERANCE
from .insertions import Margins


@dataclass(frozen=True)
class Ratios:
    """Of one three-point function, at the times where the two-point data allows them."""

    separation: float
    times: np.ndarray
    values: np.ndarray
    fitted_times: np.ndarray
    fitted: np.ndarray
    """The same with the model in the numerator."""


def forward_signal(source: Source, fit: Solution, mass: Any) -> dict[float, Any]:
    """A two-point function by time, without the ground state's mirror image, where positive."""
    times, axis = source.measurements.channels[0].times, fit.points.axis
    values = dict(zip(np.round(times, 6), source.gvars))
    sign, period = np.sign(fit.coefficients(fit.values)[0, fit.ground]), axis.period[0]
    found = {}
    for time, value in values.items():
        if axis.mirrored:
            if 2 * time > abs(period) or 2 * time == -period:
                continue
            image = values.get(round(abs(period) - time, 6))
            value = value if image is None else (value + np.sign(period) * image) / 2
            value = value / (1 + np.sign(period) * gv.exp(-mass * (abs(period) - 2 * time)))
        if sign * value.mean > 0:
            found[time] = sign * value
    return found


def normalised(
    ends: list[dict[float, Any]], separation: float, times: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """R = C(t, T) √[A(T - t) B(t) / (A(t) B(T - t) A(T) B(T))], which tends to V.

    A and B are the two-point functions of source and sink. If they are one, R = C(t, T) / A(T).
    """
    source, sink, whole = ends[0], ends[-1], round(separation, 6)
    found = {}
    for time, value in zip(times, values):
        near, far = round(time, 6), round(separation - time, 6)
        needed = {whole} if source is sink else {whole, near, far}
        if all(needed <= end.keys() for end in ends):
            ratio = value / gv.sqrt(source[whole]) / gv.sqrt(sink[whole])
            if source is not sink:
                ratio *= gv.sqrt(source[far] / source[near] * (sink[near] / sink[far]))
            found[time] = ratio
    return np.array(list(found), float), np.array(list(found.values()), object)


def plateau(ratios: list[Ratios], step: float) -> Any:
    """The middle of the longest separation, with the weights 1 1 or 1 2 1, which cancel (-1)^t."""
    for own in sorted(ratios, key=lambda own: -own.separation):
        weights = np.maximum(2 - np.abs(own.times - own.separation / 2) / step, 0)
        weights *= weights > 0.75
        if weights.any():
            return weights @ own.values / weights.sum()
    return None


def summation(ratios: list[Ratios], margins: Margins, step: float) -> Any:
    """The slope of ∫ R dt = c + V T between the margins (Maiani et al., Nucl. Phys. B293, 420).

    The trapezoidal rule cancels most of an oscillation. None without two separations.
    """
    lengths, sums = [], []
    for own in ratios:
        inside = np.minimum(own.times - margins[0], own.separation - own.times - margins[1])
        values = own.values[inside > -TIME_TOLERANCE * step]
        expected = int((own.separation - sum(margins)) / step + 1e-6) + 1
        if len(values) == expected > 1:
            lengths.append(len(values))
            sums.append(values.sum() - (values[0] + values[-1]) / 2)
    if len(set(lengths)) < 2:
        return None
    design = np.column_stack([np.ones(len(lengths)), lengths])
    weighted = solve_gram(gv.evalcov(sums), design).T
    return solve_gram(weighted @ design, weighted)[1] @ np.array(sums)
