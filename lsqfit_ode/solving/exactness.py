"""Is a row of data a sum of exponentials to its last digit, and of how many?"""

from dataclasses import dataclass

import numpy as np

from ..core.arithmetic import Arithmetic
from ..core.linalg import inverse_cholesky
from ..intake.measurements import Measurements
from ..intake.points import Points
from ..limits import MAX_ORDER
from ..method.differences import Differences, highest_order
from ..method.equation import Equation
from ..tuning.exact import NO_GAIN, PLUNGE


@dataclass(frozen=True)
class Exactness:
    order: int | None
    """The number of roots, if the residual falls to a floor of rounding errors."""
    level: float
    """The relative noise at that floor, or the lowest that any order reached."""
    fades: bool = False
    """The residual sinks into the floor, where a last state would have made it plunge."""


def may_be_noise_free(data: Measurements) -> bool:
    """A cheap first test: real noise has a covariance of full rank."""
    if data.exact or data.resampled or data.precise is not None:
        return True
    span, sdev = data.channels[0].span, data.sdev
    index = span.start + np.flatnonzero(sdev[span] > 0)
    index = index[: min(max(len(index) // 2, 4), (data.count or 99) - 2, 16)]
    if not len(index):
        return False
    whitener = inverse_cholesky(data.cov[np.ix_(index, index)] / np.outer(sdev[index], sdev[index]))
    return whitener is None or np.diag(whitener).max() > 1e6


def relative_equation(points: Points, order: int) -> Equation:
    """Weights for noise in proportion to the signal."""
    differences = Differences(points.axis, order)
    return Equation(differences, 1 / differences.in_reach(points.envelope).max(axis=1))


def noise_level(points: Points, values: np.ndarray, order: int, arithmetic: Arithmetic) -> float:
    """The relative noise on the points that would explain the residual of the ODE."""
    equation = relative_equation(points, order)
    table, _ = equation.system(values, arithmetic)
    coefficients = arithmetic.solve(table[:, :-1], -table[:, -1])[0]
    residual = (coefficients @ table[0, :-1] + table[0, -1]).astype(float)
    stencil = equation.differences.stencil(coefficients).astype(float)
    reach = equation.differences.in_reach(points.envelope) * equation.whitener[:, None]
    ratio = np.nan_to_num(residual / np.linalg.norm(reach * stencil, axis=1), nan=1.0)
    return float(np.linalg.norm(ratio) / np.sqrt(max(len(ratio) - order, 1)))


def looks_exact(points: Points, values: np.ndarray) -> bool:
    """A second test, in doubles, before any work in multiple precision."""
    order = min(highest_order(points.axis, 22) - 1, 20)
    return order > 0 and noise_level(points, values, order, Arithmetic()) < 1e-9


def measure_exactness(
    points: Points,
    values: np.ndarray,
    rounding: float,
    highest_floor: float,
    arithmetic: Arithmetic,
    limit: int = MAX_ORDER,
    expected: int | None = None,
) -> Exactness:
    """Raise the order until the residual stops falling, unless it plunges at the `expected` one.

    The floor may lie above `rounding`: numbers often show more digits than they have.
    """
    top = highest_order(points.axis, limit + 2)
    if len(Differences(points.axis, top).centres) == top:
        top -= 1
    if expected and 1 < expected <= top:
        at, before = (noise_level(points, values, n, arithmetic) for n in (expected, expected - 1))
        if at < 3 * rounding and before > PLUNGE**2 * rounding:
            return Exactness(expected, max(at, rounding / 3))
    levels = [1.0]

    def floor_at(order: int) -> Exactness:
        level = max(levels[order], rounding / 3)
        return Exactness(order, level, order > 1 and levels[order - 1] < PLUNGE * level)

    for order in range(1, top + 1):
        levels.append(noise_level(points, values, order, arithmetic))
        if levels[-1] < 3 * rounding or (order == top and levels[-1] < 1e3 * rounding):
            return floor_at(order - (order > 1 and levels[-2] < NO_GAIN * levels[-1]))
        flat = [n for n in range(max(order - 6, 1), order) if levels[n] < NO_GAIN * min(levels[n:])]
        if flat and levels[flat[0]] < highest_floor:
            if order - flat[0] >= (1 if levels[flat[0]] < 1e3 * rounding or order == top else 2):
                return floor_at(flat[0])
        elif len(flat) == 6:
            break
    return Exactness(None, float(np.median(levels[-3:])))
