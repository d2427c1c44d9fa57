"""The ratio and the summation method, which need no fit of excited states."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import gvar as gv
import numpy as np

from ..ode.linalg import solve_gram
from ..ode.tolerances import TIME_TOLERANCE
from .ends import End
from .insertions import Insertions

_DECIMALS = 6
"""Times are rounded, so that T - t finds its slice."""


@dataclass(frozen=True)
class Ratios:
    """One three-point function has a ratio at each time for which there is two-point data."""

    separation: float
    times: np.ndarray
    values: np.ndarray
    fitted_times: np.ndarray
    fitted: np.ndarray
    """These have the model in the numerator."""


def _forward_signal(end: End) -> dict[float, Any]:
    """Return the first two-point function by time, less the ground state's image and sign.

    Times at which noise has turned its sign are left out.
    """
    times = end.channels[0].times.round(_DECIMALS)
    values = dict(zip(times, end.sign * end.source.gvars))
    by_time = {}
    length, parity = abs(end.period), np.sign(end.period)
    for time, value in values.items():
        if length:
            # A sinh vanishes in the middle.
            if 2 * time > length or 2 * time == -end.period:
                continue
            if (mirror := round(length - time, _DECIMALS)) in values:
                value = (value + parity * values[mirror]) / 2
            value /= 1 + parity * gv.exp(end.spectrum.levels[0] * (2 * time - length))
        if value > 0:
            by_time[time] = value
    return by_time


def ratios_of(
    ends: list[End],
    separations: list[float],
    measured: Insertions,
    data: np.ndarray,
    fitted: Insertions,
    model: np.ndarray,
) -> list[Ratios]:
    """Return R = C(t, T) √[A(T - t) B(t) / (A(t) B(T - t) A(T) B(T))], which tends to V.

    A and B are the two-point functions of source and sink. If they are one, R = C(t, T) / A(T). C
    is the `data` at the `measured` insertions, and the `model` at the `fitted` ones.
    """
    source, sink = _forward_signal(ends[0]), _forward_signal(ends[-1])

    def normalised(
        member: int, T: float, insertions: Insertions, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        own = insertions.member == member
        by_time = {}
        for time, value in zip(insertions.time[own], values[own]):
            near, far, whole = np.round([time, T - time, T], _DECIMALS)
            # A time is left out if either two-point function lacks a slice that it needs.
            with suppress(KeyError):
                ratio = value / source[whole] ** 0.5 / sink[whole] ** 0.5
                if len(ends) > 1:
                    ratio *= (source[far] / source[near] * (sink[near] / sink[far])) ** 0.5
                by_time[time] = ratio
        return np.fromiter(by_time, float), np.fromiter(by_time.values(), object)

    return [
        Ratios(T, *normalised(member, T, measured, data), *normalised(member, T, fitted, model))
        for member, T in enumerate(separations)
    ]


def plateau(ratios: list[Ratios], step: float) -> Any:
    """Average the middle of the longest separation. The weights 1 1 or 1 2 1 cancel (-1)^t."""
    for ratio in sorted(ratios, key=lambda ratio: -ratio.separation):
        from_middle = abs(ratio.times - ratio.separation / 2) / step
        weights = np.where(from_middle < 1 + TIME_TOLERANCE, 2 - from_middle, 0)
        if weights.any():
            return weights @ ratio.values / weights.sum()
    return None


def summation(ratios: list[Ratios], margins: list[float], step: float) -> Any:
    """Fit ∫ R dt = c + V T between the margins (Maiani et al., Nucl. Phys. B293, 420).

    The trapezoidal rule cancels most of an oscillation. It needs two separations.
    """
    design, sums = [], []
    for ratio in ratios:
        # Places count steps from the source's margin.
        places = (ratio.times - margins[0]) / step
        last = (ratio.separation - sum(margins)) / step + TIME_TOLERANCE
        values = ratio.values[(places > -TIME_TOLERANCE) & (places < last)]
        if len(values) - 1 == int(last) > 0:
            design.append((1, len(values)))
            sums.append(np.trapezoid(values))
    if len(set(design)) < 2:
        return None
    weighted = solve_gram(gv.evalcov(sums), np.array(design)).T
    return solve_gram(weighted @ design, weighted)[1] @ sums
